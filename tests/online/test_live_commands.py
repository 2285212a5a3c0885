"""Commands in `predict` and live, with the stored threshold, `--rest` and `--threshold`."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from rich.console import Console

from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.deploy.answers import session_threshold
from rolandic.deploy.cues import Cue
from rolandic.deploy.predict import decode_recording
from rolandic.deploy.saved_model import load
from rolandic.online.decoder import Decision, LiveDecoder
from rolandic.online.display import CommandFeedback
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
def recording(files):
    return open_recording(files.recording)


@pytest.fixture(scope="module")
def later(tmp_path_factory):
    """A simulated day with other gains, whose first cue comes after 30 s."""
    raw, calm = paced_raw(5), [paced_raw(seed).get_data()[:, : 6 * SFREQ] for seed in range(6, 10)]
    signal = np.linspace(0.5, 2, 8)[:, None] * np.hstack([*calm, raw.get_data()])
    cues = mne.Annotations(CUES + 24, 0, raw.annotations.description)
    raw = mne.io.RawArray(signal, raw.info, verbose="error").set_annotations(cues)
    return save(raw, tmp_path_factory.mktemp("later") / "later_raw.fif")


def play(model, signal, sizes=(500,), *, adapt=False):
    live, samples = LiveDecoder(model, model.manifest.step, adapt=adapt), np.arange(signal.shape[1])
    edges = np.cumsum(np.resize(sizes, len(samples)))
    chunks = np.split(samples, edges[edges < len(samples)])
    return [one for at in chunks for one in live.push(signal[:, at], at / SFREQ)] + live.close()


def commands_of(decisions):
    return [(one.time, one.command) for one in decisions if one.command]


def live(model, recording, **options):
    decoder, stamps = LiveDecoder(model, 0.2, **options), np.arange(recording.n_samples) / SFREQ
    for event in recording.events:
        decoder.mark(event.onset, Cue(event.label, "left_hand"))
    chunks = np.array_split(np.arange(len(stamps)), 37)
    made = [one for at in chunks for one in decoder.push(recording.signal[:, at], stamps[at])]
    return commands_of(made + decoder.close())


def predicted(model, recording, **options):
    table = decode_recording(model, recording, commands=True, **options).table
    return list(table.itertuples(index=False, name=None))


@pytest.mark.parametrize("adapt", [False, True])
@settings(max_examples=3)
@given(sizes=st.lists(st.integers(7, 3000), min_size=1, max_size=4))
def test_live_commands_equal_predicts_however_samples_arrive(model, recording, adapt, sizes):
    expected = predicted(model, recording, adapt=adapt)
    assert len(expected) >= len(CUES)
    assert commands_of(play(model, recording.signal, sizes, adapt=adapt)) == expected


@pytest.mark.parametrize("adapt", [False, True])
@settings(max_examples=3)
@given(number=st.integers(0, len(CUES) - 1), later=st.sampled_from([0, np.nan, -50]))
def test_no_later_sample_changes_a_decision_or_a_command(model, recording, adapt, number, later):
    before = predicted(model, recording, adapt=adapt)[: number + 1]
    now, signal = before[-1][0], recording.signal.copy()
    signal[:, round(now * SFREQ) :] *= later
    changed = predicted(model, replace(recording, signal=signal), adapt=adapt)
    assert [one for one in changed if one[0] <= now] == before
    old, new = (
        [d for d in play(model, x, adapt=adapt) if d.time <= now]
        for x in (recording.signal, signal)
    )
    np.testing.assert_array_equal([one.answer for one in new], [one.answer for one in old])
    assert commands_of(new) == before


@pytest.mark.parametrize("dead", [np.nan, 0.0])
def test_no_command_comes_from_or_across_a_broken_window(model, recording, dead):
    signal, times = recording.signal.copy(), np.arange(recording.n_samples) / SFREQ
    start, stop = CUES[2] + 1, CUES[2] + 2.5
    signal[:, (start <= times) & (times < stop)] = dead
    found = predicted(model, replace(recording, signal=signal))
    assert commands_of(play(model, signal)) == found
    assert len(found) >= len(CUES) - 1
    assert not [time for time, _ in found if start < time < stop + 2 + 0.6]


def test_commands_need_no_more_memory_as_time_passes(model, recording):
    live, sizes = LiveDecoder(model, model.manifest.step, adapt=True), []
    for lap in range(3):
        live.push(recording.signal, np.arange(recording.n_samples) / SFREQ + lap * 102)
        adapter = vars(live._sliding._engine) | {"_engine": None}
        sizes.append(len(pickle.dumps([adapter, live._detector])))
    assert sizes[2] <= 1.01 * sizes[1]  # the first lap only fills the memory


def test_live_trials_adapt_as_predicts_do(model, recording):
    louder = replace(
        recording, signal=recording.signal * np.linspace(0.5, 2, 8, dtype="f4")[:, None]
    )
    live = LiveDecoder(model, 1.0, adapt=True)
    for event in louder.events:
        live.mark(event.onset, Cue(event.label, None))
    decisions = live.push(louder.signal, np.arange(louder.n_samples) / SFREQ) + live.close()
    answers = [one.answer for one in decisions if one.cue]
    adapted, plain = (decode_recording(model, louder, adapt=on).table.iloc[:, -3:] for on in (1, 0))
    np.testing.assert_allclose(answers, adapted, atol=1e-4)
    # This model is so sure that only the logarithms show a difference.
    assert not np.allclose(np.log(adapted + 1e-25), np.log(plain + 1e-25), atol=0.5)


def test_a_step_without_overlap_is_refused(model, recording):
    with pytest.raises(UserError, match="overlap"):
        decode_recording(model, recording, commands=True, step=2)


def test_a_replay_through_lsl_publishes_and_logs_predicts_commands(files, over_lsl, tmp_path):
    facts, log, printed = over_lsl("commanded", files.onnx, files.recording)
    expected = read_csv(tmp_path / "predicted.csv")
    assert facts["commands"] == expected["prediction"].tolist()
    assert log["command"][["time", "prediction"]].reset_index(drop=True).equals(expected)
    assert "markers from 'rolandic-commands'" not in printed
    assert len(log["trial"]) == len(CUES)


@pytest.mark.parametrize("threshold", [0.6, 0.9999])
def test_the_bar_rises_to_a_mark_at_the_threshold(model, threshold):
    feedback = CommandFeedback(
        model.manifest, session_threshold(model.manifest, threshold=threshold)
    )
    feedback.source, console, past_the_mark = "amp", Console(width=80, height=12), []
    for log_odds in (-3, -1, 1):
        odds = np.exp(log_odds) * threshold / (1 - threshold)
        command = "left_hand" if log_odds > 0 else None
        feedback.take(Decision(0, 0, np.array([1, odds, 0]) / (1 + odds), None, 0, command))
        with console.capture() as captured:
            console.print(feedback)
        row = next(line for line in captured.get().splitlines() if "left_hand" in line)
        past_the_mark.append(row.rindex("█") - row.index("┃"))
        assert ("LEFT HAND" in captured.get()) == bool(command)
    assert past_the_mark[0] < past_the_mark[1] < 0 < past_the_mark[2]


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
def test_live_commands_equal_predicts_on_a_later_day(model, later, options):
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
