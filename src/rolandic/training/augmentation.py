"""Augmentation of training batches.

Our own steps only plan which samples make up each window, so that the kernels can follow the plan.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from pydantic import Field, PositiveFloat
from torch import Tensor

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Settings, Texts
from rolandic.data.layout import Layout
from rolandic.models.networks.devices import full_precision, sent
from rolandic.models.recipe import Named, Recipe
from rolandic.models.transfer.montage import mirror_classes, mirror_order, why_asymmetric
from rolandic.training.foreign.made_up import seeded
from rolandic.training.foreign.transforms import Labels, Transform

_FRACTION_BITS = 40  # of a draw that is kept as a whole number, since Apple's GPU has no float64


class AugmentationPlan(NamedTuple):
    """Says which samples make up each window of a batch, after the network's own band-pass.

    The steps apply in the order of the fields, and `assembled` defines what they mean. The kernels
    follow the same plan with fewer copies.
    """

    rows: Indices  # (batch,) the trials
    donors: Indices | None = None  # (batch, pieces): whose piece each is, as a place in the batch
    mirrored: Array | None = None  # (batch,) whether its channels are put in `mirror_order`
    mirror_order: Indices | None = None  # (chans,)
    partners: Indices | None = None  # (batch,) what each is mixed with, as a place in the batch
    shares: Array | None = None  # float32 (batch,): how much of the mixture is its own
    starts: Indices | None = None  # (batch,) the first sample of its crop


def piece_edges(n_times: int, n_pieces: int) -> Indices:
    """Return the samples at which a recombined trial changes its donor, with both ends."""
    return np.arange(n_pieces + 1) * n_times // n_pieces


def assembled(windows: Tensor, plan: AugmentationPlan, n_times: int) -> Tensor:
    """Apply the plan to the windows of `plan.rows`, and return (batch, chans, n_times)."""
    device = windows.device
    if plan.donors is not None:
        lengths = np.diff(piece_edges(windows.shape[-1], plan.donors.shape[1])).tolist()
        pieces = zip(windows.split(lengths, dim=-1), sent(plan.donors.T, device), strict=True)
        windows = torch.cat([piece[own] for piece, own in pieces], dim=-1)
    if plan.mirrored is not None and plan.mirror_order is not None:
        chosen = sent(plan.mirrored, device)[:, None, None]
        windows = torch.where(chosen, windows[:, sent(plan.mirror_order, device)], windows)
    if plan.partners is not None and plan.shares is not None:
        own = sent(plan.shares, device).to(windows.dtype)[:, None, None]
        windows = own * windows + (1 - own) * windows[sent(plan.partners, device)]
    if plan.starts is not None:
        places = torch.arange(len(windows), device=device)
        windows = windows.unfold(-1, n_times, 1)[places, :, sent(plan.starts, device)].contiguous()
    return windows


class _Recombine(Settings):
    """Rebuilds a trial from pieces of trials of the same subject and class (Lotte, 2015)."""

    probability: float = Field(
        default=0.5, ge=0, le=1, description="The probability that a trial is rebuilt."
    )
    n_segments: int = Field(
        default=8, ge=2, le=256, description="The number of pieces that a trial is rebuilt from."
    )


class _Mirror(Settings):
    """Swaps the left and right channels, and also the left and right classes."""

    probability: float = Field(
        default=0.5, ge=0, le=1, description="The probability that a trial is mirrored."
    )
    swap: Texts | None = Field(
        default=None,
        description="The two classes that are swapped. Give them if their names do not differ in "
        "`left` and `right`. `[]` keeps all labels.",
    )


class _Mixup(Settings):
    """Takes a weighted mean of two trials, and of their targets (Zhang et al., 2018)."""

    probability: float = Field(
        default=1.0, ge=0, le=1, description="The probability that a trial is mixed with another."
    )
    alpha: PositiveFloat = Field(
        default=0.2,
        description="The parameter of the beta distribution from which the weights are drawn.",
    )


_OURS: dict[str, type[Settings]] = {"recombine": _Recombine, "mirror": _Mirror, "mixup": _Mixup}


def _own_name(choice: Named) -> str:
    """Return the choice's name. `ChannelsSymmetry` maps to `mirror`, which also swaps labels."""
    return choice.plain_name.replace("_", "").replace("channelssymmetry", "mirror")


def foreign_transforms(recipe: Recipe) -> list[Named]:
    return [choice for choice in recipe.augment if _own_name(choice) not in _OURS]


def own_steps(recipe: Recipe) -> dict[str, Any]:
    """Return the options of each of our augmentations that the recipe names."""
    steps = {}
    for choice in recipe.augment:
        if (name := _own_name(choice)) in steps:
            raise UserError(f"recipe.augment has `{name}` twice.", f"Leave {choice.name} out.")
        if name in _OURS:
            steps[name] = _OURS[name].parse(choice.keywords, f"recipe.augment.{name}")
    return steps


