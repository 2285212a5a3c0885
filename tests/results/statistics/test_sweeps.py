import numpy as np
import pytest

from rolandic.results.statistics.cohorts import cohorts_of
from rolandic.results.statistics.sweeps import influences
from rolandic.results.statistics.verdict import options_verdict
from tests.support.runs import results, run_of

LEVELS = np.linspace(0.5, 0.8, 10)


def cohort_of(gains, missing=(), **columns):
    """A sweep over `a` and `b`, with a gain for each pair of their values."""
    random = np.random.default_rng(0)
    tables = []
    for (a, b), gain in gains.items():
        scores = LEVELS + gain + random.normal(0, 0.002, len(LEVELS))
        if (a, b) in missing:
            scores[:5] = np.nan
        tables.append(results({f"m:a={a},b={b}": scores}, **columns).assign(a=a, b=b))
    (cohort,) = cohorts_of([run_of(*tables, swept="ab")])
    return cohort


def leads(cohort):
    tests = {one.effect.option: one.comparison for one in influences(cohort, "ab")}
    return {k: (one.first, round(one.difference.mean, 2)) for k, one in tests.items()}


def test_an_option_gets_no_credit_for_the_others_that_it_comes_with():
    # A plain mean by `b` would favour y, which alone comes with the best `a`.
    cohort = cohort_of({(1, "x"): 0, (2, "x"): 0.05, (1, "y"): -0.02, (3, "y"): 0.2})
    assert leads(cohort) == {"b": ("x", 0.02)}
    ablation = cohort_of({(1, "x"): 0, (2, "x"): 0.05, (1, "y"): -0.02})
    assert leads(ablation) == {"a": ("2", 0.05), "b": ("x", 0.02)}


def test_a_failed_setting_does_not_shift_an_options_effect():
    gains = {(1, "x"): 0, (2, "x"): 0.01, (1, "y"): 0.1, (2, "y"): 0.11}
    assert leads(cohort_of(gains, missing=[(2, "y")])) == {"b": ("y", 0.1), "a": ("2", 0.01)}


def test_the_lower_error_is_the_better_value():
    assert leads(cohort_of({(1, "x"): 0, (2, "x"): 0.05}, metric="rmse")) == {"a": ("1", 0.05)}


def test_the_verdict_names_what_mattered_and_what_did_not():
    cohort = cohort_of({(1, "x"): 0, (2, "x"): 0.05, (1, "y"): 0, (2, "y"): 0.05})
    mattered, rest = options_verdict([cohort], "ab")
    assert mattered.startswith("a matters: 2 beats 1 by 0.049 AUC")
    assert rest.startswith("b makes no significant difference")


def test_picking_the_best_and_the_worst_of_many_values_is_corrected_for():
    cohort = cohort_of({(a, "x"): 0 for a in range(8)})
    (found,) = influences(cohort, "a")
    assert found.comparison.corrected_p == pytest.approx(min(1, 28 * found.comparison.difference.p))


def test_one_subject_gives_no_verdict_on_an_option():
    tables = [results({f"m:a={a}": [0.5 + a / 10]}).assign(a=a) for a in (1, 2)]
    assert not list(options_verdict(cohorts_of([run_of(*tables, swept="a")]), "a"))
