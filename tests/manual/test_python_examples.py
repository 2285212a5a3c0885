"""The manual's Python examples run as they stand."""

import shutil
from pathlib import Path

import pytest

import rolandic as package
from rolandic.config.presets import preset
from tests.support.manual import code_blocks

pytestmark = pytest.mark.usefixtures("rolandic", "no_report")


def run_example(name, number=0):
    exec(code_blocks(f"docs/{name}.md", "python")[number], names := {})
    return names


def test_a_simulator_tells_what_it_planted():
    assert run_example("simulators")["person"].frequency == pytest.approx(19.62, abs=0.01)


def test_a_benchmark_from_python_goes_into_moabbs_statistics():
    results = run_example("python")["results"]
    assert sorted(results["pipeline"]) == ["csp_lda"] * 2 + ["tangent_lr"] * 2
    for run, (_, rows) in zip(("csp", "tangent"), results.groupby("pipeline"), strict=True):
        Path("runs", run).mkdir()
        rows.to_csv(f"runs/{run}/results.csv")
    run_example("statistics")


def test_the_classifier_runs_in_moabbs_evaluation(real_data, tmp_path, monkeypatch, capsys):
    for name in ("MOABB_RESULTS", "_MNE_FAKE_HOME_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setenv("MNE_DATA", str(real_data / "mne_data"))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    brief = {**preset("model", "fbcnet"), "max_epochs": 2, "refit_epochs": 1}
    monkeypatch.setattr("rolandic.config.models.preset", lambda group, name: brief)
    run_example("python", 1)
    assert {line.split()[1] for line in capsys.readouterr().out.splitlines()[-2:]} == {"1", "2"}


def test_a_saved_model_and_its_export_decode(real_data):
    options = {
        "dataset.root": real_data / "mne_data",
        "dataset.subjects": 7,
        "dataset.runs": [4, 8],
    }
    package.train(options, dataset="physionet_mi", model="csp_lda", out="checkpoints/s07")
    package.export("checkpoints/s07", "model.onnx")
    shutil.copy(next(real_data.glob("mne_data/**/S007R12.edf")), "S007R12.edf")
    names = run_example("deploy")
    assert names["model"].predict_proba(names["epochs"]).shape == (15, 2)
    assert run_example("deploy", 2)["answers"].sum() == pytest.approx(1)
