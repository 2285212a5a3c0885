import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rolandic.signal.filters import (
    StreamingFilter,
    StreamingResampler,
    apply_filter,
    butterworth,
    notch,
    resample,
)

RATES = [(160, 160), (128, 160), (1000, 250), (500, 160), (125, 1000), (512.5, 250)]
cuts = st.lists(st.integers(0, 400), max_size=12).map(sorted)


def offset_noise(n_times):
    return (5000 + 20 * np.random.default_rng(0).normal(size=(3, n_times))).astype(np.float32)


@pytest.mark.parametrize(("sfreq", "target"), RATES)
@given(cuts=cuts, n_times=st.integers(1, 400))
def test_resampling_in_any_chunks_equals_resampling_at_once(sfreq, target, cuts, n_times):
    samples = offset_noise(n_times)
    resampler = StreamingResampler(3, sfreq, target)
    pieces = [resampler.push(chunk) for chunk in np.split(samples, cuts, axis=1)]
    streamed = np.concatenate([*pieces, resampler.finish()], axis=1)
    np.testing.assert_allclose(streamed, resample(samples, sfreq, target), rtol=2e-7)


@given(cuts=cuts)
def test_filtering_in_any_chunks_equals_filtering_at_once(cuts):
    samples = offset_noise(400)
    sections = np.concatenate([butterworth(0.3, 0.8, 250), notch(50, 250)])
    streaming = StreamingFilter(sections)
    streamed = np.hstack([streaming.push(chunk) for chunk in np.split(samples, cuts, axis=1)])
    np.testing.assert_array_equal(streamed, apply_filter(samples, sections, zero_phase=False))
