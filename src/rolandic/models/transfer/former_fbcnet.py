"""The family `fbcnet_transfer` of earlier releases, which still loads and calibrates.

Its base is many small FBCNets in two views, which read the whole window or only what follows the
response to the cue. Calibration adds a ridge regression on the person's own covariances. No new
base of this kind is trained: the preset `fbcnet_transfer` is an ordinary pretrained FBCNet.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Self

import numpy as np
import torch
from pydantic import Field, NonNegativeFloat
from scipy.fft import dct
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing, override
from rolandic.data.layout import Layout
from rolandic.data.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.models.covariance import exact_log, identity_like, matrix_log
from rolandic.models.decoder import NO_POOL, ClassNumbers, Split
from rolandic.models.ensemble import most_probable_shares
from rolandic.models.transfer.alignment import (
    channel_link,
    euclidean_alignment,
    level,
    mean_covariance,
)
from rolandic.models.transfer.front_end import SelfAligning
from rolandic.models.transfer.montage import smoother
from rolandic.signal.filters import Band, check_band

_PARTS = ("whole", "sustained", "own")  # the two views, and the person's own model
_OWN_WEIGHT = 1.5
_POOL_AS_TRIALS = 2  # what the pool's covariance counts for in a person's alignment
_SPREAD_BETWEEN_PEOPLE = 0.5  # of the parts' weights
_POWER_FLOOR = 1e-6  # of aligned signals, whose power is near 1
FRAME_SECONDS = 0.1
_ORDER = 2  # a steeper filter would smear a band's power over several frames
_LARGEST_MATRIX = 2**26
_PENALTY = 0.1
_LOADING = 0.05  # keeps weak directions from ruling the logarithm
_FREE_INTERCEPT = 100.0  # a constant kernel this large leaves the intercept almost unpenalised


class FormerFBCNetTransfer(SelfAligning):
    """The weighted sum of the base's two views and of the person's own model.

    `fit` is the calibration, and needs no trials at all. Its options are the stored ones.
    """

    kind = "mixed"

    whitener: Tensor  # (bands, chans, chans)
    centre: Tensor  # (views, classes)
    weights: Tensor  # one for each part

    def __init__(
        self,
        layout: Layout,
        bands: Annotated[tuple[Band, ...], Field(min_length=1, max_length=32)] = (
            (8, 13),
            (13, 18),
            (18, 24),
            (24, 32),
        ),
        cue_response: NonNegativeFloat = 0.6,
        shrinkage: Annotated[float, Field(ge=1e-4, le=1)] = 0.1,
        smoothing: Annotated[float, Field(ge=0, le=0.1)] = 0.015,
    ) -> None:
        super().__init__(layout)
        self.bands, self.shrinkage = bands, shrinkage
        self.notes += layout.empty_band_notes(bands)
        self.bank = AnalyticBank(layout, bands)
        self.base = _Base()
        late = frame_times(layout) > cue_response
        samples = torch.from_numpy(np.flatnonzero(np.tile(late if late.any() else ~late, 2)))
        blur = smoother(layout.channels, smoothing)
        self.own = OwnModel(layout.n_outputs, samples, blur, shrinkage)
        self.register_buffer("whitener", torch.empty(0))
        self.register_buffer("centre", torch.empty(0))
        self.register_buffer("weights", torch.zeros(len(_PARTS)))

    @property
    def has_base(self) -> bool:
        return self.base.trained

    @property
    def needs_both_sides(self) -> bool:
        return self.base.mirrored

    def project_base(self, former: Self, kept: Sequence[int], classes: ClassNumbers) -> None:
        before, layout = former.layout, self.layout
        order = [number for number in classes if number is not None]
        if len(order) != len(classes) or sorted(order) != list(range(before.n_outputs)):
            raise UserError(
                f"the base model decodes {listing(before.outputs)}, but the task has "
                f"{listing(layout.outputs)}.",
                "Name the base model's classes, each with its labels in your files, as in "
                f"{override('task.classes', {name: ['LABEL'] for name in before.outputs})}.",
            )
        frames, times = frame_times(before), frame_times(layout)
        if times[0] > frames[-1] or times[-1] < frames[0]:
            raise UserError(
                f"task.window is {layout.tmin:g} to {layout.tmax:g} s, outside the base model's "
                f"window of {before.tmin:g} to {before.tmax:g} s.",
                "Leave task.window out to use the base model's window.",
            )
        self.base = former.base.projected(kept, self.shrinkage, frames, times, order)
        if not self.base.trust.any():
            self.notes.append(
                "The base model did not beat chance on its own subjects, so it gets no weight."
            )

    def features(self, windows: Tensor) -> Tensor:
        signals: Tensor = self.bank(windows)
        return signals

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        rows = split.train
        if not self.base.trained:
            self.notes.append(NO_POOL)
        elif trials.meta["subject"].iloc[rows].nunique() > 1:
            rows = rows[:0]  # these are the pool itself, and there is nobody to calibrate to
        signals, targets = shared[rows], torch.tensor(trials.targets[rows])
        part_logits = torch.zeros(len(rows), len(_PARTS), self.layout.n_outputs)
        self.weights = torch.zeros(len(_PARTS))
        if self.base.trained:
            part_logits[:, :-1] = self._align_and_centre(signals, targets)
            self.weights[:-1] = self.base.trust
        if len(rows):
            part_logits[:, -1] = self.own.fit(signals, targets, _touching(trials, rows))
            self.weights[-1] = _OWN_WEIGHT
            self.weights = _personal_weights(part_logits, targets, self.weights)
        for part, weight in zip(_PARTS, self.weights.tolist(), strict=True):
            self.selected[f"weight_{part}"] = round(weight, 3)

    def _align_and_centre(self, signals: Tensor, targets: Tensor) -> Tensor:
        """Align the base model to a subject, and return its centred logits for their trials."""
        covariance, self.centre = self.base.covariance, self.base.centre.clone()
        if count := len(signals):
            own = mean_covariance(signals)
            usual = covariance * level(own) / level(covariance)
            covariance = own.lerp(usual, _POOL_AS_TRIALS / (_POOL_AS_TRIALS + count))
        self.whitener = euclidean_alignment(covariance, self.shrinkage).float()
        if not count:
            return self.centre.expand(0, -1, -1)
        logits: Tensor = self.base(signals @ self.whitener)
        class_means = [logits[targets == label].mean(dim=0) for label in targets.unique()]
        self.centre = torch.stack(class_means).mean(dim=0)
        return logits - self.centre

    def _logits(self, signals: Tensor, log: Callable[[Tensor], Tensor]) -> Tensor:
        total = signals.new_zeros(signals.shape[0], self.layout.n_outputs)
        if self.base.trained:
            views = self.base(signals @ self.whitener) - self.centre
            total = total + (self.weights[:-1, None] * views).sum(dim=1)
        if self.own.fitted:
            total = total + self.weights[-1] * self.own(signals, log)
        return total

    def decide(self, features: Tensor) -> Tensor:
        return self._logits(features, matrix_log)

    def score(self, shared: Tensor, rows: Indices) -> Tensor:
        return self._logits(shared[rows], exact_log)


class _Base(nn.Module):
    """Aligned band signals (batch, bands, 2 * frames, chans) -> logits (batch, views, classes)."""

    filters: Tensor  # (bands, networks, sides, filters, chans); a second side mirrors the first
    time_weights: Tensor  # (bands, networks, frames), summing to 1 over the frames
    head: Tensor  # (bands, networks, filters, classes)
    covariance: Tensor  # (bands, chans, chans) of a typical person in the pool
    centre: Tensor  # (views, classes): the mean logits in the pool
    trust: Tensor  # (views,): the weights that suited people whom a network had not seen

    def __init__(self) -> None:
        super().__init__()
        for name in ("filters", "time_weights", "head", "covariance", "centre", "trust"):
            self.register_buffer(name, torch.empty(0))

    @property
    def trained(self) -> bool:
        return self.filters.dim() > 1

    @property
    def mirrored(self) -> bool:
        return self.filters.shape[2] == 2

    def forward(self, aligned: Tensor) -> Tensor:
        n_networks = self.filters.shape[1]
        weights = torch.cat([self.time_weights, self.time_weights], dim=2)[..., None]
        powers = []
        # Band by band, the filters' outputs stay small enough for the cache.
        for band, filters in enumerate(self.filters.unbind()):
            sources = filters.flatten(0, 2) @ aligned[:, band].flatten(0, 1).T
            powers.append(
                sources.square().reshape(n_networks, -1, aligned.shape[2]) @ weights[band]
            )
        logs = (torch.stack(powers) + _POWER_FLOOR).log().reshape(*self.filters.shape[:4], -1)
        side, *mirrored = logs.unbind(2)
        log_power = side - mirrored[0] if mirrored else side
        logits = (log_power.transpose(2, 3) @ self.head).sum(dim=0).transpose(0, 1)
        return torch.stack([view.mean(dim=1) for view in logits.chunk(2, dim=1)], dim=1)

    def projected(
        self, kept: Sequence[int], shrinkage: float, frames: Array, times: Array, order: list[int]
    ) -> "_Base":
        """Return the base for the channels `kept`, frames at `times` and classes in `order`.

        Each filter becomes the best estimate of its own output. A moment that is not among the
        base's own `frames` counts for nothing.
        """
        link = channel_link(self.covariance, kept, shrinkage).float()
        nearest = np.abs(times[:, None] - frames).argmin(axis=1)
        seen = np.isclose(times, frames[nearest], rtol=0, atol=0.6 * FRAME_SECONDS)
        weights = self.time_weights[..., nearest] * torch.from_numpy(seen)
        base = _Base()
        base.filters = nn.functional.normalize(self.filters @ link[:, None, None], dim=-1)
        base.time_weights = nn.functional.normalize(weights, p=1, dim=-1)
        base.head, base.centre = self.head[..., order], self.centre[:, order]
        base.covariance, base.trust = self.covariance[:, kept][:, :, kept], self.trust
        return base


class OwnModel(nn.Module):
    """Band signals (batch, bands, samples, chans) -> estimates of the one-hot class.

    It reads the chosen `samples`, in two ranges: the first band (mu), and all others (beta).
    """

    samples: Tensor
    blur: Tensor
    whitener: Tensor  # (ranges, chans, chans)
    weight: Tensor  # (ranges * chans * chans, classes)
    bias: Tensor

    def __init__(self, n_classes: int, samples: Tensor, blur: Tensor, shrinkage: float) -> None:
        super().__init__()
        self.n_classes, self.shrinkage = n_classes, shrinkage
        self.register_buffer("samples", samples, persistent=False)
        self.register_buffer("blur", blur, persistent=False)
        for name in ("whitener", "weight", "bias"):
            self.register_buffer(name, torch.empty(0))

    @property
    def fitted(self) -> bool:
        return self.weight.dim() > 1

    def _covariances(self, signals: Tensor) -> Tensor:
        chosen = signals.index_select(2, self.samples).double()
        first, *others = (chosen.transpose(2, 3) @ chosen).unbind(1)
        return torch.stack([first, sum(others[1:], others[0])] if others else [first], dim=1)

    def _logarithms(self, covariances: Tensor, log: Callable[[Tensor], Tensor]) -> Tensor:
        aligned = self.whitener @ covariances @ self.whitener
        return log(aligned + _LOADING * identity_like(self.blur))

    def fit(self, signals: Tensor, targets: Tensor, touching: Tensor | None = None) -> Tensor:
        """Learn, and return what each trial would get if it were left out: (trials, classes).

        `touching` (trials, trials) marks those that share samples, which are left out with it.
        """
        covariances = self._covariances(signals)
        self.whitener = euclidean_alignment(covariances.mean(dim=0), self.shrinkage)
        logarithms = self._logarithms(covariances, exact_log)
        centre = logarithms.mean(dim=0)
        smooth = self.blur @ (logarithms - centre) @ self.blur.T
        # Each range counts the same, and a trial's squared length is 1 on average.
        lengths = smooth.square().sum((2, 3), keepdim=True).mean(dim=0) * len(centre)
        scale = lengths.clamp_min(1e-12).rsqrt()
        features = (smooth * scale).flatten(1)

        truth = nn.functional.one_hot(targets, self.n_classes).double()
        shares = truth.mean(dim=0)
        kernel = features @ features.T + _FREE_INTERCEPT
        inverse = torch.linalg.inv(kernel + _PENALTY * identity_like(kernel))
        duals = inverse @ (truth - shares)

        maps = (duals.T @ features).unflatten(1, centre.shape) * scale
        self.weight = (self.blur.T @ maps @ self.blur).flatten(1).T.contiguous()
        self.bias = shares - centre.flatten() @ self.weight
        if touching is not None:
            return _left_out_together(truth, duals, inverse, touching).float()
        left_out = truth - duals / inverse.diagonal()[:, None]
        # Leaving a trial out makes its class rarer, which would count against the model.
        return (left_out + (truth - shares) / max(1, len(truth) - 1)).float()

    def forward(self, signals: Tensor, log: Callable[[Tensor], Tensor]) -> Tensor:
        logarithms = self._logarithms(self._covariances(signals), log)
        return (logarithms.flatten(1) @ self.weight + self.bias).float()


class AnalyticBank(nn.Module):
    """Computes each band's analytic signal, sampled once per frame.

    It maps (batch, chans, times) to (batch, bands, 2 * frames, chans). The result is no larger than
    the band's covariance, and still shows when the power occurred.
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


