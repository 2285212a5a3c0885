import json
from dataclasses import replace
from pathlib import Path

import pytest

from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.cli.config_arguments import compose_command
from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from rolandic.config.presets import preset_files
from rolandic.data.simulation.eeg import SimulatedBimanual

SMALL = (
    *("analyze", "out=out", "dataset.n_subjects=1", "dataset.n_trials=6", "dataset.n_runs=1"),
    *("dataset.montage=[Fp1,C3,Cz,C4,Pz]", "analysis.bands={mu:[8,12]}", "analysis.executed=false"),
)


def page():
    text = Path("out/report.html").read_text("utf-8")
    assert "could not be made" not in text
    return text


def filled():
    return {path.stem for path in Path("out").glob("*.csv") if len(read_csv(path))} - {"notes"}


def edit_recordings(monkeypatch, edit):
    original = SimulatedBimanual.recordings
    monkeypatch.setattr(SimulatedBimanual, "recordings", lambda *given: map(edit, original(*given)))


def test_one_page_and_its_numbers_which_a_repeat_leaves_alone(rolandic):
    command = (*SMALL, "dataset.n_subjects=2", "analysis.executed=true")
    assert rolandic(*command).status == 0
    assert filled() == {
        "bands",
        "components",
        "course",
        "course_opposite",
        "differences",
        "ersp",
        "spectrum",
        "trials",
    }
    for words in ("Simulated data", "left_hand, executed", "ERSP at C3", "ICA patterns"):
        assert words in page()
    assert json.loads(Path("out/environment.json").read_text())["format_version"] == 1
    assert "Analysing" not in rolandic(*command).err


def test_a_window_outside_the_trial_and_absent_eog_leave_the_rest(rolandic):
    outcome = rolandic(
        *SMALL,
        "analysis.window=[2,9]",
        "dataset.n_eog=0",
        "preprocess=none",
        "preprocess.eog_regression=true",
    )
    assert outcome.status == 0
    for message in ("outside the trial", "no EOG channels"):
        assert message in outcome.err
        assert message in page()
    assert filled() == {"course", "course_opposite", "ersp", "spectrum", "trials"}


def test_a_missing_baseline_leaves_the_rest_and_no_stale_numbers(rolandic):
    Path("out").mkdir()
    Path("out/ersp.csv").write_text("an,older\nrun,here\n")
    Path("out/environment.json").write_text('{"format_version": 1, "files": {"ersp.csv": ""}}')
    outcome = rolandic(*SMALL, "analysis.baseline=[-900,-899]", "preprocess=none")
    assert outcome.status == 0
    assert "is missing" in outcome.err
    assert "is missing" in page()
    assert filled() == {"course", "course_opposite", "differences", "spectrum", "trials"}


def test_channels_without_positions_get_all_but_scalp_maps(rolandic, monkeypatch):
    names = tuple(f"<b>${number}^$" for number in range(8))
    edit_recordings(monkeypatch, lambda run: replace(run, channels=names))
    outcome = rolandic(*SMALL)
    assert outcome.status == 0
    assert "no scalp maps" in outcome.err
    assert "no scalp maps" in page()
    assert "ERSP at &lt;b&gt;$0^$" in page()


def test_one_broken_subject_shows_in_the_status_and_loses_no_other(rolandic, monkeypatch):
    def break_first(run):
        if run.subject == "1":
            raise UserError("the file is damaged.")
        return run

    edit_recordings(monkeypatch, break_first)
    assert rolandic(*SMALL, "dataset.n_subjects=2", "preprocess=none").status == 1
    assert "the file is damaged" in page()
    assert set(read_csv(Path("out/trials.csv"))["subject"]) == {"2"}


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("analysis.basline=[-1,0]", "Did you mean 'analysis.baseline'"),
        ("analysis.window=[2,1]", "analysis.window: must end"),
        ("sede=1", "unknown option 'sede'"),
        ("task=trajectory", "cued classes"),
        ("task.classes=[hand,elbow]", "no events named 'hand'"),
    ],
)
def test_bad_input_is_named(rolandic, option, message):
    outcome = rolandic(*SMALL, option)
    assert outcome.status == 2
    assert message in outcome.err


def test_a_benchmarks_folder_is_not_overwritten(rolandic):
    Path("out").mkdir()
    Path("out/environment.json").write_text('{"format_version": 1, "tables": ["results"]}')
    assert "did not write" in rolandic(*SMALL).err


def test_the_config_file_shows_the_true_defaults():
    assert AnalysisOptions(**compose_command("analyze", [])["analysis"]) == AnalysisOptions()


@pytest.mark.parametrize("name", preset_files("experiment"))
def test_every_experiment_composes(name):
    AnalysisOptions(**compose_command("analyze", [f"experiment={name}"])["analysis"])
