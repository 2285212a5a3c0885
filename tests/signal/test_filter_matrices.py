import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from rolandic.signal.filter_matrices import block_filter
from rolandic.signal.filters import butterworth


@given(
    low=st.floats(0.3, 60),
    width=st.floats(0.5, 50),
    order=st.integers(1, 6),
    block=st.integers(1, 40),
    n_blocks=st.integers(1, 12),
)
def test_the_matrices_equal_the_recursion(low, width, order, block, n_blocks):
    sections = butterworth(low, low + width, 250, order)
    blocks = np.random.default_rng(0).normal(size=(n_blocks, block))
    matrices = block_filter(sections, block, n_blocks)
    starts = ((blocks @ matrices.to_state).ravel() @ matrices.carry).reshape(n_blocks, -1)
    found = blocks @ matrices.within + starts @ matrices.from_state
    np.testing.assert_allclose(found.ravel(), signal.sosfilt(sections, blocks.ravel()), atol=1e-7)
