"""Small trials, and short trainings on them."""

import numpy as np
import torch

from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.data.windows import SlidingWindows
from rolandic.models.decoder import Split
from rolandic.training.fit import FitContext
from rolandic.training.options import TrainerOptions
from tests.support.spine import config_of

SHORT = {"patience": 2, "max_epochs": 4, "refit_epochs": 2}


def layout_of(n_chans=4, n_times=96, n_outputs=2, sfreq=128, **more):
    channels = ("C3", "C4", "Cz", "Pz", *(f"E{n}" for n in range(n_chans)))[:n_chans]
    outputs = tuple("abcdef"[:n_outputs])
    return Layout(channels=channels, sfreq=sfreq, n_times=n_times, outputs=outputs, **more)


def class_trials(n_trials=48, seed=0, **layout_options):
    """Noise in which class k has a 10 Hz rhythm on channel k."""
    layout, random = layout_of(**layout_options), np.random.default_rng(seed)
    labels = np.arange(n_trials) % layout.n_outputs
    windows = random.normal(3, 10, (n_trials, layout.n_chans, layout.n_times))
    phase = (
        2 * np.pi * (10 * np.arange(layout.n_times) / layout.sfreq + random.random((n_trials, 1)))
    )
    windows[np.arange(n_trials), labels % layout.n_chans] += 30 * np.sin(phase)
    return Trials.from_arrays(windows, labels, layout)


def trajectory_trials(n_windows=400):
    """Overlapping windows in which a far-off coordinate follows the amplitude at 75 Hz."""
    layout = layout_of(n_chans=3, n_times=100, n_outputs=1, sfreq=500, goal="coordinates")
    starts = 25 * np.arange(n_windows)
    seconds = np.arange(starts[-1] + layout.n_times) / layout.sfreq
    course = np.sin(2 * np.pi * 0.4 * seconds)
    signal = np.random.default_rng(0).normal(0, 10, (3, len(seconds)))
    signal[0] += 20 * np.exp(course) * np.sin(2 * np.pi * 75 * seconds)
    targets = (900 + 200 * course[starts + layout.n_times // 2, None]).astype(np.float32)
    windows = SlidingWindows(signal.astype(np.float32), starts, layout.n_times)
    meta = Trials.from_arrays(windows[:], targets, layout).meta
    return Trials(windows, targets, meta, layout)


def network(family, layout, **options):
    return config_of({"family": family}, **options).build(layout)


def train(family, trials, splits=None, trainer=None, job=None, **options):
    """A `Fit` for each split; by default one, on the first three quarters of the trials."""
    splits = splits or [Split(np.arange(len(trials) * 3 // 4), seed=1)]
    config = config_of({"family": family}, **SHORT | options)
    context = FitContext(config, options=TrainerOptions(**(trainer or {})), **(job or {}))
    return context.fit(trials, splits).fits


def assert_same_fit(one, other):
    torch.testing.assert_close(one.decoder.state_dict(), other.decoder.state_dict(), rtol=0, atol=0)
    assert one.curve.equals(other.curve)