class Augmentation:
    """Applies a recipe's augmentations. All randomness comes from one seeded generator."""

    def __init__(
        self, recipe: Recipe, layout: Layout, crop_length: int, seed: Sequence[int]
    ) -> None:
        recipe.require_goal(layout.goal)
        steps = own_steps(recipe)
        self.notes: list[str] = []
        self._recombine, self._mixup = steps.get("recombine"), steps.get("mixup")
        self._mirror = steps.get("mirror")
        self._spare, self._n_classes = layout.n_times - crop_length, layout.n_outputs
        self._random = np.random.default_rng(seed)
        self._their_random = np.random.RandomState(np.random.SeedSequence(seed).generate_state(1))
        self._transforms = [
            Transform(choice, layout.changed(n_times=crop_length), self._their_random)
            for choice in foreign_transforms(recipe)
        ]
        for transform in self._transforms:
            balanced = recipe.class_weights == "balanced"
            transform.try_out(after_mixup=self._mixup is not None, balanced=balanced)
        if self._mirror and layout.goal != "classes":
            raise UserError(
                "the augmentation `mirror` cannot be used with coordinates, because mirroring the "
                "channels changes what they mean.",
                "Leave it out, or give a `_target_` that mirrors the targets too.",
            )
        if self._mirror:
            self._swapped = _swapped_classes(layout.outputs, self._mirror.swap)
            reason = why_asymmetric(layout.channels)
            if self._swapped is None:
                reason = (
                    "the class names do not pair up as left and right, and its keyword `swap` "
                    "names no pair"
                )
            if reason:
                self.notes.append(f"the augmentation `mirror` is left out: {reason}.")
                self._mirror = None
            else:
                self._mirror_order = np.array(mirror_order(layout.channels))

    @property
    def needs_donors(self) -> bool:
        return self._recombine is not None

    def plan(
        self, rows: Indices, targets: Array | Tensor, people: Indices | Tensor
    ) -> tuple[AugmentationPlan, Labels]:
        """Draw a batch's augmentation. `targets` and `people` are those of `rows`.

        If the targets are a tensor, what depends on them is computed on their device.
        """
        plan, labels, n, random = AugmentationPlan(rows), Labels(targets), len(rows), self._random
        if self._recombine:
            groups = _beside(targets, people) * self._n_classes + targets
            plan = plan._replace(donors=self._donors(groups))
        if self._mirror and self._swapped is not None:
            chosen = random.random(n) < self._mirror.probability
            plan = plan._replace(mirrored=chosen, mirror_order=self._mirror_order)
            becomes = np.where(chosen[:, None], self._swapped, np.arange(self._n_classes))
            labels = Labels(_beside(targets, becomes)[_beside(targets, np.arange(n)), targets])
        if self._mixup:
            drawn = random.beta(self._mixup.alpha, self._mixup.alpha, n)
            partners = random.permutation(n)
            chosen = random.random(n) < self._mixup.probability
            shares = np.where(chosen, np.maximum(drawn, 1 - drawn), 1).astype(np.float32)
            plan = plan._replace(partners=partners, shares=shares)
            labels = Labels(labels.own, labels.own[_beside(targets, partners)], shares)
        if self._spare:
            plan = plan._replace(starts=random.integers(self._spare + 1, size=n))
        return plan, labels

    def class_counts(self, targets: Array) -> Array:
        """Return how often the network sees each class in an epoch of these trials, on average."""
        counts = np.bincount(targets, minlength=self._n_classes)
        if not self._mirror:
            return counts
        return np.asarray(counts + self._mirror.probability * (counts[self._swapped] - counts))

    def transformed(self, windows: Tensor, labels: Labels) -> tuple[Tensor, Labels]:
        """Apply braindecode's transforms and the user's own to an assembled batch."""
        if self._transforms:
            self._their_random.seed(seed := int(self._random.integers(2**32)))
            # Some draw from a global generator, and some filter.
            with seeded((seed + 1) % 2**32, windows.device), full_precision(windows.device):
                for transform in self._transforms:
                    windows, labels = transform(windows, labels)
        return windows, labels

    def state(self) -> str:
        return json.dumps(self._random.bit_generator.state)

    def resume(self, state: str) -> None:
        self._random.bit_generator.state = json.loads(state)

    def _donors(self, groups: Any) -> Any:
        """Return donors from each trial's own group, as an array or a tensor like `groups`."""
        assert self._recombine is not None
        library: Any = torch if isinstance(groups, Tensor) else np
        order = library.argsort(groups, stable=True)
        first = library.searchsorted(groups[order], groups)
        sizes = library.searchsorted(groups[order], groups, side="right") - first
        draws = self._random.random((len(groups), self._recombine.n_segments + 1))
        fractions = _beside(groups, (draws[:, 1:] * 2**_FRACTION_BITS).astype(np.int64))
        donors = order[first[:, None] + (fractions * sizes[:, None] >> _FRACTION_BITS)]
        chosen = _beside(groups, draws[:, :1] < self._recombine.probability)
        return library.where(chosen, donors, _beside(groups, np.arange(len(groups))[:, None]))


def _beside(labels: Array | Tensor, values: Array | Tensor) -> Any:
    """Return the values on the labels' device, if those are a tensor."""
    return sent(values, labels.device) if isinstance(labels, Tensor) else values


def _swapped_classes(classes: Sequence[str], swap: Sequence[str] | None) -> Indices | None:
    """Return each class's mirror image, by the user's `swap` or else by the classes' names."""
    if swap is None:
        images = mirror_classes(classes)
        return None if images is None else np.array(images)
    names, pair = ([name.casefold() for name in each] for each in (classes, swap))
    if len(pair) not in (0, 2) or not set(pair) <= set(names):
        raise UserError(
            f"mirror's swap is {listing(swap)}, but it takes two of {listing(classes)}.",
            "Name the left and the right class, or give [] to keep every label.",
        )
    other = dict(zip(pair, pair[::-1], strict=True))
    return np.array([names.index(other.get(name, name)) for name in names])
