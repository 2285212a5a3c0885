"""BIDS datasets are read as the specification says, and nothing in them is lost in silence."""

import json
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import files_behind, open_recording
from rolandic.data.formats.tables.table import read_table
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import open_source
from rolandic.data.tasks.class_guess import guess_classes
from rolandic.data.tasks.class_task import ClassTask
from tests.support.formats import event_pairs, export, small_recording, write_edf

RUN = "sub-01/ses-a/eeg/sub-01_ses-a_task-mi_run-01_eeg.edf"
LEVELS = ("", "sub-01", "sub-01/ses-a", "sub-01/ses-a/eeg")
LFS = "version https://git-lfs.github.com/spec/v1\noid sha256:00\nsize 9\n"


def task(*classes):
    return ClassTask.parse({"name": "test", "classes": list(classes or ("left", "right"))}, "task")


def bids(root, **options):
    return open_source({"source": "bids", "name": "bids", "root": str(root), **options})


def load(root, classes=(), **options):
    return TrialLoader(bids(root, **options), task(*classes), Preprocess()).load("01")


def table(path, *rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))


def events(path, *rows):
    table(path, ("onset", "duration", "trial_type", "value"), *rows)


@pytest.fixture
def root(tmp_path):
    write_edf(tmp_path / "study [2024] *" / RUN, small_recording())
    return tmp_path / "study [2024] *"


OWN = ("sub-01", "ses-a", "task-mi", "run-1")
FOREIGN = ("acq-dry", "run-10", "task-mi2", "sub-010", "recording-b", "old")


@given(
    st.lists(
        st.tuples(st.sets(st.sampled_from(OWN)), st.sets(st.sampled_from(FOREIGN), max_size=1)),
        min_size=4,
        max_size=4,
    )
)
def test_the_lowest_table_without_a_foreign_entity_counts(root, names):
    expected = "left"
    for file in root.rglob("*.tsv"):
        file.unlink()
    for number, (level, (own, foreign)) in enumerate(zip(LEVELS, names, strict=True)):
        name = "_".join([*(one for one in OWN if one in own), *foreign, "events.tsv"])
        events(root / level / name, (1, 4, f"level{number}", "n/a"))
        expected = expected if foreign else f"level{number}"
    assert open_recording(root / RUN).events[0].label == expected


@pytest.mark.parametrize("level", LEVELS)
def test_channels_are_inherited_at_every_level(root, level):
    rows = [("C3", "n/a", "good"), ("Cz", "EMG", "n/a"), ("C4", "EEG", "bad")]
    table(file := root / level / "task-mi_channels.tsv", ("name", "type", "status"), *rows)
    recording = open_recording(root / RUN)
    assert (recording.kinds, recording.bads) == (("eeg", "emg", "eeg"), ("C4",))
    assert file in files_behind(root / RUN)


def test_json_files_are_merged_from_the_top_down(root):
    (root / "task-mi_eeg.json").write_text('{"RecordingType": "epoched", "EpochLength": 3}')
    (root / "sub-01/sub-01_eeg.json").write_text('{"EpochLength": 7}')
    (root / "sub-01/sub-01_acq-b_eeg.json").write_text('{"EpochLength": 1}')
    (root / RUN).with_suffix(".json").write_text('{"TaskName": "mi"}')
    assert open_recording(root / RUN).breaks == (700, 1400)
    assert root / "task-mi_eeg.json" in files_behind(root / RUN)


def test_electrodes_apply_in_any_space_but_not_from_another_acquisition(tmp_path):
    write_edf(path := tmp_path / "sub-1/ieeg/sub-1_task-a_ieeg.edf", small_recording())
    names = ("C3", "Cz", "C4")
    table(tmp_path / "channels.tsv", ("name", "type"), *((name, "ECOG") for name in names))
    for name, step in (("space-ACPC", 1), ("space-MNI", 1), ("acq-post_space-ACPC", 5)):
        rows = [(one, step * row, 0, "n/a") for row, one in enumerate(names)]
        table(path.with_name(f"sub-1_{name}_electrodes.tsv"), ("name", "x", "y", "z"), *rows)
    assert [x for x, _ in open_recording(path).positions.values()] == [-1, 0, 1]


def test_rival_tables_at_one_level_are_refused(root):
    for name in ("task-mi", "run-1"):
        events(root / f"{name}_events.tsv", (1, 4, name, 1))
    with pytest.raises(UserError, match="both apply"):
        open_recording(root / RUN)


