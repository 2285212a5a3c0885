"""Comparisons between models, conditions and datasets, for classes and for trajectories."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from rolandic.common.arrays import Array
from rolandic.results.statistics.cohorts import Cohort, PooledCohort, datasets_to_pool
from rolandic.results.statistics.differences import (
    ALPHA,
    Bounds,
    Difference,
    Paired,
    Unpaired,
    holm,
    varies,
)
from rolandic.results.statistics.labels import CLASSICAL, NETWORK
from rolandic.results.statistics.scales import CORRELATION

MOST_FOR_ALL_PAIRS = 12
MOST_RIVALS = 100
STUDY_ALPHA = 0.01
_MOST_EXACT = 8  # sessions; with so few, the t approximation gives a perfect trend p = 0

_Pair = tuple[str, str]


@dataclass(frozen=True)
class Comparison:
    """The test of one model against another, with its corrected p-value."""

    first: str
    second: str
    difference: Difference
    caveat: str = ""  # how it falls short of a paired test on all the scores
    corrected_p: float = np.nan

    @property
    def significant(self) -> bool:
        return self.corrected_p < ALPHA

    def led_by(self, label: str) -> "Comparison":
        """Return the same test with `label` as its first model."""
        if label == self.first:
            return self
        return replace(self, first=label, second=self.first, difference=self.difference.swapped())

    def better_first(self) -> "Comparison":
        return self.led_by(self.second if self.difference.estimate.value < 0 else self.first)


def corrected(
    comparisons: Iterable[Comparison], untested: int = 0, n_families: int = 1
) -> list[Comparison]:
    """Correct a family's p-values and intervals by Holm's method.

    Each interval is taken at the level that its test has to pass, so the two always agree.
    `untested` further tests count as failed, and `n_families` such families share the 5 %.
    """
    family = list(comparisons)
    count = untested + sum(min(one.difference.sizes) > 1 for one in family)
    tests = [replace(one.difference, n_tests=max(1, count) * n_families) for one in family]
    raw = np.array([one.p for one in tests])
    p_values = (holm(raw, untested) * n_families).clip(max=1)
    # The level is relaxed with each test that passes, and stays where the first one fails.
    steps = np.minimum(raw.argsort().argsort(), np.sum(p_values < ALPHA))
    levels = ALPHA / n_families / np.maximum(1, count - steps)
    return [
        replace(one, difference=replace(test, alpha=float(level)), corrected_p=float(p))
        for one, test, level, p in zip(family, tests, levels, p_values, strict=True)
    ]


def compare(cohort: Cohort, first: str, second: str) -> Comparison:
    """Return the test of how much better `first` is than `second`, not yet corrected."""
    both = cohort.sign * cohort.pairs(first, second)
    if cohort.same_splits([first, second]):
        return Comparison(first, second, Paired(both[0], both[1], cohort.bounds))
    if both.shape[1] > 1:
        caveat = f"paired on only the {cohort.unit}s and splits that both have"
        return Comparison(first, second, Paired(both[0], both[1], cohort.bounds), caveat)
    one, other = (cohort.sign * scores for scores in cohort.unpaired(first, second))
    if cohort.entries.at[first, "protocol"] != cohort.entries.at[second, "protocol"]:
        differing = "protocols"
    else:
        differing = "splits" if one.index.equals(other.index) else f"{cohort.unit}s or splits"
    difference = Unpaired(one.to_numpy(), other.to_numpy(), cohort.bounds)
    return Comparison(first, second, difference, f"not paired, because their {differing} differ")


@lru_cache(maxsize=16)  # the verdict, the tables and the figures all call this
def compare_models(cohort: Cohort) -> tuple[Comparison, ...]:
    """Compare the reference with each other contender, or else the contenders in pairs.

    Without a reference, each pair is led by the model that its test favours, and the first is that
    of the two best means.
    """
    if references := cohort.references:
        pairs, untested = _pairs_with(references, cohort.contenders)
    else:
        pairs, untested = _pairs_to_test(cohort.kinds)
    tests = (compare(cohort, *pair) for pair in pairs if cohort.shared_datasets(*pair))
    family = corrected(tests, untested, cohort.n_families)
    return tuple(one if references else one.better_first() for one in family)


def tested(cohort: Cohort, first: str, second: str) -> Comparison:
    """Return the corrected test of two contenders, from `compare_models` if it has that pair."""
    for one in compare_models(cohort):
        if {one.first, one.second} == {first, second}:
            return one.led_by(first)
    others = math.comb(len(cohort.contenders), 2) - 1
    return corrected([compare(cohort, first, second)], others, cohort.n_families)[0]


def meta_analysis(cohorts: Sequence[Cohort]) -> PooledCohort | None:
    """Return the subjects of all datasets as one cohort, if two models share several datasets."""
    datasets = datasets_to_pool(cohorts)
    return PooledCohort(datasets) if datasets else None


def compare_conditions(values: pd.DataFrame, bounds: Bounds) -> list[Comparison]:
    """Compare each two columns of (units, conditions), paired by unit."""
    pairs, untested = _pairs_to_test(dict.fromkeys(values.columns, ""))
    shared = {pair: values[list(pair)].dropna().to_numpy(dtype=float) for pair in pairs}
    family = [
        Comparison(*pair, Paired(both[:, 0], both[:, 1], bounds))
        for pair, both in shared.items()
        if len(both) > 1
    ]
    return corrected(family, untested)


def best_of_each_kind(kinds: Mapping[str, str]) -> list[str]:
    """Return the first network and the first classical model, in the order of `kinds`."""
    firsts = {kind: label for label, kind in reversed(list(kinds.items()))}
    return [label for label in kinds if label in (firsts.get(NETWORK), firsts.get(CLASSICAL))]


def _pairs_to_test(kinds: Mapping[str, str]) -> tuple[list[_Pair], int]:
    """Return the pairs to test, and the number of pairs that are left out.

    `kinds` holds the models, best first. Among many, only the leader's pairs and the verdict's are
    tested. Since the data chose those, a correction must still count every pair.
    """
    best_first = list(kinds)
    if len(best_first) <= MOST_FOR_ALL_PAIRS:
        return list(combinations(best_first, 2)), 0
    pairs = [(best_first[0], rival) for rival in best_first[1 : MOST_RIVALS + 1]]
    pairs += [pair for pair in combinations(best_of_each_kind(kinds), 2) if pair not in pairs]
    return pairs, math.comb(len(best_first), 2) - len(pairs)


def _pairs_with(references: Sequence[str], contenders: Sequence[str]) -> tuple[list[_Pair], int]:
    """Return the pairs of the reference's best setting, and the number of pairs left out."""
    pairs = [(references[0], rival) for rival in contenders if rival != references[0]]
    possible = math.comb(len(contenders), 2) - math.comb(len(contenders) - len(references), 2)
    return pairs, possible - len(pairs)


