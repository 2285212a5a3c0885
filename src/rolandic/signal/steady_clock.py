"""The times of an unbroken run of samples, without the wander of their stamps."""

import numpy as np

from rolandic.common.arrays import Array

MOST_DRIFT = 0.03  # between an amplifier's clock and a computer's; more is a wrong rate
_MEMORY = 20  # seconds
_AGES = np.arange(_MEMORY, 0, -1)  # of the remembered seconds, seen from the current one


class SteadyClock:
    """Counts the samples, and adds the lag that their stamps usually had in the last seconds.

    A time depends on earlier stamps alone, so a marker meets the same sample in a file and live.
    """

    def __init__(self, sfreq: float) -> None:
        self._period, self._second = 1 / sfreq, max(2, round(sfreq))
        self._n_seen, self._origin, self._newest = 0, 0.0, -np.inf
        self._lag = np.empty(0)  # in the current second
        self._medians = np.full(_MEMORY - 1, np.nan)  # of the lag in the last seconds
        self._was_even = np.ones(_MEMORY - 1, bool)  # in each of them
        self._last_lag = 0.0
        self._line = np.zeros((2, 1))  # the lag in the middle of the current second, and its slope

    def push(self, stamps: Array) -> Array:
        if not self._n_seen:
            self._origin = float(stamps[0])
        second, n_old = self._second, len(self._lag)
        counted = (self._n_seen + np.arange(len(stamps))) * self._period
        lag = np.concatenate([self._lag, stamps - self._origin - counted])
        lines, n_whole = self._line, len(lag) // second * second
        if n_whole:
            seconds = lag[:n_whole].reshape(-1, second)
            lines = np.hstack([lines, self._where_even(seconds, self._lines_after(seconds))])
        which, place = np.divmod(np.arange(n_old, len(lag)), second)
        usual = lines[0][which] + lines[1][which] * ((place + 0.5) / second - 0.5)
        if self._n_seen < second:
            # Nothing is usual yet, so the sample that was least late counts.
            usual[: second - n_old] = np.minimum.accumulate(lag[:second])[n_old:]
        times = np.maximum.accumulate(np.maximum(self._origin + (counted + usual), self._newest))
        self._lag, self._line, self._newest = lag[n_whole:], lines[:, -1:], times[-1]
        self._n_seen += len(stamps)
        return np.asarray(times)

    def _where_even(self, seconds: Array, lines: Array) -> Array:
        """Follow even stamps closely instead, since they show no delay that should be removed."""
        steps = np.diff(seconds.ravel(), prepend=self._last_lag).reshape(seconds.shape)
        is_even = np.abs(steps).max(axis=1) < self._period / 2
        was_even = np.concatenate([self._was_even, is_even])
        self._was_even, self._last_lag = was_even[1 - _MEMORY :], seconds[-1, -1]
        past = was_even[np.arange(len(seconds))[:, None] + np.arange(_MEMORY)]
        half = self._second // 2
        earlier, later = seconds[:, :half].mean(axis=1), seconds[:, half:].mean(axis=1)
        slope = 2 * (later - earlier)
        is_even &= past[:, -2] & (past.mean(axis=1) > 0.8) & (np.abs(slope) <= MOST_DRIFT)
        return np.where(is_even, [later + 0.75 * slope, slope], lines)

    def _lines_after(self, seconds: Array) -> Array:
        """Fit Tukey's resistant line to the seconds up to each of these, and extend it by one."""
        ordered = np.sort(seconds, axis=1)
        middle = (ordered[:, (self._second - 1) // 2] + ordered[:, self._second // 2]) / 2
        medians = np.concatenate([self._medians, middle])
        self._medians = medians[1 - _MEMORY :]
        past = medians[np.arange(len(seconds))[:, None] + np.arange(_MEMORY)]
        n_known = np.isfinite(past).sum(axis=1, keepdims=True)
        is_newer = n_known // 2 >= _AGES
        rise = _median(np.where(is_newer, past, np.nan)) - _median(np.where(is_newer, np.nan, past))
        slope = 2 * rise / n_known
        level = past + slope * _AGES
        scatter = _median(np.abs(level - _median(level)))
        # A slope that does not stand out is wander, and extending it would only add to the error.
        is_drift = (n_known > 3) & (np.abs(rise) > 6 * scatter) & (np.abs(slope) <= MOST_DRIFT)
        slope = np.where(is_drift, slope, 0.0)
        # No sample is stamped before it is taken, so a lag that has come down was a backlog.
        highest = ordered[:, -1] + slope[:, 0]
        return np.array([np.minimum(_median(past + slope * _AGES)[:, 0], highest), slope[:, 0]])


def _median(rows: Array) -> Array:
    """Return each row's median as a column, passing over NaN much faster than NumPy's own."""
    ordered, index = np.sort(rows, axis=1), np.arange(len(rows))
    count = np.isfinite(rows).sum(axis=1)
    return np.asarray(ordered[index, (count - 1) // 2] + ordered[index, count // 2])[:, None] / 2
