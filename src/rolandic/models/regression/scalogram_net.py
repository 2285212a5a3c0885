"""A small causal network on the scalogram of ECoG."""

import math
from collections.abc import Hashable, Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables, window_spectrum
from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.layout import Goal, Layout
from rolandic.data.trials import Trials
from rolandic.models.covariance import POWER_FLOOR
from rolandic.models.decoder import ScoredFold
from rolandic.models.network import Auto, Count
from rolandic.models.networks.devices import full_precision
from rolandic.models.networks.frames import FramedNetwork, Framing, Stretches
from rolandic.signal.filters import Band, check_band

Chance = Annotated[float, Field(ge=0, lt=1)]
Bands = Annotated[tuple[Band, ...], Field(max_length=64)]

# Alpha, beta, low gamma, and three bands of high gamma, which is most informative of movement.
_BANDS = ((5, 15), (15, 35), (35, 65), (65, 105), (105, 145), (145, 195))
_SEGMENT, _HOP = 0.1, 0.05  # seconds
_SLOWEST_MOVEMENT, _NARROWEST_BAND = 0.1, 5  # Hz
_LOWEST_RATE = 75  # at which a wavelet has eight samples
_LARGEST_DEVIATION = 5.0  # in standard deviations; anything beyond is taken for an artefact


def _hop(layout: Layout, step: float) -> int:
    """Return the samples between frames: about 50 ms, and a multiple or a divisor of the step."""
    usual, stride = max(1.0, _HOP * layout.sfreq), max(1, round(step * layout.sfreq))
    near = range(math.ceil(usual / 2), round(2 * usual) + 1)
    fitting = [hop for hop in near if hop % stride == 0 or stride % hop == 0]
    return min(fitting or near, key=lambda hop: abs(math.log(hop / usual)))


def _wavelets(frequencies: Array, length: int, sfreq: float) -> Array:
    """Return complex wavelets (frequencies, samples), blind to an offset.

    Under Hann's envelope, unlike a cut Gaussian, the large slow waves stay out of high gamma.
    """
    envelope = np.sin(np.pi * (np.arange(length) + 0.5) / length) ** 2
    envelope /= envelope.sum()
    waves = np.exp(2j * np.pi * np.outer(frequencies, np.arange(length)) / sfreq)
    return np.asarray(2 * envelope * (waves - (waves @ envelope)[:, None]))


class BandAmplitudes(nn.Module):
    """Each channel's log amplitude in each band and its slow potential, all standardised.

    A band's power is the mean over wavelets 10 Hz apart, each relative to its median in training.
    Neither the lowest frequency nor a line of mains noise thus drowns the rest of its band.
    """

    kernels: Tensor  # (samples, 2 x frequencies + 1): real parts, imaginary parts, slow potential
    pooling: Tensor  # (frequencies, bands)
    typical: Tensor  # (chans, frequencies)
    mean: Tensor  # (chans, bands + 1)
    scale: Tensor

    def __init__(self, layout: Layout, bands: Sequence[Band], length: int) -> None:
        super().__init__()
        counts = [max(1, round((high - low) * _SEGMENT)) for low, high in bands]
        centres = [
            np.linspace(*band, 2 * n + 1)[1::2] for band, n in zip(bands, counts, strict=True)
        ]
        wavelets = _wavelets(np.concatenate([[], *centres]), length, layout.sfreq)
        slow = np.full(length, 1 / length)
        if bands and not layout.passband[0]:
            # Without a high-pass the level is mostly the electrode's offset, so take the slope.
            slow *= np.linspace(-1, 1, length)
        kernels = np.vstack([wavelets.real, wavelets.imag, slow]).T
        pooling = np.repeat(np.eye(len(bands)) / counts, counts, axis=0)
        for name, matrix in (("kernels", kernels), ("pooling", pooling)):
            self.register_buffer(name, torch.tensor(matrix).float().contiguous(), persistent=False)
        self.n_chans, self.n_frequencies = layout.n_chans, sum(counts)
        self.register_buffer("typical", torch.ones(layout.n_chans, self.n_frequencies))
        self.register_buffer("mean", torch.zeros(layout.n_chans, len(bands) + 1))
        self.register_buffer("scale", torch.ones(layout.n_chans, len(bands) + 1))

    def frames(self, segments: Tensor) -> Tensor:
        """Turn (..., chans, samples) into the wavelets' amplitudes and the slow potential."""
        count = self.n_frequencies
        with full_precision(segments.device):
            parts = segments @ self.kernels
        if count:
            power = parts[..., :count].square() + parts[..., count:-1].square()
            parts = torch.cat([(power + POWER_FLOOR).sqrt(), parts[..., -1:]], dim=-1)
        return parts.flatten(-2)

    def fit(self, frames: Tensor) -> None:
        """Take the typical values from training frames (frames, features)."""
        by_channel = frames.reshape(len(frames), self.n_chans, -1)
        self.typical.copy_(by_channel[..., :-1].median(dim=0).values)
        levels = self._levels(frames.to(self.mean))
        spread, mean = torch.std_mean(levels, dim=0, correction=0)
        self.mean.copy_(mean)
        self.scale.copy_(spread.where(spread > 1e-5 * mean.abs(), 1.0))

    def forward(self, frames: Tensor) -> Tensor:
        """Turn frames (..., features) into (..., chans x (bands + 1))."""
        standard = (self._levels(frames) - self.mean) / self.scale
        return standard.clamp(-_LARGEST_DEVIATION, _LARGEST_DEVIATION).flatten(-2)

    def _levels(self, frames: Tensor) -> Tensor:
        frames = frames.reshape(*frames.shape[:-1], self.n_chans, self.n_frequencies + 1)
        if not self.n_frequencies:
            return frames
        with full_precision(frames.device):
            power = (frames[..., :-1] / self.typical).square() @ self.pooling
        return torch.cat([power.log() / 2, frames[..., -1:]], dim=-1)


