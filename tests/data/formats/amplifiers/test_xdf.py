import struct
from datetime import UTC, datetime

import numpy as np
import pytest

from rolandic.data.formats.open_recording import open_recording
from tests.support.formats import xdf_chunk, xdf_stream

TIMES = 5000 + np.arange(6000) / 100
SIGNAL = np.random.default_rng(0).normal(0, 10, (6000, 2)).astype(np.float32)
CUES = np.array([5005.0, 5018, 5040, 5055])


@pytest.fixture
def read(tmp_path):
    def opened(*streams):
        (tmp_path / "run.xdf").write_bytes(b"XDF:" + b"".join(streams))
        return open_recording(tmp_path / "run.xdf")

    return opened


def amplifier(times=TIMES):
    return xdf_stream(1, "amp", times, SIGNAL[: len(times)], 100, ["C3", "C4"])


def markers(times=CUES):
    return xdf_stream(2, "cues", times, ["go"] * len(times))


def described(number, kind, form, sfreq, channels, times, values):
    header = (
        f"<info><name>{kind}</name><type>{kind}</type><channel_count>{len(channels)}"
        f"</channel_count><nominal_srate>{sfreq}</nominal_srate><channel_format>{form}"
        f"</channel_format><desc><channels><channel>{'</channel><channel>'.join(channels)}"
        "</channel></channels></desc></info>"
    )
    rows = zip(times, np.asarray(values).astype(form), strict=True)
    body = b"".join(struct.pack("<Bd", 8, time) + row.tobytes() for time, row in rows)
    count = struct.pack("<BI", 4, len(times))
    return xdf_chunk(2, number, header.encode()) + xdf_chunk(3, number, count + body)


def onsets(recording):
    return [event.onset for event in recording.events]


@pytest.mark.parametrize(("n_lost", "jitter"), [(1, 0), (40, 0), (40, 0.02)])
def test_short_dropouts_are_breaks_and_shift_no_cue(read, n_lost, jitter):
    times = TIMES + np.random.default_rng(0).uniform(-jitter, jitter, 1200).repeat(5)
    lost = np.r_[1000 : 1000 + n_lost, 3000 : 3000 + n_lost]
    recording = read(amplifier(np.delete(times, lost)), markers())
    assert recording.breaks == (1000, 3000 - n_lost)
    expected = CUES - 5000 - np.array([0, 1, 2, 2]) * n_lost / 100
    np.testing.assert_allclose(onsets(recording), expected)
    assert "2 gap(s)" in recording.notes[0]


def test_stamps_that_catch_up_are_no_break(read):
    times = TIMES.copy()
    times[1750:1850] = times[1850] - np.linspace(1e-3, 1e-4, 100)
    recording = read(amplifier(times), markers())
    assert (recording.breaks, recording.notes, onsets(recording)) == ((), (), [5, 18, 40, 55])


@pytest.mark.parametrize(
    ("signal", "cues", "words", "expected"),
    [
        (TIMES + 1.7e9, CUES, "another clock", []),
        (TIMES, CUES + 1.7e9, "another clock", []),
        (0 * TIMES, CUES, "are zero", []),
        (np.minimum(TIMES, 5020), CUES, "stand still", [5, 18, 40, 55]),
        (TIMES - 4000 * (TIMES >= 5020), CUES - [0, 0, 4000, 4000], "jumps back", [5, 18, 40, 55]),
        (TIMES - 4000 * (TIMES >= 5020), CUES, "jumps back", [5, 18, 40, 55]),
        (TIMES - 5 * (TIMES >= 5020), CUES, "fit two places", [5]),
        (TIMES - 5 * (TIMES >= 5020), CUES - [0, 0, 5, 5], "fit two places", [5]),
        (TIMES - 30 * (TIMES >= 5020), CUES - [0, 0, 30, 30], "fit two places", [55]),
        (2 * TIMES, 2 * CUES, "show 50.0 Hz", [10, 36, 80, 110]),
        (1.02 * TIMES, 1.02 * CUES, "show 98.0 Hz", [5, 18, 40, 55]),
    ],
)
def test_faults_of_the_clocks_are_named(read, signal, cues, words, expected):
    recording = read(amplifier(signal), markers(cues))
    assert words in " ".join(recording.notes)
    assert onsets(recording) == expected


@pytest.mark.parametrize(("form", "factor"), [("int16", 0.1), ("int32", 0.1), ("float32", 1)])
def test_counts_are_scaled_by_their_factor(read, form, factor):
    channel = "<label>{}</label><unit>microvolts</unit><scaling_factor>0.1</scaling_factor>"
    counts = np.rint(10 * SIGNAL)
    stream = described(1, "EEG", form, 100, [*map(channel.format, ["C3", "C4"])], TIMES, counts)
    np.testing.assert_allclose(read(stream).signal, factor * counts.T, rtol=1e-6)


def test_the_date_durations_and_bad_spans_are_kept(read):
    header = b"<info><version>1.0</version><datetime>2024-03-05T10:20:30+0100</datetime></info>"
    names = ["<label>left</label>", "<label>BAD_blink</label>"]
    marks = described(2, "annotations", "float32", 0, names, CUES[:3], [[4, 0], [-1, 0], [0, 2]])
    recording = read(struct.pack("<BIH", 4, len(header) + 2, 1) + header, amplifier(), marks)
    assert recording.date == datetime(2024, 3, 5, 9, 20, 30, tzinfo=UTC)
    assert [(one.label, one.duration) for one in recording.events[:2]] == [("left", 4), ("left", 0)]
    assert recording.bad_spans == ((40, 42),)


def test_a_real_streams_jitter_and_drift_make_no_break_but_its_restart_does(real_data):
    assert open_recording(real_data / "formats/xdf/clock_resets.xdf").breaks == (12876,)


def test_a_decoders_recorded_commands_are_no_events(read):
    # The name closes its own tag, to give the stream a source_id.
    name = "commands</name><source_id>rolandic:commands:a</source_id><name>commands"
    recording = read(amplifier(), markers(), xdf_stream(3, name, CUES + 2, ["go"] * len(CUES)))
    np.testing.assert_allclose([event.onset for event in recording.events], CUES - TIMES[0])
