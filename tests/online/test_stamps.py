"""The same stamps in a file and in its live replay: both keep every whole trial, and no other."""

import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.formats.options import ReadOptions
from rolandic.deploy.cues import Cue
from rolandic.deploy.predict import decode_recording
from rolandic.deploy.saved_model import SavedModel
from rolandic.online.decoder import LiveDecoder
from tests.support.deployment import CHANNELS, SFREQ
from tests.support.formats import xdf_stream
from tests.support.manual import ROOT

START = 5000.0
TRUE = START + np.arange(70 * SFREQ) / SFREQ
CUES = START + 6 + 3.5 * np.arange(17)
NOISE = np.random.default_rng(0).normal(0, 10, (32_000, len(CHANNELS))).astype(np.float32)


def in_chunks(delays, size):
    return np.repeat(delays, size)[: len(TRUE)]


def even(rng):
    return np.zeros(len(TRUE))


def jittering(rng):
    return in_chunks(rng.uniform(-0.01, 0.01, len(TRUE)), 8)


def bursty(rng):
    """The samples of a packet share the stamp of its arrival."""
    return in_chunks(np.r_[TRUE[11::12], TRUE[-1]] + rng.uniform(0, 0.03, 747), 12) - TRUE


def swaying(rng):
    return jittering(rng) + 0.15 * np.sin(2 * np.pi * TRUE / rng.uniform(8, 30))


def wandering(rng):
    """As OpenBCI's: a sawtooth of 0.2 s that drifts, and twice a backlog that lasts 4 s."""
    teeth = [np.linspace(0.1, -rng.uniform(0.07, 0.13), n) for n in rng.integers(10, 15, 200)]
    delays = in_chunks(np.concatenate(teeth), 5)
    for peak in START + np.array([12, 60]) + rng.uniform(-2, 2, 2):
        backlog = np.interp(TRUE[::5], peak + np.array([-3, 0, 1]), [-0.15, 0.4, -0.15], -1, -1)
        delays = np.maximum(delays, in_chunks(backlog, 5))
    return delays - 5e-4 * (TRUE - START)


# The smallest loss that each kind of stamps is sure to show, and the error of a cue's place.
KINDS = {
    even: (1 / SFREQ, 0.5 / SFREQ),
    jittering: (0.1, 0.02),
    bursty: (0.25, 0.12),
    swaying: (0.5, 0.35),
    wandering: (0.5, 0.15),
}


def write_xdf(path, stamps, cues, sfreq=SFREQ):
    signal = xdf_stream(1, "amp", stamps, NOISE[: len(stamps)], sfreq, CHANNELS)
    path.write_bytes(b"XDF:" + signal + xdf_stream(2, "cues", cues, ["T1"] * len(cues)))
    return path


def write_csv(path, stamps, title=""):
    header = title + ",".join(["timestamp", "C3", "C4"])
    table = np.column_stack([stamps, NOISE[: len(stamps), :2]])
    np.savetxt(path, table, "%.6f", ",", header=header, comments="")
    return path


def replayed(model, stamps, cues, sizes, sfreq=SFREQ):
    """The live decoder after these stamps, and its decisions at the cues."""
    live, due, decisions = LiveDecoder(model, step=60.0), list(cues), []
    live.connect(sfreq)
    edges = np.cumsum(np.resize(sizes, len(stamps)))
    for chunk in np.split(np.arange(len(stamps)), edges[edges < len(stamps)]):
        decisions += live.push(NOISE[chunk].T, stamps[chunk])
        while due and due[0] <= stamps[chunk[-1]]:
            decisions += live.mark(due[0], Cue(str(due.pop(0)), "left_hand"))
    return live, [one for one in decisions + live.close() if one.cue]


