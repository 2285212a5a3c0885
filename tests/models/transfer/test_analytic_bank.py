import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.transfer.former_fbcnet import AnalyticBank, frame_times


def layout_at(sfreq, seconds=3):
    return Layout(channels=("C3",), sfreq=sfreq, n_times=seconds * sfreq + 1, outputs=("a", "b"))


def analytic(wave, layout):
    window = torch.tensor(wave(np.arange(layout.n_times) / layout.sfreq), dtype=torch.float32)
    real, imaginary = AnalyticBank(layout, [(8, 13)])(window[None, None]).reshape(2, -1).numpy()
    return real + 1j * imaginary


@given(st.sampled_from([100, 128, 160, 250, 500]), st.floats(4, 30))
def test_a_tone_passes_with_butterworths_gain_and_no_delay_at_any_rate(sfreq, hertz):
    layout = layout_at(sfreq)
    gain = 1 / (1 + ((hertz**2 - 8 * 13) / (5 * hertz)) ** 4)
    expected = gain * np.exp(1j * (2 * np.pi * hertz * frame_times(layout) + 1))
    found = analytic(lambda times: np.cos(2 * np.pi * hertz * times + 1), layout)
    np.testing.assert_allclose(found[5:-5], expected[5:-5], atol=0.01)


def test_offset_and_drift_leave_little_even_at_the_edges():
    assert np.abs(analytic(lambda times: 5000 + 50 * times, layout_at(160))).max() < 0.3


@pytest.mark.parametrize(
    ("layout", "message"), [(layout_at(20), "Nyquist"), (layout_at(1000, 100), "too long")]
)
def test_impossible_windows_are_refused(layout, message):
    with pytest.raises(UserError, match=message):
        AnalyticBank(layout, [(8, 13)])
