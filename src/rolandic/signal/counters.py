"""What an amplifier's counter of samples or packets shows of the samples that never came."""

from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array

_FEWEST_STEPS = 8
_LARGEST_PACKET = 32  # samples; a number that is held for longer counts trials
# A counter that falls only once has wrapped if it ran through one of these, and else restarted.
_CYCLES = (32, 64, 100, 128, 129, 200, 201, 256, 2**16)


class Count(NamedTuple):
    lost: Array  # the samples missing before each
    restarts: list[int]  # where it began again, so that the loss is unknown
    wraps: bool  # then the amplifier wrote it; a program's own index hides any loss


def read_counter(values: Array) -> Count | None:
    """Decode a counter that may wrap, go in twos or count packets. Return None if it is none."""
    steps = np.diff(values.astype(np.float64))
    moves = np.flatnonzero(steps)
    if len(moves) < _FEWEST_STEPS or np.any(values % 1 != 0):
        return None
    step, share = _commonest(steps[moves])
    packet = int(np.median(np.diff(moves)))
    # OpenBCI's Daisy joins two packets of a one-byte counter into each sample.
    is_counting = step == 1 or (step == 2 and values.max() < 256)
    if not is_counting or share < 0.6 or packet > _LARGEST_PACKET:
        return None
    falls, wraps = np.flatnonzero(steps < 0), False
    if len(falls):
        fall, share = _commonest(steps[falls])
        if wraps := step - fall in _CYCLES or (len(falls) > 1 and share > 0.5):
            steps %= step - fall
    lost = np.maximum(steps // step - 1, 0).astype(np.int64) * packet
    return Count(np.r_[0, lost], [] if wraps else (falls + 1).tolist(), wraps)


def _commonest(values: Array) -> tuple[float, float]:
    """Return the commonest value, the lowest among equals, and its share."""
    found, counts = np.unique(values, return_counts=True)
    return float(found[counts.argmax()]), float(counts.max() / len(values))
