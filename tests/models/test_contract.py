"""What every model config must do, whatever its family."""

from dataclasses import replace
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest
import torch

from rolandic.config.composer import compose_config
from rolandic.config.options import Benchmark
from rolandic.config.presets import preset, preset_files
from rolandic.data.loader import TrialLoader
from rolandic.evaluation.protocols import Block, Fold
from rolandic.evaluation.scoring import cross_validate
from rolandic.models.config import family_class
from rolandic.models.decoder import ScoredFold, Split
from rolandic.training.fit import FitContext
from rolandic.training.options import TrainerOptions
from rolandic.training.progress import Progress
from tests.support.spine import config_of, rhythm_trials

MODELS = [name for name in preset_files("model") if name != "braindecode" or find_spec(name)]
CLASSIFIERS = [n for n in MODELS if "classes" in family_class(preset("model", n)["family"]).goals]


@cache
def simulated(dataset, **options):
    chosen = {"dataset": dataset, **{f"dataset.{key}": value for key, value in options.items()}}
    run = Benchmark.parse(compose_config("benchmark", chosen))
    return TrialLoader(run.source, run.tasks[0], run.preprocess).load("1")


def trials_for(model, n_classes=2, n_trials=36):
    if model == "plane_regression":
        return simulated("sim_plane", n_trials=12, montage="cap21")
    trials = rhythm_trials(n_trials, n_classes)
    if model in CLASSIFIERS:
        return trials
    power = trials.windows[:, :n_classes].std(axis=-1)
    layout = trials.layout.changed(goal="coordinates", sfreq=500, tmin=-0.51)
    return replace(trials, targets=power, layout=layout)


def fitted(model, trials, n_test, epochs=3, progress=None, **options):
    rows = np.arange(len(trials))
    block = Block(trials, [Fold(rows[:-n_test], rows[-n_test:])], "1")
    context = FitContext(
        config_of(model, **options), options=TrainerOptions(max_epochs=epochs), progress=progress
    )
    return cross_validate(block, context).folds[0]


TERMS = {"terms": ["center", "dann", "coral", "mcc", "contrastive"]}
SELF_SUPERVISED = {"pretraining": {"loss": "none", "terms": ["contrastive"]}}
METHODS = [("eegnet_transfer", TERMS), ("fbcnet", SELF_SUPERVISED)]
METHODS += [("braindecode", TERMS)] if "braindecode" in MODELS else []


@pytest.mark.parametrize(("model", "options"), [*((one, {}) for one in MODELS), *METHODS], ids=str)
def test_changing_the_test_trials_changes_nothing_that_was_fitted(model, options):
    trials = trials_for(model)
    if options:
        trials = replace(trials, meta=trials.meta.assign(subject=np.repeat(list("abcdef"), 6)))
    windows, targets = trials.windows.copy(), trials.targets.copy()
    windows[-6:] = 7 * windows[-6:, ::-1] + 100
    targets[-6:] = 1 - targets[-6:]
    other = replace(trials, windows=windows, targets=targets, _memo={})
    fits = (fitted(model, one, 6, **options).fit for one in (trials, other))
    before, after = (fit.decoder.state_dict() for fit in fits)
    assert before
    torch.testing.assert_close(after, before, rtol=0, atol=0)


@pytest.mark.parametrize("model", MODELS)
def test_the_module_gives_the_scored_answers_one_window_at_a_time(model):
    trials = trials_for(model, n_classes=3)
    fold = fitted(model, trials, 3)
    with torch.no_grad():
        rows = [fold.fit.decoder(torch.from_numpy(trials.windows[[row]])) for row in fold.test]
    scores = torch.cat(rows).double()
    assert scores.shape == (3, trials.layout.n_outputs)
    predictions = scores.softmax(dim=1) if model in CLASSIFIERS else scores
    np.testing.assert_allclose(predictions, fold.predictions, atol=1e-3)


@pytest.mark.parametrize("model", [name for name in MODELS if not config_of(name).takes_recipe])
def test_a_solved_fold_is_kept_whole_for_an_interrupted_training(model, tmp_path, monkeypatch):
    monkeypatch.setattr("rolandic.training.progress.WORTH_KEEPING_SECONDS", 0)
    trials = trials_for(model)
    first = fitted(model, trials, 6, progress=Progress(tmp_path))
    progress = Progress(tmp_path)
    again = fitted(model, trials, 6, progress=progress)
    assert progress.seconds_recovered > 0
    np.testing.assert_array_equal(again.predictions, first.predictions)
    one, other = first.fit.decoder, again.fit.decoder
    assert (one.selected, one.notes) == (other.selected, other.notes)
    with torch.no_grad():
        shared = one.prepare(trials, [Split(first.train, 0)])
    expected, found = (
        decoder.tables(trials, [ScoredFold(decoder, first.train, first.test)], shared)
        for decoder in (one, other)
    )
    assert all(table.equals(found[name]) for name, table in expected.items())


@pytest.mark.parametrize("model", [name for name in CLASSIFIERS if name != "plane_regression"])
def test_a_clear_effect_is_learned_and_shuffled_labels_are_not(model):
    trials = trials_for(model, n_classes=3, n_trials=360)
    real = fitted(model, trials, 300, epochs=15 if model == "braindecode" else 150)
    assert np.mean(real.predictions.argmax(axis=1) == trials.targets[real.test]) > 0.6
    labels = np.random.default_rng(1).permutation(trials.targets)
    control = fitted(model, trials.relabelled(labels), 300, epochs=10)
    assert np.mean(control.predictions.argmax(axis=1) == labels[control.test]) == pytest.approx(
        1 / 3, abs=0.09
    )