@pytest.mark.parametrize(("declared", "factor"), [("", 1000), ("uV", 1)])
def test_the_table_gives_the_unit_that_the_file_lacks(root, declared, factor):
    write_edf(root / RUN, small := small_recording(), unit=declared)
    rows = [(name, "EEG", "mV") for name in small.channels]
    table(root / "channels.tsv", ("name", "type", "units"), *rows)
    np.testing.assert_allclose(open_recording(root / RUN).signal / factor, small.signal, atol=0.01)


def test_a_trial_type_with_several_values(root):
    kinds = ("Cue", "cue", "cue", "cue")
    events(root / "events.tsv", *((1 + 5 * n, 4, kinds[n], 11 + n % 2) for n in range(4)))
    assert [one.label for one in open_recording(root / RUN).events] == ["cue/11", "cue/12"] * 2
    for classes in (("cue/11", "cue/12"), ("11", "12")):
        assert load(root, classes).targets.tolist() == [0, 1, 0, 1]
    assert task("cue", "other").class_of(open_recording(root / RUN).events[0]) == 0


@pytest.mark.parametrize("values", [range(40), [1, 2, 3, 4] * 10, [1, 1, 2, 2] * 10])
def test_values_do_not_shatter_classes(root, values):
    kinds = ["left", "right"] * 20
    events(root / "events.tsv", *zip(range(40), [0] * 40, kinds, values, strict=True))
    found = open_recording(root / RUN).events
    assert [task().class_of(event) for event in found] == [0, 1] * 20
    assert guess_classes([found]).classes == ["left", "right"]


def test_the_value_of_a_response_is_no_class(root):
    rows = [(n, 0, *pair) for n, pair in enumerate([("left", 1), ("right", 2)] * 2)]
    answers = [(n + 0.5, 0, "response", kind) for n, _, kind, _ in rows]
    events(root / "events.tsv", *rows, *answers)
    found = open_recording(root / RUN).events
    assert [task().class_of(event) for event in found] == [0, None, 1, None] * 2


def test_blank_cells_negative_onsets_and_seams(root):
    rows = [(-1.5, "n/a", "left", "n/a"), ("n/a", 1, "left", 1), ("2e0", 4, "right", 2)]
    events(root / "events.tsv", *rows, (3, 0, "n/a", 7), (10, 0, "n/a", "boundary"))
    recording = open_recording(root / RUN)
    assert (event_pairs(recording), recording.breaks) == ([(-1.5, "left"), (2, "right")], (1000,))


@pytest.mark.parametrize("entity", ["acq", "recording", "proc", "split", "unheard"])
def test_recordings_that_differ_in_one_entity_are_all_read(tmp_path, entity):
    for seed in (1, 2):
        path = tmp_path / f"sub-01/eeg/sub-01_task-mi_{entity}-{seed}_eeg.edf"
        write_edf(path, small_recording(seed=seed))
    assert load(tmp_path).meta.groupby("run").size().tolist() == [4, 4]


def test_a_later_part_does_not_take_the_onsets_of_the_whole(tmp_path):
    for part in (1, 2):
        write_edf(tmp_path / f"sub-01/eeg/sub-01_task-mi_split-0{part}_eeg.edf", small_recording())
    events(tmp_path / "task-mi_events.tsv", (1, 4, "left", 1), (6, 4, "right", 2))
    with pytest.raises(UserError, match=r"split-02_eeg\.edf continues"):
        load(tmp_path)


def test_a_muscle_under_another_name_is_not_decoded(root):
    table(root / "channels.tsv", ("name", "type"), ("C3", "EEG"), ("C4", "EEG"), ("FDI", "EMG"))
    with pytest.raises(UserError, match="lists FDI"):
        open_recording(root / RUN)


def test_derived_files_and_second_forms_are_not_read(root):
    for folder in ("derivatives/clean", "sourcedata", "sub-01/derivatives"):
        write_edf(root / folder / RUN, small_recording(seed=1))
    export((root / RUN).with_suffix(".vhdr"), small_recording())
    assert [entry.origin for entry in bids(root).entries] == [RUN]


def test_a_format_that_cannot_be_read_fails_its_subject(root):
    (root / RUN.replace("run-01_eeg.edf", "run-02_eeg.nwb")).write_text("x")
    with pytest.raises(UserError, match=r"run-02_eeg\.nwb(.|\n)*pynwb"):
        load(root)
    assert len(load(root, runs=[1]).targets) == 4


