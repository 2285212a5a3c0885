"""Every file, run and label of a lab's folder is used, or named with the true cause."""

import errno
import os
import re
import shlex
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from pathlib import Path

import edfio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.common.user_code import load_factory
from rolandic.data.formats.open_recording import files_behind, open_recording
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.recording import Event
from rolandic.data.source import open_source
from rolandic.data.tasks.class_task import ClassTask
from tests.support.formats import (
    WRITERS,
    event_pairs,
    small_recording,
    write_edf,
    write_xdf,
    written,
)

SILENT = replace(small_recording(seed=9), events=())


def task(classes=("left", "right")):
    return ClassTask.parse({"name": "test", "classes": list(classes)}, "task")


def files(root, **options):
    return open_source({"source": "files", "name": "files", "root": str(root), **options})


def load(root, classes=("left", "right"), **options):
    return TrialLoader(files(root, **options), task(classes), Preprocess()).load("S1")


@pytest.fixture
def root(tmp_path):
    write_edf(tmp_path / "lab/S1/run1.edf", small_recording())
    return tmp_path / "lab"


@pytest.mark.parametrize("name", ["run2.csv", "run2.npz", "run1_events.csv"])
def test_a_link_to_nothing_is_named(root, name):
    (root / "S1" / name).symlink_to("gone")
    with pytest.raises(UserError, match=f"{name} is only a link"):
        load(root)


def test_a_folder_that_is_closed_or_gone_is_refused_unless_it_is_not_chosen(root, monkeypatch):
    (root / "S2").symlink_to("unmounted")
    with pytest.raises(UserError, match="S2 may contain recordings"):
        load(root)
    (root / "S2").unlink()
    (root / "S2").mkdir()

    # Permissions do not bind the superuser, who may run the tests.
    def iterdir(folder, real=Path.iterdir):
        if folder.name == "S2":
            raise PermissionError(errno.EACCES, "Permission denied", str(folder))
        return real(folder)

    monkeypatch.setattr(Path, "iterdir", iterdir)
    monkeypatch.setattr(os, "access", lambda path, _: Path(path).name != "S2")
    with pytest.raises(UserError, match=r"S2 may contain recordings.*permission"):
        load(root)
    assert len(load(root, subjects=[1]).targets) == 4


def test_files_that_are_left_out_are_named(root, caplog):
    for name in ("run2.easy", "run3.fdt", "run4", "practice.edf", "run1.ov", "notes.pdf"):
        (root / "S1" / name).write_text("x")
    (root / "S2").mkdir()
    assert len(load(root, pattern="{subject}/run{run}").targets) == 4
    for name in ("run2.easy", "run3.fdt", "run4", "practice.edf", "S2"):
        assert name in caplog.text
    assert not re.search(r"run1\.ov|notes\.pdf", caplog.text)


def test_a_recording_that_is_named_like_a_table_is_read(root):
    write_edf(root / "S1/run2_with_events.edf", small_recording(seed=1))
    assert len(load(root).targets) == 8


def test_a_run_without_events_is_refused(root):
    write_edf(root / "S1/run2.edf", SILENT)
    with pytest.raises(UserError, match=r"run2\.edf.*\n.*NAME_events.*dataset\.runs=\[run1\]"):
        load(root)
    assert len(load(root, runs=["run1"]).targets) == 4


@pytest.mark.parametrize(
    ("name", "events"),
    [("restingstate", ()), ("EyesClosed", ()), ("pre_EO", ()), ("run0", (Event(1, "T0"),))],
)
def test_a_baseline_gets_one_note(root, name, events):
    write_edf(root / f"S1/{name}.edf", replace(SILENT, events=events))
    assert sum(f"No trial comes from S1/{name}.edf" in note for note in load(root).notes) == 1


def test_a_word_that_all_runs_share_marks_no_baseline(tmp_path):
    write_edf(tmp_path / "S1/grasp_vs_rest_1.edf", small_recording())
    write_edf(tmp_path / "S1/grasp_vs_rest_2.edf", SILENT)
    with pytest.raises(UserError, match=r"grasp_vs_rest_2\.edf"):
        load(tmp_path)


def notes_beside(root, classes, other, count):
    small = small_recording(classes, n_trials=8)
    extra = tuple(Event(2.0 + 5 * n, other) for n in range(count))
    write_edf(root / "S1/run1.edf", replace(small, events=small.events + extra))
    return [note for note in load(root, classes).notes if "misspelt" in note]


