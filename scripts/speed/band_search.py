"""The 26-band, 10 x 10-fold search for one 64-channel subject, against a loop over MNE's CSP."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import mne
import numpy as np
from mne.decoding import CSP
from scipy.signal import sosfilt
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import train_test_split

from rolandic.common.arrays import Array, Indices
from rolandic.config.models import model_in_python
from rolandic.config.presets import preset
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import open_source
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.trials import Trials
from rolandic.evaluation.protocols import Block
from rolandic.evaluation.scoring import cross_validate
from rolandic.evaluation.splitters import RepeatedKFold
from rolandic.models.selection.grid import INNER_FOLDS
from rolandic.signal.filters import Band, butterworth
from rolandic.training.fit import FitContext

from . import Row, seconds, speed_up

_N_BANDS = 26
_TIMED_BANDS, _TIMED_FOLDS = ((8, 12), (20, 24)), 3


def _subject() -> Trials:
    source = open_source(preset("dataset", "sim_bimanual_three_class"))
    task = ClassTask.parse({"name": "three", **preset("task", "left_right_both")}, "task")
    preprocess = Preprocess.parse(preset("preprocess", "bimanual_three_class"), "preprocess")
    return TrialLoader(source, task, preprocess, 0).load("1")


def _ours(block: Block, *, optimistic: bool) -> float:
    fresh = replace(block, trials=block.trials.take(np.arange(len(block.trials))))  # no memory
    model = FitContext(model_in_python("trcsp_lda", {}))
    return seconds(lambda: cross_validate(replace(fresh, chooses_on_test=optimistic), model))


def _middle_in_band(trials: Trials, band: Band) -> Array:
    second = round(trials.layout.sfreq)
    sections = butterworth(*band, trials.layout.sfreq, 5)
    return np.ascontiguousarray(
        sosfilt(sections, trials.windows[:][..., : 3 * second])[..., second:]
    )


def _peer_fold(signals: Array, targets: Array, train: Indices, test: Indices) -> None:
    options = {"reg": 0.01, "log": True, "rank": "full", "component_order": "alternate"}
    fitted, tested = [], []
    for one in np.unique(targets):
        csp = CSP(8, **options)
        fitted.append(csp.fit_transform(signals[train], targets[train] == one))
        tested.append(csp.transform(signals[test]))
    lda = LinearDiscriminantAnalysis().fit(np.hstack(fitted), targets[train])
    lda.score(np.hstack(tested), targets[test])


def _peer(block: Block) -> tuple[float, float, float]:
    """Median seconds to filter one band, and to score it on one outer and on one inner fold."""
    trials, filtering, outer, inner = block.trials, [], [], []
    for band in _TIMED_BANDS:
        filtering.append(seconds(partial(_middle_in_band, trials, band)))
        score = partial(_peer_fold, _middle_in_band(trials, band), trials.targets)
        for fold in block.folds[:_TIMED_FOLDS]:
            parts = train_test_split(fold.train, test_size=1 / INNER_FOLDS, random_state=0)
            outer.append(seconds(partial(score, fold.train, fold.test)))
            inner.append(seconds(partial(score, *parts)))
    return float(np.median(filtering)), float(np.median(outer)), float(np.median(inner))


def measure() -> Iterator[Row]:
    protocol = RepeatedKFold(n_folds=10, n_repeats=10)
    block = next(protocol.blocks(_subject(), "1", 0))
    with mne.use_log_level("error"):
        filtering, outer, inner = _peer(block)
    n_folds = len(block.folds)
    method = (
        "315 simulated trials of 64 channels, three classes, filtering and LDA included. Ours runs "
        f"whole; MNE's loop is timed on {len(_TIMED_BANDS)} bands x {_TIMED_FOLDS} folds and scaled"
    )
    yield speed_up(
        "26-band, 10 x 10-fold search, against a loop over MNE's CSP",
        _ours(block, optimistic=True),
        _N_BANDS * (filtering + n_folds * outer),
        20,
        method,
    )
    yield speed_up(
        "The same search nested, with 3 inner folds",
        _ours(block, optimistic=False),
        _N_BANDS * (filtering + n_folds * INNER_FOLDS * inner) + n_folds * outer,
        20,
        method,
    )
