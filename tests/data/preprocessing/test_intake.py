from dataclasses import replace

import numpy as np
import pytest

from rolandic.config.presets import preset
from rolandic.data.preprocessing.cleaning import find_unscored
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.recording import Targets
from rolandic.data.source import open_source
from rolandic.data.tasks.class_task import ClassTask
from tests.support.ecog import TASK as TRAJECTORY
from tests.support.spine import TASK, recording, trials_of

MARKED = ((5.2, 5.4), (9.9, 11.1))


def test_trials_in_marked_spans_are_left_out_unless_they_are_to_be_kept():
    trials, kept = (trials_of(recording(bad_spans=MARKED), bad_spans=x) for x in ("drop", "keep"))
    assert set(kept.meta["onset"]) - set(trials.meta["onset"]) == {5, 9, 11}
    assert "left out 3 trial(s) that touch a span marked as bad" in " ".join(trials.notes)
    assert len(kept) == 14


@pytest.mark.parametrize(("choice", "n_marked"), [("drop", 14), ("keep", 0)])
def test_a_trajectory_leaves_out_marked_and_dead_windows(choice, n_marked):
    times = np.arange(3000) / 100
    one = recording(bad_spans=MARKED[:1], targets=Targets(("x",), times, np.sin(times)[:, None]))
    one.signal[:, 2000:2200] = 0
    cuts = TRAJECTORY.cut(conform([one], Preprocess(bad_spans=choice), 1, ()).recordings)
    onsets = cuts.meta["onset"]
    assert onsets.between(5.19, 5.86).sum() == 14 - n_marked
    assert not onsets.between(19.99, 22.46).any()
    assert ("marked as bad" in " ".join(cuts.notes)) == bool(n_marked)


@pytest.mark.parametrize(("seconds", "noted"), [(2.2, True), (3, False), (0, False), (1.25, False)])
def test_a_window_of_the_users_that_outlasts_its_trials_is_noted(seconds, noted):
    one, task = recording(31), TASK.changed(window=(0, 3))
    events = (*(replace(event, duration=seconds) for event in one.events[:4]), *one.events[4:])
    notes = " ".join(trials_of(replace(one, events=events), task=task).notes)
    assert ("the window outlasts 4 of 14 trials" in notes) == noted


def test_cleaning_learns_nothing_from_marked_spans():
    one = recording(seconds=200, bad_spans=((20.0, 30.0),))
    one.signal[:, 2000:3000] *= 1000
    assert np.abs(np.hstack(find_unscored([one], TASK.cut([one])).pieces)).max() < 100


@pytest.mark.parametrize(
    ("name", "folder", "subject", "runs", "classes", "n_trials"),
    [
        ("physionet_mi", "mne_data", "1", [4, 8, 12], ["left_hand", "right_hand"], 45),
        ("physionet_mi", "mne_data", "7", [4, 8, 12], ["left_hand", "right_hand"], 45),
        ("bids", "grasp", "07", [1, 2, 3, 4], ["OVTK_GDF_Right", "OVTK_GDF_Tongue"], 160),
    ],
)
def test_sound_recordings_lose_no_trial_and_raise_no_alarm(
    real_data, name, folder, subject, runs, classes, n_trials
):
    source = open_source({**preset("dataset", name), "root": str(real_data / folder), "runs": runs})
    task = ClassTask(name="two", classes=classes)
    recordings = list(source.recordings(subject, task))
    for window in (None, (0.6, 4)):
        trials = trials_of(*recordings, task=task.changed(window=window), scale=source.scale)
        assert len(trials) == n_trials
        assert not [x for x in trials.notes if any(w in x for w in ("left out", "flat", "outlast"))]
