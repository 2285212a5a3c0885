"""What a released version stored still opens, and gives the answers that it gave then."""

import json
import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest

import rolandic as api
from rolandic.common.csv_files import read_csv
from rolandic.deploy.export_files import EXPORT_VERSION
from rolandic.deploy.inference_module import rebuild
from rolandic.deploy.manifest import FORMAT_VERSION as MODEL_VERSION
from rolandic.deploy.model_folder import read_weights
from rolandic.report.export import ExportFolder
from rolandic.results.run_folder import FORMAT_VERSION, UnitStore, open_run
from rolandic.training.checkpoints import FORMAT_VERSION as CHECKPOINT_VERSION
from rolandic.training.checkpoints import read_record
from tests.support.pages import Page

FIXTURES = Path(__file__).parent / "fixtures"
VERSIONS = sorted(FIXTURES.glob("v*"))
RUNS = sorted(FIXTURES.glob("v*/run"))
MODELS = sorted(manifest.parent for manifest in FIXTURES.glob("v*/models/*/manifest.json"))


def named(path):
    return path.relative_to(FIXTURES).as_posix()


def version_of(path):
    return json.loads(path.read_text())["format_version"]


def assert_stored_answers(path, answers):
    model, stored = api.load(path), np.load(answers)
    assert np.ptp(stored["answers"]) > 0, "withheld decisions would hide any change"
    decode = model.predict_proba if model.manifest.goal == "classes" else model.predict
    np.testing.assert_allclose(decode(stored["windows"]), stored["answers"], rtol=1e-3, atol=1e-4)
    assert model.manifest.training.simulated or model.manifest.training.credit


def test_every_format_version_has_its_fixtures():
    assert {version_of(run / "environment.json") for run in RUNS} == {*range(1, FORMAT_VERSION + 1)}
    models = {version_of(folder / "manifest.json") for folder in MODELS}
    assert models == {*range(1, MODEL_VERSION + 1)}
    described = [json.loads(one.read_text()) for one in FIXTURES.glob("v*/exports/*.json")]
    assert {one["export_version"] for one in described} == {*range(1, EXPORT_VERSION + 1)}
    records = {read_record(one).format_version for one in FIXTURES.glob("v*/*.ckpt")}
    assert records == {*range(1, CHECKPOINT_VERSION + 1)}


@pytest.mark.parametrize("folder", MODELS, ids=named)
def test_a_saved_model_answers_as_it_did(folder):
    assert_stored_answers(folder, folder.with_suffix(".npz"))


def test_a_released_model_keeps_its_mirror_average_where_a_new_one_has_none():
    manifest, weights = read_weights(FIXTURES / "v2/models/ensemble")
    stored = np.load(FIXTURES / "v2/models/ensemble.npz")
    renamed = manifest.changed(outputs=("right_arm_left", "right_arm_right"))
    usual, released, new = (
        rebuild(one, weights).answer(stored["windows"].astype(np.float32))
        for one in (manifest, renamed, renamed.changed(format_version=3))
    )
    assert np.array_equal(released, usual)
    assert not np.array_equal(new, usual)


@pytest.mark.parametrize("version", VERSIONS, ids=named)
def test_an_export_answers_as_it_did_and_so_does_a_new_one(version, tmp_path):
    saved = version / "models" / "fbcnet"
    for path in (version / "fbcnet.onnx", api.export(saved, tmp_path / "new.onnx")):
        assert_stored_answers(path, saved.with_suffix(".npz"))


@pytest.mark.parametrize("export", sorted(FIXTURES.glob("v*/exports/*.onnx")), ids=named)
def test_an_export_still_opens_as_the_model_that_it_holds(export):
    assert_stored_answers(export, export.parents[1] / "models/withholding.npz")
    described = json.loads(export.with_suffix(".json").read_text("utf-8"))
    assert list(api.load(export).manifest.channels) == described["channels"]


def test_a_program_for_a_released_streaming_export_runs_a_new_one(tmp_path):
    """The program knows the names, the shapes and the keys, but not what the state holds."""
    released = json.loads((FIXTURES / "v3/exports/streaming.json").read_text("utf-8"))
    options = {"streaming": True, "sfreq": released["amplifier_sfreq"], "step": released["step"]}
    new = api.export(FIXTURES / "v3/models/withholding", tmp_path / "new.onnx", **options)
    described = json.loads(new.with_suffix(".json").read_text("utf-8"))
    assert released.keys() <= described.keys()

    session, state = onnxruntime.InferenceSession(new), np.zeros(described["state_size"])
    for samples in np.array(released["test"]["samples"], np.float32):
        outputs = ["probabilities", "ready", "next_state"]
        answer, ready, state = session.run(outputs, {"samples": samples, "state": state})
    assert ready
    np.testing.assert_allclose(answer, released["test"]["answers"][-1], atol=1e-4)


@pytest.mark.parametrize("checkpoint", sorted(FIXTURES.glob("v*/*.ckpt")), ids=named)
def test_a_lightning_checkpoint_still_opens_as_a_model(checkpoint):
    assert_stored_answers(checkpoint, checkpoint.with_suffix(".ckpt.npz"))


def test_a_released_pretrained_checkpoint_still_takes_another_cap():
    model = api.load(FIXTURES / "v3/models/grasp_rest").on_cap(["C4", "C3", "Oz"])
    assert set(model.manifest.channels) == {"C3", "C4"}
    assert "ds003810" in model.manifest.training.credit


def test_an_earlier_export_of_a_report_is_still_known_as_ours(tmp_path):
    folder = shutil.copytree(FIXTURES / "v3/paper", tmp_path / "paper")
    ExportFolder(folder).write({"other.md": b""})
    assert [file.name for file in folder.glob("*.md")] == ["other.md"]


@pytest.mark.parametrize("stored", RUNS, ids=named)
def test_a_run_folder_opens_whole_and_is_reported(stored, rolandic):
    folder = shutil.copytree(stored, Path("run"))
    run = open_run(folder)
    assert set(run.tables) == {path.stem for path in folder.glob("*.csv")}
    units = [UnitStore(folder).load(path.name.split(".")[0]) for path in folder.glob("units/*.gz")]
    assert sorted(unit["results"]["score"].item() for unit in units) == pytest.approx(
        sorted(read_csv(folder / "results.csv")["score"])
    )
    assert rolandic("report", folder, "--out", "page.html").status == 0
    text = Page(Path("page.html")).text
    assert "could not be made" not in text
    assert ("lacks the command" in text) == (version_of(folder / "environment.json") == 1)
    assert all(name in text for name in ("fbcnet", "csp_lda", "simulated", "Scalp patterns"))


@pytest.mark.parametrize(
    "base",
    [
        "v1/models/fbcnet_transfer",
        "v2/models/ensemble_base",
        "v2/models/tangent_transfer",
        "v3/models/fbcnet_transfer",
    ],
)
def test_a_saved_base_still_calibrates(base, rolandic):
    montage = ["dataset.montage=[FC3,FC4,C3,Cz,C4,Pz]", "dataset.sfreq=100", "dataset.effect=3"]
    person = ["dataset.n_subjects=9", "dataset.subjects=[9]", "dataset.n_trials=15"]
    done = rolandic("train", f"init={FIXTURES / base}", *montage, *person, "out=person")
    assert done.status == 0, done.err
    assert api.load("person").manifest.training.estimate.scores["roc_auc"] > 0.75