@pytest.mark.parametrize("pointer", [None, LFS, "/annex/objects/MD5E-s9--00.edf\n"])
@pytest.mark.parametrize(
    "ending", ["eeg.vhdr", "eeg.eeg", "eeg.vmrk", "eeg.fdt", "events.tsv", "channels.tsv"]
)
def test_an_unfetched_file_is_named(root, ending, pointer):
    path = root / RUN.replace("run-01_eeg.edf", f"run-02_{ending}")
    header = "run-02_eeg.set" if ending == "eeg.fdt" else "run-02_eeg.vhdr"
    export(root / RUN.replace("run-01_eeg.edf", header), small_recording(seed=1))
    path.unlink(missing_ok=True)
    path.write_text(pointer) if pointer else path.symlink_to("../.git/annex/objects/gone")
    with pytest.raises(UserError, match=rf"run-02_{ending} is only a link(.|\n)*datalad get"):
        load(root)


def test_what_gives_no_recording_is_named(root, caplog):
    (root / "sub-02").mkdir()
    (root / RUN.replace("run-01_eeg.edf", "run-03_eeg.json")).write_text("{}")
    (root / RUN).with_name("second try.edf").write_text("x")
    assert bids(root).available_subjects() == ["01"]
    for name in ("sub-02", "run-03_eeg.json", "second try.edf"):
        assert name in caplog.text


def test_a_run_without_its_table_is_refused_and_another_task_is_not(root):
    silent = replace(small_recording(seed=1), events=())
    write_edf(root / RUN.replace("task-mi", "task-movie"), silent)
    assert "task-movie" in " ".join(load(root).notes)
    write_edf(root / RUN.replace("run-01", "run-02"), silent)
    with pytest.raises(UserError, match=r"run-02_eeg\.edf(.|\n)*dataset\.runs"):
        load(root)


def test_a_runs_own_markers_do_not_excuse_its_lost_table(root):
    own = small_recording()
    triggers = tuple(replace(event, label="trigger") for event in own.events)
    for seed, name in enumerate((RUN, RUN.replace("run-01", "run-02"))):
        write_edf(root / name, replace(small_recording(seed=seed), events=triggers))
    rows = [(event.onset, 4, event.label, "n/a") for event in own.events]
    events(root / RUN.replace("eeg.edf", "events.tsv"), *rows)
    with pytest.raises(UserError, match=r"run-02_eeg\.edf: has no events of the task"):
        load(root)


def test_a_recording_that_only_the_scans_table_lists_is_named(root):
    names = [RUN.removeprefix("sub-01/ses-a/").replace("run-01", f"run-0{run}") for run in (1, 2)]
    rows = [(name, "n/a") for name in (*names, "anat/sub-01_T1w.nii")]
    without_table = load(root)
    table(root / "sub-01/ses-a/sub-01_ses-a_scans.tsv", ("filename", "acq_time"), *rows)
    trials = load(root)
    np.testing.assert_array_equal(trials.windows, without_table.windows)
    np.testing.assert_array_equal(trials.targets, without_table.targets)
    (note,) = [note for note in trials.notes if "scans.tsv" in note]
    assert names[1] in note
    assert names[0] not in note
    assert "T1w" not in note


def test_runs_of_different_days_without_session_folders(tmp_path):
    names = [f"eeg/sub-01_task-mi_run-{run}_eeg.edf" for run in (1, 2, 3)]
    for name in names:
        write_edf(tmp_path / "sub-01" / name, small_recording())
    times = ["1920-05-01T10:00:00", "1920-05-01T10:10:00", "1920-05-04T09:00:00"]
    rows = zip(names, times, strict=True)
    table(tmp_path / "sub-01/sub-01_scans.tsv", ("filename", "acq_time"), *rows)
    (tmp_path / "dataset_description.json").write_text(json.dumps({"Name": "days"}))
    found = bids(tmp_path).recordings("01", task())
    assert [(one.session, one.day) for one in found] == [("1", 0), ("1", 0), ("2", 3)]


def test_a_scans_table_is_read_once(root, monkeypatch):
    scans = root / "sub-01/ses-a/sub-01_ses-a_scans.tsv"
    row = (RUN.removeprefix("sub-01/ses-a/"), "2020-01-02T10:00:00")
    table(scans, ("filename", "acq_time"), row)
    spy = Mock(wraps=read_table)
    monkeypatch.setattr("rolandic.data.sources.bids.read_table", spy)
    load(root)
    assert [call.args[0] for call in spy.call_args_list] == [scans]
