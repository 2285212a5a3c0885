"""Which channels, frequencies and lags a regression on the scalogram leans on."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array

# The study's bands are 10-15, 16-30, 32-60 and 61-110 Hz. The edges here close their gaps.
_BAND_EDGES = (9.5, 15.5, 31.0, 60.5, 110.5)
_BAND_NAMES = ("under 10 Hz", "10-15 Hz", "16-30 Hz", "32-60 Hz", "61-110 Hz", "over 110 Hz")


def band_of(frequencies: Array) -> Array:
    return np.asarray(np.array(_BAND_NAMES)[np.digitize(frequencies, _BAND_EDGES)])


def contribution_table(
    weights: Array, states: Sequence[str], lags: Array, channels: Sequence[str], frequencies: Array
) -> pd.DataFrame:
    """Return how the absolute weights are shared among channels, frequencies, bands and lags.

    `weights` is (folds, states, lags, chans, frequencies, outputs). A row has a `state`, a `share`,
    and in `by` the name of the one other column that it fills: `channel`, `frequency`, `band` or
    `lag`. For each state and `by`, the shares add up to 1.
    """
    sizes = np.abs(weights).sum(axis=-1, dtype=np.float64)
    totals = sizes.sum(axis=(2, 3, 4), keepdims=True)
    shares = (sizes / np.maximum(totals, np.finfo(float).tiny)).mean(axis=0)
    parts = []
    for state, cube in zip(states, shares, strict=True):
        spectral = cube.sum(axis=(0, 1))
        bands = pd.Series(spectral).groupby(band_of(frequencies), sort=False).sum()
        margins = {
            "channel": (channels, cube.sum(axis=(0, 2))),
            "frequency": (frequencies.round(3), spectral),
            "band": (bands.index, bands.to_numpy()),
            "lag": (lags.round(4), cube.sum(axis=(1, 2))),
        }
        parts += [
            pd.DataFrame({"state": state, "by": by, by: levels, "share": share})
            for by, (levels, share) in margins.items()
        ]
    return pd.concat(parts, ignore_index=True)[["state", "by", *margins, "share"]]
