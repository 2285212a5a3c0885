"""Every format gives back what was written, and the real samples open as they should."""

from collections import Counter

import numpy as np
import pytest

from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.formats.options import ReadOptions
from rolandic.data.tasks.class_task import ClassTask
from tests.support.formats import CHANNELS, WRITERS, cut_trials, small_recording, written

TASK = ClassTask.parse({"name": "test", "classes": ["left", "right"]}, "task")


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_trials(tmp_path, name):
    options = ReadOptions(channel_names=CHANNELS if name == "run.txt" else None)
    recording = open_recording(written(tmp_path, name), options)
    cuts = TASK.cut([recording])
    trials = [recording.signal[:, start : start + cuts.n_times] for start in cuts.starts]
    assert (recording.channels, recording.sfreq) == (CHANNELS, 100)
    assert cuts.targets.tolist() == [0, 1, 0, 1]
    np.testing.assert_allclose(trials, cut_trials(small_recording())[0], atol=0.01)


@pytest.mark.parametrize(
    ("name", "sfreq", "n_samples", "kinds", "events", "spread"),
    [
        ("brainvision/test.vhdr", 1000, 7900, {"eeg": 26, "misc": 6}, 13, 24),
        ("brainvision/test.eeg", 1000, 7900, {"eeg": 26, "misc": 6}, 13, 24),
        ("brainvision/test_old*.vhdr", 250, 251, {"eeg": 25, "eog": 4}, 0, 1.1),
        ("edf/duplicate_channel_labels.edf", 250, 2500, {"eeg": 3}, 0, 31),
        ("edf/test.bdf", 2048, 2048, {"eeg": 66, "eog": 3, "misc": 3}, 1, 24),
        ("edf/test_bdf_stim_channel.bdf", 500, 5000, {"eeg": 3}, 9, 102),
        ("edf/test_edf_stim*.edf", 128, 1228, {"eeg": 19, "eog": 2, "ecg": 2, "misc": 1}, 12, 7.5),
        ("edf/test_uneven_samp.edf", 100, 11000, {"eeg": 2}, 0, 1.77e6),
        ("fif/test_bin_raw.fif", 1000, 7900, {"eeg": 32}, 10, 24),
        ("openbci/blinks-first-10s.txt", 250, 2500, {"eeg": 8, "misc": 3}, 0, None),
        ("xdf/clock_resets.xdf", 100, 27815, {"eeg": 8}, 175, 0.29),
        ("xdf/empty_streams.xdf", 1, 10, {"misc": 1}, 1, None),
        ("xdf/minimal.xdf", 10, 9, {"eeg": 3}, 9, None),
    ],
)
def test_real_samples(real_data, name, sfreq, n_samples, kinds, events, spread):
    recording = open_recording(next((real_data / "formats").glob(name)))
    assert (recording.sfreq, recording.n_samples) == (sfreq, n_samples)
    assert Counter(recording.kinds) == kinds
    assert len(set(recording.channels)) == len(recording.channels)
    assert len(recording.events) == events
    if spread:
        assert np.median(recording.signal.std(axis=1)) == pytest.approx(spread, rel=0.15)


def test_brainvision_markers_and_their_trigger_channel_agree(real_data):
    task = ClassTask.parse({"name": "codes", "classes": [253, 255], "window": [0, 0.1]}, "task")
    markers, triggers = (
        task.cut([open_recording(real_data / "formats" / name)])
        for name in ("brainvision/test.vhdr", "fif/test_bin_raw.fif")
    )
    assert markers.starts.tolist() == triggers.starts.tolist()
    assert markers.targets.tolist() == triggers.targets.tolist()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("absent.edf", None, "does not exist"),
        ("empty.edf", b"", "is empty"),
        ("slides.pdf", b"%PDF", "by its suffix: .edf"),
        ("page.edf", b"<html>" * 100, "EDF or BDF header"),
    ],
)
def test_what_is_no_recording_is_named(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=message) as caught:
        open_recording(tmp_path / name)
    assert name in caught.value.cause


def test_scale_and_channel_names(tmp_path):
    path = written(tmp_path, "run.edf")
    options = ReadOptions(scale=1000, channel_names=("t3", "VEOG", "EEG C4-REF"))
    recording = open_recording(path, options)
    assert recording.channels == ("T7", "VEOG", "C4")
    assert recording.kinds == ("eeg", "eog", "eeg")
    np.testing.assert_allclose(recording.signal, 1000 * small_recording().signal, atol=10)
    with pytest.raises(UserError, match="but 2 names"):
        open_recording(path, ReadOptions(channel_names=("C3", "C4")))


def test_options_that_a_file_overrules_are_reported(tmp_path):
    recording = open_recording(written(tmp_path, "run.edf"), ReadOptions(sfreq=250, units="mV"))
    assert recording.sfreq == 100
    assert "declares 100 Hz" in " ".join(recording.notes)
    assert "dataset.scale" in " ".join(recording.notes)
