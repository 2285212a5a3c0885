"""Mirror symmetry, interpolation and matching of channels and classes, from their names."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.common.text import folded
from rolandic.data.channels import mirrored_name, scalp_positions, sensorimotor, standard_names
from rolandic.data.layout import Layout

ClassLabels = Mapping[str, Sequence[str]]  # each class, and its labels in the files

_SIDE = re.compile(r"(?<![a-z])(left|right)(?![a-z])")
_LEFT, _RIGHT = tuple("135"), tuple("246")
# How far EEG stays correlated, in metres; the share unique to a channel.
_REACH, _NOISE = 0.07, 0.02


def mirror_classes(classes: Sequence[str]) -> list[int] | None:
    """Return the index of each class's mirror image, or None if the names do not pair up.

    An image has every `left` and `right` of the name exchanged, so `right_arm_left` mirrors
    `left_arm_right` and not `right_arm_right`. Beside such pairs, `feet` is its own image.
    """
    names, other = [name.casefold() for name in classes], {"left": "right", "right": "left"}
    images = [_SIDE.sub(lambda side: other[side[0]], name) for name in names]
    if images == names or not set(images) <= set(names):
        return None
    return [names.index(image) for image in images]


def why_no_mirror(layout: Layout) -> str | None:
    """Return why mirroring the montage does not swap the two classes, or None if it does."""
    if mirror_classes(layout.outputs) != [1, 0]:
        return "the classes are not the left and right of one movement"
    return why_asymmetric(layout.channels)


def was_mirrored(layout: Layout) -> bool:
    """Return whether release 0.2 mirrored these classes, as it did any two with opposite sides."""
    sideless = {_SIDE.sub("", name.casefold()) for name in layout.outputs}
    return layout.n_outputs == 2 and len(sideless) == 1 and not why_asymmetric(layout.channels)


def why_asymmetric(channels: Sequence[str]) -> str | None:
    """Return why mirroring the montage does not give the same channels, or None if it does."""
    names = standard_names(channels)
    placed = scalp_positions().keys() & names
    if lonely := [name for name in names if not {name, mirrored_name(name)} <= placed]:
        return f"the montage has no mirror image of {listing(lonely, 4)}"
    if all(name == mirrored_name(name) for name in names):
        return "every channel lies on the midline"
    return None


def mirror_order(channels: Sequence[str]) -> list[int]:
    """Return the index of each channel's mirror image."""
    names = standard_names(channels)
    return [names.index(mirrored_name(name)) for name in names]


def _nearness(channels: Sequence[str], metres: float) -> Array:
    """Return a Gaussian of the channels' distances. One with no position is near no other."""
    known = scalp_positions()
    places = np.array([known.get(name, np.full(3, np.nan)) for name in standard_names(channels)])
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    nearness: Array = np.nan_to_num(np.exp(-0.5 * (distances / max(metres, 1e-9)) ** 2))
    np.fill_diagonal(nearness, 1)
    return nearness


def smoother(channels: Sequence[str], metres: float) -> Tensor:
    """Return a Gaussian blur over the scalp, which leaves out channels with no position."""
    blur = _nearness(channels, metres)
    return torch.from_numpy(blur / np.linalg.norm(blur, axis=1, keepdims=True))


def interpolation(channels: Sequence[str], kept: Sequence[int]) -> Tensor:
    """Return a matrix (chans, kept) that estimates the other channels from their neighbours."""
    nearness, rows = _nearness(channels, _REACH), list(kept)
    matrix = nearness[:, rows] @ np.linalg.inv(nearness[rows][:, rows] + _NOISE * np.eye(len(rows)))
    matrix[rows] = np.eye(len(rows))
    return torch.from_numpy(matrix)


def require_channels(
    known: Sequence[str],
    layout: Layout,
    what: str = "the base",
    instead: str = "train without init",
    *,
    both_sides: bool = False,
) -> None:
    """Refuse a recording that has too few of a saved model's `known` channels."""
    if lack := _lacking([name for name in layout.channels if name in known], known, both_sides):
        raise UserError(
            f"{what} cannot work on these channels. That needs {lack}, but the recording has "
            f"{listing(layout.channels, 24)}.",
            f"The channels used in training are {listing(known, 256)}. Record with more of those, "
            f"or {instead}.",
        )


def _lacking(shared: Sequence[str], known: Sequence[str], both_sides: bool) -> str | None:
    if not (motor := sensorimotor(known)):
        return None if 2 * len(shared) >= len(known) else "at least half of its channels"
    for side in [_LEFT, _RIGHT] if both_sides else [(*_LEFT, *_RIGHT)]:
        needed = [name for name in motor if name.endswith(side)]
        if needed and not set(needed) & set(shared):
            return f"at least one channel over the motor cortex ({listing(needed, 18)})"
    return None if len(shared) >= min(2, len(known)) else "at least two of its channels"


def class_numbers(
    known: Sequence[str], labels: ClassLabels, outputs: Sequence[str], new_labels: ClassLabels
) -> list[int | None]:
    """Return each output's number among `known`, if it has one. They match by name or label."""
    names = [folded(one) for one in known]

    def number(name: str) -> int | None:
        spellings = [folded(one) for one in (name, *new_labels.get(name, ()))]
        found = [names.index(one) for one in spellings if one in names] + [
            at for at, one in enumerate(known) if spellings[0] in map(folded, labels.get(one, ()))
        ]
        return found[0] if found else None

    numbers = [number(name) for name in outputs]
    # If two new classes match the same known class, neither of them is matched.
    return [None if numbers.count(one) > 1 else one for one in numbers]


def what_is_new(
    before: Layout, known: Sequence[str], layout: Layout, classes: Sequence[int | None]
) -> list[str]:
    """Return notes on the `known` channels that the recording lacks, and on its new classes."""
    notes = []
    if (n_shared := len(set(known) & set(layout.channels))) < len(known):
        notes.append(
            f"The recording has {n_shared} of the base's {len(known)} channels, so the spatial "
            f"filters are projected onto those {n_shared}."
        )
    if new := [one for one, number in zip(layout.outputs, classes, strict=True) if number is None]:
        notes.append(
            f"The base model decodes {listing(before.outputs)}, so {listing(new)} is learned anew."
        )
    return notes
