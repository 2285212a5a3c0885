"""Comparisons between models, conditions and datasets, for classes and for trajectories."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special, stats

from rolandic.common.arrays import Array
from rolandic.results.statistics.cohorts import CLASSICAL, NETWORK, Cohort, over_tasks
from rolandic.results.statistics.differences import (
    ALPHA,
    Bounds,
    Difference,
    IntervalEstimate,
    around,
    cohens_d,
    holm,
    paired,
    sign_flip_tails,
    signed_rank_shift,
    signed_ranks,
    subtract,
    two_sided,
    unpaired,
    varies,
    wilcoxon_p,
)
from rolandic.results.statistics.scales import CORRELATION

MOST_FOR_ALL_PAIRS = 12
MOST_RIVALS = 100
STUDY_ALPHA = 0.01
_FEWEST_FOR_WILCOXON = 20
_MOST_EXACT = 8  # sessions; with so few, the t approximation gives a perfect trend p = 0


@dataclass(frozen=True)
class Comparison:
    first: str
    second: str
    difference: Difference
    caveat: str = ""  # how it falls short of a paired test on all the scores
    corrected: Mapping[str, float] = field(default_factory=dict)  # each of `difference`'s tests

    @property
    def corrected_p(self) -> float:
        return self.corrected["p"]

    @property
    def significant(self) -> bool:
        return self.corrected_p < ALPHA


def corrected(comparisons: Iterable[Comparison], untested: int = 0) -> list[Comparison]:
    family = list(comparisons)
    p_values = {
        test: holm([getattr(one.difference, test) for one in family], untested)
        for test in ("p", "t_p", "rank_p", "permutation_p")
    }
    return [
        replace(one, corrected={test: float(values[index]) for test, values in p_values.items()})
        for index, one in enumerate(family)
    ]


def compare(cohort: Cohort, first: str, second: str) -> Comparison:
    """Test by how much `first` is better than `second`."""
    both = cohort.sign * cohort.pairs(first, second)
    if cohort.same_splits([first, second]):
        return Comparison(first, second, paired(both[0], both[1], cohort.bounds))
    if both.shape[1] > 1:
        caveat = f"paired on only the {cohort.unit}s and splits that both have"
        return Comparison(first, second, paired(both[0], both[1], cohort.bounds), caveat)
    one, other = (cohort.sign * cohort.scores[label].dropna() for label in (first, second))
    if cohort.entries.at[first, "protocol"] != cohort.entries.at[second, "protocol"]:
        differing = "protocols"
    else:
        differing = "splits" if one.index.equals(other.index) else f"{cohort.unit}s or splits"
    difference = unpaired(one.to_numpy(), other.to_numpy(), cohort.bounds)
    return Comparison(first, second, difference, f"not paired, because their {differing} differ")


def better_first(cohort: Cohort, one: str, other: str) -> Comparison:
    found = compare(cohort, one, other)
    return compare(cohort, other, one) if found.difference.estimate.value < 0 else found


def compare_models(cohort: Cohort) -> list[Comparison]:
    """Compare the contenders in pairs, each led by the model that its test favours.

    The first pair is that of the two best means.
    """
    pairs, untested = _pairs_to_test(cohort.kinds)
    return corrected((better_first(cohort, *pair) for pair in pairs), untested)


def compare_conditions(values: pd.DataFrame, bounds: Bounds) -> list[Comparison]:
    """Compare each two columns of (units, conditions), paired by unit."""
    pairs, untested = _pairs_to_test(dict.fromkeys(values.columns, ""))
    shared = {pair: values[list(pair)].dropna().to_numpy(dtype=float) for pair in pairs}
    family = [
        Comparison(*pair, paired(both[:, 0], both[:, 1], bounds))
        for pair, both in shared.items()
        if len(both) > 1
    ]
    return corrected(family, untested)


def best_of_each_kind(kinds: Mapping[str, str]) -> list[str]:
    """Return the first network and the first classical model, in the order of `kinds`."""
    firsts = {kind: label for label, kind in reversed(list(kinds.items()))}
    return [label for label in kinds if label in (firsts.get(NETWORK), firsts.get(CLASSICAL))]


def _pairs_to_test(kinds: Mapping[str, str]) -> tuple[list[tuple[str, str]], int]:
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


@dataclass(frozen=True)
class Combined:
    """`first` against `second`, on each dataset where their scores are pairs."""

    first: str
    second: str
    sizes: Mapping[str, int]  # each dataset's subjects
    leads: Mapping[str, IntervalEstimate]  # each dataset's test as a standardised difference
    lead: IntervalEstimate  # the same for the combined test, and so in step with its p
    effect: float  # MOABB's mean of the datasets' Cohen's d
    tails: tuple[float, float]  # one-sided p: that the first is better, and that the second is
    corrected_p: float = np.nan  # two-sided

    @property
    def subjects(self) -> int:
        return sum(self.sizes.values())

    @property
    def significant(self) -> bool:
        return self.corrected_p < ALPHA


def meta_analysis(cohorts: Sequence[Cohort]) -> list[Combined]:
    """Compare each pair of models that share several datasets, with the better one first."""
    datasets = _independent(cohorts)
    if len(datasets) < 2:
        return []
    pairs, untested = _pairs_to_test(best_first(cohorts))
    family = []
    for first, second in pairs:
        differences = {
            cohort.name: cohort.sign * subtract(*cohort.pairs(first, second))
            for cohort in datasets
            if first in cohort.contenders and second in cohort.contenders
        }
        differences = {name: values for name, values in differences.items() if len(values) > 1}
        if len(differences) > 1:
            found = _combine(first, second, differences)
            if found.tails[0] > found.tails[1]:
                found = _combine(second, first, {name: -v for name, v in differences.items()})
            family.append(found)
    p_values = holm([two_sided(one.tails) for one in family], untested)
    return [replace(one, corrected_p=float(p)) for one, p in zip(family, p_values, strict=True)]


def best_first(cohorts: Sequence[Cohort]) -> dict[str, str]:
    """Return the kind of each model that is on several datasets, ordered by its mean lead."""
    cohorts = _independent(cohorts)
    kinds = {label: kind for cohort in cohorts for label, kind in cohort.kinds.items()}
    means = pd.DataFrame([one.sign * one.scores[one.contenders].mean() for one in cohorts])
    means = means.dropna(axis=1, thresh=2)
    leads = means.sub(means.mean(axis=1), axis=0).mean()
    return {
        label: kinds[label] for label in leads.sort_values(ascending=False, kind="stable").index
    }


def _independent(cohorts: Sequence[Cohort]) -> list[Cohort]:
    """Return each dataset's cohort with the most models, so that no subject counts twice."""
    chosen: dict[str, Cohort] = {}
    for cohort in sorted(over_tasks(cohorts), key=lambda cohort: -len(cohort.contenders)):
        if cohort.unit == "subject" and len(cohort.contenders) > 1:
            chosen.setdefault(cohort.source, cohort)
    return list(chosen.values())


