import numpy as np
import pytest

from rolandic.cli.config_arguments import compose_command
from rolandic.deploy.model_folder import copy_for_others
from rolandic.deploy.saved_model import load
from rolandic.workflows.train import train
from tests.support.deployment import CLASSES, make_raw, save


def options(root, *more):
    return ["dataset=files", f"dataset.root={root}", CLASSES, *more]


@pytest.fixture(scope="module")
def base(tmp_path_factory):
    home = tmp_path_factory.mktemp("base")
    for subject in range(1, 7):
        for run in (1, 2):
            save(make_raw(10 * subject + run), home / f"S{subject}" / f"run{run}_raw.fif")
    small = ["model.fbcnet_transfer.pretraining.max_steps=100", "protocol.n_folds=2"]
    more = ["model=fbcnet_transfer", *small, "task.window=[0,2.5]", f"out={home}-model"]
    return train(compose_command("train", options(home, *more)))[0]


@pytest.fixture
def calibrate(rolandic, base, tmp_path):
    def run(raw, *more, init=base):
        save(raw, tmp_path / "new" / "S9" / "run1_raw.fif")
        return rolandic("train", *options(tmp_path / "new", *more), f"init={init}", "out=person")

    return run


def test_a_base_is_scored_on_held_out_subjects_and_calibrated_to_nobody(base):
    training = load(base).manifest.training
    assert training.estimate.test_trials == training.trials == 144
    assert training.estimate.scores["roc_auc"] > 0.9
    assert training.estimate.method == "2 folds of held-out subjects, before any calibration"


def test_another_rate_and_other_channels_calibrate_and_export(rolandic, calibrate, base):
    raw = make_raw(1).resample(200).pick(["C4", "Cz", "C3", "CP3", "Pz"])
    assert calibrate(raw.rename_channels({"Pz": "Oz"})).status == 0
    model = load("person")
    manifest = model.manifest
    assert (manifest.model.name, manifest.sfreq, manifest.n_times) == ("fbcnet_transfer", 200, 501)
    assert manifest.channels == ("C4", "Cz", "C3", "CP3")
    assert manifest.training.base == load(base).manifest.digest
    assert manifest.training.estimate.scores["roc_auc"] > 0.9
    notes = " ".join(manifest.training.notes)
    assert "4 of the base's 8 channels" in notes
    assert "does not know Oz" in notes

    assert rolandic("export", "person", "--out", "person.onnx").status == 0
    windows = np.random.default_rng(0).normal(0, 10, (3, 4, 501))
    exported = load("person.onnx").predict_proba(windows)
    np.testing.assert_allclose(exported, model.predict_proba(windows), atol=1e-4)


def test_classes_in_another_order_keep_their_meaning(calibrate):
    assert calibrate(make_raw(2), "task.classes={right_hand:[T2],left_hand:[T1]}").status == 0
    manifest = load("person").manifest
    assert manifest.outputs == ("right_hand", "left_hand")
    assert manifest.training.estimate.scores["roc_auc"] > 0.9


@pytest.mark.parametrize(
    ("change", "more", "message"),
    [
        (lambda raw: raw.pick(["Cz", "Pz"]), [], "motor cortex"),
        (lambda raw: raw, ["recipe.crop=1"], "recipe.crop cannot change crop"),
        (lambda raw: raw, ["recipe.n_models=3"], "recipe.n_models cannot change n_models"),
        (
            lambda raw: raw,
            ["model=fbcnet_transfer", "model.fbcnet_transfer.n_filters=8"],
            "were trained with n_filters=4",
        ),
    ],
)
def test_what_cannot_work_is_refused(calibrate, tmp_path, change, more, message):
    outcome = calibrate(change(make_raw(3)), *more)
    assert outcome.status != 0
    assert message in outcome.err
    assert not (tmp_path / "person").exists()


def test_a_base_without_its_subjects_names_is_still_a_base(calibrate, base, tmp_path):
    copy_for_others(base, tmp_path / "shared")
    assert calibrate(make_raw(8), "protocol.n_folds=2", init=tmp_path / "shared").status == 0
    assert "earlier" not in load("person").manifest.model.config


def test_init_takes_one_person(calibrate, tmp_path):
    save(make_raw(4), tmp_path / "new" / "S8" / "run1_raw.fif")
    assert "one person, but 2 are chosen" in calibrate(make_raw(5)).err


def test_one_subject_gives_an_own_model_which_recalibrates(rolandic, calibrate, tmp_path):
    path = save(make_raw(6), tmp_path / "alone_raw.fif")
    outcome = rolandic("train", *options(path, "model=tangent_transfer", "out=own"))
    assert "own model alone" in outcome.err
    outcome = calibrate(make_raw(7), init="own")
    assert outcome.status == 0, outcome.err
    assert "own model alone" not in outcome.err
