"""Classes in the names of files, labels beside them, and layouts that a guess could get wrong."""

import os
import re
import shlex

import numpy as np
import pytest
from scipy.io import savemat

from rolandic.common.errors import UserError
from rolandic.common.text import merged_notes
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.formats.options import ReadOptions
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import open_source
from rolandic.data.tasks.class_task import ClassTask
from tests.support.formats import small_recording, to_frame, write_edf

NOISE = np.random.default_rng(0).normal(0, 10, (40, 3, 200))


def files(root, **options):
    return open_source({"source": "files", "name": "files", "root": str(root), **options})


def load(root, classes=("left", "right"), window=None, **options):
    task = ClassTask.parse({"name": "test", "classes": list(classes), "window": window}, "task")
    source = files(root, **options)
    (subject,) = source.chosen_subjects()
    return TrialLoader(source, task, Preprocess()).load(subject)


def touch(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("x")


def named_pattern(root):
    with pytest.raises(UserError) as raised:
        files(root).chosen_subjects()
    return shlex.split(re.search(r"--pattern=(.*)\)", raised.value.remedy)[1])[0]


def write_trials(root, count=12):
    for number, trial in enumerate(NOISE[:count]):
        (folder := root / ("left", "right")[number % 2]).mkdir(exist_ok=True)
        np.save(folder / f"{1600000000 + number}.npy", trial)


@pytest.mark.parametrize(
    "layout",
    [
        {"left/1.npy": "lab left", "right/1.npy": "lab right", "none/2.npy": "lab none"},
        {"Left.2020-01-01 10_00.csv": "lab Left", "Right.2020-01-01 10_01.csv": "lab Right"},
        {"left1.csv": "lab left", "left12.csv": "lab left", "right1.csv": "lab right"},
        {"left.edf": "lab left", "right.edf": "lab right"},
        {"ann_left.edf": "ann left", "ann_feet.edf": "ann feet", "bob_left.edf": "bob left"},
        {"left/S1/a.csv": "S1 left", "right/S1/a.csv": "S1 right", "left/S2/a.csv": "S2 left"},
        {"SubA_6chan_s1.mat": "SubA None", "SubC_6chan_s1.mat": "SubC None"},
        {"SubA_6chan_s1.mat": "SubA None", "SubA_6chan_s2.mat": "SubA None"},
        {"ann_s1.edf": "ann None", "bob_s1.edf": "bob None"},
        {"A01T.gdf": "A01 None", "A01E.gdf": "A01 None", "A02T.gdf": "A02 None"},
        {"B0101T.gdf": "B01 None", "B0104E.gdf": "B01 None", "B0201T.gdf": "B02 None"},
        {"ann_calm.edf": "ann None", "ann_tired.edf": "ann None", "bob_calm.edf": "bob None"},
        {"2021-12-21--14-06-17_0099/raw.fif": "0099 None", "2021-12-22_Bo/raw.fif": "Bo None"},
        {"2021-12-21_10_00_ann/raw.fif": "ann None", "2021-12-22_10_00_bo/raw.fif": "bo None"},
    ],
)
def test_a_doubtful_layout_stops_and_names_the_pattern_that_settles_it(tmp_path, layout):
    touch(root := tmp_path / "lab", layout)
    entries = files(root, pattern=named_pattern(root)).entries
    assert {entry.origin: f"{entry.subject} {entry.label}" for entry in entries} == layout


@pytest.mark.parametrize(
    ("names", "n_subjects"),
    [
        (["A01T.gdf", "A02T.gdf"], 2),
        (["train_S1.mat", "test_S1.mat", "train_S2.mat"], 2),
        (["mi_ann.edf", "mi_bob.edf"], 2),
        (["subject_1.edf", "subject_2.edf", "patient_1.edf"], 3),
        (["2020-01-01/ann.edf", "2020-01-01/bob.edf", "2020-01-02/ann.edf"], 2),
        (["S1_left.edf", "S1_right.edf"], 1),
    ],
)
def test_a_clear_layout_needs_no_pattern(tmp_path, names, n_subjects):
    touch(tmp_path / "lab", names)
    assert len(files(tmp_path / "lab").chosen_subjects()) == n_subjects


def test_a_file_to_each_trial(tmp_path):
    write_trials(tmp_path)
    trials = load(tmp_path, pattern="{label}/*.npy", sfreq=100)
    assert trials.targets.tolist() == [0, 1] * 6
    np.testing.assert_allclose(trials.windows, NOISE[:12], rtol=1e-5)
    assert sum("declares no unit" in note for note in trials.notes) == 1
    assert not [note for note in trials.notes if "drift" in note]


def test_a_file_to_each_class_is_cut_into_trials_that_share_no_sample(tmp_path):
    for name, half in (("left", NOISE[:20]), ("right", NOISE[20:])):
        np.save(tmp_path / f"{name}.npy", np.hstack(half))
    trials = load(tmp_path, window=(0, 2), pattern="{label}", sfreq=100)
    assert np.bincount(trials.targets).tolist() == [19, 19]
    assert np.diff(trials.meta["onset"][:19]).min() > 2
    assert trials.meta["block"].nunique() == 2


def test_a_files_name_labels_its_ready_cut_trials_or_its_only_marker(tmp_path):
    np.savez(tmp_path / "left.npz", X=NOISE[:5], sfreq=100, ch_names=["C3", "Cz", "C4"])
    write_edf(tmp_path / "right.edf", small_recording(("go", "go")))
    assert np.bincount(load(tmp_path, pattern="{label}").targets).tolist() == [5, 4]


def test_a_folder_is_listed_no_more_often_for_holding_more_files(tmp_path, monkeypatch):
    write_trials(tmp_path, 40)
    for folder in tmp_path.iterdir():
        os.utime(folder, (0, 0))
    listed = []
    for name in ("scandir", "listdir"):
        real = getattr(os, name)
        monkeypatch.setattr(os, name, lambda at, real=real: listed.append(str(at)) or real(at))
    load(tmp_path, pattern="{label}/*.npy", sfreq=100)
    assert listed.count(str(tmp_path / "left")) <= 2


@pytest.mark.parametrize(
    ("signal", "labels"),
    [("X_train.npy", "y_train.npy"), ("S1_data.npy", "S1_labels.txt"), ("a.npy", "labels.npy")],
)
def test_labels_in_a_file_beside_the_signal(tmp_path, signal, labels):
    def write(codes):
        (np.save if labels.endswith("npy") else np.savetxt)(tmp_path / labels, codes)

    np.save(tmp_path / signal, NOISE)
    for codes in ([1, 2] * 20, [2, 1] * 20):
        write(codes)
        assert (load(tmp_path, ("1", "2"), sfreq=100).targets + 1).tolist() == codes


def test_markers_names_a_file_of_labels_for_the_cues_of_any_format(tmp_path):
    write_edf(tmp_path / "A01E.edf", small_recording(("783", "783")))
    (tmp_path / "true").mkdir()
    savemat(tmp_path / "true/A01E.mat", {"classlabel": [2, 2, 1, 2]})
    recording = open_recording(tmp_path / "A01E.edf", ReadOptions(markers="true/{name}.mat"))
    assert [event.label for event in recording.events] == ["2", "2", "1", "2"]
    savemat(tmp_path / "true/A01E.mat", {"classlabel": [2, 2, 1]})
    with pytest.raises(UserError, match=r"has 3 labels.*783 \(4\)"):
        open_recording(tmp_path / "A01E.edf", ReadOptions(markers="true/{name}.mat"))


def test_markers_names_a_table_of_events_or_a_label_for_each_sample(tmp_path):
    to_frame(small := small_recording()).to_csv(path := tmp_path / "run.csv", index=False)
    (tmp_path / "cues.csv").write_text("onset,label\n0,0\n2,1\n")
    np.savetxt(tmp_path / "y.txt", np.arange(small.n_samples) >= 200)
    for name in ("cues.csv", "y.txt"):
        events = open_recording(path, ReadOptions(markers=name)).events
        assert [(event.onset, event.label) for event in events] == [(0, "0"), (2, "1")]


def test_labels_that_do_not_fit_are_left_alone(tmp_path):
    np.save(tmp_path / "a.npy", np.hstack(NOISE))
    np.save(tmp_path / "labels.npy", [1, 2] * 5)
    recording = open_recording(tmp_path / "a.npy", ReadOptions(sfreq=100))
    assert not recording.events
    assert "ignores labels.npy" in recording.notes[0]


def test_biosigs_header_in_a_file_of_its_own(tmp_path):
    table = {"TYP": [768, 769, 770], "POS": [1, 201, 601], "SampleRate": 200}
    header = {"SampleRate": 100, "Label": np.array(["C3", "Cz", "C4"], object), "EVENT": table}
    savemat(tmp_path / "h1.mat", {"h": header})
    savemat(tmp_path / "s1.mat", {"s": np.hstack(NOISE).T})
    recording = open_recording(tmp_path / "s1.mat")
    assert (recording.sfreq, recording.channels) == (100, ("C3", "Cz", "C4"))
    assert [(e.onset, *e.aliases) for e in recording.events] == [(0,), (1, "left"), (3, "right")]


def test_bbcis_markers_count_samples_from_one(tmp_path):
    marks = {"pos": [101, 3001], "y": [-1, 1]}
    savemat(tmp_path / "a.mat", {"cnt": np.hstack(NOISE).T, "mrk": marks, "nfo": {"fs": 100}})
    assert [event.onset for event in open_recording(tmp_path / "a.mat").events] == [1, 30]


def test_training_labels_never_label_the_test_array(tmp_path):
    arrays = {"x_train": NOISE[:20], "y_train": [1, 2] * 10, "x_test": NOISE[20:], "fs": 100}
    savemat(path := tmp_path / "a.mat", arrays | {"clab": ["C3", "Cz", "C4"]})
    assert len(open_recording(path).events) == 20
    assert not open_recording(path, ReadOptions(array="x_test")).events


def test_a_note_on_many_files_is_said_once():
    same = [f"run {number}.csv: has no unit." for number in range(40)]
    alike = [f"r{number}.csv: has {number} gaps." for number in range(5)]
    apart = ["a.csv: left out C3.", "b.csv: left out C4.", "Plain: text."]
    assert merged_notes([*same, *alike, *apart]) == (
        "run 0.csv, run 1.csv, run 2.csv and 37 more: has no unit.",
        "r0.csv: has 0 gaps. The same holds, with other numbers, for r1.csv, r2.csv, r3.csv and 1 "
        "more.",
        *apart,
    )


def test_folders_as_projects_lay_them_out(real_data):
    exports = real_data / "exports"
    for name, classes in (
        ("class_folders", ("hands", "feet")),
        ("class_prefix", ("Left", "Right")),
    ):
        trials = load(exports / name, classes, pattern=named_pattern(exports / name), sfreq=256)
        assert np.bincount(trials.targets).tolist() == [5, 5]
    assert trials.layout.channels == ("TP9", "AF7", "AF8", "TP10")
    meta = load(exports / "session_folders", ("1", "2")).meta
    assert meta.groupby("session").size().tolist() == [10, 10]
    assert len(files(exports / "biosig_pair").entries) == 1
