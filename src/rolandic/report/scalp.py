"""Scalp maps from channel names."""

from collections.abc import Sequence
from functools import cache

import mne
import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from rolandic.common.arrays import Array
from rolandic.common.errors import listing
from rolandic.data.channels import scalp_positions, standard_montage, standard_name
from rolandic.report.page import Paragraph
from rolandic.report.style import DIVERGING

_FEWEST_CHANNELS = 4
_WHOLE_HEAD = 0.13  # metres that a cap spans at least, both from ear to ear and from front to back


def _placed(channels: Sequence[str]) -> dict[str, int]:
    """Map the standard name of each channel that has a position to its index."""
    names = map(standard_name, channels)
    return {name: index for index, name in enumerate(names) if name in scalp_positions()}


def can_map(channels: Sequence[str]) -> bool:
    return len(_placed(channels)) >= _FEWEST_CHANNELS


def position_notes(channels: Sequence[str]) -> list[Paragraph]:
    """Return a note on the channels that a map cannot show, if there are any."""
    placed = _placed(channels).values()
    unplaced = listing(name for index, name in enumerate(channels) if index not in placed)
    if not can_map(channels):
        text = (
            f"There are no scalp maps, because they need {_FEWEST_CHANNELS} channels with 10-05 "
            f"names such as C3, and the data has {len(placed)}."
        )
        return [Paragraph(f"{text} Without a position: {unplaced}." if unplaced else text, True)]
    if not unplaced:
        return []
    return [Paragraph(f"These channels have no position and are not on the maps: {unplaced}.")]


@cache
def _info(names: tuple[str, ...]) -> mne.Info:
    return mne.create_info(list(names), 1.0, "eeg").set_montage(standard_montage(), verbose="error")


def draw_scalp(
    axes: Axes,
    values: Array,
    channels: Sequence[str],
    limit: float | None = None,
    marked: Array | None = None,
    *,
    smooth: bool = True,
) -> AxesImage | None:
    """Map `values` (channels,) from -limit to limit, nose up, with a dot on `marked` (channels,).

    Channels without a position or a finite value are left out. Returns the image, for a colour bar,
    or None if too few channels remain. Without `smooth`, the values are interpolated linearly and
    only near the channels, so that the interpolation adds no peaks.
    """
    values = np.asarray(values, dtype=float)
    placed = {name: row for name, row in _placed(channels).items() if np.isfinite(values[row])}
    if len(placed) < _FEWEST_CHANNELS:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "no map", ha="center", va="center", transform=axes.transAxes)
        return None
    rows = list(placed.values())
    limit = limit or float(np.abs(values[rows]).max()) or 1.0
    # A strip of channels would be extrapolated to peaks where nothing was recorded.
    spans = np.ptp([scalp_positions()[name][:2] for name in placed], axis=0)
    image, _ = mne.viz.plot_topomap(
        values[rows],
        _info(tuple(placed)),
        axes=axes,
        cmap=DIVERGING,
        vlim=(-limit, limit),
        mask=None if marked is None else np.asarray(marked, dtype=bool)[rows],
        mask_params={"markersize": 3, "markeredgewidth": 0.6},
        extrapolate="head" if smooth and spans.min() > _WHOLE_HEAD else "local",
        image_interp="cubic" if smooth else "linear",
        contours=0,
        res=48,
        show=False,
    )
    return image
