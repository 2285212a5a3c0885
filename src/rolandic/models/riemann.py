"""Logistic regression on log covariances, fitted alone or starting from other subjects."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.common.threads import map_in_threads
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.classifiers import Logistic
from rolandic.models.covariance import (
    exact_log,
    matrix_log,
    mean_whitener,
    oas_covariance,
    rough_log,
    whiten,
)
from rolandic.models.decoder import (
    NO_POOL,
    ClassNumbers,
    ClosedFormDecoder,
    Decoder,
    Split,
    Trainer,
)
from rolandic.models.pool import Group, Pool
from rolandic.models.threads import in_batches, one_thread_each
from rolandic.models.transfer.alignment import (
    SHRINKAGE,
    channel_link,
    euclidean_alignment,
    sessions_of,
    typical_covariance,
)
from rolandic.models.transfer.front_end import SelfAligning
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band, check_band

Bands = Annotated[tuple[Band | None, ...], Field(min_length=1, max_length=32)]
BandCount = Annotated[int, Field(ge=1, le=32)] | Literal["auto"]
_BANDS = ((8.0, 13.0), (13.0, 30.0))
# A few channels cannot separate rhythms by their location, so several bands are used.
_FEW_CHANNELS, _BANDS_AN_OCTAVE = 12, 2


class TangentSpace(ClosedFormDecoder):
    """Logistic regression in the tangent space at the training trials' mean covariance.

    Parameters
    ----------
    band
        A Butterworth band-pass in Hz, of order 4, applied forward and backward within the window.
        It is skipped if it is `null`, or if preprocessing has already narrowed the signal to this
        band.
    c
        The inverse strength of the L2 penalty, like scikit-learn's `C`.
    n_bands
        Splits `band` into this many parts that are equally wide in octaves. Each part has its own
        covariance. `auto` uses half-octave parts for up to 12 channels, and the whole band for more
        channels.
    """

    can_pretrain = True
    whitener: Tensor  # (chans, chans), or one such for each of several bands

    def __init__(
        self,
        layout: Layout,
        band: Band | None = (8, 32),
        c: PositiveFloat = 1.0,
        n_bands: BandCount = 1,
    ) -> None:
        super().__init__(layout)
        bands = _parts_of(band, n_bands, layout)
        self.band_passes = nn.ModuleList(BandPass(layout, one) for one in bands)
        self.notes += layout.empty_band_notes([band] if band else [])
        self.register_buffer("whitener", torch.empty(0))
        self.head = Logistic(layout.n_outputs, c)

    @classmethod
    def with_pretraining(cls, layout: Layout, **options: Any) -> Decoder:
        bands = _parts_of(options["band"], options["n_bands"], layout)
        return TangentTransfer(layout, bands, c=2 * options["c"])

    def features(self, windows: Tensor) -> Tensor:
        each = [oas_covariance(band(windows)) for band in self.band_passes]
        return torch.stack(each, dim=1) if len(each) > 1 else each[0]

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        covariances = shared[split.train]
        by_band = covariances.unsqueeze(1).flatten(1, -3).unbind(1)
        self.whitener = torch.stack([mean_whitener(one) for one in by_band]).squeeze(0)
        vectors = rough_log(whiten(covariances, self.whitener)).flatten(1)
        self.head.fit(vectors, torch.tensor(trials.targets[split.train]))

    def decide(self, features: Tensor) -> Tensor:
        return self.head(matrix_log(whiten(features, self.whitener)).flatten(1)).float()

    def score(self, shared: Tensor, rows: Indices) -> Tensor:
        """Return the same as `decide`, by eigendecomposition, which is faster but cannot export."""
        logarithms = exact_log(whiten(shared[rows], self.whitener))
        return self.head(logarithms.flatten(1)).float()


def _parts_of(band: Band | None, n_bands: BandCount, layout: Layout) -> tuple[Band | None, ...]:
    """Split what preprocessing has left of the band into parts that are equally wide in octaves."""
    if band is None:
        if n_bands not in (1, "auto"):
            raise UserError(f"n_bands is {n_bands}, but there is no band to split.", "Set band.")
        return (band,)
    if not layout.lies_within(band):
        check_band(*band, layout.sfreq, "the model's band")
    low, high = max(band[0], layout.passband[0] or 0), min(band[1], layout.passband[1] or np.inf)
    if low >= high:
        return (band,)
    if n_bands == "auto":
        has_few = layout.n_chans <= _FEW_CHANNELS
        n_bands = round(_BANDS_AN_OCTAVE * np.log2(high / low)) if has_few else 1
    if n_bands <= 1:
        return (band,)
    return tuple(pairwise(np.geomspace(low, high, n_bands + 1).tolist()))


class _Centred(NamedTuple):
    """Trials in the tangent space at the mean of their own session."""

    vectors: Array  # (trials, bands * chans * chans)
    targets: Array
    reference: Tensor  # (bands, chans, chans) of the typical session
    centre: Tensor  # the mean logarithm, once that reference has aligned them
    unlabelled: dict[tuple[str, str], tuple[Tensor, Tensor]]  # those two for each such session


class _TangentBase(NamedTuple):
    weight: Tensor  # (classes, bands, chans, chans)
    reference: Tensor
    centre: Tensor


class TangentTransfer(SelfAligning):
    """Logistic regression on aligned log covariances, which starts from the pool's weights.

    Parameters
    ----------
    bands
        The bands in Hz, each with its own covariance.
    c
        How far a subject's weights may move from the pool's weights. The value is scikit-learn's
        `C` times the number of channels.
    pool_c
        The inverse strength of the penalty on the pool's weights, on the same scale as `c`.
    """

    base_weight: Tensor
    base_reference: Tensor
    base_centre: Tensor
    alignment: Tensor
    weight: Tensor  # (bands * chans * chans, classes)
    bias: Tensor

    def __init__(
        self,
        layout: Layout,
        bands: Bands = _BANDS,
        c: PositiveFloat = 2.0,
        pool_c: PositiveFloat = 0.7,
    ) -> None:
        super().__init__(layout)
        self.bands, self.c, self.pool_c = bands, c / layout.n_chans, pool_c / layout.n_chans
        self.band_passes = nn.ModuleList(BandPass(layout, band) for band in bands)
        self.notes += layout.empty_band_notes([band for band in bands if band])
        self._unlabelled: dict[tuple[str, str], tuple[Tensor, Tensor]] = {}
        for name in ("base_weight", "base_reference", "base_centre", "alignment", "weight", "bias"):
            self.register_buffer(name, torch.empty(0))

    @property
    def has_base(self) -> bool:
        return self.base_weight.dim() > 1

    def pretrain(self, pool: Pool, trainer: Trainer) -> None:
        key = repr((type(self), self.layout, self.bands))

        def solve(pool: Pool, groups: Sequence[Group]) -> list[_TangentBase]:
            with one_thread_each():
                people = [[pool.summary(s, key, self._summary) for s in g.sources] for g in groups]
                return map_in_threads(self._learned_base, people)

        def learn(pool: Pool, groups: Sequence[Group]) -> list[_TangentBase]:
            trainer.tell(f"pretraining on {len(groups[0].sources)} subjects")
            return trainer.kept(
                [key, self.pool_c, groups],
                lambda: solve(pool, groups),
                stored=lambda bases: [tuple(base) for base in bases],
                restored=lambda saved: [_TangentBase(*base) for base in saved],
            )

        if (base := pool.shared_base((key, self.pool_c), self.n_groups, learn)) is not None:
            self._set_base(base)

    def _summary(self, trials: Trials) -> _Centred:
        person = _centred(in_batches(self.features, trials.windows), trials, np.arange(len(trials)))
        return person._replace(vectors=person.vectors.astype(np.float32))

    def _learned_base(self, people: Sequence[_Centred]) -> _TangentBase:
        vectors, targets, references, centres, _ = zip(*people, strict=True)
        truth = np.eye(self.layout.n_outputs)[np.concatenate(targets)]
        weight, _ = _logistic(np.concatenate(vectors), truth, 0 * truth, self.pool_c)
        centre = torch.stack(centres).mean(dim=0)
        maps = torch.from_numpy(weight).T.reshape(-1, *centre.shape)
        return _TangentBase(maps, typical_covariance(torch.stack(references)), centre)

    def _set_base(self, base: _TangentBase) -> None:
        self.base_weight, self.base_reference, self.base_centre = base

    def project_base(self, former: Self, kept: Sequence[int], classes: ClassNumbers) -> None:
        link, rows = channel_link(former.base_reference, kept, SHRINKAGE), list(kept)
        known = link.mT @ former.base_weight @ link
        weight = torch.stack([0 * known[0] if one is None else known[one] for one in classes])
        reference = former.base_reference[:, rows][:, :, rows]
        self._set_base(_TangentBase(weight, reference, link.mT @ former.base_centre @ link))

    def features(self, windows: Tensor) -> Tensor:
        return torch.stack([oas_covariance(band(windows)) for band in self.band_passes], dim=1)

    def fit(self, shared: Tensor, trials: Trials, split: Split) -> None:
        reference, centre, n_classes = self.base_reference, self.base_centre, self.layout.n_outputs
        weight, bias = np.zeros((shared.shape[1:].numel(), n_classes)), np.zeros(n_classes)
        if self.has_base:
            weight = self.base_weight.flatten(1).T.numpy()
        elif self.uses_pool and trials.n_subjects(split.train) == 1:
            self.notes.append(NO_POOL)
        rows, others = split.train, split.unlabelled
        if len(rows) or others:
            more = [in_batches(self.features, others.windows)] if others else []
            centred = _centred(torch.cat([shared[rows], *more]), trials, rows, others)
            vectors, targets, reference, centre, self._unlabelled = centred
        if len(rows):
            change, bias = _logistic(vectors, np.eye(n_classes)[targets], vectors @ weight, self.c)
            weight = weight + change
        self.weight, self._intercept = torch.tensor(weight), torch.from_numpy(bias)
        self._align_to(reference, centre)

    def align_to_session(self, subject: str, session: str) -> None:
        if (subject, session) in self._unlabelled:
            self._align_to(*self._unlabelled[subject, session])

    def _align_to(self, reference: Tensor, centre: Tensor) -> None:
        self.alignment = euclidean_alignment(reference, SHRINKAGE)
        self.bias = self._intercept - centre.flatten() @ self.weight

    def _logits(self, covariances: Tensor, log: Callable[[Tensor], Tensor]) -> Tensor:
        logarithms = log(self.alignment @ covariances @ self.alignment)
        return (logarithms.flatten(1) @ self.weight + self.bias).float()

    def decide(self, features: Tensor) -> Tensor:
        return self._logits(features, matrix_log)

    def score(self, shared: Tensor, rows: Indices) -> Tensor:
        return self._logits(shared[rows], exact_log)


def _centred(
    covariances: Tensor, trials: Trials, rows: Indices, unlabelled: Trials | None = None
) -> _Centred:
    """Centre each session. `covariances` are those of `rows`, then of any `unlabelled` trials."""

    def logarithms(part: Tensor, reference: Tensor) -> Tensor:
        alignment = euclidean_alignment(reference, SHRINKAGE)
        return exact_log(alignment @ part @ alignment)

    sessions = sessions_of(covariances, trials, rows, unlabelled)
    vectors, centres = torch.empty_like(covariances), []
    for number, reference in enumerate(sessions.references):
        own = logarithms(covariances[sessions.numbers == number], reference)
        centres.append(own.mean(dim=0))
        vectors[sessions.numbers == number] = own - centres[-1]
    decoded, typical = sessions.to_decode, sessions.typical
    centre = centres[decoded[0]]
    if len(decoded) > 1:
        among = torch.from_numpy(np.isin(sessions.numbers, decoded))
        centre = logarithms(covariances[among], typical).mean(dim=0)
    each = {key: (sessions.references[at], centres[at]) for key, at in sessions.unlabelled.items()}
    labelled = vectors[: len(rows)].flatten(1).numpy()
    return _Centred(labelled, trials.targets[rows], typical, centre, each)


def _logistic(vectors: Array, truth: Array, offsets: Array, c: float) -> tuple[Array, Array]:
    """Fit weights and an intercept on top of the logits `offsets`, which scikit-learn cannot."""

    def objective(flat: Array) -> tuple[float, Array]:
        both = flat.reshape(-1, truth.shape[1])
        weight, bias = both[:-1], both[-1]
        logs = log_softmax(vectors @ weight.astype(vectors.dtype) + bias + offsets, axis=1)
        errors = np.exp(logs) - truth
        slope = vectors.T @ errors.astype(vectors.dtype) + 2 * weight / c
        loss = (weight**2).sum() / c - (logs * truth).sum()
        return float(loss), np.append(slope, errors.sum(axis=0))

    start = np.zeros((vectors.shape[1] + 1) * truth.shape[1])
    found = minimize(objective, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-7}).x
    both = found.reshape(-1, truth.shape[1])
    return both[:-1], both[-1]
