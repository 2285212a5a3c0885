import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from mne.time_frequency import morlet, tfr_array_morlet

from rolandic.common.errors import UserError
from rolandic.data.windows import SlidingWindows
from rolandic.models.regression.scalogram import Scalogram
from tests.support.ecog import layout

NOISE = np.random.default_rng(0).normal(0, 30, (3, 3000)).astype(np.float32)
DEVIATION = 0.02  # seconds, of the envelope


def amplitudes(scalogram, window):
    """(lags, chans, frequencies)."""
    return scalogram(torch.from_numpy(window[None])).exp().reshape(scalogram.shape).numpy()


def test_the_study_has_3150_features():
    scalogram = Scalogram(layout(63), (10, 110), 10, 5)
    assert scalogram(torch.randn(2, 63, 501)).shape == (2, 3150)
    assert scalogram.lags == pytest.approx([-0.45, -0.35, -0.25, -0.15, -0.05])


def test_it_equals_a_direct_convolution_with_morlet_wavelets():
    scalogram = Scalogram(layout(), (10, 110), 10, 5)
    found = amplitudes(scalogram, NOISE[:, :501])
    times = np.arange(-49.5, 50) / 1000
    envelope = np.exp(-(times**2) / (2 * DEVIATION**2))
    for index, frequency in enumerate(np.linspace(10, 110, 10)):
        wave = np.exp(2j * np.pi * frequency * times)
        wavelet = 2 * envelope * (wave - np.average(wave, weights=envelope)) / envelope.sum()
        direct = np.abs([np.convolve(channel, wavelet)[100:501:100] for channel in NOISE])
        np.testing.assert_allclose(found[:, :, index], direct.T, rtol=1e-4)


def test_it_is_mnes_morlet_transform_but_for_the_tails():
    scalogram = Scalogram(layout(n_times=505), (10, 110), 10, 5)
    frequencies = scalogram.frequencies
    cycles = 2 * np.pi * frequencies * DEVIATION * 1.01
    transform = tfr_array_morlet(NOISE[None], 1000, frequencies, cycles, zero_mean=True)[0]
    wavelets = morlet(1000, frequencies, cycles)
    gains = np.array([np.abs(wavelet).sum() / 2 for wavelet in wavelets])
    theirs = np.abs(transform[:, :, 1050:1505:101]).transpose(2, 0, 1) / gains
    ours = amplitudes(scalogram, NOISE[:, 1000:1505])
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.99
    assert np.median(np.abs(ours / theirs - 1)) < 0.03


def test_a_burst_shows_at_its_channel_frequency_and_lag_despite_an_offset():
    scalogram = Scalogram(layout(), (10, 110), 10, 5)
    window = np.full((3, 501), 5000, np.float32)
    window[1, 301:401] += 20 * np.sin(2 * np.pi * scalogram.frequencies[7] * np.arange(100) / 1000)
    found = amplitudes(scalogram, window)
    assert np.unravel_index(found.argmax(), found.shape) == (3, 1, 7)
    assert found.max() == pytest.approx(20, rel=0.01)
    assert found[:, [0, 2]].max() < 0.01


def test_a_flat_channel_gives_finite_features():
    assert Scalogram(layout(), (10, 110), 10, 5)(torch.zeros(1, 3, 501)).isfinite().all()


@given(n_times=st.integers(60, 600), n_lags=st.integers(1, 7), step=st.integers(20, 200))
def test_sharing_segments_changes_nothing(n_times, n_lags, step):
    scalogram = Scalogram(layout(n_times=n_times), (10, 110), 4, n_lags)
    windows = SlidingWindows(NOISE, np.delete(np.arange(0, 2400, step), [3, 4]), n_times)
    plain = scalogram(torch.from_numpy(windows[:])).numpy()
    np.testing.assert_allclose(np.exp(scalogram.of_all(windows)[:]), np.exp(plain), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"), [({"sfreq": 200.0}, "Nyquist"), ({"n_times": 20}, "too short")]
)
def test_an_impossible_scalogram_is_refused(options, message):
    with pytest.raises(UserError, match=message):
        Scalogram(layout(**options), (10, 110), 10, 5)
