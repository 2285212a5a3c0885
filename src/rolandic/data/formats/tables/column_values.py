"""What a column's numbers look like: a signal, or one of the things that are kept beside it."""

from collections.abc import Sequence

import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.formats.clock import unix_unit
from rolandic.signal.counters import read_counter

# As a note names them.
SIGNAL, RAILED, CLOCK, COUNTER = "signal", "railed", "time", "a count"
CONSTANT, CODES, SLOW, MOTION = "a constant", "codes", "a slow reading", "motion"

_FEWEST_ROWS, _FEWEST_RISES = 40, 8  # to tell by
_MOST_LEVELS, _MOST_CODES = 8, 64  # in a column that changes often, and in one that does not
_HELD = 0.25  # of the rows: EEG changes at nearly each, a slower sensor or a label at few
_LOWEST_RAIL = 999  # microvolts; Muse's is the lowest
_GRAVITY = (1.0, 9.81)


def may_count(values: Array) -> bool:
    """Whether this may be a clock or a counter, whose digits float32 would lose."""
    return bool(len(values) and abs(values[-1]) > 1e8) or _is_rising(np.diff(values))


def _is_rising(steps: Array) -> bool:
    """Whether the steps mostly rise, as a clock's or counter's do but a signal's do not."""
    n_rises, n_falls = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    if n_rises < _FEWEST_RISES:
        return bool(n_rises == len(steps) > 2 and steps.max() <= 2.01 * steps.min())
    return bool(n_falls <= n_rises / 8)


def look_of(values: Array) -> str:
    values = values[np.isfinite(values)]
    if len(values) < 2:
        return SIGNAL
    steps = np.diff(values)
    middle = float(values[len(values) // 2])
    is_unix = unix_unit(middle) and np.ptp(values[values != 0]) < 0.01 * middle
    if is_unix and np.count_nonzero(steps < 0) < 0.45 * len(steps):
        return CLOCK
    changes = np.count_nonzero(steps) / len(steps)
    if _is_rising(steps):
        if read_counter(values) or np.all(steps == 1):
            return COUNTER
        if (changes > 0.005 and np.any(values % 1 != 0)) or changes > 1 / 32:
            return CLOCK
    if len(values) < _FEWEST_ROWS:
        return SIGNAL
    if changes >= _HELD and len(np.unique(values[:1000])) > _MOST_LEVELS:
        return SIGNAL
    levels, counts = np.unique(values, return_counts=True)
    if changes >= _HELD and len(levels) > _MOST_LEVELS:
        return SIGNAL
    if counts.argmax() in (0, len(levels) - 1) and _is_rail(float(levels[counts.argmax()])):
        return RAILED
    if len(levels) == 1:
        return CONSTANT
    is_whole = np.all(levels % 1 == 0)
    return CODES if len(levels) <= (_MOST_CODES if is_whole else _MOST_LEVELS) else SLOW


def _is_rail(level: float) -> bool:
    """Whether a level may be a converter's limit: large, and not a round number as codes are."""
    return _LOWEST_RAIL <= abs(level) < 1e7 and (not level.is_integer() or abs(level) > 2**16)


def motion_rows(signals: Sequence[Array]) -> list[int]:
    """Return the three quiet signals that add up to gravity, with a gyroscope's three, if any."""
    if len(signals) < 4 or len(signals[0]) < _FEWEST_ROWS:
        return []
    heads = np.nan_to_num(np.array([values[:2000] for values in signals], float))
    noise = np.abs(np.diff(heads)).mean(axis=1)
    for first in np.flatnonzero(20 * noise[:-2] < np.quantile(noise, 0.75)).tolist():
        length = np.linalg.norm(heads[first : first + 3], axis=0)
        if any(np.mean(np.abs(length / gravity - 1) < 0.2) > 0.8 for gravity in _GRAVITY):
            has_gyroscope = first > 0 and len(signals) == first + 6
            return list(range(first, first + (6 if has_gyroscope else 3)))
    return []


def rises_evenly(values: Array, width: int = 30) -> bool:
    """Whether most runs of `width` rows rise by even steps, as a column of time or index does."""
    steps = np.diff(values[: 100 * width])
    width = min(width, len(steps))
    if width < 3:
        return False
    runs = np.lib.stride_tricks.sliding_window_view(steps, width)
    return bool(
        np.mean((runs.min(axis=1) > 0) & (runs.max(axis=1) <= 2.01 * runs.min(axis=1))) > 0.5
    )
