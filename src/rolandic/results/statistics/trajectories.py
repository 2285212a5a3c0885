"""The ECoG study's tests. Their unit is a session of one subject."""

from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from rolandic.common.arrays import Array
from rolandic.results.statistics.differences import paired, signed_rank_shift, subtract
from rolandic.results.statistics.scales import CORRELATION
from rolandic.results.statistics.significance import ROUNDING, varies, wilcoxon_p

STUDY_ALPHA = 0.01
_MOST_EXACT = 8  # sessions; with so few, the t approximation gives a perfect trend p = 0


class Trend(NamedTuple):
    rho: float
    p: float


def axis_tests(scores: pd.DataFrame) -> pd.DataFrame:
    """Paired t-tests of each two models on each axis, Bonferroni-corrected for them all.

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
    """Spearman's test, two-sided; NaN with fewer than three values or a single day."""
    known = np.isfinite(days) & np.isfinite(values)
    days, values = days[known], values[known]
    if len(days) < 3 or not varies(days):
        return Trend(np.nan, np.nan)
    if not varies(values):
        return Trend(0.0, 1.0)
    rho, p = stats.spearmanr(days, values)
    if len(days) <= _MOST_EXACT:
        first, second = stats.zscore(stats.rankdata([days, values], axis=1), axis=1)
        every_rho = np.array(list(permutations(first))) @ second / len(days)
        p = np.mean(np.abs(every_rho) >= abs(rho) - ROUNDING)
    return Trend(float(rho), float(p))


def signed_rank_p(first: Array, second: Array) -> float:
    """Wilcoxon's test over sessions; NaN for a single one."""
    return wilcoxon_p(subtract(first, second)) if len(first) > 1 else np.nan


def signed_rank_lead(first: Array, second: Array) -> float:
    """By how much the first is typically larger, according to that test."""
    return signed_rank_shift(subtract(first, second), 1.0).value


def share_tests(shares: pd.DataFrame, sizes: pd.Series | None = None) -> pd.DataFrame:
    """Each column of (sessions, levels) against an even share, in proportion to `sizes`."""
    sizes = pd.Series(1, shares.columns) if sizes is None else sizes
    even = sizes[shares.columns] / sizes.sum()
    p = [signed_rank_p(shares[level].to_numpy(), even[level]) for level in shares]
    excess = [signed_rank_lead(shares[level].to_numpy(), even[level]) for level in shares]
    return pd.DataFrame({"share": shares.mean(), "even share": even, "excess": excess, "p": p})
