import pickle
import shutil
from dataclasses import replace
from itertools import cycle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from rolandic.data.formats.open_recording import open_recording
from rolandic.data.preprocessing.conform import at_rate
from rolandic.data.quality.health import blanked, find_dead
from rolandic.deploy.cues import Cue, CueReader
from rolandic.deploy.predict import decode_recording
from rolandic.deploy.saved_model import SavedModel, filtered_for, load
from rolandic.online.decoder import LiveDecoder
from rolandic.online.outlets import timeline
from tests.support.deployment import CUES, edit_manifest, training_options

CLOCK = 81234.567


@pytest.fixture(scope="module")
def recording(files):
    return open_recording(files.recording)


def play(model, recording, sizes, marker_lag=0.0, lost=slice(0), jitter=0.0, clock=None):
    """Decisions on a recording that arrives in chunks of these sizes, over and over."""
    live, cues = LiveDecoder(model, step=1.0), CueReader(model.manifest)
    live.connect(recording.sfreq)
    times, markers = timeline(recording)
    kept, rng = np.delete(np.arange(len(times)), lost), np.random.default_rng(0)
    edges, decisions = np.cumsum(np.resize(sizes, len(kept))), []
    for chunk in np.split(kept, edges[edges < len(kept)]):
        stamps = CLOCK + times[chunk] + rng.uniform(0, jitter)
        decisions += live.push(recording.signal[:, chunk], clock(stamps) if clock else stamps)
        while markers and (markers[0][0] + marker_lag <= times[chunk[-1]] or chunk[-1] == kept[-1]):
            onset, text = markers.pop(0)
            decisions += live.mark(
                CLOCK + onset, cues.read(replace(recording.events[0], label=text))
            )
    decisions += live.close()
    trials = [one for one in decisions if one.cue]
    return trials, [one for one in decisions if not one.cue], live.problems


def assert_same(decisions, table):
    np.testing.assert_allclose([one.onset for one in decisions], table["onset"])
    np.testing.assert_allclose([one.answer for one in decisions], table.iloc[:, -2:], atol=1e-5)


@pytest.mark.parametrize("sfreq", [128, 256, 100])
@settings(max_examples=3)
@given(
    sizes=st.lists(st.integers(20, 3000), min_size=1, max_size=4),
    marker_lag=st.sampled_from([-3, 0, 4]),
)
def test_live_answers_equal_predicts_however_samples_arrive(
    model, recording, sfreq, sizes, marker_lag
):
    # At 256 Hz these cues lie halfway between two of the model's samples.
    events = [replace(one, onset=one.onset + k / 256) for k, one in enumerate(recording.events)]
    recording = replace(at_rate(recording, sfreq), events=tuple(events))
    trials, windows, problems = play(model, recording, [1, *sizes, 2], marker_lag)
    assert_same(trials, decode_recording(model, recording).table)
    assert_same(windows, decode_recording(model, recording, step=1.0).table)
    assert not problems


def test_an_ensemble_streams_as_one_model(rolandic, files, recording):
    words = [one for one in training_options(files.root) if not one.startswith("model=")]
    words += ["model=ensemble", "model.ensemble.members=[csp_lda,tangent_lr]"]
    outcome = rolandic("train", *words, "model.ensemble.align=true", "out=ensemble")
    assert outcome.status == 0, outcome.err
    model = load("ensemble")
    trials, windows, problems = play(model, recording, [1, 50, 333])
    assert_same(trials, decode_recording(model, recording).table)
    assert_same(windows, decode_recording(model, recording, step=1.0).table)
    assert not problems


@pytest.mark.parametrize("length", [1, 100])
@pytest.mark.parametrize("fault", ["gaps", "runs of NaN"])
def test_no_decision_spans_a_fault_and_decisions_resume(model, recording, fault, length, caplog):
    start = round((CUES[4] + 1) * 128)
    signal = recording.signal.copy()
    signal[3, start : start + length] = np.nan
    broken = replace(recording, signal=signal)
    if fault == "gaps":
        trials, windows, problems = play(model, recording, [37], lost=slice(start, start + length))
    else:
        trials, windows, problems = play(model, broken, [37])
    assert problems == {fault: 1, "skipped trials": 1}
    assert " 17.0 s" in caplog.text
    assert len(trials) == 11
    assert_same(trials, decode_recording(model, broken).table)
    assert_same(windows, decode_recording(model, broken, step=1.0).table)


