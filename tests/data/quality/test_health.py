from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rolandic.data.quality.health import HealthMonitor, find_dead, runs_of

SFREQ, NAMES = 160, ("C3", "Cz", "C4", "Pz")


def sound(n_samples=1600, seed=0):
    return np.random.default_rng(seed).normal(0, 20, (4, n_samples)).astype(np.float32)


@pytest.mark.parametrize(
    ("rows", "values", "first", "what"),
    [
        (slice(None), 0, 800, "flat or railed in all channels"),
        (slice(None), 187500, 801, "flat or railed in all channels"),
        (2, -3276.8, 814, "flat or railed in C4"),
        (2, np.tile([3276.7, 3276.7, -3276.8, -3276.8], 40), 815, "flat or railed in C4"),
        (2, 0, 815, "flat or railed in C4"),
        (0, np.nan, 800, "NaN or infinite in C3"),
    ],
)
def test_a_dead_stretch_is_found_and_named(rows, values, first, what):
    signal = sound()
    signal[rows, 800:960] = values
    dead, (fault,), _ = find_dead(signal, SFREQ, NAMES)
    assert runs_of(dead) in ([(first, 960)], [(first, 961)])  # the leap back may count
    assert f"the signal is {what} from 5.0 s" in fault.warning(fault.sample / SFREQ)


def test_padding_brief_clipping_coarse_steps_and_repeated_samples_are_sound():
    padded = sound()
    padded[:, 720:800] = padded[:, -150:] = 0
    padded[1, 200:310] = 600
    assert not find_dead(padded, SFREQ, NAMES, breaks=[800]).dead.any()
    assert not find_dead(np.round(sound(100_000) / 25) * 25, SFREQ, NAMES).dead.any()
    assert not find_dead(np.repeat(sound(), 4, axis=1), 4 * SFREQ, NAMES).dead.any()


def test_a_channel_that_never_moves_kills_no_window_of_a_file_unless_all_do():
    signal = sound()
    signal[1] = 7
    assert not find_dead(signal, SFREQ, NAMES).dead.any()
    assert find_dead(signal * 0, SFREQ, NAMES).dead.all()


def test_a_stream_is_dead_until_every_channel_has_moved():
    signal = sound()
    signal[1] = 7
    assert np.isnan(HealthMonitor(NAMES, SFREQ).push(signal, np.arange(1600)).samples[:, 15:]).all()


def test_sound_samples_never_wait():
    monitor, signal = HealthMonitor(NAMES, SFREQ), np.round(sound(300))
    assert all(len(monitor.push(signal[:, [at]], [at]).stamps) == 1 for at in range(300))


@settings(max_examples=100)
@given(
    faults=st.lists(
        st.tuples(
            st.sampled_from([0, 3, slice(None)]),
            st.integers(0, 590),
            st.integers(1, 200),
            st.sampled_from([0.0, 3276.7, -3276.8, np.nan]),
        ),
        max_size=4,
    ),
    size=st.integers(1, 250),
    gap=st.integers(5, 599),
)
def test_chunks_give_what_the_whole_signal_gives(faults, size, gap):
    signal = sound(600)
    for rows, start, length, value in faults:
        signal[rows, start : start + length] = value
    monitor, checked = HealthMonitor(NAMES, SFREQ), []
    for start, stop in pairwise(sorted({*range(0, 600, size), gap, 600})):
        checked.append(monitor.push(signal[:, start:stop], np.arange(start, stop)))
        if stop in (gap, 600):
            checked.append(monitor.finish())
    whole = find_dead(signal, SFREQ, NAMES, [gap])
    assert np.concatenate([one.stamps for one in checked]).tolist() == list(range(600))
    assert (np.isnan(np.hstack([one.samples for one in checked])[1]) == whole.dead).all()
    live = [f._replace(sample=one.stamps[f.sample]) for one in checked for f in one.faults]
    assert live == whole.faults
