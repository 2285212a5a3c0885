"""Augmentations that someone else wrote: braindecode's by name, and any `_target_`.

A transform is called as in braindecode, `(X, y) -> (X, y)`, or as in torch, `windows -> windows`.
It is checked before training, because a transform that changes a window's meaning but keeps its
label would spoil a fit without any error.
"""

import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, missing_extra, unknown
from rolandic.common.user_code import load_factory
from rolandic.data.channels import mirrored_name, scalp_positions, standard_names
from rolandic.data.layout import Layout
from rolandic.models.networks.devices import sent
from rolandic.models.own_config import parameters_of
from rolandic.models.recipe import Named
from rolandic.models.transfer.montage import mirror_classes
from rolandic.training.foreign.made_up import made_up_trials, refused_as, seeded
from rolandic.training.recipe_parts import (
    is_required,
    made,
    required_of,
    resolve_name,
    subclasses_in,
)

_CONVENTION = (
    "A transform takes windows (batch, n_chans, n_times) and returns windows, or takes (X, y) and "
    "returns both. It must keep their shapes."
)
_NAMES_OF_LABELS = ("y", "label", "labels", "target", "targets")
_WINDOWS_TO_TRY = 32
_ALIKE = 0.8  # the correlation from which one window of noise is a copy of another

_passed: set[Hashable] = set()


class Labels(NamedTuple):
    """A batch's targets after augmentation. Under mixup, each is a mixture of two.

    They are arrays, unless a loader or someone else's transform has given them on another device.
    """

    own: Any
    other: Any = None
    shares: Any = None  # float32: of its own


class Transform:
    """A transform of windows with this layout. It draws from `random` or global generators."""

    def __init__(self, choice: Named, layout: Layout, random: np.random.RandomState) -> None:
        self._choice, self._layout, self._title = choice, layout, f"recipe.augment: {choice.name}"
        with warnings.catch_warnings(action="ignore"):  # braindecode's, as it is imported
            self._kind = load_factory(choice.target) if choice.target else _in_braindecode(choice)
        with seeded(random.randint(2**31)):
            offered = _offered(self._kind, layout, random)
            self._call = made("augment", self._kind, choice.keywords, layout, **offered)
        if not callable(self._call):
            raise UserError(f"{self._title} gives nothing that can be called.", _CONVENTION)
        self._takes_labels = _takes_labels(self._call)
        self._is_one_operation = not choice.target and "forward" not in vars(self._kind)

    @torch.no_grad()
    def __call__(self, windows: Tensor, labels: Labels) -> tuple[Tensor, Labels]:
        if isinstance(self._call, nn.Module):
            self._call.to(windows.device)
        targets = sent(labels.own, windows.device).clone()
        with refused_as(f"{self._title} fails", _CONVENTION):
            if self._is_one_operation:
                changed, returned = self._operated(windows, targets)
            else:
                given = windows.clone()
                result = self._call(given, targets) if self._takes_labels else self._call(given)
                changed, returned = result if isinstance(result, tuple) else (result, None)
            changed = torch.as_tensor(changed).to(windows)
            if changed.shape != windows.shape:
                raise UserError(
                    f"it turns the shape {tuple(windows.shape)} into {tuple(changed.shape)}.",
                    f"{_CONVENTION} `recipe.crop` trains on shorter windows.",
                )
            if returned is None and (self._is_one_operation or not self._takes_labels):
                return changed, labels
            targets = targets if returned is None else returned
            if windows.is_cpu:
                return changed, self._as_labels(targets, labels)
            return changed, self._unread_labels(targets, labels, windows.device)

    def try_out(self, *, after_mixup: bool, balanced: bool) -> None:
        """Refuse a transform that fails, is not repeatable, or would spoil the labels."""
        layout = self._layout
        design = (self._kind, repr(self._choice.keywords), layout, after_mixup, balanced)
        if design in _passed:
            return
        trials = made_up_trials(layout, _WINDOWS_TO_TRY)
        windows, targets = torch.tensor(trials.windows[:]), trials.targets

        def transformed(given: Labels) -> tuple[Tensor, Labels]:
            fresh = Transform(self._choice, layout, np.random.RandomState(0))
            with seeded(0):
                return fresh(windows, given)

        changed, labels = transformed(Labels(targets))
        if not changed.isfinite().all():
            raise UserError(f"{self._title} gives NaN or infinity.", "Check its keywords.")
        shares = np.ones(len(targets), np.float32)
        mixed = Labels(targets, targets, shares) if after_mixup else Labels(targets)
        if not torch.equal(changed, transformed(mixed)[0]):
            raise UserError(
                f"{self._title} draws from a random generator that no seed reaches, so training "
                "would not be reproducible.",
                "Give its constructor a parameter `random_state` and draw from that, or draw from "
                "torch's global generator.",
            )
        kept = (labels.own == targets).reshape(len(targets), -1).all(axis=1)
        self._require_same_meaning(windows[kept], changed[kept], targets[kept])
        if balanced and _moves_between_classes(targets, labels.own):
            raise UserError(
                f"{self._title} changes labels, so balanced class weights cannot be known.",
                "Give recipe.class_weights as a list, or leave it out.",
            )
        _passed.add(design)

    def _operated(self, windows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor | None]:
        """Do as braindecode's `forward` does, but choose the windows without asking the device.

        The labels are None if its operation has handed them back as they came.
        """
        call, changed = self._call, windows.to(torch.float32, copy=True)
        chosen = np.flatnonzero(call.probability > call.rng.uniform(size=len(windows)))
        if not len(chosen):
            return changed, None
        rows = sent(chosen, windows.device)
        given = changed[rows], targets[rows]
        changed[rows], theirs = call.operation(*given, **call.get_augmentation_params(*given))
        return changed, None if theirs is given[1] else targets.index_copy(0, rows, theirs)

    def _unread_labels(self, targets: Any, given: Labels, device: torch.device) -> Labels:
        """Return the labels without copying them to the CPU. `try_out` has already checked them."""
        if isinstance(given.shares, Tensor):  # but not after another transform's mixture
            return self._as_labels(targets, Labels(*(part.cpu().numpy() for part in given)))
        if given.shares is not None:
            return given
        parts = targets if isinstance(targets, tuple) else (targets,)
        kind = torch.int64 if self._layout.goal == "classes" else torch.float32
        own, *other = (sent(part, device).to(kind) for part in parts[:2])
        if not other:
            return Labels(own)
        return Labels(
            own, other[0], sent(torch.as_tensor(parts[2]).float(), device).expand(len(own))
        )

    def _as_labels(self, targets: Any, given: Labels) -> Labels:
        """Return the labels that it gave. braindecode's mixtures are (own, other, shares)."""
        parts = targets if isinstance(targets, tuple) else (targets,)
        own, *mixture = (torch.as_tensor(part).cpu().numpy() for part in parts)
        if not mixture and np.array_equal(own, given.own):
            return given
        if given.shares is not None:
            raise UserError("it changes labels that are already mixed.", "Leave `mixup` out.")
        for one in (own, *mixture[:1]):
            has_classes = self._layout.goal == "classes"
            known = np.isin(one, range(self._layout.n_outputs)) if has_classes else np.isfinite(one)
            if one.shape != given.own.shape or not known.all():
                raise UserError(
                    "it gives labels of another shape or kind than it got.",
                    "Give each window a class's number or its coordinates. A mixture is "
                    "(y_a, y_b, shares), as in braindecode's Mixup.",
                )
        own = own.astype(given.own.dtype)
        if not mixture:
            return Labels(own)
        other, shares = mixture
        return Labels(own, other.astype(own.dtype), np.full(len(own), shares, np.float32))

    def _require_same_meaning(self, windows: Tensor, changed: Tensor, targets: Array) -> None:
        """Refuse a transform that changes what these windows mean while it keeps their labels."""
        layout = self._layout
        if layout.goal == "coordinates":
            images = {"reverses time": windows.flip(-1), "flips the sign": -windows}
            if effects := [name for name, image in images.items() if _alike(changed, image).any()]:
                raise UserError(
                    f"{self._title} {effects[0]} but keeps the coordinates, which then no longer "
                    "match the signal.",
                    "Leave it out, or give a `_target_` that changes the targets to match.",
                )
        names = standard_names(layout.channels)
        paired = [name for name in names if name != mirrored_name(name) in names]
        if not (paired := [name for name in paired if name in scalp_positions()]):
            return
        own = [names.index(name) for name in paired]
        image = windows[:, [names.index(mirrored_name(name)) for name in paired]]
        mirrored = _alike(changed[:, own], image)
        n_altered = np.count_nonzero(~_alike(changed[:, own], windows[:, own]))
        # A shuffle of few channels also hits the mirror image, but only now and then.
        if np.count_nonzero(mirrored) <= max(1, n_altered / 2):
            return
        swapped = mirror_classes(layout.outputs) if layout.goal == "classes" else None
        if swapped is None or (np.array(swapped)[targets] != targets)[mirrored].any():
            raise UserError(
                f"{self._title} exchanges left and right channels, but keeps the labels.",
                "For classes, use `mirror`, which also swaps the left and right classes. If no "
                "class has a side, use {name:mirror,swap:[]}. For coordinates, the transform must "
                "also change the targets.",
            )