@pytest.fixture(scope="module")
def witness(model):
    """A model whose answer tells one window's samples from any other's."""
    return SavedModel(model.manifest, lambda windows: 0.5 + windows[:, :2, -1] / 1000)


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=10, phases=[Phase.generate])  # shrinking would take minutes
@given(
    seed=st.integers(0, 999),
    sizes=st.lists(st.integers(20, 2000), min_size=1, max_size=3),
    losses=st.dictionaries(st.sampled_from([5, 8, 11]), st.floats(0, 1), max_size=3),
)
def test_a_file_and_its_replay_keep_the_same_whole_trials(
    witness, tmp_path, kind, seed, sizes, losses
):
    """A loss begins in the window of a trial, and lasts from the smallest that shows up to 4 s."""
    rng, (smallest, error) = np.random.default_rng(seed), KINDS[kind]
    stamps, is_kept = TRUE + kind(rng), np.ones(len(TRUE), bool)
    for trial, share in losses.items():
        first = round((CUES[trial] - START + rng.uniform(1.1, 1.9)) * SFREQ)
        # A longer loss takes the next trial's cue and window with it.
        seconds = smallest + 0.5 * share if share < 0.8 else 4
        is_kept[first : first + round(seconds * SFREQ)] = False
    whole = [cue for cue in CUES if is_kept[(cue <= TRUE) & (cue + 2.5 >= TRUE)].all()]

    _, trials = replayed(witness, stamps[is_kept], CUES, sizes)
    assert [float(one.cue.marker) for one in trials] == whole

    recording = open_recording(write_xdf(tmp_path / "run.xdf", stamps[is_kept], CUES))
    table = decode_recording(witness, recording).table
    samples = np.rint(table["onset"] * SFREQ).astype(int)
    np.testing.assert_allclose(TRUE[is_kept][samples], whole, rtol=0, atol=error)
    np.testing.assert_allclose([one.answer for one in trials], table.iloc[:, -2:], atol=1e-6)


def test_a_loss_that_creeps_in_leaves_no_trial_across_it(witness, tmp_path):
    """From 30 s to 50 s, one sample in eight is lost, and no step of the stamps stands out."""
    is_kept = (np.abs(TRUE - START - 40) > 10) | (np.arange(len(TRUE)) % 8 > 0)
    stamps = (TRUE + wandering(np.random.default_rng(0)))[is_kept]
    recording = open_recording(write_xdf(tmp_path / "run.xdf", stamps, CUES))
    kept = [float(one.cue.marker) - START for one in replayed(witness, stamps, CUES, [50])[1]]
    assert len(decode_recording(witness, recording).table) == len(kept)
    assert [cue for cue in kept if cue < 28] == [6, 9.5, 13, 16.5, 20, 23.5, 27]
    assert not [cue for cue in kept if 32 < cue < 47]
    assert kept[-1] == 62


@pytest.mark.parametrize("kind", [even, jittering, wandering])
@pytest.mark.parametrize("stretch", [0.5, 0.88, 1.25, 2])
def test_a_wrong_rate_stops_a_stream_and_is_corrected_in_a_file(witness, tmp_path, kind, stretch):
    stamps = START + (TRUE - START) * stretch + kind(np.random.default_rng(0))
    live, decisions = LiveDecoder(witness, step=0.5), []
    with pytest.raises(UserError, match=r"(?s)declares 128 Hz.*--sfreq"):  # noqa: PT012
        for chunk in np.split(np.arange(len(TRUE)), 280):
            decisions += live.push(NOISE[chunk].T, stamps[chunk])
    # Wander hides a small error for the first seconds.
    assert not decisions or (kind is wandering and abs(stretch - 1) < 0.3)
    titled = write_csv(tmp_path / "run.csv", stamps, "Sampling rate (Hz):,128\n")
    for path in (write_xdf(tmp_path / "run.xdf", stamps, CUES), titled):
        recording = open_recording(path)
        assert (recording.sfreq, recording.breaks) == (pytest.approx(SFREQ / stretch, 0.003), ())
        assert open_recording(path, ReadOptions(sfreq=SFREQ)).sfreq == SFREQ


