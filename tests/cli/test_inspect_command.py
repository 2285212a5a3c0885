"""`rolandic inspect`, and the command that it suggests."""

import shlex
from dataclasses import replace

import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.data.quality import assess
from tests.support.formats import small_recording, to_frame, write_edf, written

CAP = ("Fp1", "C3", "Cz", "C4", "Pz", "Oz")


def suggested(outcome):
    assert outcome.status == 0, outcome.err
    program, *arguments = shlex.split(outcome.out.splitlines()[-1])
    assert program == "rolandic"
    return arguments


def faulty_recording():
    recording = small_recording(n_trials=10, sfreq=200.0, channels=CAP)
    signal = recording.signal + 20 * np.sin(np.arange(recording.n_samples) * np.pi / 2)
    signal[1] = 3.0
    signal[2] = signal[2].clip(-25, 25)
    signal[3] *= 12
    return replace(recording, signal=signal)


def test_a_clean_signal_has_no_problems():
    assert assess(small_recording(sfreq=200.0, channels=CAP)).problems() == []


def test_each_fault_is_found_on_its_own_channel():
    quality = assess(faulty_recording())
    assert quality.unusable == {"C3": "flat"}
    assert (list(quality.clipped), list(quality.noisy), list(quality.mains)) == (
        ["Cz"],
        ["C4"],
        [50],
    )


def test_it_shows_the_recording_and_its_command_mends_the_faults(rolandic, tmp_path):
    write_edf(tmp_path / "run.edf", faulty_recording(), unit="V")
    outcome = rolandic("inspect", "run.edf")
    shown = " ".join(outcome.out.split())
    for part in ("200 Hz", "51 s", "units V", "eeg (6) Fp1, C3", "5 left", "C3 (flat)", "50 Hz"):
        assert part in shown
    assert "implausible amplitude" in shown
    assert rolandic(*suggested(outcome), "out=run").status == 0
    assert read_csv(tmp_path / "run/results.csv")["score"].item() > 0.9


def test_a_doubt_is_settled_by_a_flag_that_reaches_the_command(rolandic, tmp_path):
    to_frame(small_recording(n_trials=8)).drop(columns="time").to_csv("run.csv", index=False)
    assert "--sfreq=250" in rolandic("inspect", "run.csv").err
    assert "error: --sfreq: input should be" in rolandic("inspect", "run.csv", "--sfreq=fast").err
    outcome = rolandic("inspect", "run.csv", "--sfreq=100", "--channel-names=T3,Cz,T4")
    assert rolandic(*suggested(outcome), "out=run").status == 0


def test_it_says_what_a_recording_lacks(rolandic, tmp_path):
    write_edf(tmp_path / "rest.edf", replace(small_recording(), events=()))
    assert "NAME_events.csv" in rolandic("inspect", "rest.edf").out
    assert "has 2 whole trial(s)" in rolandic("inspect", written(tmp_path, "run.edf")).out


def test_a_wrong_task_is_answered_with_the_labels_that_exist(rolandic, tmp_path):
    write_edf(tmp_path / "run.edf", small_recording(("hand", "elbow")))
    outcome = rolandic("benchmark", "dataset=files", "dataset.root=run.edf", "model=csp_lda")
    assert outcome.status != 0
    assert "'task.classes=[elbow,hand]'" in outcome.err


@pytest.mark.parametrize(
    "labels",
    [("${oc.env:HOME}", 'it\'s "x", [y]\\'), ("null", "1e3"), ("../x", "рука $(touch z)")],
)
def test_the_command_runs_whatever_the_names(rolandic, tmp_path, labels):
    folder = tmp_path / "~ my données [1] ${x}"
    write_edf(folder / "S01/run1.edf", small_recording(labels, n_trials=10))
    outcome = rolandic(*suggested(rolandic("inspect", folder)), "out=run")
    assert outcome.status == 0, outcome.err
    assert set(read_csv(tmp_path / "run/predictions.csv")["label"]) == set(labels)


def test_labels_cannot_steer_the_terminal(rolandic, tmp_path):
    write_edf(tmp_path / "run.edf", small_recording(("\x1b[2Jup", "[bold]down")))
    shown = rolandic("inspect", "run.edf").out
    assert "\x1b" not in shown
    assert "[bold]down" in shown


def test_a_bids_trajectory(rolandic, real_data):
    arguments = suggested(rolandic("inspect", real_data / "gripforce"))
    assert {"dataset=bids", "dataset.scale=1e-06", "task.targets=[MOV_RIGHT]"} <= set(arguments)
