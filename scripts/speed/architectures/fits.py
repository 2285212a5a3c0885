"""The same fits here and in braindecode. Each side loads only its own libraries."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from typing import NamedTuple, Self

import numpy as np
import torch

from rolandic.common.threads import available_cores
from speed import SHAPES, seconds

BATCH, RATE, N_TRIALS = 16, 1e-3, 100
FOLDS = [np.setdiff1d(np.arange(N_TRIALS), test) for test in np.split(np.arange(N_TRIALS), 5)]


class Data(NamedTuple):
    windows: np.ndarray
    labels: np.ndarray
    sfreq: float

    @classmethod
    def noise(cls, shape: str) -> Self:
        n_chans, n_times, sfreq = SHAPES[shape]
        windows = np.random.default_rng(0).normal(0, 10, (N_TRIALS, n_chans, n_times))
        return cls(windows.astype("float32"), np.arange(N_TRIALS) % 2, sfreq)


# It takes the architecture, the data, each fold's training rows and the epochs.
Fit = Callable[[str, Data, Sequence[np.ndarray], int], None]


def _ours(device: str = "cpu") -> Fit:
    from rolandic.config.models import model_in_python
    from rolandic.data.layout import Layout
    from rolandic.data.trials import Trials
    from rolandic.models.decoder import Split
    from rolandic.training.fit import FitContext
    from rolandic.training.options import TrainerOptions

    with warnings.catch_warnings(action="ignore"):
        for late in ("rolandic.training.lightning.loop", "braindecode.models"):
            import_module(late)
    options = TrainerOptions(accelerator=device, devices=[0] if device == "cuda" else 1)

    def fit(name: str, data: Data, folds: Sequence[np.ndarray], n_epochs: int) -> None:
        _, n_chans, n_times = data.windows.shape
        channels = tuple(f"E{number}" for number in range(n_chans))
        layout = Layout(channels=channels, sfreq=data.sfreq, n_times=n_times, outputs=("a", "b"))
        model = {"family": "braindecode", "architecture": name, "band": None}
        recipe = {"stopping": "none", "max_epochs": n_epochs, "lr": RATE, "batch_size": BATCH}
        splits = [Split(rows, seed) for seed, rows in enumerate(folds)]
        trials = Trials.from_arrays(data.windows, data.labels, layout)
        FitContext(model_in_python(model, {}, recipe), options=options).fit(trials, splits)

    return fit


def _theirs(device: str = "cpu") -> Fit:
    with warnings.catch_warnings(action="ignore"):
        from braindecode import EEGClassifier, models

    torch.optim.Adam([torch.ones(1)])  # the first optimiser loads much of torch
    torch.set_num_threads(available_cores())
    options = {"optimizer": torch.optim.Adam, "lr": RATE, "batch_size": BATCH, "verbose": 0}
    options |= {"train_split": None, "device": device}

    def fit(name: str, data: Data, folds: Sequence[np.ndarray], n_epochs: int) -> None:
        _, n_chans, n_times = data.windows.shape
        sizes = {"n_chans": n_chans, "n_times": n_times, "n_outputs": 2, "sfreq": data.sfreq}
        with warnings.catch_warnings(action="ignore"):
            for rows in folds:
                classifier = EEGClassifier(
                    getattr(models, name)(**sizes), max_epochs=n_epochs, **options
                )
                classifier.fit(data.windows[rows], data.labels[rows])

    return fit


SIDES = {"ours": _ours, "theirs": _theirs}


def compared(name: str, shape: str, n_epochs: int, device: str = "cpu") -> list[float]:
    """Return each side's seconds for all folds, after a single step has loaded what it needs."""
    data, times = Data.noise(shape), []
    for side in SIDES.values():
        fit = side(device)
        fit(name, data, [FOLDS[0][:BATCH]], 1)
        times.append(seconds(partial(fit, name, data, FOLDS, n_epochs)))
    return times


def method(n_epochs: int) -> str:
    return (
        f"both run in full: the same {len(FOLDS)} folds x {n_epochs} epochs on {N_TRIALS} trials "
        f"of noise, in batches of {BATCH}, with Adam and without validation"
    )
