import numpy as np
import pytest
import torch
from scipy import signal

from rolandic.common.errors import UserError
from rolandic.models.window_filter import BandPass, WindowFilter
from rolandic.signal.filters import butterworth
from tests.support.networks import layout_of


@pytest.mark.parametrize("zero_phase", [False, True])
@pytest.mark.parametrize("n_inputs", [1, 2])
@pytest.mark.parametrize("n_times", [7, 481, 1000, 2300])
def test_it_equals_scipy_on_each_centred_window(n_times, n_inputs, zero_phase):
    bank = [butterworth(8, 12, 250), butterworth(20, 45, 250)]
    windows = np.random.default_rng(0).normal(50, 10, (3, n_inputs, 4, n_times)).astype(np.float32)
    found = WindowFilter(bank, n_times, zero_phase=zero_phase)(torch.from_numpy(windows))
    centred = windows - windows.mean(axis=-1, keepdims=True)
    for band, sections in enumerate(bank):
        expected = signal.sosfilt(sections, centred[:, band % n_inputs])
        if zero_phase:
            expected = signal.sosfilt(sections, expected[..., ::-1])[..., ::-1]
        np.testing.assert_allclose(found[:, band], expected, atol=1e-4)


def test_a_narrow_band_does_not_diverge_in_float32():
    sections, times = butterworth(0.3, 0.8, 1000), 20_000
    window = np.random.default_rng(0).normal(0, 10, times).astype(np.float32)
    found = WindowFilter([sections], times)(torch.from_numpy(window).view(1, 1, 1, -1)).flatten()
    expected = signal.sosfilt(sections, window - window.mean())
    np.testing.assert_allclose(found, expected, atol=1e-4 * np.abs(expected).max())


def test_a_window_that_would_exhaust_the_memory_is_refused():
    with pytest.raises(UserError, match="too long"):
        WindowFilter([butterworth(8, 12, 250)], 10**7)


def test_band_pass_keeps_its_band_only():
    seconds = torch.arange(512) / 128
    inside, outside = (torch.sin(2 * torch.pi * hertz * seconds) for hertz in (15, 55))
    passed = BandPass(layout_of(n_times=512), (8, 30))((inside + outside)[None, None])
    torch.testing.assert_close(passed[0, 0, 64:-64], inside[64:-64], atol=0.01, rtol=0)


def test_band_pass_leaves_a_narrower_signal_alone_and_checks_nyquist():
    windows = torch.randn(1, 4, 96)
    assert BandPass(layout_of(passband=(8, 30)), (4, 40))(windows) is windows
    with pytest.raises(UserError, match="Nyquist"):
        BandPass(layout_of(sfreq=64), (4, 40))
