import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.report.page import Chart, Table
from rolandic.report.sections.contributions import contributions_section
from rolandic.report.sections.trajectories import (
    stability_section,
    states_section,
    trajectories_section,
)
from rolandic.results.run_folder import open_run
from tests.support.ecog import SESSION, SOME_CHANNELS, write_neurotycho


def test_the_preset_runs_the_whole_study(rolandic, tmp_path):
    outcome = rolandic(
        *("benchmark", "experiment=ecog_bimanual", "out=run", "protocol.n_folds=2"),
        *("dataset.n_sessions=3", "dataset.duration=90", "dataset.drift=5"),
        f"preprocess.channels=[{','.join(SOME_CHANNELS[:18])}]",
        *(
            f"model.{name}.{o}"
            for name in ("pls", "two_stage_pls")
            for o in ("n_lags=2", "n_components=8")
        ),
    )
    assert outcome.status == 0, outcome.err
    run = open_run(tmp_path / "run")
    scores = run.results.set_index(["pipeline", "day"])
    assert (scores.loc["pls", "r"] > 0.5).all()
    assert scores.loc[("pls:first_session", 120), "r"] < scores.loc[("pls", 120), "r"] - 0.2
    assert {"r_left_x", "r2_right_y", "rmse_right_z"} <= set(scores)

    sections = [
        trajectories_section(run),
        states_section(run),
        contributions_section(run),
        stability_section(run),
    ]
    parts = [part for section in sections for part in section.parts]
    assert sum(isinstance(part, Chart) for part in parts) == 8
    tables = {part.caption.split()[0]: part.frame for part in parts if isinstance(part, Table)}
    assert "Bonferroni p" in sections[0].parts[-1].frame
    trends = tables["Spearman's"].set_index(["quantity", "model"])
    assert len(trends) == 3  # two later sessions are too few for a trend in the change
    change = next(p for p in sections[-1].parts if isinstance(p, Chart)).figure.axes[1].lines[0]
    expected = scores.loc["pls:first_session", "r"] - scores.loc[("pls", 0), "r"]
    np.testing.assert_allclose(change.get_xydata(), expected.reset_index())
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    assert all(section.title in page for section in sections)


def test_the_preset_runs_on_a_single_neurotycho_session(rolandic, tmp_path):
    folder = write_neurotycho(tmp_path / SESSION.format(20100705, "B"), seconds=40)
    outcome = rolandic(
        *("benchmark", "experiment=ecog_bimanual", "dataset=neurotycho", f"dataset.root={folder}"),
        *("protocol.n_folds=2", "model.pls.n_components=2", "out=run"),
    )
    assert outcome.status == 0, outcome.err
    run = open_run(tmp_path / "run")
    assert run.results.set_index("pipeline").loc["pls", "r_RWRI_x"] > 0.8
    assert "no electrode positions" in contributions_section(run).parts[2].caption
    assert stability_section(run) is None


@pytest.mark.parametrize("model", ["pls", "two_stage_pls", "scalogram_net"])
def test_real_grip_force_goes_from_benchmark_to_predict(rolandic, real_data, tmp_path, model):
    root = real_data / "gripforce"
    options = ["dataset=bids", f"dataset.root={root}", "dataset.scale=1e-6", f"model={model}"]
    options += ["task=trajectory", "task.targets=[MOV_RIGHT]"]
    if model == "scalogram_net":
        options += ["task.window=[-1.5,0]", "protocol.n_folds=2", "recipe.max_steps=40"]
    recording = next(root.rglob("*.vhdr"))
    for command in (
        ["benchmark", *options, "out=run"],
        ["train", *options, "out=model"],
        ["export", "model", "--out", "model.onnx"],
        ["predict", "model", recording, "--out", "folder.csv"],
        ["predict", "model.onnx", recording, "--out", "onnx.csv"],
    ):
        outcome = rolandic(*command)
        assert outcome.status == 0, outcome.err
    held_out = read_csv(tmp_path / "run" / "predictions.csv")
    folder, onnx = (read_csv(tmp_path / name) for name in ("folder.csv", "onnx.csv"))
    np.testing.assert_allclose(onnx["onset"], held_out["onset"])
    size = held_out["true_MOV_RIGHT"].std()
    np.testing.assert_allclose(onnx["MOV_RIGHT"], folder["MOV_RIGHT"], atol=1e-3 * size)
    assert np.corrcoef(onnx["MOV_RIGHT"], held_out["true_MOV_RIGHT"])[0, 1] > 0.7