def axis_tests(scores: pd.DataFrame) -> pd.DataFrame:
    """Compare each two models on each axis by paired t-tests, with Bonferroni's correction.

    `scores` has the index (pipeline, session) and a column of r for each axis.
    """
    tests = {}
    for second, first in combinations(scores.index.unique("pipeline"), 2):
        for axis in scores:
            both = scores[axis].unstack("pipeline")[[first, second]].dropna().to_numpy()
            if len(both) > 1:
                tests[first, second, axis, len(both)] = Paired(both[:, 0], both[:, 1], CORRELATION)
    rows = [
        (*where, *replace(one, alpha=ALPHA / len(tests)).t_estimate, min(1, one.t_p * len(tests)))
        for where, one in tests.items()
    ]
    columns = ["first", "second", "axis", "sessions", "difference", "low", "high", "Bonferroni p"]
    return pd.DataFrame(rows, columns=columns)


def trend(days: Array, values: Array) -> tuple[float, float]:
    """Return Spearman's rho and two-sided p, or NaN for fewer than three values or a single day."""
    known = np.isfinite(days) & np.isfinite(values)
    days, values = days[known], values[known]
    if len(days) < 3 or not varies(days):
        return np.nan, np.nan
    if not varies(values):
        return 0.0, 1.0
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
    return float(rho), float(p)


def signed_rank_test(first: Array, second: Array) -> tuple[float, float]:
    """Return the first's typical lead and Wilcoxon's p-value, which is NaN for one session."""
    found = Paired(first, np.broadcast_to(second, first.shape))
    return found.shift.value, found.rank_p


def share_tests(shares: pd.DataFrame, sizes: pd.Series | None = None) -> pd.DataFrame:
    """Test each column of (sessions, levels) against a share in proportion to its size."""
    sizes = pd.Series(1, shares.columns) if sizes is None else sizes
    even = sizes[shares.columns] / sizes.sum()
    excess, p = np.transpose([signed_rank_test(shares[k].to_numpy(), even[k]) for k in shares])
    return pd.DataFrame({"share": shares.mean(), "even share": even, "excess": excess, "p": p})
