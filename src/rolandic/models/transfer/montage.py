"""What the names of channels and classes tell about the scalp."""

import re
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from rolandic.common.errors import listing
from rolandic.data.channels import scalp_positions, standard_names
from rolandic.data.layout import Layout

_SIDE = re.compile(r"(?<![a-z])(left|right)(?![a-z])")


def mirrored_name(channel: str) -> str:
    """C3 for C4 and C4 for C3. A name without a number lies on the midline."""
    return re.sub(r"[0-9]+", lambda n: str(int(n[0]) + (1 if int(n[0]) % 2 else -1)), channel)


def why_no_mirror(layout: Layout) -> str | None:
    """None where mirroring the montage swaps the two classes."""
    sideless = {_SIDE.sub("", name.casefold()) for name in layout.outputs}
    if layout.n_outputs != 2 or len(sideless) != 1:
        return "the classes are not the left and right of one movement"
    names = standard_names(layout.channels)
    placed = scalp_positions().keys() & names
    if lonely := [name for name in names if not {name, mirrored_name(name)} <= placed]:
        return f"the montage has no mirror image of {listing(lonely, 4)}"
    if all(name == mirrored_name(name) for name in names):
        return "every channel lies on the midline"
    return None


def mirror_order(channels: Sequence[str]) -> list[int]:
    """The index of each channel's mirror image."""
    names = standard_names(channels)
    return [names.index(mirrored_name(name)) for name in names]


def smoother(channels: Sequence[str], metres: float) -> Tensor:
    """A Gaussian blur over the scalp, (chans, chans). It leaves alone channels with no position."""
    known = scalp_positions()
    places = np.array([known.get(name, np.full(3, np.nan)) for name in standard_names(channels)])
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    blur = np.nan_to_num(np.exp(-0.5 * (distances / max(metres, 1e-9)) ** 2))
    np.fill_diagonal(blur, 1)
    return torch.from_numpy(blur / np.linalg.norm(blur, axis=1, keepdims=True))
