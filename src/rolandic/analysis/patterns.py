"""Scalp patterns of spatial filters.

A filter's weights mostly cancel noise, so they say little about where a source lies. Its pattern
does: it is how much of the filter's output appears in each channel (Haufe et al., 2014).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.signal.filters import Band


def band_name(band: Band | None) -> str:
    return "all frequencies" if band is None else f"{band[0]:g}-{band[1]:g} Hz"


def patterns_of(filters: Array, covariance: Array) -> Array:
    """Return the patterns (filters, chans) of these filters, each with its largest entry at +1."""
    patterns = np.asarray(filters, np.float64) @ np.asarray(covariance, np.float64)
    peaks = np.take_along_axis(patterns, np.abs(patterns).argmax(axis=1)[:, None], axis=1)
    return patterns / np.where(peaks == 0, 1, peaks)


def pattern_table(
    channels: Sequence[str], band: Band | None, filters: dict[str, Array], covariance: Array
) -> pd.DataFrame:
    """Return one band's rows of the `patterns` table: band, component, channel and weight.

    `filters` maps each component's name to its weights (chans,), and `covariance` is the mean
    over the training trials in that band.
    """
    return pd.DataFrame(
        {
            "band": band_name(band),
            "component": np.repeat(list(filters), len(channels)),
            "channel": list(channels) * len(filters),
            "weight": patterns_of(np.stack(list(filters.values())), covariance).ravel(),
        }
    )
