"""Adaptation in a benchmark, and from the models that are saved."""

import runpy

import numpy as np
import pandas as pd
import pytest

from rolandic.common.errors import UserError
from rolandic.deploy.saved_model import SavedModel, load
from tests.support.deployment import cut, deployed, make_raw, save, training_options
from tests.support.manual import ROOT

pytestmark = pytest.mark.usefixtures("no_report")
COLUMNS = ["p_left_hand", "p_right_hand"]
SMALL = ("dataset.n_subjects=1", "dataset.n_trials=6", "dataset.n_runs=1", "model=csp_lda")


def later_day(seed=9):
    gains = np.array([1, 1.2, 1.8, 1, 0.6, 0.9, 1, 1.1])[:, None]
    return make_raw(seed).apply_function(lambda x: gains * x, channel_wise=False)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return deployed(tmp_path_factory.getbasetemp())


def test_benchmark_predict_folder_fold_and_onnx_adapt_alike(rolandic, files, tmp_path):
    for run in (1, 2, 3):
        save(make_raw(run), tmp_path / "data" / "S1" / f"run{run}_raw.fif")
    save(later_day(), tmp_path / "data" / "S1" / "run4_raw.fif")
    options = ("protocol=holdout", "protocol.adapt=true", "save_folds=true", "out=run")
    outcome = rolandic("benchmark", *training_options(tmp_path / "data"), *options)
    assert outcome.status == 0, outcome.err
    results = pd.read_csv("run/results.csv").set_index("pipeline")
    assert results.loc["csp_lda:adapted", "accuracy"] > results.loc["csp_lda", "accuracy"] + 0.2
    assert len(list(tmp_path.glob("run/units/*.json.gz"))) == 1  # one fit serves both
    expected = pd.read_csv("run/predictions.csv").query("pipeline == 'csp_lda:adapted'")[COLUMNS]
    recording = tmp_path / "data" / "S1" / "run4_raw.fif"
    assert rolandic("predict", files.onnx, recording, "--adapt", "--out", "run4.csv").status == 0
    np.testing.assert_allclose(pd.read_csv("run4.csv")[COLUMNS], expected, atol=2e-3)
    for path in (files.folder, files.onnx, *tmp_path.glob("run/folds/*/*")):
        model = load(path)
        epochs = cut(model.preprocess(later_day()))
        np.testing.assert_allclose(model.adapted().predict_proba(epochs), expected, atol=2e-3)


def test_each_adapted_model_starts_afresh_and_leaves_the_plain_one(files):
    model = load(files.onnx)
    epochs = cut(model.preprocess(later_day()))
    plain, first = model.predict_proba(epochs), model.adapted()
    answers = first.predict_proba(epochs)
    assert np.abs(first.predict_proba(epochs) - answers).max() > 0.01
    np.testing.assert_array_equal(first.adapted().predict_proba(epochs), answers)
    np.testing.assert_array_equal(model.predict_proba(epochs), plain)


def test_a_dead_trial_is_withheld_and_teaches_nothing(files):
    model = load(files.onnx)
    trials = cut(model.preprocess(later_day())).get_data(units="uV")
    spoiled = np.insert(trials, 3, trials[0], axis=0)
    spoiled[3, :, 50:] = 0
    answers = model.adapted().predict_proba(spoiled)
    np.testing.assert_array_equal(answers[3], 0.5)
    np.testing.assert_allclose(np.delete(answers, 3, 0), model.adapted().predict_proba(trials))


def test_a_model_of_format_1_is_recentred_with_a_note(caplog):
    model = load(ROOT / "tests/fixtures/v1/fbcnet.onnx")
    shape = (20, len(model.manifest.channels), model.manifest.n_times)
    windows = np.random.default_rng(0).normal(0, 10, shape).astype(np.float32)
    plain, adapted = model.answer(windows), model.adapted().answer(windows)
    assert 0 < abs(adapted[:, 0].mean() - 0.5) < abs(plain[:, 0].mean() - 0.5)
    np.testing.assert_allclose(model.adapted(0.1).answer(windows), plain, atol=1e-6)
    assert caplog.text.count("format 1") == 1


def test_a_model_of_coordinates_refuses(files):
    manifest = load(files.onnx).manifest.changed(goal="coordinates")
    with pytest.raises(UserError, match="for models of classes"):
        SavedModel(manifest, np.asarray).adapted()


@pytest.mark.parametrize("protocol", ["within_session", "cross_session", "cross_subject"])
def test_adapted_rows_stand_beside_unchanged_plain_ones(rolandic, protocol):
    options = (*SMALL, "dataset.n_subjects=2", "dataset.n_sessions=2", f"protocol={protocol}")
    assert rolandic("benchmark", *options, "protocol.adapt=true", "out=with").status == 0
    assert rolandic("benchmark", *options, "out=without").status == 0
    both, alone = (pd.read_csv(f"{out}/results.csv") for out in ("with", "without"))
    plain, adapted = (both[both["pipeline"] == name] for name in ("csp_lda", "csp_lda:adapted"))
    assert list(plain["score"]) == list(alone["score"])
    assert list(adapted["split"]) == list(plain["split"])
    assert adapted["n_sessions"].eq(2).all()


def test_leave_one_out_says_that_it_has_no_past(rolandic):
    outcome = rolandic(
        "benchmark", *SMALL, "protocol=leave_one_out", "protocol.adapt=true", "out=run"
    )
    assert "protocol.adapt has no effect" in outcome.err + outcome.out
    assert list(pd.read_csv("run/results.csv")["pipeline"]) == ["csp_lda"]


def test_the_manuals_numpy_code_adapts_as_rolandic_does(files, monkeypatch):
    monkeypatch.chdir(files.onnx.parent)
    model, consumer = load(files.onnx), runpy.run_path(ROOT / "docs/examples/adapt.py")
    days = [cut(model.preprocess(later_day(seed))).get_data(units="uV") for seed in range(10, 20)]
    trials = np.concatenate(days).astype(np.float32)
    trials[30, 2] *= 100
    answers = [consumer["decide"](window) for window in trials]
    np.testing.assert_allclose(answers, model.adapted().answer(trials), atol=1e-3)
