"""A lab's folder as a dataset."""

from dataclasses import replace

import numpy as np
import pytest

from rolandic.common.errors import UserError
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.recording import Event
from rolandic.data.source import open_source
from rolandic.data.tasks.class_task import ClassTask
from tests.support.formats import cut_trials, small_recording, write_edf, written

TASK = ClassTask.parse({"name": "test", "classes": ["left", "right"]}, "task")


def files(root, **options):
    return open_source({"source": "files", "name": "files", "root": str(root), **options})


def load(root, **options):
    source = files(root, **options)
    return TrialLoader(source, TASK, Preprocess()).load(source.chosen_subjects()[0])


def touch(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("x")


def places(source):
    return [f"{entry.subject}|{entry.session}|{entry.run}" for entry in source.entries]


@pytest.mark.parametrize(
    "layout",
    [
        {
            "S2/session2/run2.edf": "S2|session2|run2",
            "S2/session2/run10.edf": "S2|session2|run10",
            "S2/session10/run1.edf": "S2|session10|run1",
            "S10/run1.edf": "S10|1|run1",
        },
        {"sub-01_ses-2_run-3.bdf": "01|2|3", "sub-ab/eeg/sub-ab_task-mi_run-1_eeg.edf": "ab|1|1"},
        {"S001/S001R04.edf": "S001|1|R04", "raw/P02_day1_block3.edf": "P02|day1|block3"},
        {"ann/monday/a.edf": "ann|monday|a", "bob/b.edf": "bob|1|b"},
        {"day1/S01.edf": "S01|day1|S01", "day2/S01.edf": "S01|day2|S01"},
        {"ann_run1.edf": "ann|1|run1", "bob_run1.edf": "bob|1|run1"},
        {"study/v1/S1/a.edf": "S1|1|a", "study/v1/S2/a.edf": "S2|1|a"},
        {"ann.edf": "ann|1|ann", "bob.edf": "bob|1|bob"},
        {"run1.edf": "lab|1|run1", "run2.edf": "lab|1|run2"},
        {"rec1.edf": "lab|1|rec1", "rec2.edf": "lab|1|rec2"},
        {"S1/arm_run1.edf": "S1|1|arm_run1", "S1/leg_run1.edf": "S1|1|leg_run1"},
        {"a/data/x.edf": "a|1|x", "a/day_a/x.edf": "a|day_a|x"},
    ],
)
def test_names_come_from_folders_and_files_in_natural_order(tmp_path, layout):
    touch(tmp_path / "lab", layout)
    assert sorted(places(files(tmp_path / "lab"))) == sorted(layout.values())
    if len(layout) > 2:
        assert places(files(tmp_path / "lab")) == list(layout.values())


def test_one_subjects_folder_or_one_file(tmp_path):
    touch(tmp_path, ["S03/before/run1.edf", "S03/after/run1.edf"])
    assert places(files(tmp_path / "S03")) == ["S03|after|run1", "S03|before|run1"]
    assert places(files(tmp_path / "S03/after/run1.edf")) == ["after|1|run1"]


def test_a_pattern_settles_a_doubtful_layout(tmp_path):
    touch(tmp_path, ["ann/s1/a.edf", "bob/s1/a.edf", "bob/practice.edf"])
    with pytest.raises(UserError, match=r"'s1' under ann, bob(.|\n)*dataset.pattern"):
        places(files(tmp_path))
    assert places(files(tmp_path, pattern="{subject}/s{session}/*.edf")) == ["ann|1|a", "bob|1|a"]
    with pytest.raises(UserError, match="matches none"):
        places(files(tmp_path, pattern="{subject}.bdf"))
    with pytest.raises(UserError, match=r"the field \{patient\}"):
        places(files(tmp_path, pattern="{patient}/*"))


def test_stray_files_and_second_copies_are_passed_over(tmp_path, caplog):
    for name in ("run.vhdr", "run.csv"):
        written(tmp_path / "S1", name)
    written(tmp_path / "S2", "run.csv")
    strays = ["S1/notes.txt", "S1/._run.edf", "S1/run_events.csv", "S1/chanlocs.mat", "S1/a.png"]
    touch(tmp_path, [*strays, "participants.csv", "out/environment.json", "out/x.edf"])
    (tmp_path / "S1/loop").symlink_to(tmp_path)
    assert [entry.origin for entry in files(tmp_path).entries] == ["S1/run.vhdr", "S2/run.csv"]
    assert "notes.txt" in caplog.text
    assert "another form of run.vhdr" in caplog.text


@pytest.mark.parametrize(("root", "message"), [("absent", "does not exist"), ("", "no recording")])
def test_a_wrong_root_is_named(tmp_path, root, message):
    with pytest.raises(UserError, match=message):
        files(tmp_path / root).chosen_subjects()


def test_subjects_sessions_and_runs_are_chosen_by_number(tmp_path):
    for seed, name in enumerate(["S03/day1/run1", "S03/day2/run1", "S03/day2/run2", "S04/run1"]):
        write_edf(tmp_path / f"{name}.edf", small_recording(seed=seed))
    meta = load(tmp_path, subjects=[3], sessions=[2], runs=[2]).meta
    assert meta[["subject", "session", "run"]].drop_duplicates().to_numpy().tolist() == [
        ["S03", "day2", "run2"]
    ]


def test_a_copied_run_is_reported(tmp_path):
    for name in ("run1.edf", "run2.edf"):
        write_edf(tmp_path / name, small_recording())
    assert "run2.edf repeats the signal of run1.edf" in " ".join(load(tmp_path).notes)


@pytest.mark.parametrize("changed", ["run.vhdr", "run.eeg", "run.vmrk", "run_events.tsv"])
def test_the_fingerprint_covers_every_file_behind_a_recording(tmp_path, changed):
    written(tmp_path / "S1", "run.vhdr")
    before = files(tmp_path).fingerprint("S1", TASK)
    written(tmp_path / "S2", "run.edf")
    assert files(tmp_path).fingerprint("S1", TASK) == before
    with (tmp_path / "S1" / changed).open("a") as file:
        file.write("\n")
    assert files(tmp_path).fingerprint("S1", TASK) != before


def test_a_file_with_another_rate_and_other_spellings_is_matched(tmp_path):
    write_edf(tmp_path / "run1.edf", small_recording(channels=("C3..", "EEG C4-REF", "T3")))
    write_edf(tmp_path / "run2.edf", small_recording(sfreq=128.0, channels=("t7", "c4", "C3")))
    trials = load(tmp_path)
    assert (trials.layout.channels, trials.layout.sfreq) == (("C3", "C4", "T7"), 100)
    assert "run2.edf: resampled from 128 to 100 Hz." in trials.notes
    assert trials.windows[4].std(axis=1).argmax() == 2


@pytest.mark.parametrize(("unit", "factor", "scale"), [("V", 1, 1e-6), ("uV", 1e-4, 1e3)])
def test_wrong_units_are_noticed_and_mended(tmp_path, unit, factor, scale):
    small = small_recording()
    write_edf(tmp_path / "run.edf", replace(small, signal=small.signal * factor), unit=unit)
    with pytest.raises(UserError, match=f"dataset.scale={scale:g}"):
        load(tmp_path)
    assert 1 < load(tmp_path, scale=scale).windows.std() < 100


def test_events_at_one_sample_and_past_the_end_are_counted(tmp_path):
    small = small_recording()
    extra = (Event(1, "left"), Event(6, "left"), Event(19, "left"))
    write_edf(tmp_path / "run.edf", replace(small, events=small.events + extra))
    trials = load(tmp_path)
    assert trials.meta["onset"].tolist() == [1, 11, 16]
    for note in (
        "1 repeat",
        "2 event(s) of different classes",
        "1 trial(s) that run past",
        "0.6-3 s",
    ):
        assert note in " ".join(trials.notes)


def test_the_window_is_measured_from_the_cue(tmp_path):
    small = small_recording()
    early = tuple(replace(event, onset=event.onset - 0.75) for event in small.events)
    write_edf(tmp_path / "run.edf", replace(small, events=early))
    np.testing.assert_allclose(
        load(tmp_path, cue_delay=0.75).windows, cut_trials(small)[0][..., 60:], atol=0.01
    )


def test_class_numbers_do_not_follow_the_order_of_events(tmp_path):
    write_edf(tmp_path / "run1.edf", small_recording(("right", "left")))
    write_edf(tmp_path / "run2.edf", small_recording(("Left", "RIGHT")))
    assert load(tmp_path).targets.tolist() == [1, 0, 1, 0, 0, 1, 0, 1]


def test_a_code_that_changes_its_meaning_follows_each_runs_table(tmp_path):
    for run, labels in enumerate([("left", "right"), ("right", "left")]):
        write_edf(tmp_path / f"run{run}.edf", small_recording(("T1", "T2"), seed=run))
        (tmp_path / f"run{run}_events.csv").write_text("onset,label\n1,{}\n6,{}".format(*labels))
    assert load(tmp_path).targets.tolist() == [0, 1, 1, 0]