class QuickDropout(nn.Dropout):
    """Dropout that draws only 16 random bits for each value, which is faster on a CPU.

    torch's own dropout takes a quarter of this network's step there. The masks differ from torch's,
    unlike those of `training/rewriting/masks.py`, which costs 64 bits for each value.
    """

    def forward(self, values: Tensor) -> Tensor:
        if not (self.training and self.p and values.is_cpu):
            return super().forward(values)
        draws = values.new_empty(-(-values.numel() // 4), dtype=torch.int64).random_(-(2**63), None)
        draws = draws.view(torch.int16)[: values.numel()].view(values.shape)
        kept = (draws >= int(self.p * 2**16) - 2**15).to(values.dtype)
        return values * kept.div_(1 - self.p)


class CausalBlock(nn.Module):
    """A residual convolution over (..., frames, width), whose output is `reach` frames shorter."""

    def __init__(self, width: int, reach: int, dropout: float) -> None:
        super().__init__()
        self.reach, self.taps = reach, sorted({0, reach // 2, reach})
        self.convolution = nn.Linear(len(self.taps) * width, width)
        self.dropout = QuickDropout(dropout)

    def forward(self, sequence: Tensor) -> Tensor:
        shifted = [sequence[..., tap : tap - self.reach or None, :] for tap in self.taps]
        change = nn.functional.gelu(self.convolution(torch.cat(shifted, dim=-1)))
        return shifted[-1] + self.dropout(change)


def _reaches(n_frames: int) -> list[int]:
    """Return each block's reach. The dilations double until the oldest frame is read."""
    reaches: list[int] = []
    while missing := n_frames - 1 - sum(reaches):
        reaches.append(min(2 ** (len(reaches) + 1), missing))
    return reaches


def _settled(bands: Sequence[Band] | Auto, sfreq: float) -> Sequence[Band]:
    """Return the usual bands as far as the rate allows, or the user's own once they are checked."""
    if bands == "auto":
        top = 0.45 * sfreq if sfreq >= _LOWEST_RATE else 0
        return [(low, min(high, top)) for low, high in _BANDS if low + _NARROWEST_BAND <= top]
    if bands and sfreq < _LOWEST_RATE:
        raise UserError(
            f"a sampling rate of {sfreq:g} Hz is too slow for a scalogram.", "Leave `bands` out."
        )
    for low, high in bands:
        check_band(low, high, sfreq, "the model's `bands`")
    return bands


def _require_levels(layout: Layout) -> None:
    """Refuse features from which a high-pass has removed the slow course of the movement."""
    if (cutoff := layout.passband[0] or 0) > _SLOWEST_MOVEMENT:
        raise UserError(
            f"the model has no bands at {layout.sfreq:g} Hz, so it reads the samples themselves "
            f"as features. The high-pass at {cutoff:g} Hz would remove most of the movement from "
            "them.",
            f"Add preprocess=none, or lower preprocess.band to {_SLOWEST_MOVEMENT:g} Hz or less.",
        )


class ScalogramNet(FramedNetwork):
    """A small causal network from a scalogram to all coordinates.

    About every 50 ms, it reads each channel's log amplitude in a few bands and its slow potential.
    One layer mixes these, and dilated residual convolutions span the whole window.

    Parameters
    ----------
    bands
        The bands in Hz. `auto` is six bands from 5 to 195 Hz, as far as the sampling rate allows.
        With `[]`, or at a sampling rate below 75 Hz, the samples themselves are read as features.
    width
        The number of hidden units.
    input_dropout
        The dropout probability of the input features.
    dropout
        The dropout probability of the hidden units.
    sparsity
        The weight of a group lasso on the first layer, which removes uninformative features. Only a
        few contacts follow a movement, and the network would otherwise overfit the noise of the
        others.
    step
        The time between training windows in seconds, which lets overlapping windows share their
        computation. It defaults to the task's step.
    """

    goals: ClassVar[tuple[Goal, ...]] = ("coordinates",)

    def __init__(
        self,
        layout: Layout,
        bands: Bands | Auto = "auto",
        width: Count = 48,
        input_dropout: Chance = 0.3,
        dropout: Chance = 0.3,
        sparsity: NonNegativeFloat = 0.02,
        step: Annotated[float, Field(gt=0, le=3600)] = _HOP,
    ) -> None:
        super().__init__(layout)
        hop, length = _hop(layout, step), round(_SEGMENT * layout.sfreq)
        read = _settled(bands, layout.sfreq)
        if bands == "auto" and not read:
            self.notes.append(
                f"a sampling rate of {layout.sfreq:g} Hz is too slow for a scalogram, so the "
                "model reads the samples themselves as features. That suits band amplitudes that "
                "you have already computed."
            )
        if not read:
            _require_levels(layout)
            length = hop
        if layout.n_times < length:
            raise UserError(
                f"a window of {layout.n_times} samples is shorter than one frame of the "
                f"scalogram, which has {length} samples.",
                "Widen task.window.",
            )
        self.notes += layout.empty_band_notes(read)
        self.framing = Framing.within(layout.n_times, length, hop)
        self.scalogram = BandAmplitudes(layout, read, length)
        self.input_dropout, self.sparsity = QuickDropout(input_dropout), sparsity
        self.mixing = nn.Linear(self.scalogram.mean.numel(), width)
        self.blocks = nn.Sequential(
            *(CausalBlock(width, reach, dropout) for reach in _reaches(self.framing.n_frames))
        )
        self.head = nn.Linear(width, layout.n_outputs)

    @property
    def frames_key(self) -> Hashable:
        return self.scalogram.kernels.cpu().numpy().tobytes()

    def frames(self, segments: Tensor) -> Tensor:
        return self.scalogram.frames(segments)

    def fit_frames(self, frames: Tensor) -> None:
        self.scalogram.fit(frames)

    def scores_along(self, stretches: Stretches) -> Tensor:
        features = self.scalogram(stretches.frames)  # (..., frames, chans x (bands + 1))
        hidden = self.mixing(self.input_dropout(features))  # (..., frames, width)
        hidden = self.blocks(hidden).flatten(0, -2)  # a row wherever a window could start
        scores: Tensor = self.head(hidden.index_select(0, stretches.starts))
        return scores

    def weight_penalty(self) -> Tensor:
        return self.sparsity * self.mixing.weight.norm(dim=0).sum()

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Any) -> Tables:
        tested = np.unique(np.concatenate([fold.test for fold in folds]))
        return {"spectra": window_spectrum(trials, tested)}