def _combine(first: str, second: str, differences: Mapping[str, Array]) -> Combined:
    """Pool the datasets by Stouffer's method, weighted by the roots of their sizes."""
    sizes = {name: len(values) for name, values in differences.items()}
    weights = np.sqrt(list(sizes.values()))
    tails = np.array([_tails(values) for values in differences.values()])
    better, worse = (stats.combine_pvalues(tail, "stouffer", weights) for tail in tails.T)
    each = zip(sizes, -special.ndtri(tails), strict=True)
    leads = {name: _lead(z[0], z[1], sizes[name]) for name, z in each}
    lead = _lead(better.statistic, worse.statistic, sum(sizes.values()))
    effects = [cohens_d(values.mean(), values.std(ddof=1)) for values in differences.values()]
    with np.errstate(invalid="ignore"):  # differences without spread have infinite effect sizes
        effect = float(np.average(effects, weights=weights))
    return Combined(first, second, sizes, leads, lead, effect, (better.pvalue, worse.pvalue))


def _tails(differences: Array) -> Array:
    """Return MOABB's one-sided p-values, kept inside (0, 1) so that Stouffer's z is finite.

    MOABB points Wilcoxon's test in the direction of the mean, and this in that of the ranks.
    """
    if len(differences) < _FEWEST_FOR_WILCOXON:
        return np.minimum(sign_flip_tails(differences), 1 - max(2.0 ** -len(differences), 1e-4))
    half = wilcoxon_p(differences) / 2
    tails = (half, 1 - half) if signed_ranks(differences).sum() >= 0 else (1 - half, half)
    return np.clip(tails, np.nextafter(0, 1), np.nextafter(1, 0))


def _lead(z_better: float, z_worse: float, n_subjects: int) -> IntervalEstimate:
    """Turn the z of two one-sided tests into a standardised difference that agrees with them."""
    z = max(0.0, z_better) if z_better >= z_worse else min(0.0, -z_worse)
    return around(z / np.sqrt(n_subjects), special.ndtri(1 - ALPHA / 2) / np.sqrt(n_subjects))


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
    differences = subtract(first, second)
    p = wilcoxon_p(differences) if len(differences) > 1 else np.nan
    return signed_rank_shift(differences, p).value, p


def share_tests(shares: pd.DataFrame, sizes: pd.Series | None = None) -> pd.DataFrame:
    """Test each column of (sessions, levels) against a share in proportion to its size."""
    sizes = pd.Series(1, shares.columns) if sizes is None else sizes
    even = sizes[shares.columns] / sizes.sum()
    excess, p = np.transpose([signed_rank_test(shares[k].to_numpy(), even[k]) for k in shares])
    return pd.DataFrame({"share": shares.mean(), "even share": even, "excess": excess, "p": p})