@pytest.mark.parametrize("stray", ["right.", "'right'", "rigth", "righ", "riight", "rigjt"])
def test_a_stray_label_is_named_with_the_option_that_uses_it(tmp_path, stray):
    (note,) = notes_beside(tmp_path, ("left", "right"), stray, 1)
    assert shlex.split(note.partition("add ")[2])[0].startswith("task.classes={left:[left],right:[")
    assert f"'{stray}' (1)" in note


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize(
    "labels",
    [
        ("left_hand", "feet", "right_hand"),
        ("T1", "T2", "T0"),
        ("S 11", "S 13", "S 12"),
        ("1", "2", "-1"),
        ("classA", "classB", "classC"),
        ("left", "right", "lift"),
        ("rest", "grasp", "test"),
        ("up", "down", "op"),
    ],
)
def test_another_label_is_no_stray(tmp_path, labels, count):
    assert not notes_beside(tmp_path, labels[:2], labels[2], count)


@pytest.mark.parametrize(
    ("name", "way"),
    [
        ("rec.easy", "NIC"),
        ("rec.HDF5", "g.tec"),
        ("rec.ov", "OpenViBE Designer"),
        ("rec.xlsx", "as CSV"),
        ("rec.nwb", "pynwb"),
        ("rec.edf.zip", "Unpack"),
        ("rec.xyz", "Export"),
        ("rec", "Export"),
    ],
)
def test_an_unknown_suffix_gets_the_way_to_convert_it(rolandic, tmp_path, name, way):
    (tmp_path / name).write_text("1\t2\n" * 600)
    benchmark = ("benchmark", "dataset=files", "model=csp_lda", f"dataset.root={name}")
    for command in (("inspect", name), ("inspect", "."), benchmark):
        outcome = rolandic(*command)
        assert outcome.status != 0
        assert way in outcome.err


def test_a_single_file_opens_whatever_its_name(rolandic, tmp_path):
    write_edf(tmp_path / "SubB_3chan_s1.edf", small_recording())
    assert rolandic("inspect", "SubB_3chan_s1.edf").status == 0


def test_a_model_file_in_upper_case(rolandic, tmp_path):
    (tmp_path / "my_net.YAML").write_text("family: eegnet\n")
    assert "my_net:" in rolandic("benchmark", "model=my_net.YAML", "--cfg", "job").out


def test_a_source_file_in_upper_case(tmp_path):
    (tmp_path / "NET.PY").write_text("def answer():\n    return 42\n")
    assert load_factory(f"{tmp_path}/NET.PY:answer")() == 42


