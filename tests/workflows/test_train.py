import shutil
from pathlib import Path

import pytest

from rolandic.deploy import model_folder
from rolandic.deploy.saved_model import load
from tests.support.deployment import deployed, training_options
from tests.support.spine import scores as run_scores

SIMULATED = ["model=csp_lda", "dataset.n_subjects=2", "dataset.n_trials=6", "dataset.n_runs=1"]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return deployed(tmp_path_factory.getbasetemp())


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def test_a_model_holds_its_way_in_an_estimate_and_a_card(files):
    manifest = load(files.folder).manifest
    assert sorted(path.suffix for path in files.folder.iterdir()) == [
        ".json",
        ".md",
        ".safetensors",
    ]
    assert manifest.markers == {"left_hand": ("T1",), "right_hand": ("T2",)}
    assert (manifest.tmin, manifest.n_times, manifest.filter.zero_phase) == (0.5, 257, False)
    estimate = manifest.training.estimate
    assert manifest.training.trials == estimate.test_trials == 36
    assert estimate.scores["accuracy"] > estimate.scores["chance_accuracy"]
    card = (files.folder / "model_card.md").read_text("utf-8")
    assert f"accuracy {estimate.scores['accuracy']:.1%}" in card
    assert "simulated" not in card


def test_the_estimate_is_at_chance_on_shuffled_labels(rolandic, files):
    rolandic("train", *training_options(files.root), "task.shuffle=true", "out=model")
    scores = load("model").manifest.training.estimate.scores
    assert scores["accuracy"] <= scores["chance_accuracy"]


def test_subjects_are_pooled_and_simulated_data_is_labelled(rolandic):
    outcome = rolandic("train", *SIMULATED)
    folder = Path("checkpoints", "sim_bimanual-left_right-csp_lda")
    training = load(folder).manifest.training
    assert (training.subjects, training.trials) == (("1", "2"), 24)
    assert training.estimate.method == "2 folds of held-out subjects"
    assert "simulated data" in outcome.out
    assert "simulated data" in (folder / "model_card.md").read_text("utf-8")


def test_a_model_is_replaced_only_when_asked_and_other_files_stay(rolandic, files):
    shutil.copytree(files.folder, "model")
    Path("model/notes.txt").write_text("mine")
    before, options = contents("model"), [*training_options(files.root), "seed=1", "out=model"]
    assert "overwrite=true" in rolandic("train", *options).err
    assert contents("model") == before
    assert rolandic("train", *options, "overwrite=true").status == 0
    assert load("model").manifest.training.seed == 1
    assert (len(contents("model")), contents("model")["notes.txt"]) == (4, b"mine")


def test_a_failed_replacement_leaves_the_former_model_whole(rolandic, files, monkeypatch):
    def full_disk(path, text):
        raise OSError(28, "No space left on device")

    shutil.copytree(files.folder, "model")
    monkeypatch.setattr(model_folder, "write_text", full_disk)
    options = [*training_options(files.root), "seed=1", "out=model", "overwrite=true"]
    assert rolandic("train", *options).status == 2
    assert load("model").manifest == load(files.folder).manifest


def test_a_folder_that_is_no_model_is_never_touched(rolandic):
    Path("site").mkdir()
    Path("site/manifest.json").write_text("{}")
    assert "not a saved model" in rolandic("train", "out=site", "overwrite=true").err
    assert contents("site") == {"manifest.json": b"{}"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["model=[csp_lda,fbcnet]"], "model=csp_lda"),
        (["task=[left_right,both_right]"], "task=left_right"),
        (["overwrit=true"], "Did you mean 'overwrite'"),
        ([*SIMULATED, "preprocess.eog_regression=true"], "dataset.subjects"),
    ],
)
def test_what_cannot_become_one_model_is_refused(rolandic, options, message):
    outcome = rolandic("train", *options)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err
    assert not Path("checkpoints").exists()


def test_the_estimate_fits_a_cleaning_for_each_fold_as_a_benchmark_does(rolandic, no_report):
    options = [*SIMULATED, "dataset.subjects=1", "dataset.n_sessions=2", "metric=roc_auc"]
    options += ["protocol=cross_session", "preprocess.eog_regression=true", "dataset.n_trials=20"]
    assert rolandic("train", *options, "out=model").status == 0
    assert rolandic("benchmark", *options, "out=run").status == 0
    estimate = load("model").manifest.training.estimate
    assert estimate.scores["roc_auc"] == pytest.approx(run_scores(Path("run")).mean())