def test_a_loss_between_a_cue_and_its_window_shifts_no_trial(witness, tmp_path):
    stamps = TRUE[np.abs(TRUE - CUES[3] - 1.2) > 1]
    recording = open_recording(write_xdf(tmp_path / "run.xdf", stamps, CUES))
    assert len(decode_recording(witness, recording).table) == len(CUES) - 1
    assert len(replayed(witness, stamps, CUES, [50])[1]) == len(CUES) - 1


@pytest.mark.parametrize("is_lossy", [False, True])
def test_wandering_stamps_give_a_table_its_rate(tmp_path, is_lossy):
    is_kept = (TRUE < START + 40) | (np.arange(len(TRUE)) % 8 >= is_lossy)
    stamps = (TRUE + wandering(np.random.default_rng(0)))[is_kept]
    recording = open_recording(write_csv(tmp_path / "run.csv", stamps))
    assert (recording.sfreq, bool(recording.breaks)) == (SFREQ, is_lossy)


@pytest.mark.parametrize("kind", [even, jittering])
def test_steady_losses_are_no_wrong_rate(tmp_path, kind):
    stamps = (TRUE + kind(np.random.default_rng(0)))[np.arange(len(TRUE)) % 160 >= 16]
    recording = open_recording(write_xdf(tmp_path / "run.xdf", stamps, CUES))
    assert (recording.sfreq, len(recording.breaks)) == (SFREQ, 55)


def real_stamps(name):
    folder = Path(os.environ.get("ROLANDIC_TEST_STAMPS", ROOT.parent / "shared/data/stamps"))
    if not folder.is_dir():
        pytest.skip("ROLANDIC_TEST_STAMPS does not name a folder of real time stamps")
    return np.load(folder / f"{name}.npy").astype(float) + START


@pytest.mark.parametrize("name", ["whole_1", "whole_2"])
def test_real_stamps_that_lost_nothing_keep_every_trial(witness, tmp_path, name):
    stamps, cues = real_stamps(name), START + 5 + 7.5 * np.arange(30)
    counted = np.arange(len(stamps)) / 125
    expected = np.interp(cues, np.polyval(np.polyfit(counted, stamps, 1), counted), counted)
    live, trials = replayed(witness, stamps, cues, [40, 5], 125)
    assert not live.problems
    np.testing.assert_allclose([one.onset for one in trials], expected, atol=0.1)
    (tmp_path / "run_events.csv").write_text("onset,label\n" + "".join(f"{t},T1\n" for t in cues))
    (tmp_path / "xdf").mkdir()
    for write in (
        lambda: write_xdf(tmp_path / "xdf/run.xdf", stamps, cues, 125),
        lambda: write_csv(tmp_path / "run.csv", stamps),
        lambda: write_csv(tmp_path / "run.csv", stamps, "Sampling rate (Hz):,125\n"),
    ):
        recording = open_recording(write())
        assert (recording.sfreq, recording.breaks) == (125, ())
        assert "stamps" not in " ".join(recording.notes).replace(str(tmp_path), "")
        np.testing.assert_allclose([one.onset for one in recording.events], expected, atol=0.1)


def test_real_stamps_with_losses_keep_their_rate_and_their_sound_part(witness, tmp_path):
    stamps, cues = real_stamps("lossy"), START + 5 + 7.5 * np.arange(33)
    kept = [float(one.cue.marker) for one in replayed(witness, stamps, cues, [40], 125)[1]]
    assert kept[:10] == cues[:10].tolist()
    lag = stamps - np.arange(len(stamps)) / 125
    lasting = np.minimum.accumulate(lag[::-1])[::-1]
    for cue in kept:
        assert np.ptp(lasting[(stamps > cue + 0.5) & (stamps < cue + 2.5)][50:]) < 0.35
    paths = write_xdf(tmp_path / "a.xdf", stamps, cues, 125), write_csv(tmp_path / "b.csv", stamps)
    recordings = [open_recording(path) for path in paths]
    assert [(one.sfreq, one.breaks[0] > 80 * 125) for one in recordings] == [(125, True)] * 2
    assert len(decode_recording(witness, recordings[0]).table) == len(kept) < 28
