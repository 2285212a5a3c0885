"""Converts a window to the sampling rate, and if needed the length, of a base model."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.config import BaseLayout
from rolandic.models.networks.devices import full_precision
from rolandic.models.networks.given_weights import ROUNDING

_LOBES = 10  # of the sinc, on each side
_MOST_ENTRIES = 2**25


def resampled_length(layout: Layout, sfreq: float) -> int:
    return round((layout.n_times - 1) * sfreq / layout.sfreq) + 1


class Resampler(nn.Module):
    """Resamples (..., times) from one layout's sampling rate to another's."""

    matrix: Tensor | None

    def __init__(self, given: Layout, wanted: Layout, base: BaseLayout | None = None) -> None:
        super().__init__()
        matrix, first = None, round(base.start * given.sfreq) if base else 0
        if first or (given.sfreq, given.n_times) != (wanted.sfreq, wanted.n_times):
            if given.n_times * wanted.n_times > _MOST_ENTRIES:
                raise UserError(
                    f"a window of {given.n_times} samples is too long for the model to resample.",
                    "Shorten task.window, or lower the rate with preprocess.resample.",
                )
            step, fills = given.sfreq / wanted.sfreq, bool(base and base.shortest)
            read = _matrix(given.n_times - first, wanted.n_times, step, fills)
            matrix = torch.tensor(np.pad(read, ((first, 0), (0, 0))))
        self.register_buffer("matrix", matrix, persistent=False)

    def forward(self, windows: Tensor) -> Tensor:
        with full_precision(windows.device):
            return windows if self.matrix is None else windows @ self.matrix


def window_for(
    before: Layout, saved: BaseLayout | None, layout: Layout, shared: tuple[str, ...]
) -> tuple[BaseLayout, list[str]]:
    """Return the part of `layout` that a decoder trained on `before` reads, with notes.

    A decoder that was `saved` with a `shortest` window keeps its own window length, and so keeps
    all of its layers.
    """
    length = resampled_length(layout, before.sfreq)
    read = BaseLayout(
        channels=before.channels, shared=shared, sfreq=before.sfreq, n_times=before.n_times
    )
    if not (saved and saved.shortest):
        is_same = abs(length - before.n_times) <= ROUNDING
        return read if is_same else read.changed(n_times=length), []
    seconds, slack = layout.tmax - layout.tmin, ROUNDING / before.sfreq
    if seconds < saved.shortest - slack:
        raise UserError(
            f"the base model needs a window of at least {saved.shortest:g} s, but this window "
            f"lasts {seconds:.3g} s.",
            f"Choose a longer window. The base model was trained on {before.tmin:.3g} to "
            f"{before.tmax:.3g} s after the cue.",
        )
    start = max(0.0, min(before.tmin - layout.tmin, seconds - saved.shortest))
    first = layout.tmin + start
    last = min(layout.tmax, first + before.tmax - before.tmin)
    notes = []
    if last - first < seconds - slack:
        notes.append(f"The base model reads only {first:.3g} to {last:.3g} s of the window.")
    return read.changed(shortest=saved.shortest, start=start), notes


@lru_cache(4)  # every fold builds the same
def _matrix(n_in: int, n_out: int, step: float, fills: bool) -> Array:
    """Return a windowed sinc (n_in, n_out) at every `step` samples, which stops aliasing.

    If it `fills`, it goes back and forth over a window that is too short.
    """
    places, last = np.arange(n_out) * step, n_in - 1
    places = last - abs(places % (2 * last) - last) if fills else np.minimum(places, last)
    lobes = (np.arange(n_in)[:, None] - places) / max(step, 1)
    weights = np.sinc(lobes) * np.cos(np.pi / 2 * lobes / _LOBES) ** 2 * (abs(lobes) < _LOBES)
    # The sum of one keeps an amplifier's offset from ringing at the window's ends.
    return np.asarray(weights / weights.sum(axis=0), np.float32)
