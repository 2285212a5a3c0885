"""`rolandic inspect`, and the command that it suggests."""

import shlex
from dataclasses import replace

import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.data.quality.checks import assess
from rolandic.data.recording import Event
from rolandic.data.tasks.class_guess import guess_classes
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
    assert "has only 2 complete trial(s)" in rolandic("inspect", written(tmp_path, "run.edf")).out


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


def labelled(order, step=5.0):
    return [Event(step * number, label) for number, label in enumerate(order)]


@pytest.mark.parametrize(
    ("trial", "classes"),
    [
        ([(0, "768"), (0, "786"), (2, "{}"), (3, "781"), (7, "800")], ["769", "770"]),
        ([(0, "1111"), (1, "1001"), (3, "{}"), (7, "9")], ["1", "2", "3"]),
        ([(0, "{}"), (0.1, "got {}"), *((n / 4, "tick") for n in range(40))], ["a", "b"]),
        ([(0, "trial start"), (1, "{}"), (5, "{} end"), (6, "rest")], ["left", "right"]),
        ([(0, "fixation"), (2, "{}"), (6, "pause")], ["rest", "squeeze"]),
        ([(0, "T0"), (4, "{}")], ["T1", "T2"]),
    ],
)
def test_the_classes_are_told_from_the_bookkeeping(trial, classes):
    order = np.random.default_rng(0).permutation(classes * 15)
    events = [
        Event(10 * number + at, label.format(name))
        for number, name in enumerate(order)
        for at, label in trial
    ]
    assert guess_classes([labelled(["7", "8"]), events])[:2] == (classes, True)


def test_it_says_where_it_cannot_tell_the_classes(rolandic, tmp_path):
    order = np.random.default_rng(0).permutation(list("a" * 5 + "b" * 9 + "c" * 17))
    write_edf(tmp_path / "run.edf", replace(small_recording(n_trials=31), events=labelled(order)))
    shown = rolandic("inspect", "run.edf").out
    assert "unclear which events are the classes. The candidates are c (17), b (9)" in shown


def test_the_command_fits_every_run_of_every_subject(rolandic, tmp_path):
    def slow(n_trials, seed):
        return small_recording(n_trials=n_trials, sfreq=50.0, seed=seed)

    write_edf(tmp_path / "lab/S1/run1.edf", replace(slow(2, 0), events=labelled(["7", "8"])))
    write_edf(tmp_path / "lab/S1/run2.edf", slow(10, 1))
    flat = slow(8, 2)
    flat.signal[1] = 0
    write_edf(tmp_path / "lab/S2/run1.edf", flat)
    write_edf(tmp_path / "lab/S3/run1.edf", slow(2, 3))
    (tmp_path / "lab/S4_run1.edf").write_text("not a recording")
    inspected = rolandic("inspect", "lab")
    assert "S3 (too few trials), S4 (a file cannot be read)" in inspected.out
    outcome = rolandic(*suggested(inspected), "out=run")
    assert outcome.status == 0, outcome.err
    assert read_csv(tmp_path / "run/results.csv")["subject"].tolist() == ["S1", "S2"]


def test_it_names_the_pattern_for_classes_in_the_names_of_files(rolandic, tmp_path):
    rng = np.random.default_rng(0)
    for number in range(20):
        (folder := tmp_path / "lab" / f"S{number % 2}").mkdir(exist_ok=True, parents=True)
        trial = rng.normal(0, 10, (3, 200 + number))
        np.save(folder / f"{('sing', 'count')[number < 10]}_{number}.npy", trial)
    assert "--pattern='{subject}/{label}_*.npy'" in rolandic("inspect", "lab", "--sfreq=100").out
    inspected = rolandic("inspect", "lab", "--sfreq=100", "--pattern={subject}/{label}_*.npy")
    outcome = rolandic(*suggested(inspected), "out=run")
    assert outcome.status == 0, outcome.err
    assert outcome.err.count("declares no unit") == 1


@pytest.mark.parametrize(
    ("name", "classes"),
    [
        ("graz_gdf", "[left,right]"),
        ("xdf_bookkeeping", "[1,2,3]"),
        ("xdf_echo", "[left,right]"),
        ("baseline_first", "[1,2]"),
    ],
)
def test_the_classes_of_exports(rolandic, real_data, name, classes):
    assert f"task.classes={classes}" in suggested(rolandic("inspect", real_data / "exports" / name))


@pytest.mark.parametrize(
    ("folder", "subjects", "classes"),
    [
        ("grasp", "[02]", {"OVTK_GDF_Right", "OVTK_GDF_Tongue"}),
        ("mne_data", "[S001,S088]", {"left_hand", "right_hand"}),
    ],
)
def test_the_command_runs_on_real_folders(rolandic, real_data, tmp_path, folder, subjects, classes):
    arguments = suggested(rolandic("inspect", real_data / folder))
    outcome = rolandic(*arguments, f"dataset.subjects={subjects}", "out=run")
    assert outcome.status == 0, outcome.err
    predictions = read_csv(tmp_path / "run/predictions.csv")
    assert set(predictions["label"]) == classes
    # Other runs give T1 and T2 other meanings.
    assert folder == "grasp" or (predictions["subject"] == "S001").sum() == 45
