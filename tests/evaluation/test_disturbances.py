"""A disturbance changes its own part of a window, and leaves a signal like a real one."""

import numpy as np
import pytest
from scipy import signal

from rolandic.data.layout import Layout
from rolandic.evaluation.disturbances import BandSwap, ChannelSwap, PeriodSwap

LAYOUT = Layout(channels=tuple("abcdef"), sfreq=100, n_times=241, outputs=("x", "y"), tmin=0.6)


def mixed_noise(count=200):
    """Six channels that mostly share one source, and of which one has a far higher gain."""
    rng = np.random.default_rng(0)
    mixing = (np.eye(6) + 3 * rng.normal(size=(6, 1))) * np.array([[50], *[[1]] * 5])
    return (mixing @ rng.normal(size=(count, 6, LAYOUT.n_times))).astype(np.float32)


def disturbed(disturbance, windows):
    """(parts, windows, chans, times), with the window before each as its donor."""
    pairs = zip(windows, np.roll(windows, 1, axis=0), strict=True)
    return np.stack([one + np.array(list(disturbance.changes(one, d))) for one, d in pairs], 1)


def test_each_keeps_the_power_of_every_spatial_filter():
    windows = mixed_noise()
    whitener = np.linalg.inv(np.linalg.cholesky(np.cov(np.hstack(windows))))
    for swap in (ChannelSwap(LAYOUT, windows), BandSwap(LAYOUT), PeriodSwap(LAYOUT)):
        for part in disturbed(swap, windows):
            assert not np.allclose(part, windows)
            np.testing.assert_allclose(np.cov(whitener @ np.hstack(part)), np.eye(6), atol=0.03)


def test_an_average_reference_and_a_flat_channel_stay_as_they_are():
    windows = mixed_noise(20)
    windows[:, :5] -= windows[:, :5].mean(axis=1, keepdims=True)
    windows[:, 5] = 0
    changed = disturbed(ChannelSwap(LAYOUT, windows), windows)
    assert np.abs(changed.sum(axis=2)).max() < 1e-4 * np.abs(windows).max()
    assert not changed[:, :, 5].any()
    np.testing.assert_array_equal(changed[5], windows)


def test_a_period_makes_no_click_in_slow_waves_with_an_offset():
    times = np.arange(LAYOUT.n_times) / LAYOUT.sfreq
    waves = np.array([[50 * np.sin(2 * np.pi * times + k) + 1000 * k] for k in (0, 2)])
    changed = disturbed(PeriodSwap(LAYOUT), waves)
    frequencies, power = signal.periodogram(changed, LAYOUT.sfreq, "hann")
    assert power[..., frequencies > 13].sum() < 1e-4 * power.sum()
    outside = np.abs(times + LAYOUT.tmin - 1.75) > 0.38
    np.testing.assert_allclose(changed[2][..., outside], waves[..., outside])


@pytest.mark.parametrize(
    ("changes", "edges"),
    [
        ({"passband": (0.5, None)}, [0.5, 4, 8, 13, 30, 50]),
        ({"passband": (8, 32)}, [8, 13, 32]),
        ({"passband": (0.3, 0.7)}, [0.3, 0.7]),
        ({"sfreq": 1000}, [0, 4, 8, 13, 30, 60, 120, 200, 500]),
    ],
)
def test_the_bands_follow_what_the_trials_hold(changes, edges):
    bands = BandSwap(LAYOUT.changed(**changes))
    assert [*bands.parts["start"], bands.parts["stop"].iloc[-1]] == edges
    assert (bands.masks.sum(axis=0) == 1).all()


@pytest.mark.parametrize(
    ("tmin", "n_times", "first", "last"),
    [
        (0.6, 241, "0.6 to 1 s", "2.5 to 3 s"),
        (0.9, 221, "0.9 to 1.5 s", "2.5 to 3.1 s"),
        (-0.5, 51, "-0.5 to -0.4 s", "-0.1 to 0 s"),
        (2, 1701, "2 to 5 s", "17.5 to 19 s"),
    ],
)
def test_periods_have_round_edges_in_seconds_from_the_cue(tmin, n_times, first, last):
    names = PeriodSwap(LAYOUT.changed(tmin=tmin, n_times=n_times)).parts["name"]
    assert (names.iloc[0], names.iloc[-1]) == (first, last)
