"""Families of comparisons, paired only where the scores are pairs, corrected by Holm's method."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations

import pandas as pd

from rolandic.results.statistics.cohorts import Cohort
from rolandic.results.statistics.differences import Bounds, Difference, paired, unpaired
from rolandic.results.statistics.labels import CLASSICAL, NETWORK
from rolandic.results.statistics.significance import ALPHA, holm

MOST_FOR_ALL_PAIRS = 12
MOST_RIVALS = 100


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


def best_of_each_kind(kinds: Mapping[str, str]) -> list[str]:
    """Return the first network and the first classical model, in the order of `kinds`."""
    firsts = {kind: label for label, kind in reversed(list(kinds.items()))}
    return [label for label in kinds if label in (firsts.get(NETWORK), firsts.get(CLASSICAL))]


def pairs_to_test(kinds: Mapping[str, str]) -> tuple[list[tuple[str, str]], int]:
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


def compare_models(cohort: Cohort) -> list[Comparison]:
    """Compare the contenders in pairs, each led by the model that its test favours.

    The first pair is that of the two best means.
    """

    def better_first(first: str, second: str) -> Comparison:
        found = compare(cohort, first, second)
        return compare(cohort, second, first) if found.difference.estimate.value < 0 else found

    pairs, untested = pairs_to_test(cohort.kinds)
    return corrected((better_first(*pair) for pair in pairs), untested)


def compare_conditions(values: pd.DataFrame, bounds: Bounds) -> list[Comparison]:
    """Compare each two columns of (units, conditions), paired by unit."""
    pairs, untested = pairs_to_test(dict.fromkeys(values.columns, ""))
    shared = {pair: values[list(pair)].dropna().to_numpy(dtype=float) for pair in pairs}
    family = [
        Comparison(*pair, paired(both[:, 0], both[:, 1], bounds))
        for pair, both in shared.items()
        if len(both) > 1
    ]
    return corrected(family, untested)
