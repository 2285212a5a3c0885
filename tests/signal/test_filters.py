import mne
import numpy as np
import pytest

from rolandic.signal.filters import apply_filter, butterworth, notch, resample


def tone(hertz, sfreq, seconds=20):
    return np.sin(2 * np.pi * hertz * np.arange(round(seconds * sfreq)) / sfreq)[None]


def test_zero_phase_band_pass_is_mnes():
    signal = np.random.default_rng(0).normal(size=(3, 4000))
    ours = apply_filter(signal, butterworth(8, 32, 160), zero_phase=True)
    theirs = mne.filter.filter_data(signal, 160, 8, 32, method="iir", verbose="error")
    np.testing.assert_allclose(ours[:, 200:-200], theirs[:, 200:-200], atol=1e-5)


def test_a_narrow_filter_is_stable_on_float32_input():
    signal = tone(0.5, 1000, 60).astype(np.float32)
    filtered = apply_filter(signal, butterworth(0.3, 0.8, 1000), zero_phase=False)
    assert np.abs(filtered[:, -10_000:]).max() == pytest.approx(1, abs=0.01)


def test_an_offset_does_not_ring():
    filtered = apply_filter(np.full((1, 500), 5e4), butterworth(0.5, None, 250), zero_phase=False)
    assert np.abs(filtered).max() < 1e-3


def test_a_notch_takes_its_line_alone():
    filtered = apply_filter(tone(50, 250) + tone(10, 250), notch(50, 250), zero_phase=True)
    np.testing.assert_allclose(filtered[:, 500:-500], tone(10, 250)[:, 500:-500], atol=0.01)


@pytest.mark.parametrize(("sfreq", "target"), [(128, 160), (1000, 250), (499.5, 250)])
def test_resampling_keeps_the_time_and_ignores_an_offset(sfreq, target):
    converted = resample(tone(10, sfreq) + 3000, sfreq, target) - 3000
    np.testing.assert_allclose(converted[:, 50:-50], tone(10, target)[:, 50:-50], atol=0.01)
