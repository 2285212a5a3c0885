"""Small trials with a known source, and a plain way to cross-validate closed-form decoders."""

import copy
from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import sosfiltfilt
from sklearn.model_selection import StratifiedKFold

from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import ScoredFold, Split
from rolandic.signal.filters import butterworth
from tests.support.spine import config_of

CHANNELS = ("C3", "C4", "Cz", "F3", "F4", "P3", "P4", "Pz")
SFREQ = 96
TIMED = {"window": [0.5, 3], "segment": 0.125, "feedback": [0.5, 1]}


def layout_of(n_classes=2, seconds=3, channels=CHANNELS, **options):
    outputs, n_times = tuple("abcd"[:n_classes]), round(seconds * SFREQ) + 1
    return Layout(channels=channels, sfreq=SFREQ, n_times=n_times, outputs=outputs, **options)


def rhythm_trials(n_classes=2, n_trials=60, band=(9, 12), period=(0, 4), depth=0.8, seed=0):
    """In class i, the rhythm under channel i falls by `depth` during `period`."""
    rng, layout = np.random.default_rng(seed), layout_of(n_classes)
    targets = np.arange(n_trials) % n_classes
    shape = (n_trials, layout.n_chans, layout.n_times)
    rhythms = 8 * sosfiltfilt(butterworth(*band, SFREQ), rng.normal(size=shape))
    times = np.arange(layout.n_times) / SFREQ
    rhythms[np.arange(n_trials), targets] *= 1 - depth * (
        (period[0] <= times) & (times < period[1])
    )
    mixing = np.eye(layout.n_chans) + 0.15 * rng.normal(size=(layout.n_chans,) * 2)
    return Trials.from_arrays(5 * (mixing @ rhythms + rng.normal(size=shape)), targets, layout)


def with_windows(trials, windows):
    return Trials.from_arrays(windows, trials.targets, trials.layout)


def unfitted(name, layout, **options):
    return config_of(name, **options).build(layout)


def fitted(name, trials, train=None, **options):
    decoder = unfitted(name, trials.layout, **options)
    rows = np.arange(len(trials)) if train is None else train
    decoder.fit(decoder.prepare(trials, []), trials, Split(rows, 0))
    return decoder.eval()


class Validated(NamedTuple):
    accuracy: float
    decoders: list
    tables: dict

    def selected(self, name):
        return [decoder.selected[name] for decoder in self.decoders]


def validated(name, trials, optimistic=False, n_folds=3, **options):
    template = unfitted(name, trials.layout, **options)
    splits = list(StratifiedKFold(n_folds).split(trials.targets, trials.targets))
    shared = template.prepare(trials, [])
    if optimistic:
        template.select_optimistically(shared, trials, splits)
    folds = [ScoredFold(copy.deepcopy(template), *split) for split in splits]
    hits = []
    for fold in folds:
        fold.decoder.fit(shared, trials, Split(fold.train, 0))
        scores = fold.decoder(torch.from_numpy(trials.windows[fold.test]))
        assert scores.isfinite().all()
        hits += list(scores.argmax(dim=1).numpy() == trials.targets[fold.test])
    decoders = [fold.decoder for fold in folds]
    return Validated(np.mean(hits), decoders, template.tables(trials, folds, shared))
