"""`--rest` and `--threshold`, in `predict` and live."""

import re
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.deploy.cues import Cue
from rolandic.deploy.predict import decode_recording
from rolandic.deploy.saved_model import load
from rolandic.online.decoder import LiveDecoder
from tests.support.deployment import SFREQ, deployed, save
from tests.support.self_paced import CUES, paced, paced_raw

REST = 24
EARLIER = Path(__file__).parents[1] / "fixtures/v2/models/self_paced"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return paced(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="module")
def model(files):
    return load(files.onnx)


@pytest.fixture(scope="module")
def later(tmp_path_factory):
    """A simulated day with other gains, whose first cue comes after 30 s."""
    raw, calm = paced_raw(5), [paced_raw(seed).get_data()[:, : 6 * SFREQ] for seed in range(6, 10)]
    signal = np.linspace(0.5, 2, 8)[:, None] * np.hstack([*calm, raw.get_data()])
    cues = mne.Annotations(CUES + 24, 0, raw.annotations.description)
    raw = mne.io.RawArray(signal, raw.info, verbose="error").set_annotations(cues)
    return save(raw, tmp_path_factory.mktemp("later") / "later_raw.fif")


def live(model, recording, **options):
    decoder, stamps = LiveDecoder(model, 0.2, **options), np.arange(recording.n_samples) / SFREQ
    for event in recording.events:
        decoder.mark(event.onset, Cue(event.label, "left_hand"))
    chunks = np.array_split(np.arange(len(stamps)), 37)
    made = [one for at in chunks for one in decoder.push(recording.signal[:, at], stamps[at])]
    return [(one.time, one.command) for one in made + decoder.close() if one.command]


def predicted(model, recording, **options):
    table = decode_recording(model, recording, commands=True, **options).table
    return list(table.itertuples(index=False, name=None))


@pytest.mark.parametrize("adapt", [(), ("--adapt",)])
def test_a_rest_brings_back_the_commands_of_a_later_day(rolandic, files, later, adapt):
    same_day = rolandic("predict", files.onnx, files.recording, "--commands")
    assert "as stored in training" in same_day.out
    refused = rolandic("predict", files.onnx, later, "--commands")
    assert (refused.status, "--rest" in refused.err) == (2, True)
    stored = rolandic("predict", files.onnx, later, "--threshold", refused.err.split()[-1][:-1])
    assert "as given" in stored.out
    assert "100% of attempts caught" not in stored.out
    renewed = rolandic("predict", files.onnx, later, "--rest", REST, *adapt, "--out", "c.csv")
    assert "100% of attempts caught" in renewed.out
    assert re.search(r"threshold is \S+ for left_hand.* renewed by 24 s", renewed.out)
    times = read_csv(Path("c.csv"))["time"]
    assert times.min() > REST
    assert len(times) <= len(CUES) + 2


@pytest.mark.parametrize(
    "options", [{"rest": REST}, {"rest": REST, "adapt": True}, {"threshold": 1e-4}], ids=str
)
def test_live_commands_equal_predicts(model, later, options):
    recording = open_recording(later)
    expected = predicted(model, recording, **options)
    assert expected != predicted(model, recording, threshold=model.manifest.commands.threshold)
    assert live(model, recording, **options) == expected


def test_a_stream_renews_its_threshold_as_predict_does(files, later, over_lsl, tmp_path):
    facts, _, printed = over_lsl("commanded", files.onnx, later, "--rest", str(REST), "--adapt")
    assert facts["commands"] == read_csv(tmp_path / "predicted.csv")["prediction"].tolist()
    assert len(facts["commands"]) >= len(CUES)
    assert "renewed by 24 s of rest" in printed


@pytest.mark.parametrize("decode", [predicted, live])
def test_a_rest_that_is_dead_or_holds_an_attempt_is_refused(model, later, decode):
    recording = open_recording(later)
    with pytest.raises(UserError, match="cued at 30"):
        decode(model, recording, rest=31)
    recording.signal[:, 4 * SFREQ : 40 * SFREQ] = 0
    with pytest.raises(UserError, match="of rest could be decoded"):
        decode(model, replace(recording, events=()), rest=REST)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (("--rest", "3"), "at least 10 s"),
        (("--rest", "20", "--threshold", "0.5"), "Leave out one"),
        (("--threshold", "1"), "between 0 and 1"),
        (("--threshold", "nan"), "between 0 and 1"),
    ],
)
def test_options_that_cannot_work_are_refused_before_any_signal(rolandic, files, flags, said):
    for words in (("predict", files.onnx, files.recording), ("stream", files.onnx)):
        refusal = rolandic(*words, *flags)
        assert (refusal.status, said in refusal.err) == (2, True)


def test_a_rest_must_leave_some_signal(rolandic, files):
    assert "ends after 102 s" in rolandic("predict", files.onnx, files.recording, "--rest", 200).err
    assert "--duration" in rolandic("stream", files.onnx, "--rest", 30, "--duration", 20).err


def test_other_models_say_what_they_lack(rolandic, tmp_path_factory):
    cued = deployed(tmp_path_factory.getbasetemp())
    for flags in (("--rest", 30), ("--threshold", 0.5)):
        assert "protocol=self_paced" in rolandic("predict", cued.onnx, cued.recording, *flags).err
        assert "protocol=self_paced" in rolandic("stream", cued.onnx, *flags).err
    assert "Train it again, or give --threshold" in rolandic("stream", EARLIER, "--rest", 30).err
