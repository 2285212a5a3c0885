"""The time-frequency features of a window that ends at the moment being decoded."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.windows import SlidingWindows, Windows
from rolandic.models.covariance import floored_log
from rolandic.models.threads import in_batches
from rolandic.signal.filter_matrices import morlet_bank
from rolandic.signal.filters import Band, check_band

_SHORTEST_SEGMENT = 8


@dataclass(frozen=True)
class SharedSegments:
    """The features of overlapping windows, in which a segment that they share is stored once."""

    amplitudes: Array  # (segments, chans, frequencies)
    segments: Indices  # (windows, lags)

    def __getitem__(self, rows: Indices | slice) -> Array:
        chosen = self.segments[rows]
        return self.amplitudes[chosen].reshape(len(chosen), -1)


Features = Array | SharedSegments


class Scalogram(nn.Module):
    """Turns (batch, chans, times) into log amplitudes (batch, lags x chans x frequencies).

    The window is cut into one segment for each lag, oldest first, and each wavelet spans one
    segment. No wavelet reaches outside the window, so there is no padding and no look ahead.
    """

    wavelets: Tensor  # (segment, 2 x frequencies): the real parts, then the imaginary

    def __init__(self, layout: Layout, band: Band, n_frequencies: int, n_lags: int) -> None:
        super().__init__()
        check_band(*band, layout.sfreq, "the model's band")
        self.segment, self.first = divmod(layout.n_times, n_lags)
        if self.segment < _SHORTEST_SEGMENT:
            raise UserError(
                f"a window of {layout.n_times} samples is too short for {n_lags} lags.",
                "Widen task.window, or lower the model's n_lags.",
            )
        self.shape = (n_lags, layout.n_chans, n_frequencies)
        self.n_features = n_lags * layout.n_chans * n_frequencies
        self.frequencies = np.linspace(*band, n_frequencies)
        # The middle of each segment, in seconds from the moment being decoded.
        self.lags = layout.tmax - (np.arange(n_lags, 0, -1) - 0.5) * self.segment / layout.sfreq
        bank = morlet_bank(self.frequencies, self.segment, layout.sfreq)
        parts = torch.from_numpy(np.vstack([bank.real, bank.imag]).T)
        self.register_buffer("wavelets", parts.float().contiguous(), persistent=False)

    def log_amplitudes(self, segments: Tensor) -> Tensor:
        """Return the log amplitudes (..., frequencies) of segments (..., samples)."""
        squares, count = (segments @ self.wavelets).square(), len(self.frequencies)
        return floored_log(squares[..., :count] + squares[..., count:]) / 2

    def forward(self, windows: Tensor) -> Tensor:
        n_lags, n_chans, _ = self.shape
        segments = windows[..., self.first :].reshape(-1, n_chans, n_lags, self.segment)
        return self.log_amplitudes(segments).transpose(1, 2).reshape(-1, self.n_features)

    def of_all(self, windows: Windows) -> Features:
        """Return the features of every window, transforming each shared segment only once."""
        if not isinstance(windows, SlidingWindows):
            return in_batches(self, windows).numpy()
        starts = windows.starts[:, None] + self.first + self.segment * np.arange(self.shape[0])
        distinct, segments = np.unique(starts, return_inverse=True)
        pieces = SlidingWindows(windows.signal, distinct, self.segment)
        amplitudes = in_batches(self.log_amplitudes, pieces).numpy()
        return SharedSegments(amplitudes, segments.reshape(starts.shape))
