from dataclasses import replace

import numpy as np
import pytest

from rolandic.common.errors import UserError
from rolandic.data.recording import Event
from rolandic.data.tasks.class_task import ClassTask
from tests.support.spine import CHANNELS, TASK, recording, trials_of


def test_the_window_is_measured_from_the_cue_with_both_ends():
    source = recording(cue_delay=0.5)
    trials = trials_of(source)
    np.testing.assert_array_equal(trials.windows[0], source.signal[:, 150:251])
    assert trials.meta["onset"][0] == 1.5


def test_the_task_numbers_the_classes():
    task = ClassTask(name="ba", classes={"second": [" B"], "first": ["a"]}, window=(0, 1))
    trials = trials_of(recording(), task=task)
    assert trials.layout.outputs == ("second", "first")
    assert list(trials.targets[:2]) == [1, 0]


def test_clashing_repeated_and_overrunning_events_are_counted():
    source = recording()
    extra = (Event(1.0, "b"), Event(3.0, "b"), Event(29.5, "a"))
    trials = trials_of(replace(source, events=source.events + extra))
    assert len(trials) == len(source.events) - 1
    notes = " ".join(trials.notes)
    for count in ("2 event(s) of different", "1 repeat(s)", "1 trial(s) that run past"):
        assert count in notes


def test_the_default_window_is_announced():
    trials = trials_of(recording(), task=TASK.changed(window=None))
    assert trials.layout.n_times == 141  # a cue comes every 2 s
    assert "0.6-2 s" in trials.notes[0]


def test_a_missing_class_lists_the_events_and_a_command():
    with pytest.raises(UserError, match=r"(?s)no events named 'elbow'.*'a' \(7\).*classes=\[a,b\]"):
        trials_of(recording(), task=ClassTask(name="x", classes=["a", "elbow"]))


def test_another_rate_is_converted_with_a_note():
    trials = trials_of(recording(), recording(run="2"), recording(sfreq=80.0, run="3"))
    assert (trials.layout.sfreq, len(trials)) == (100, 42)
    assert "resampled from 80 to 100 Hz" in trials.notes[0]


def test_resampling_keeps_ready_cut_trials_apart():
    quiet = recording(breaks=tuple(range(100, 3000, 200)))
    loud = replace(quiet, signal=quiet.signal.copy())
    loud.signal[:, 300:500] *= 50
    before, after = (trials_of(one, resample=64).windows for one in (quiet, loud))
    np.testing.assert_array_equal(np.delete(before, 1, axis=0), np.delete(after, 1, axis=0))


@pytest.mark.parametrize(("factor", "advice"), [(1e6, "1e-06"), (1e-6, r"1e\+06")])
def test_wrong_units_are_noticed_and_mended(factor, advice):
    source = recording()
    wrong = replace(source, signal=source.signal * np.float32(factor))
    with pytest.raises(UserError, match=f"dataset.scale={advice}"):
        trials_of(wrong)
    mended = trials_of(wrong, scale=1 / factor)
    np.testing.assert_allclose(mended.windows, trials_of(source).windows, rtol=1e-5)


def test_flat_and_nan_channels_are_refused_or_dropped():
    source = recording()
    source.signal[1] = 3
    source.signal[2, 120] = np.nan
    with pytest.raises(UserError, match=r"Cz \(flat\), C4 \(1 NaN"):
        trials_of(source)
    assert trials_of(source, exclude=["cz", "C4"]).layout.n_chans == 4
    dropped = trials_of(source, bad_channels="drop", band=(1, 30))
    assert set(CHANNELS) - set(dropped.layout.channels) == {"Cz"}
    assert len(dropped) == len(source.events) - 1
    assert np.isfinite(dropped.windows).all()


def test_channels_are_matched_across_recordings():
    first = recording()
    other = replace(first, signal=first.signal[4::-1], channels=CHANNELS[4::-1], kinds=("eeg",) * 5)
    windows = trials_of(first, replace(other, run="2")).windows
    np.testing.assert_array_equal(windows[:14], windows[14:])


def test_a_band_above_nyquist_is_refused():
    with pytest.raises(UserError, match="Nyquist"):
        trials_of(recording(), band=(8, 50))
