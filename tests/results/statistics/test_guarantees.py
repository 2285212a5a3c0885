"""An interval agrees with its p-value, and equal models seldom yield a winner."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rolandic.results.statistics.cohorts import cohorts_of
from rolandic.results.statistics.comparisons import Comparison, corrected, meta_analysis
from rolandic.results.statistics.differences import Paired, Unpaired
from rolandic.results.statistics.scales import SHARE
from rolandic.results.statistics.verdict import options_verdict, verdict
from tests.support.runs import noisy, results, run_of

EVIDENCE = re.compile(r"interval (\S+) to (\S+), p [=<] ([\d.]+)")


def whole_verdict(*tables, options="", reference=None):
    cohorts = cohorts_of([run_of(*tables, swept=options, config={"reference": reference})])
    return verdict(cohorts, meta_analysis(cohorts), *options_verdict(cohorts, options))


def random_family(generator, kind):
    """Scores with outliers, ties and zero differences, and leads near what a test can find."""
    size, steps = generator.choice([2, 3, 5, 7, 10, 16, 30, 60]), generator.choice([20, 10**6])
    for _ in range(generator.integers(1, 8)):
        scores = 0.6 + 0.03 * generator.standard_t(generator.choice([1, 30]), (2, size))
        scores[0] += generator.normal(0, 0.2 / np.sqrt(size))
        yield Comparison("a", "b", kind(*np.round(steps * scores.clip(0, 1)) / steps, SHARE))


@given(st.integers(0, 2**32), st.sampled_from([Paired, Unpaired]), st.sampled_from([0, 0, 20]))
def test_an_interval_excludes_zero_just_when_p_is_significant(seed, kind, untested):
    generator = np.random.default_rng(seed)
    for one in corrected(random_family(generator, kind), untested, generator.integers(1, 3)):
        value, low, high = one.better_first().difference.estimate
        assert one.significant == (low > 0)
        assert np.isnan(low) or low <= value <= high


@pytest.mark.parametrize("t", [2.2620, 2.26215, 2.26216, 2.2622, 2.265])  # p = 0.05 at 2.262157
def test_they_still_agree_after_rounding(t):
    spread = np.linspace(-0.1, 0.1, 10)
    lead = t * spread.std(ddof=1) / np.sqrt(10)
    text = whole_verdict(results({"a": 0.7 + lead + spread, "b": np.full(10, 0.7)}))
    low, _, p = map(float, EVIDENCE.search(text).groups())
    assert (low > 0) == (p < 0.05) == ("beats" in text) == (t > 2.262157)


def sweep(seed, n_subjects=8, gain=0.0, **columns):
    for k, (a, b) in enumerate([(1, 1), (1, 2), (2, 1), (2, 2)]):
        scores = noisy(n_subjects, seed, w=0, x=gain, y=gain, z=2 * gain)["wxyz"[k]]
        yield results({f"m:a={a},b={b}": scores}, a=a, b=b, **columns)


@pytest.mark.parametrize("reference", [None, "m"])
def test_they_agree_throughout_a_verdict(reference):
    outcomes = set()
    for seed in range(4):
        tables = [*sweep(seed, gain=0.01, dataset="x"), *sweep(seed + 9, gain=0.01, dataset="y")]
        for line in whole_verdict(*tables, options="ab", reference=reference).splitlines():
            if found := EVIDENCE.search(line):
                low, _, p = map(float, found.groups())
                assert (low > 0) == (p < 0.05) == ("beats" in line), line
                outcomes.add(p < 0.05)
    assert outcomes == {True, False}


def test_families_that_one_verdict_holds_share_its_five_percent():
    def n_families(*tables, swept=""):
        return {one.n_families for one in cohorts_of([run_of(*tables, swept=swept)])}

    first, second = results(noisy(5, a=0, b=0)), results(noisy(5, c=0, d=0), dataset="other")
    assert n_families(first, second) == n_families(*sweep(0), swept="ab") == {2}
    assert n_families(first, first.assign(dataset="other")) == {1}


@pytest.mark.parametrize("reference", [None, "a"])
def test_equal_models_seldom_yield_a_winner(reference):
    def wins(draw):
        models, n_subjects = dict.fromkeys("abcde"[: 2 + draw % 4], 0), (4, 8, 20)[draw % 3]
        tables = [
            results(noisy(n_subjects, [draw, place, seed], **models), dataset=str(place), seed=seed)
            for place in range(1 + (draw % 5 == 0))
            for seed in range(1 + (draw % 7 < 3))
        ]
        return "beat" in whole_verdict(*tables, reference=reference)

    assert sum(map(wins, range(30))) <= 3  # without a correction, about 7
