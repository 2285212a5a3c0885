import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rolandic.signal.timestamps import StampReader

SFREQ = 250
TRUE = 5000 + np.arange(30 * SFREQ) / SFREQ


def arrivals(size, jitter, rng):
    """When each sample's chunk arrives. A late chunk holds up the next ones."""
    due = TRUE[size - 1 :: size]
    return np.maximum.accumulate(due + rng.uniform(0, jitter, len(due))).repeat(size)


def back_dated(size, jitter):
    return lambda rng: arrivals(size, jitter, rng) + (np.arange(len(TRUE)) % size - size) / SFREQ


STYLES = {
    "even": lambda rng: TRUE,
    "rounded": lambda rng: np.round(TRUE * 1.0001, 3),
    "noisy": lambda rng: TRUE + rng.normal(0, 0.004, len(TRUE)),
    "chunks": back_dated(10, 0.02),
    "late chunks": back_dated(10, 0.15),
    "long chunks": back_dated(250, 0.05),
    "shared stamps": lambda rng: arrivals(25, 0.01, rng),
    "bursts": lambda rng: TRUE - np.arange(len(TRUE)) % 60 / SFREQ * 0.03,
    "a stall": lambda rng: np.where((TRUE > 5005) & (TRUE < 5008), 5008 + (TRUE - 5008) / 99, TRUE),
}


def read(stamps, size):
    reader = StampReader(SFREQ)
    parts = [*map(reader.push, np.split(stamps, range(size, len(stamps), size))), reader.finish()]
    return reader, *map(np.concatenate, zip(*parts, strict=True))


@pytest.mark.parametrize("style", STYLES)
@settings(max_examples=10)
@given(seed=st.integers(0, 999), size=st.integers(7, 9000), n_lost=st.sampled_from([0, 100, 900]))
def test_loss_is_told_from_jitter_however_the_stamps_come(style, seed, size, n_lost):
    stamps = np.delete(STYLES[style](np.random.default_rng(seed)), slice(3000, 3000 + n_lost))
    reader, times, jumps = read(stamps, size)
    assert (len(times), reader.unstamped) == (len(stamps), None)
    # A chunk that is late just before a loss cannot be told from it.
    assert np.all(np.abs(np.flatnonzero(jumps) - 3000) <= 30)
    assert jumps.sum() == pytest.approx(n_lost / SFREQ, abs=0.12 if n_lost else 0)
    np.testing.assert_allclose(jumps, read(stamps, len(stamps))[2], atol=1e-9)


@pytest.mark.parametrize(("style", "n_lost"), [("even", 1), ("rounded", 1), ("chunks", 20)])
def test_a_loss_shows_once_it_exceeds_the_jitter(style, n_lost):
    stamps = np.delete(STYLES[style](np.random.default_rng(0)), slice(3000, 3000 + n_lost))
    assert np.flatnonzero(read(stamps, 50)[2]).tolist() == [3000]


def test_losses_in_quick_succession_are_each_counted():
    jumps = read(np.delete(TRUE, [500, 501, 520, *range(600, 700)]), 50)[2]
    np.testing.assert_allclose(jumps[jumps != 0] * SFREQ, [2, 1, 100], atol=1e-6)


def test_sound_stamps_are_never_held_back():
    reader = StampReader(SFREQ)
    assert all(len(reader.push(chunk).times) == 10 for chunk in np.split(TRUE, 750))
