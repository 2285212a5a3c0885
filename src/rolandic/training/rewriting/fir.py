"""Filtering each channel over time with its own taps, which torch's CPU convolutions do slowly.

Two kernels do it. Each one's gradients are calls of the two, so they have gradients of any order.
A signal is (batch, channels, samples), and counts as zero beyond its ends.
"""

from typing import Any, cast

import numpy as np
import torch
from numba.extending import register_jitable
from torch import Tensor

from rolandic.common.arrays import Array
from rolandic.training.compiled.compiling import kernel, part

_AT_ONCE = 8  # taps in one pass over the samples


def filtered(signal: Tensor, taps: Tensor, delay: int, n_times: int) -> Tensor:
    """Return at (b, c, t) the sum over j of `taps[c, j] * signal[b, c, t + j - delay]`."""
    return cast(Tensor, _Filtered.apply(signal, taps, delay, n_times))  # type: ignore[no-untyped-call]


def correlated(signal: Tensor, other: Tensor, delay: int, n_lags: int) -> Tensor:
    """Return at (c, j) the sum over b and t of `other[b, c, t] * signal[b, c, t + j - delay]`."""
    return cast(Tensor, _Correlated.apply(signal, other, delay, n_lags))  # type: ignore[no-untyped-call]


class _Filtered(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, signal: Tensor, taps: Tensor, delay: int, n_times: int) -> Tensor:
        context.save_for_backward(signal, taps)
        context.delay = delay
        result = signal.new_empty(*signal.shape[:2], n_times)
        _filter(_array(signal), _array(taps), delay, result.numpy())
        return result

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        signal, taps = context.saved_tensors
        needs, delay = context.needs_input_grad, context.delay
        of_signal = _filtered_back(gradient, taps, delay, signal.shape[2]) if needs[0] else None
        of_taps = correlated(signal, gradient, delay, taps.shape[1]) if needs[1] else None
        return of_signal, of_taps, None, None


class _Correlated(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, signal: Tensor, other: Tensor, delay: int, n_lags: int) -> Tensor:
        context.save_for_backward(signal, other)
        context.delay = delay
        result = signal.new_zeros(signal.shape[1], _whole_passes(n_lags))
        _correlate(_array(signal), _array(other), delay, result.numpy())
        return result[:, :n_lags]

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (signal, other), delay = context.saved_tensors, context.delay
        of_signal = _filtered_back(other, gradient, delay, signal.shape[2])
        return of_signal, filtered(signal, gradient, delay, other.shape[2]), None, None


def _filtered_back(result: Tensor, taps: Tensor, delay: int, n_samples: int) -> Tensor:
    return filtered(result, taps.flip(1), taps.shape[1] - 1 - delay, n_samples)


def _array(values: Tensor) -> Array:
    return values.detach().contiguous().numpy()


@register_jitable
def _whole_passes(n_taps: int) -> int:
    return -(-n_taps // _AT_ONCE) * _AT_ONCE


@part
def _place(row: Array, delay: int, padded: Array) -> None:
    """Copy what the filter reads of the row into a buffer of zeros."""
    source, target = row[max(0, -delay) :], padded[max(0, delay) :]
    for at in range(min(len(source), len(target))):
        target[at] = source[at]


@kernel
def _filter(signal: Array, taps: Array, delay: int, result: Array) -> None:
    n_taps = _whole_passes(taps.shape[1])
    padded = np.zeros(result.shape[2] + n_taps, signal.dtype)
    own = np.zeros(n_taps, signal.dtype)
    for channel in range(signal.shape[1]):
        _place(taps[channel], 0, own)
        for trial in range(len(signal)):
            _place(signal[trial, channel], delay, padded)
            out = result[trial, channel]
            out[:] = 0
            for start in range(0, n_taps, _AT_ONCE):
                x, h = padded[start:], own[start:]
                h0, h1, h2, h3, h4, h5, h6, h7 = h[0], h[1], h[2], h[3], h[4], h[5], h[6], h[7]
                for t in range(len(out)):
                    early = h0 * x[t] + h1 * x[t + 1] + h2 * x[t + 2] + h3 * x[t + 3]
                    late = h4 * x[t + 4] + h5 * x[t + 5] + h6 * x[t + 6] + h7 * x[t + 7]
                    out[t] += early + late


@kernel
def _correlate(signal: Array, other: Array, delay: int, result: Array) -> None:
    n_times = -(-other.shape[2] // 32) * 32  # whole vectors, which leave the loop no remainder
    padded = np.zeros(n_times + result.shape[1], signal.dtype)
    y = np.zeros(n_times, signal.dtype)
    for channel in range(signal.shape[1]):
        for trial in range(len(signal)):
            _place(signal[trial, channel], delay, padded)
            _place(other[trial, channel], 0, y)
            for start in range(0, result.shape[1], _AT_ONCE):
                x = padded[start:]
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = signal.dtype.type(0)
                for t in range(n_times):
                    s0 += y[t] * x[t]
                    s1 += y[t] * x[t + 1]
                    s2 += y[t] * x[t + 2]
                    s3 += y[t] * x[t + 3]
                    s4 += y[t] * x[t + 4]
                    s5 += y[t] * x[t + 5]
                    s6 += y[t] * x[t + 6]
                    s7 += y[t] * x[t + 7]
                for at, total in enumerate((s0, s1, s2, s3, s4, s5, s6, s7)):
                    result[channel, start + at] += total
