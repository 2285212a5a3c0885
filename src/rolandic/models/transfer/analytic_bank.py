"""A filter bank whose output is the same at any sampling rate."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.fft import dct
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.signal.filters import Band, check_band

FRAME_SECONDS = 0.1
_ORDER = 2  # a steeper filter would smear a band's power over several frames
_LARGEST_MATRIX = 2**26


def frame_times(layout: Layout) -> Array:
    """The middle of each frame, in seconds from the cue."""
    count = max(1, round((layout.tmax - layout.tmin) / FRAME_SECONDS))
    return layout.tmin + (np.arange(count) + 0.5) * FRAME_SECONDS


def _analytic_samples(layout: Layout, band: Band) -> Array:
    """(2 * frames, times): the real parts, then the imaginary ones.

    A window is a sum of cosines. Each is scaled as a Butterworth filter run both ways would scale
    it, and continued as a complex wave. Cosines mirror the window at its ends, so slow drift leaves
    no step there that would leak into the band.
    """
    low, high = band
    hertz = np.arange(layout.n_times) * layout.sfreq / (2 * layout.n_times)
    inside, outside = hertz * (high - low), hertz**2 - low * high
    gain = inside ** (2 * _ORDER) / (inside ** (2 * _ORDER) + outside ** (2 * _ORDER))
    seconds = frame_times(layout) - layout.tmin + 0.5 / layout.sfreq
    waves = gain * np.exp(2j * np.pi * seconds[:, None] * hertz)
    return np.asarray(dct(np.concatenate([waves.real, waves.imag]), type=3) / layout.n_times)


class AnalyticBank(nn.Module):
    """Each band's analytic signal, once a frame: (batch, chans, times) -> (batch, bands,
    2 * frames, chans).

    That is no larger than the band's covariance, and still tells when the power occurred.
    """

    matrix: Tensor

    def __init__(self, layout: Layout, bands: Sequence[Band]) -> None:
        super().__init__()
        for band in bands:
            check_band(*band, layout.sfreq, "the model's band")
        self.shape = (len(bands), 2 * len(frame_times(layout)), layout.n_chans)
        if self.shape[0] * self.shape[1] * layout.n_times > _LARGEST_MATRIX:
            raise UserError(
                f"a window of {layout.n_times} samples is too long for its filter bank.",
                "Shorten task.window, or lower the rate with preprocess.resample=250.",
            )
        matrix = np.concatenate([_analytic_samples(layout, band) for band in bands])
        self.register_buffer("matrix", torch.from_numpy(matrix).float(), persistent=False)

    def forward(self, windows: Tensor) -> Tensor:
        centred = windows - windows.mean(dim=-1, keepdim=True)
        return (self.matrix @ centred.transpose(1, 2)).reshape(-1, *self.shape)