def _in_braindecode(choice: Named) -> Any:
    ours = ("recombine", "mirror", "mixup")
    try:
        from braindecode import augmentation
    except ModuleNotFoundError:
        if (error := unknown("recipe.augment", choice.name, ours)).remedy.startswith("Did"):
            raise error from None
        raise missing_extra("braindecode", "braindecode") from None
    known = dict.fromkeys(ours) | subclasses_in(augmentation, augmentation.Transform)
    del known["Compose"], known["Mixup"]
    return known[resolve_name("augment", choice.name, known)]


def _offered(
    kind: Callable[..., Any], layout: Layout, random: np.random.RandomState
) -> dict[str, Any]:
    """Return what braindecode's transforms may ask for, under their names for it."""
    names, places = list(standard_names(layout.channels)), scalp_positions()
    offered = {
        "ordered_ch_names": names,
        "random_state": random,
        **required_of(kind, probability=0.5),
    }
    if set(names) <= set(places):
        offered["sensors_positions_matrix"] = np.array([places[name] for name in names]).T
    return offered


def _takes_labels(transform: Callable[..., Any]) -> bool:
    call = transform.forward if isinstance(transform, nn.Module) else transform
    second = list(parameters_of(call).values())[1:2]
    return any(is_required(one) or one.name in _NAMES_OF_LABELS for one in second)


def _moves_between_classes(before: Array, after: Array) -> bool:
    """Whether labels have changed. Windows that were only sorted by class do not count."""
    return not (np.array_equal(before, after) or np.array_equal(np.sort(before), after))


def _alike(windows: Tensor, others: Tensor) -> Array:
    return (torch.cosine_similarity(windows.flatten(1), others.flatten(1)) > _ALIKE).numpy()