def test_ready_cut_trials_are_replayed_apart(model, recording):
    pieces = [recording.signal[:, round((cue + 0.5) * 128) :][:, :257] for cue in CUES]
    events = [replace(one, onset=k * 257 / 128 - 0.5) for k, one in enumerate(recording.events)]
    breaks = tuple(range(257, 12 * 257, 257))
    cut = replace(
        recording, signal=np.hstack(pieces), events=events, breaks=breaks, window=(0.5, 2.5)
    )
    expected = decode_recording(model, cut).table.iloc[:, -2:]
    np.testing.assert_allclose([one.answer for one in play(model, cut, [50])[0]], expected, 1e-4)


def test_a_coordinates_window_ends_at_the_decoded_moment(model, recording):
    manifest = model.manifest.changed(goal="coordinates", outputs=("x", "y"), tmin=-2.0, markers={})
    newest_samples = SavedModel(manifest, lambda windows: windows[:, :2, -1])
    _, windows, _ = play(newest_samples, replace(recording, events=()), [33, 7])
    signal = filtered_for(manifest, recording).signal
    assert [one.onset for one in windows] == list(range(2, 45))
    np.testing.assert_array_equal([one.answer for one in windows], signal[:2, 256::128].T)


def test_jitter_is_no_gap(model, recording):
    trials, _, problems = play(model, recording, [16], jitter=0.05)
    assert (len(trials), problems) == (12, {})


@pytest.mark.parametrize("size", [8, 32, 128])
@pytest.mark.parametrize("late", [0.15, 0.6])
def test_chunks_that_arrive_late_change_no_decision(model, recording, size, late):
    delays = cycle([0, 0, late, 0, 0])
    trials, windows, problems = play(model, recording, [size], clock=lambda t: t + next(delays))
    assert not problems
    assert_same(trials, decode_recording(model, recording).table)
    assert_same(windows, decode_recording(model, recording, step=1.0).table)


@pytest.mark.parametrize(
    ("clock", "words"),
    [
        (lambda t: np.where(t > CLOCK + 20, t - 5, t), "jumped back by 5 s"),
        (lambda t: np.minimum(t, CLOCK + 20), "stand still"),
        (lambda t: 0 * t, "are zero"),
        (lambda t: CLOCK + (t - CLOCK) / 1.02, "but its time stamps show 130.6 Hz"),
    ],
)
def test_a_fault_of_the_clock_is_named_once(model, recording, clock, words, caplog):
    _, windows, problems = play(model, replace(recording, events=()), [16], clock=clock)
    assert caplog.text.count(words) == 1
    assert "gaps" not in problems
    assert len(windows) >= 40


@pytest.mark.parametrize(
    ("rows", "value", "stop"), [(slice(None), 0, None), (2, 187_500, 2900), (slice(None), 7, 2200)]
)
@settings(max_examples=3, suppress_health_check=list(HealthCheck))
@given(sizes=st.lists(st.integers(10, 3000), min_size=1, max_size=4))
def test_a_dead_signal_is_left_out_as_in_predict(
    model, recording, rows, value, stop, sizes, caplog
):
    signal = recording.signal.copy()
    signal[rows, 2100:stop] = value
    dead, (fault,), _ = find_dead(signal, 128, recording.channels)
    caplog.clear()
    trials, windows, problems = play(model, replace(recording, signal=signal), sizes, marker_lag=4)
    assert problems["flat or railed stretches"] == 1
    assert fault.warning(fault.sample / 128) in caplog.text
    without = replace(recording, signal=blanked(signal, dead))
    assert_same(trials, decode_recording(model, without).table)
    assert_same(windows, decode_recording(model, without, step=1.0).table)


def undecided(windows):
    return np.full((len(windows), 2), 0.5)


def test_the_decoders_state_does_not_grow_over_an_hour(model):
    instant = SavedModel(model.manifest, undecided)
    live = LiveDecoder(instant, step=5.0)
    samples = np.random.default_rng(0).normal(0, 10, (8, 1280)).astype(np.float32)
    used = []
    for second in range(0, 3600, 10):
        live.push(samples, second + np.arange(1280) / 128)
        live.mark(second, Cue("T1", "left_hand"))
        if second in (600, 3590):
            used.append(len(pickle.dumps(live)))
    assert used[1] - used[0] < 1000
    assert not live.problems


def test_a_zero_phase_model_is_refused_with_the_option_that_retrains_it(rolandic, files):
    copy = shutil.copytree(files.folder, Path("copy"))
    edit_manifest(copy, lambda manifest: manifest["filter"].update(zero_phase=True), reseal=True)
    outcome = rolandic("stream", copy)
    assert outcome.status == 2
    assert "preprocess.zero_phase=false" in outcome.err