def frame_times(layout: Layout) -> Array:
    """Return the middle of each frame, in seconds from the cue."""
    count = max(1, round((layout.tmax - layout.tmin) / FRAME_SECONDS))
    return layout.tmin + (np.arange(count) + 0.5) * FRAME_SECONDS


def _analytic_samples(layout: Layout, band: Band) -> Array:
    """Return a matrix (2 * frames, times) that gives the real parts, then the imaginary ones.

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


def _left_out_together(truth: Tensor, duals: Tensor, inverse: Tensor, touching: Tensor) -> Tensor:
    shares, estimates = truth.mean(dim=0), []
    for trial, near in enumerate(touching):
        errors = torch.linalg.solve(inverse[near][:, near], duals[near])
        rarer = (truth[near] - shares).sum(dim=0) / max(1, int((~near).sum()))
        estimates.append(truth[trial] - errors[int(near[:trial].sum())] + rarer)
    return torch.stack(estimates)


def _touching(trials: Trials, rows: Indices) -> Tensor | None:
    if not (overlap := Overlap.among(trials, rows)).exists:
        return None
    return torch.from_numpy(np.array([overlap.touching(rows, row) for row in rows[:, None]]))


def _personal_weights(part_logits: Tensor, targets: Tensor, usual: Tensor) -> Tensor:
    """Return the `usual` weights (parts,), each scaled by how well its part suits this person."""
    logits = (part_logits * usual[:, None]).double().numpy()
    shares = most_probable_shares(logits, targets.numpy(), _SPREAD_BETWEEN_PEOPLE)
    return usual * torch.from_numpy(shares).float()
