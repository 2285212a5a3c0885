"""Scores without an effect, and what each model was trained on."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from rolandic.analysis.metrics import METRICS
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.evaluation import scoring
from rolandic.evaluation.protocols import PROTOCOLS
from rolandic.evaluation.scoring import Scored, TestedFold, cross_validate
from rolandic.training.fit import FitContext
from tests.support.spine import CHANNELS, config_of, protocol_of, rhythm_trials

LAYOUT = Layout(channels=CHANNELS[:3], sfreq=100, n_times=100, outputs=("a", "b"))


def noise(seed, overlapping):
    """Two subjects with two sessions of 32 trials; overlapping ones come in fours of one class."""
    rng, size = np.random.default_rng(seed), 4 if overlapping else 1
    starts = np.cumsum(np.resize([200, 10, 10, 10][:size], 128))
    signal = rng.normal(0, 10, (3, starts[-1] + 100))
    labels = [rng.permutation(np.arange(32 // size) % 2).repeat(size) for _ in range(4)]
    windows = np.stack([signal[:, start : start + 100] for start in starts])
    trials = Trials.from_arrays(windows, np.concatenate(labels), LAYOUT)
    names = {"subject": np.repeat(["1", "2"], 64), "session": np.tile(np.repeat(["1", "2"], 32), 2)}
    return replace(trials, meta=trials.meta.assign(onset=starts / 100, **names))


@pytest.mark.parametrize("overlapping", [False, True])
@pytest.mark.parametrize("name", PROTOCOLS.built_in)
def test_without_an_effect_every_metric_is_at_chance(name, overlapping):
    # Strong regularisation lets the classes' shares in training decide; weak learns shared samples.
    model = FitContext(config_of("tangent_lr", c=100 if overlapping else 0.01))
    rows, seed = [], 0
    while len(rows) < (6 if name == "leave_one_out" else 16):
        trials, seed = noise(seed, overlapping), seed + 1
        own = trials if name in ("cross_subject", "cross_dataset") else trials.take(np.arange(64))
        for block in protocol_of(name, n_folds=4).blocks(own, "1", seed):
            scored = cross_validate(block, model)
            rows += [scored.metrics(folds) for folds in scored.by_session().values()]
    table = pd.DataFrame(rows)
    for metric in METRICS["classes"]:
        chance = 0.0 if metric == "kappa" else 0.5
        # F1 is concave in how often a model says "positive", so guessing may stay a little below.
        margin = 3 * table[metric].sem() + 0.06 * (metric == "f1")
        assert table[metric].mean() == pytest.approx(chance, abs=margin), metric


@pytest.mark.parametrize("name", ["leave_one_out", "blocked_kfold"])
def test_no_fold_gives_its_test_classes_away_by_its_training_counts(name):
    trials = noise(0, overlapping=False).take(np.arange(32))
    (block,) = protocol_of(name).blocks(trials, "1", 0)
    assert len({tuple(np.bincount(trials.targets[fold.train])) for fold in block.folds}) == 1


def test_answering_the_training_mean_follows_no_trajectory():
    rng, trials = np.random.default_rng(0), noise(0, overlapping=False).take(np.arange(32))
    course = np.linspace(0, 100, 32, dtype=np.float32)[:, None]
    layout = LAYOUT.changed(goal="coordinates", outputs=("x",))
    (block,) = protocol_of("blocked_kfold").blocks(
        replace(trials, targets=course, layout=layout), "1", 0
    )
    folds = [
        TestedFold(
            k, "1", f.train, f.test, None, rng.normal(course[f.train].mean(), 1, (len(f.test), 1))
        )
        for k, f in enumerate(block.folds)
    ]
    assert abs(Scored(block.trials, folds, None, None).metrics(folds)["r"]) < 0.4


def test_chronological_fits_a_solver_on_the_whole_first_half():
    trials, model = rhythm_trials(60), FitContext(config_of("csp_lda"))
    (block,) = protocol_of("chronological").blocks(trials, "1", 0)
    (found,) = cross_validate(block, model).folds
    whole = replace(block, folds=[scoring.Fold(np.arange(30), np.arange(30, 60))])
    np.testing.assert_allclose(found.predictions, cross_validate(whole, model).folds[0].predictions)
    assert len(found.train) == 30
