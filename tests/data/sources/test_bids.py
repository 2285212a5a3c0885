"""BIDS datasets as mne-bids writes them, and a real one."""

import datetime

import mne_bids
import pytest

from rolandic.common.errors import UserError
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import open_source
from rolandic.data.tasks.class_task import ClassTask
from tests.support.formats import small_recording, to_raw, write_edf

TASK = ClassTask.parse({"name": "test", "classes": ["left", "right"]}, "task")


def bids(root, **options):
    return open_source({"source": "bids", "name": "bids", "root": str(root), **options})


@pytest.fixture
def root(tmp_path):
    for day, (session, task) in enumerate([("2", "arm"), ("10", "arm"), ("10", "leg")]):
        raw = to_raw(small_recording(seed=day, channels=("C3", "Cz", "C4", "Fp1")))
        raw.set_meas_date(datetime.datetime(2024, 5, 1 + 7 * day, tzinfo=datetime.UTC))
        raw.set_channel_types({"Fp1": "eog"}).info["bads"] = ["Cz"]
        path = mne_bids.BIDSPath("01", session, task, datatype="eeg", root=tmp_path / "study")
        mne_bids.write_raw_bids(
            raw, path, format="BrainVision", allow_preload=True, verbose="error"
        )
    return (tmp_path / "study").rename(tmp_path / "my study [é]")


def test_sidecars_give_types_bad_channels_events_and_days(root):
    source = bids(root)
    recordings = list(source.recordings("01", TASK))
    places = [(one.session, one.run, one.day) for one in recordings]
    assert places == [("2", "1", 0), ("10", "arm", 7), ("10", "leg", 7)]
    with pytest.raises(
        UserError, match=r"different conditions.*task-arm.*task-leg.*\n.*dataset.tasks"
    ):
        TrialLoader(source, TASK, Preprocess()).load("01")
    trials = TrialLoader(bids(root, tasks=["arm", "leg"]), TASK, Preprocess()).load("01")
    assert trials.layout.channels == ("C3", "C4")
    assert trials.targets.tolist() == [0, 1] * 6
    assert source.participants()["subject"].tolist() == ["01"]


def test_tasks_are_chosen_and_sidecars_are_fingerprinted(root):
    assert [entry.session for entry in bids(root, tasks="leg").entries] == ["10"]
    with pytest.raises(UserError, match="no task 'foot'"):
        bids(root, tasks="foot").chosen_subjects()
    seen = {bids(root).fingerprint("01", TASK)}
    for name in ("channels", "events"):
        with next(root.rglob(f"*_{name}.tsv")).open("a") as file:
            file.write("\n")
        seen.add(bids(root).fingerprint("01", TASK))
    assert len(seen) == 3


def test_events_are_inherited_from_above(tmp_path):
    write_edf(tmp_path / "sub-1/eeg/sub-1_task-arm_eeg.edf", small_recording())
    (tmp_path / "task-arm_events.tsv").write_text("onset\tduration\ttrial_type\n2\t4\tup\n")
    assert [event.label for event in next(bids(tmp_path).recordings("1", TASK)).events] == ["up"]


def test_a_folder_that_is_not_bids(tmp_path):
    with pytest.raises(UserError, match="dataset=files"):
        bids(tmp_path).chosen_subjects()


def test_the_grip_force_sample(real_data):
    (recording,) = bids(real_data / "gripforce").recordings("testsub", TASK)
    assert recording.kinds == ("dbs",) * 3 + ("ecog",) * 6 + ("misc",)
    assert (recording.channels[-1], recording.sfreq) == ("MOV_RIGHT", 1000)
    assert tuple(recording.positions) == recording.channels_of("ecog")
    with pytest.raises(UserError, match=r"dataset\.scale=1e-06"):
        TrialLoader(bids(real_data / "gripforce"), TASK, Preprocess()).load("testsub")
