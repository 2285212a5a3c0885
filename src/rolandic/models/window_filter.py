"""Band-pass filters that run on each window alone, and so export exactly."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.networks.devices import at_least_32_bits, full_precision
from rolandic.signal.filter_matrices import BlockFilter, block_filter
from rolandic.signal.filters import Band, butterworth, check_band

# Denormal numbers are slow, and entries this small change no float32 result.
_NEGLIGIBLE = 1e-20
_MOST_ENTRIES = 2**27


class WindowFilter(nn.Module):
    """A bank of recursive filters, each started from rest on the window minus its mean.

    It maps `(batch, bands or 1, signals, times)` to `(batch, bands, signals, times)`. `bank` holds
    each band's second-order sections, equally many. With `zero_phase` each runs forwards, then
    backwards. Under mixed precision it still computes in 32 bits.
    """

    within: Tensor
    to_state: Tensor
    carry: Tensor
    from_state: Tensor

    def __init__(self, bank: Sequence[Array], n_times: int, *, zero_phase: bool = False) -> None:
        super().__init__()
        self.n_bands, self.n_times, self.zero_phase = len(bank), n_times, zero_phase
        self.block = 32 if n_times <= 512 else 64 if n_times <= 2048 else 128
        self.n_blocks = -(-n_times // self.block)
        if len(bank) * (self.n_blocks * 2 * len(bank[0])) ** 2 > _MOST_ENTRIES:
            raise UserError(
                f"a window of {n_times} samples is too long for the model's own filters.",
                "Shorten task.window, or lower the rate with preprocess.resample.",
            )
        filters = [block_filter(sections, self.block, self.n_blocks) for sections in bank]
        for name, matrices in zip(BlockFilter._fields, zip(*filters, strict=True), strict=True):
            stacked = np.stack(matrices)
            stacked[np.abs(stacked) < _NEGLIGIBLE] = 0
            self.register_buffer(name, torch.from_numpy(stacked).float(), persistent=False)

    def forward(self, windows: Tensor) -> Tensor:
        n_signals, windows = windows.shape[2], at_least_32_bits(windows)
        with full_precision(windows.device):
            centred = windows - windows.mean(dim=-1, keepdim=True)
            rows = centred.transpose(0, 1).flatten(1, 2)
            filtered = self._causal(rows)
            if self.zero_phase:
                filtered = self._causal(filtered.flip(-1)).flip(-1)
        return filtered.reshape(self.n_bands, -1, n_signals, self.n_times).transpose(0, 1)

    def _causal(self, rows: Tensor) -> Tensor:
        """Filter rows (bands or 1, rows, times) forwards, and return (bands, rows, times)."""
        padded = nn.functional.pad(rows, (0, self.n_blocks * self.block - self.n_times))
        blocks = padded.reshape(rows.shape[0], -1, self.block)
        order = self.to_state.shape[-1]
        ends = (blocks @ self.to_state).reshape(self.n_bands, -1, self.n_blocks * order)
        starts = (ends @ self.carry).reshape(self.n_bands, -1, order)
        output = blocks @ self.within + starts @ self.from_state
        return output.reshape(self.n_bands, -1, self.n_blocks * self.block)[..., : self.n_times]


class BandPass(nn.Module):
    """A zero-phase Butterworth band-pass within each window `(batch, signals, times)`.

    It does nothing where preprocessing has already narrowed the signal to that band.
    """

    def __init__(self, layout: Layout, band: Band | None, order: int = 4) -> None:
        super().__init__()
        self.gain = 1.0
        self.sections: Array | None = None
        self.filter: WindowFilter | None = None
        if band is not None and not layout.lies_within(band):
            check_band(*band, layout.sfreq, "the model's band")
            self.sections = butterworth(*band, layout.sfreq, order)
            self.filter = WindowFilter([self.sections], layout.n_times, zero_phase=True)

    @property
    def changes_nothing(self) -> bool:
        return self.filter is None and self.gain == 1

    def forward(self, windows: Tensor) -> Tensor:
        filtered = windows if self.filter is None else self.filter(windows[:, None])[:, 0]
        return filtered if self.gain == 1 else self.gain * filtered
