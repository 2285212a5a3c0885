"""Resampling and filtering a chunk at a time, with the same result as on the whole signal."""

import math

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.signal.filters import settled_state
from rolandic.signal.resampling import rate_ratio


class StreamingFilter:
    """The causal `apply_filter` on one unbroken stretch, with its state carried along."""

    def __init__(self, sections: Array) -> None:
        self._sections = sections
        self._state: Array | None = None

    def push(self, samples: Array) -> Array:
        """(chans, times) -> float32 (chans, times)."""
        if not len(self._sections) or not samples.size:
            return samples.astype(np.float32)
        precise = samples.astype(np.float64)
        if self._state is None:
            self._state = settled_state(self._sections, precise[:, 0])
        filtered, self._state = signal.sosfilt(self._sections, precise, zi=self._state)
        return np.asarray(filtered, np.float32)


class StreamingResampler:
    """`resample` on one unbroken stretch.

    Its filter is centred, so each output waits for ten more samples of the slower rate.
    """

    def __init__(self, n_chans: int, sfreq: float, target: float) -> None:
        self._up, self._down = rate_ratio(sfreq, target).as_integer_ratio()
        self._reach = 10 * max(self._up, self._down)
        self._width = 2 * self._reach // self._up + 1
        self._phases = np.empty(0) if self._up == self._down else self._design()
        # Samples are held without their offset, so the time before the first one is all zeros.
        self._held = np.zeros((n_chans, self._width))
        self._offset = np.zeros((n_chans, 1))
        self._received = self._sent = 0

    def _design(self) -> Array:
        """Return SciPy's polyphase filter (up, width): each phase's weights, oldest first."""
        cutoff = 1 / max(self._up, self._down)
        taps = self._up * signal.firwin(2 * self._reach + 1, cutoff, window=("kaiser", 5.0))
        padded = np.pad(taps, (0, self._width * self._up - len(taps)))
        return np.ascontiguousarray(padded.reshape(self._width, self._up)[::-1].T)

    def push(self, samples: Array) -> Array:
        """(chans, times) -> (chans, the outputs that these samples complete)."""
        if self._up == self._down or not samples.size:
            return samples
        if not self._received:
            self._offset = samples[:, :1].astype(np.float64)
        self._take(samples - self._offset)
        return self._emit(math.ceil((self._received * self._up - self._reach) / self._down))

    def finish(self) -> Array:
        """Return the outputs still owed at the end of the stretch, as if its last sample stayed."""
        total = math.ceil(self._received * self._up / self._down)
        if not total:
            return np.empty((len(self._held), 0), np.float32)
        self._take(np.repeat(self._held[:, -1:], self._width, axis=1))
        return self._emit(total)

    def _take(self, samples: Array) -> None:
        self._held = np.concatenate([self._held[:, -self._width :], samples], axis=1)
        self._received += samples.shape[1]

    def _emit(self, until: int) -> Array:
        outputs = range(self._sent, until)
        result = np.empty((len(self._held), len(outputs)))
        first_held = self._received - self._held.shape[1]
        for column, output in enumerate(outputs):
            newest, phase = divmod(output * self._down + self._reach, self._up)
            stop = newest + 1 - first_held
            result[:, column] = self._held[:, stop - self._width : stop] @ self._phases[phase]
        self._sent += len(outputs)
        return (result + self._offset).astype(np.float32)
