"""Expresses recursive filters and Morlet wavelets as matrices, for windows of a fixed length.

ONNX has no recursion, and a full times x times matrix is slow, so a recursive filter works in
blocks. Within a block of samples the output is a product with the impulse response; all that
earlier blocks contribute passes through the filter's state, which is only a few numbers wide. The
result is exact.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

from rolandic.common.arrays import Array

Sections = tuple[tuple[float, ...], ...]

# At 2.5 standard deviations the envelope is down to 4 %, so slow waves leak little past the cut.
DEVIATIONS_IN_A_SEGMENT = 5


class BlockFilter(NamedTuple):
    within: Array  # (block, block): a block's samples to its own output
    to_state: Array  # (block, order): a block's samples to the state at its end
    carry: Array  # (blocks * order, blocks * order): those states to the state at each start
    from_state: Array  # (order, block): the state at a block's start to its output


def block_filter(sections: Array, block: int, n_blocks: int) -> BlockFilter:
    """Return the matrices that equal `sosfilt` from rest on `block * n_blocks` samples."""
    return _block_filter(tuple(map(tuple, sections)), block, n_blocks)


def chunk_matrix(sections: Array, n_samples: int) -> Array:
    """Return the matrix from `sosfilt`'s state and a chunk to its next state and its output.

    Both are columns that begin with the state, two numbers for each section. It needs float64.
    """
    order = 2 * len(sections)
    states, chunks = np.split(np.eye(order + n_samples), [order])
    zi = states.reshape(len(sections), 2, -1)
    outputs, next_states = signal.sosfilt(sections, chunks, axis=0, zi=zi)
    return np.vstack([next_states.reshape(order, -1), outputs])


def morlet_bank(frequencies: Array, n_samples: int, sfreq: float) -> Array:
    """Return complex wavelets (frequencies, n_samples) under one envelope, blind to an offset.

    A sinusoid a few bandwidths above zero comes out with its own amplitude.
    """
    times = (np.arange(n_samples) - (n_samples - 1) / 2) / sfreq
    envelope = np.exp(-((times * sfreq * DEVIATIONS_IN_A_SEGMENT / n_samples) ** 2) / 2)
    envelope /= envelope.sum()
    waves = np.exp(2j * np.pi * np.outer(frequencies, times))
    return np.asarray(2 * envelope * (waves - (waves @ envelope)[:, None]))


@lru_cache(64)  # every fold builds the same filters
def _block_filter(sections: Sections, block: int, n_blocks: int) -> BlockFilter:
    a, b, c, d = _state_space(sections)
    order = len(b)
    powers = [np.eye(order)]
    for _ in range(block):
        powers.append(a @ powers[-1])
    response = np.array([d, *(c @ power @ b for power in powers[: block - 1])])
    carry = np.zeros((n_blocks, order, n_blocks, order))
    jump = np.eye(order)
    for distance in range(1, n_blocks):
        earlier = np.arange(n_blocks - distance)
        carry[earlier, :, earlier + distance, :] = jump.T
        jump = powers[block] @ jump
    return BlockFilter(
        within=np.triu(linalg.toeplitz(response)),
        to_state=np.stack([power @ b for power in powers[block - 1 :: -1]]),
        carry=carry.reshape(n_blocks * order, -1),
        from_state=np.stack([c @ power for power in powers[:block]], axis=1),
    )


def _state_space(sections: Sections) -> tuple[Array, Array, Array, float]:
    """Return A, B, C and D of the cascade, in a basis that is safe in float32."""
    a, b, c, d = np.zeros((0, 0)), np.zeros(0), np.zeros(0), 1.0
    for b0, b1, b2, _, a1, a2 in sections:
        gain = np.array([b1 - a1 * b0, b2 - a2 * b0])
        a = np.block(
            [[a, np.zeros((len(b), 2))], [np.outer(gain, c), np.array([[-a1, 1], [-a2, 0]])]]
        )
        b, c, d = np.append(b, gain * d), np.append(b0 * c, [1, 0]), b0 * d
    # Whiten the state: `root` is a square root of its covariance under white noise, built by
    # doubling the horizon, because the covariance itself is too ill-conditioned to factor.
    root, power = b[None], a
    for _ in range(20):
        root = np.asarray(np.linalg.qr(np.vstack([root, root @ power.T]), mode="r"))
        power = power @ power
    basis = root.T
    return np.linalg.solve(basis, a @ basis), np.linalg.solve(basis, b), c @ basis, d
