"""One faulty signal through every way in: the same trials are left, with the same warning."""

import logging
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import rolandic
from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.tasks.class_task import ClassTask
from rolandic.deploy.cues import CueReader
from rolandic.deploy.predict import decode_recording
from rolandic.online.decoder import LiveDecoder
from rolandic.online.outlets import played_samples, timeline
from rolandic.online.sources import Amplifier, Description
from tests.support.deployment import CHANNELS, CUES, SFREQ, cut, make_raw, save
from tests.support.spine import trials_of

TASK = ClassTask(name="hands", classes=["T1", "T2"], window=(0.5, 2.5))
log = logging.getLogger("rolandic")


def setting(channels, start, stop, volts):
    def spoil(raw):
        raw[channels, round(start * SFREQ) : round(stop * SFREQ)] = volts
        return raw

    return spoil


def marking(onset, seconds, label):
    def spoil(raw):
        raw.annotations.append(onset, seconds, label)
        return raw

    return spoil


# Each way returns the onsets of the trials that it would use, and logs its warnings.
def benchmark(model, raw, recording):
    trials = trials_of(recording, task=TASK, channels=CHANNELS, bad_channels="drop")
    for note in trials.notes:
        log.warning(note)
    return trials.meta["onset"]


def predict(model, raw, recording):
    return decode_recording(model, recording).table["onset"]


def live(model, raw, recording):
    names = recording.channels
    stream = Description("amp", SFREQ, len(names), names, ["microvolts"] * len(names))
    amplifier, decoder = Amplifier(model.manifest, stream), LiveDecoder(model, step=10.0)
    decoder.connect(SFREQ)
    (times, markers), cues, decisions = timeline(recording), CueReader(model.manifest), []
    for stamp, text in markers:
        if cue := cues.read(replace(recording.events[0], label=text)):
            decisions += decoder.mark(100 + stamp, cue)
    for chunk in np.array_split(played_samples(recording), 100):
        samples = amplifier.microvolts(recording.signal[:, chunk].T)
        decisions += decoder.push(samples, 100 + times[chunk])
    return [one.onset for one in decisions + decoder.close() if one.cue]


def preprocess(model, raw, recording):
    return cut(model.preprocess(raw)).events[:, 0] / SFREQ


@cache
def classifier():
    epochs = cut(make_raw(1))
    return rolandic.Classifier("csp_lda").fit(epochs, epochs.events[:, 2])


def estimator(model, raw, recording):
    epochs = cut(raw)
    return epochs.events[classifier().predict_proba(epochs)[:, 0] != 0.5, 0] / SFREQ


ALL = list(CHANNELS)
FLAT = "the signal is flat or railed in "
# The fault, the trials that it costs (None: the signal is refused), and what is said.
FAULTS = {
    "none": (lambda raw: raw, [], None),
    "dies": (setting(ALL, 31, 45, 0), [8, 9, 10, 11], FLAT + "all channels"),
    "freezes": (setting(ALL, 17, 17.5, 1e-4), [4], FLAT + "all channels"),
    "rails": (setting(["C3"], 17, 21.5, 0.187), [4, 5], FLAT + "C3"),
    "wakes late": (setting(["C4"], 0, 7.5, 0), [0, 1], FLAT + "C4"),
    "NaN": (setting(["Cz"], 17, 17.1, np.nan), [4], "NaN or infinite"),
    "seam": (marking(17, 0, "BAD boundary"), [4], None),
    "marked span": (marking(17, 0.5, "BAD_movement"), [4], None),
    "marked from the start": (marking(0, 3, "BAD_movement"), [0], None),
    "wrong unit": (lambda raw: raw.apply_function(lambda row: row * 1e-6), None, "amplitude"),
    "missing channel": (lambda raw: raw.drop_channels("C3"), None, "C3"),
}


@pytest.mark.parametrize("way", [benchmark, predict, live, preprocess, estimator])
@pytest.mark.parametrize("fault", FAULTS)
def test_every_way_in_leaves_the_same_trials_and_says_the_same(fault, way, model, tmp_path, caplog):
    spoil, lost, words = FAULTS[fault]
    if (fault, way) == ("wakes late", live):
        lost = [1]  # a stream cannot know that C4 will wake, and interpolates it until it does
    raw = spoil(make_raw(9))
    recording = open_recording(save(raw, tmp_path / "faulty_raw.fif"))
    classifier()
    caplog.clear()
    # Whoever cut a trial with NaN in it is asked to leave it out.
    if lost is None or (fault, way) == ("NaN", estimator):
        with pytest.raises(UserError, match=words):
            way(model, raw, recording)
        return
    with caplog.at_level(logging.WARNING):
        onsets = way(model, raw, recording)
    # Live, the pause that stands for a seam delays the later onsets by a second.
    np.testing.assert_allclose(onsets, np.delete(CUES, lost), atol=1.01 * (fault == "seam") + 1e-6)
    assert words in caplog.text if words else "the signal is" not in caplog.text
    assert lost or not caplog.text