def write_bdf(path, signals, second=0, annotations=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    recording = edfio.Recording(startdate=date(2024, 3, 1))
    start = time(10, *divmod(second, 60))
    edfio.Bdf(signals, recording=recording, starttime=start, annotations=annotations).write(path)


def test_neuracles_events_go_to_the_part_of_their_time(tmp_path):
    small, folder = small_recording(), tmp_path / "S1"
    for seed, (name, second) in enumerate([("data", 0), ("data.1", 60), ("data.2", 120)]):
        rows = zip(small_recording(seed=seed).signal.astype(float), small.channels, strict=True)
        signals = [edfio.BdfSignal(row, 100, label=c, physical_dimension="uV") for row, c in rows]
        write_bdf(folder / f"{name}.bdf", signals, second)
    cues = [(at + event.onset, event.label) for at in (0, 60.5) for event in small.events]
    empty = edfio.BdfSignal(np.zeros(8), 1, label="Empty Event Data", physical_range=(-1, 1))
    marks = [edfio.EdfAnnotation(onset, None, label) for onset, label in cues]
    write_bdf(folder / "evt.bdf", [empty], annotations=marks)
    write_edf(folder / "acc.edf", SILENT)
    meta = load(tmp_path).meta
    assert meta["run"].tolist() == ["data"] * 4 + ["data.1"] * 4
    assert meta["onset"].tolist() == [1, 6, 11, 16, 1.5, 6.5, 11.5, 16.5]
    for name in ("data.bdf", "evt.bdf"):
        assert event_pairs(open_recording(folder / name)) == event_pairs(small)
    assert folder / "evt.bdf" in files_behind(folder / "data.1.bdf")
    (folder / "evt.bdf").rename(folder / "EVT.BDF")
    assert event_pairs(open_recording(folder / "data.bdf")) == event_pairs(small)


def write_dated(path, moment, recording=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    write_xdf(path, recording or small_recording())
    stamp = f"<datetime>{moment.isoformat()}+0100</datetime>" if moment else ""
    header = f"<info><version>1.0</version>{stamp}</info>".encode()
    chunk = bytes([1, len(header) + 2, 1, 0]) + header
    path.write_bytes(b"XDF:" + chunk + path.read_bytes()[4:])


def sessions(root, **options):
    return {entry.path.stem: entry.session for entry in files(root, **options).entries}


@given(st.lists(st.integers(1, 3), min_size=1, max_size=4), st.integers(0, 24 * 60 - 1))
def test_each_day_is_a_session_even_across_midnight(tmp_path_factory, counts, minute):
    root, expected = tmp_path_factory.mktemp("days"), {}
    for day, count in enumerate(counts):
        for run in range(count):
            moment = datetime(2024, 3, 1 + day) + timedelta(minutes=minute + 40 * run)
            write_dated(root / f"S1/run{len(expected)}.xdf", moment)
            expected[f"run{len(expected)}"] = str(day + 1)
    assert sessions(root) == sessions(root, pattern="{subject}/{run}") == expected
    assert set(sessions(root, pattern="{subject}/**/*.{session}").values()) == {"xdf"}


@pytest.mark.parametrize(
    ("folder", "seconds", "expected"),
    [
        ("S1/day1", [0, 10**5, 10**6], ["day1"] * 3),
        ("S1", [0, 0, 0], ["1"] * 3),
        ("S1", [0, 2, 10**6], ["1"] * 3),
        ("S1", [None] * 3, ["1"] * 3),
        ("S1", [0, 10**6, None], ["1", "2", "undated"]),
    ],
)
def test_named_sessions_and_the_dates_of_conversions_stand(tmp_path, folder, seconds, expected):
    for run, second in enumerate(seconds):
        moment = None if second is None else datetime(2024, 3, 1, 9) + timedelta(seconds=second)
        write_dated(tmp_path / folder / f"run{run}.xdf", moment)
    assert list(sessions(tmp_path).values()) == expected


@pytest.mark.parametrize(("minutes", "n_subjects", "n_sessions"), [(8, 1, 2), (120, 4, 1)])
def test_numbered_files_are_runs_where_they_follow_closely(
    rolandic, tmp_path, minutes, n_subjects, n_sessions
):
    for run in range(4):
        moment = datetime(2024, 3, 1 + run // 2, 9) + timedelta(minutes=minutes * (run % 2))
        write_dated(tmp_path / f"lab/{run + 1}.xdf", moment, small_recording(n_trials=10, seed=run))
    assert len(files(tmp_path / "lab").available_subjects()) == n_subjects
    assert len(set(sessions(tmp_path / "lab").values())) == n_sessions
    assert "{run}.xdf" in rolandic("inspect", "lab").out


SHORTAGES = [
    (MemoryError(), "out of memory"),
    *(
        (OSError(n, os.strerror(n)), os.strerror(n))
        for n in (errno.ENOMEM, errno.EMFILE, errno.EIO)
    ),
    (PermissionError(errno.EACCES, "Permission denied"), "Permission denied"),
]


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(("error", "cause"), SHORTAGES)
def test_what_the_machine_lacks_is_no_damage(tmp_path, monkeypatch, error, cause):
    path = written(tmp_path, "run.edf")
    monkeypatch.setattr("mne.io.read_raw_edf", failing(error))
    with pytest.raises(UserError, match=cause) as raised:
        open_recording(path)
    assert "damaged" not in str(raised.value)


def test_a_date_is_not_lost_to_a_failing_disk(root, monkeypatch):
    write_edf(root / "S1/run2.edf", small_recording(seed=1))
    monkeypatch.setattr("rolandic.data.formats.discovery.dates.is_gzip", failing(SHORTAGES[3][0]))
    with pytest.raises(UserError, match="Input/output"):
        load(root)


def test_a_sound_cache_entry_is_not_called_damaged(root, monkeypatch, caplog):
    load(root)
    monkeypatch.setattr(np, "load", failing(SHORTAGES[2][0]))
    load(root)
    assert "Too many open files" in caplog.text
    monkeypatch.setattr(np, "load", failing(MemoryError()))
    with pytest.raises(MemoryError):
        load(root)
    assert "damaged" not in caplog.text


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_opens_under_names_in_upper_case(tmp_path, name):
    path = written(tmp_path, name, small_recording())
    expected = open_recording(path)
    for file in list(path.parent.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    found = open_recording(path.with_name(path.name.upper()))
    np.testing.assert_array_equal(found.signal, expected.signal)
    assert event_pairs(found) == event_pairs(expected)
