"""The ECoG study's tests. Their unit is a session of one subject."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from rolandic.common.arrays import Array
from rolandic.results.statistics.differences import (
    paired,
    signed_rank_shift,
    subtract,
    varies,
    wilcoxon_p,
)
from rolandic.results.statistics.scales import CORRELATION

STUDY_ALPHA = 0.01
_MOST_EXACT = 8  # sessions; with so few, the t approximation gives a perfect trend p = 0


class Trend(NamedTuple):
    rho: float
    p: float


def axis_tests(scores: pd.DataFrame) -> pd.DataFrame:
    """Compare each two models on each axis by paired t-tests, with Bonferroni's correction.

    `scores` has the index (pipeline, session) and a column of r for each axis.
    """
    rows = []
    for second, first in combinations(scores.index.unique("pipeline"), 2):
        for axis in scores:
            both = scores[axis].unstack("pipeline")[[first, second]].dropna().to_numpy()
            if len(both) > 1:
                found = paired(both[:, 0], both[:, 1], CORRELATION)
                rows.append((first, second, axis, len(both), *found.mean, found.t_p))
    columns = ["first", "second", "axis", "sessions", "difference", "low", "high", "p"]
    table = pd.DataFrame(rows, columns=columns)
    return table.assign(**{"Bonferroni p": (table["p"] * len(table)).clip(upper=1)})


def trend(days: Array, values: Array) -> Trend:
    """Run Spearman's two-sided test. It gives NaN for fewer than three values or a single day."""
    known = np.isfinite(days) & np.isfinite(values)
    days, values = days[known], values[known]
    if len(days) < 3 or not varies(days):
        return Trend(np.nan, np.nan)
    if not varies(values):
        return Trend(0.0, 1.0)
    rho, p = stats.spearmanr(days, values)
    if len(days) <= _MOST_EXACT:
        # The product of the centred ranks is proportional to rho, and has no rounding error.
        first, second = stats.rankdata([days, values], axis=1) - (len(days) + 1) / 2
        p = stats.permutation_test(
            (first,),
            lambda ranks, axis: np.abs(ranks @ second),
            permutation_type="pairings",
            n_resamples=np.inf,
            alternative="greater",
        ).pvalue
    return Trend(float(rho), float(p))


def signed_rank_test(first: Array, second: Array) -> tuple[float, float]:
    """Return the first's typical lead and Wilcoxon's p-value, which is NaN for one session."""
    differences = subtract(first, second)
    p = wilcoxon_p(differences) if len(differences) > 1 else np.nan
    return signed_rank_shift(differences, p).value, p


def share_tests(shares: pd.DataFrame, sizes: pd.Series | None = None) -> pd.DataFrame:
    """Test each column of (sessions, levels) against a share in proportion to its size."""
    sizes = pd.Series(1, shares.columns) if sizes is None else sizes
    even = sizes[shares.columns] / sizes.sum()
    excess, p = np.transpose([signed_rank_test(shares[k].to_numpy(), even[k]) for k in shares])
    return pd.DataFrame({"share": shares.mean(), "even share": even, "excess": excess, "p": p})
