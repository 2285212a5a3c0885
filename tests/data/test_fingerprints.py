from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from rolandic.data.fingerprints import Fingerprint, same_people
from rolandic.data.formats.open_recording import open_recording
from tests.support.simulated import ready_cut
from tests.support.spine import CHANNELS, recording

HIGH_PASS = signal.butter(4, 0.04, "high", output="sos")
ALTERATIONS = {
    "trimmed": lambda x: x[:, x.shape[1] // 3 :],
    "re-referenced": lambda x: x - x.mean(axis=0),
    "rescaled": lambda x: x * -1e3,
    "filtered": lambda x: signal.sosfilt(HIGH_PASS, x),
    "rounded": np.round,
}


def knows(original, other):
    return bool(Fingerprint.of([other]).known_to(Fingerprint.of([original]).as_text()))


@given(
    seed=st.integers(0, 1000),
    steps=st.lists(st.sampled_from(sorted(ALTERATIONS)), unique=True),
    sfreq=st.sampled_from([100, 128, 250]),
    renamed=st.booleans(),
)
def test_an_altered_copy_is_known_and_another_recording_is_not(seed, steps, sfreq, renamed):
    original = recording(90, seed=seed)
    values = signal.resample_poly(original.signal, sfreq, 100, axis=1)
    for step in steps:
        values = ALTERATIONS[step](values)
    copy = replace(original, signal=values.astype(np.float32), sfreq=float(sfreq), events=())
    if renamed:
        copy = replace(copy, channels=tuple("abcdef"))
    else:
        copy = replace(copy, signal=copy.signal[::-1], channels=copy.channels[::-1])
    assert knows(original, copy)
    assert not knows(recording(90, seed=seed + 1), copy)


@pytest.mark.parametrize("shared", ["hum", "pulses", "nothing"])
def test_what_two_recordings_merely_have_in_common_is_no_copy(shared):
    times = np.arange(9000) / 100
    common = {"hum": 100 * np.sin(2 * np.pi * 16.7 * times), "pulses": 500 * (times % 2 == 0)}
    pair = [recording(90, seed=seed) for seed in (1, 2)]
    for one in pair:
        one.signal[0] += common.get(shared, 0)
        one.signal[:] *= shared != "nothing"
    assert not knows(*pair)


def test_real_people_are_told_apart_and_their_trials_known(real_data):
    files = sorted(real_data.rglob("S0*R04.edf"))[:12]
    runs = {file.stem: open_recording(file) for file in files}
    first = runs["S001R04"]
    hands = {"T1": "left_hand", "T2": "right_hand"}
    cues = tuple(replace(one, label=hands.get(one.label, one.label)) for one in first.events)
    runs["trials"] = ready_cut(replace(first, events=cues))
    people = same_people({name: Fingerprint.of([one]) for name, one in runs.items()})
    assert people == {name: name for name in runs} | {"trials": "S001R04"}


def trials_in(band, seconds, seed):
    """Ready-cut trials of a signal that was filtered to the band."""
    values = recording(400, seed=seed).signal
    if band:
        values = signal.sosfiltfilt(signal.butter(4, band, "band", fs=100, output="sos"), values)
    n_times = round(100 * seconds)
    return np.stack([values[:, at : at + n_times] for at in range(100, 39000, 500)])


@pytest.mark.parametrize("seconds", [1, 1.5, 2, 4])
@pytest.mark.parametrize("band", [None, (8, 30), (8, 13), (0.1, 3)], ids=str)
def test_filtered_trials_are_told_apart_and_their_copy_known(band, seconds):
    people = {str(seed): trials_in(band, seconds, seed) for seed in range(8)}
    people["copy"] = people["0"]
    if band is None or (band == (8, 30) and seconds > 1):
        shuffled = np.random.default_rng(0).permutation(people["0"])
        people["copy"] = shuffled - shuffled.mean(axis=1, keepdims=True)
    prints = {name: Fingerprint.of_trials(one, CHANNELS, 100) for name, one in people.items()}
    assert same_people(prints) == {name: name for name in people} | {"copy": "0"}
