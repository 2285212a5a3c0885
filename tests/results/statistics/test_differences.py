import numpy as np
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from scipy import stats

from rolandic.results.statistics.differences import (
    Paired,
    Unpaired,
    friedman_p,
    holm,
    mean_of,
    normality_p,
)
from rolandic.results.statistics.scales import SHARE


def scores(fewest, most):
    """Accuracies over 20 trials: full of ties and zero differences."""
    pair = st.tuples(st.integers(8, 20), st.integers(8, 20))
    return st.lists(pair, min_size=fewest, max_size=most).map(lambda rows: np.array(rows).T / 20)


def sign_flip_p(differences, **options):
    return stats.permutation_test(
        (differences,), np.mean, permutation_type="samples", vectorized=True, **options
    ).pvalue


@given(st.one_of(scores(2, 7), scores(14, 70)))
@example(np.random.default_rng(0).random((2, 13)))
@example(np.random.default_rng(0).random((2, 30)))
def test_paired_tests_equal_scipys(both):
    differences = both[0] - both[1]
    assume(np.ptp(differences) > 1e-9)
    found, t_test = Paired(*both), stats.ttest_rel(*both)
    assert found.t_p == pytest.approx(t_test.pvalue)
    assert found.t_estimate[1:] == pytest.approx(tuple(t_test.confidence_interval()))
    assert found.rank_p == pytest.approx(stats.wilcoxon(*both).pvalue)
    if len(differences) > 2:
        assert found.normality_p == pytest.approx(stats.shapiro(differences).pvalue, abs=1e-6)


def test_one_far_outlier_hands_the_decision_to_the_rank_test():
    differences = np.array([0.01, 0.02, 0.03, 0.0, 0.04, 0.05, 0.06, 0.2])
    assert stats.kstest(stats.zscore(differences, ddof=1), "norm").pvalue > 0.05
    assert Paired(differences, np.zeros(8)).test == "Wilcoxon"


@given(scores(2, 9))
def test_the_permutation_test_is_exact_for_few_subjects(both):
    differences = np.round(20 * (both[0] - both[1]))
    assert Paired(*both).permutation_p == pytest.approx(sign_flip_p(differences))


def test_the_sampled_permutation_test_is_near_the_exact_one_and_repeats():
    first, second = np.random.default_rng(1).normal([[0.5], [0]], 1, (2, 15))
    found = Paired(first, second).permutation_p
    assert found == pytest.approx(sign_flip_p(first - second, n_resamples=np.inf), abs=0.015)
    assert found == Paired(first, second).permutation_p


@given(scores(2, 30), st.integers(0, 5))
def test_unpaired_tests_equal_scipys(both, more):
    first, second = both[0], np.append(both[1], np.linspace(0.5, 0.9, more))
    assume(np.ptp(first) > 0 and np.ptp(second) > 0)
    found, welch = Unpaired(first, second), stats.ttest_ind(first, second, equal_var=False)
    assert found.t_p == pytest.approx(welch.pvalue)
    assert found.t_estimate[1:] == pytest.approx(tuple(welch.confidence_interval()))
    assert found.rank_p == pytest.approx(stats.mannwhitneyu(first, second).pvalue)


def test_the_effect_size_is_that_of_the_differences():
    first, second = np.random.default_rng(2).normal([[0.8], [0]], 1, (2, 12))
    t = stats.ttest_rel(first, second).statistic
    assert Paired(first, second).effect == pytest.approx(t / np.sqrt(12))


@pytest.mark.parametrize("count", [2, 5, 30, 109])
@pytest.mark.parametrize("compare", [Paired, Unpaired])
def test_identical_scores_give_p_one(compare, count):
    for values in (np.full(count, 0.7), np.linspace(0.5, 0.9, count)):
        found = compare(values, values.copy())
        assert (found.p, found.t_p, found.rank_p, found.effect) == (1, 1, 1, 0)


def test_rounding_error_is_no_difference():
    assert Paired(np.full(30, 0.1 + 0.2), np.full(30, 0.3)).p == 1


@pytest.mark.parametrize("compare", [Paired, Unpaired])
def test_equal_means_differ_by_exactly_zero(compare):
    found = compare(np.array([0.1, 0.2, 0.3]), np.array([0.2, 0.4, 0.0]) + 2e-16)
    assert (found.mean, found.effect) == (0, 0)


def test_the_same_lead_in_two_subjects_proves_nothing():
    found = Paired(np.array([0.7, 0.8]), np.array([0.65, 0.75]))
    assert (found.test, found.p) == ("Wilcoxon", 0.5)


def test_the_rank_test_decides_where_the_differences_are_not_normal():
    differences = np.append(np.linspace(0.001, 0.01, 28), [0.4, -0.4])
    found = Paired(differences, np.zeros(30))
    assert found.normality_p < 0.05 < found.t_p
    assert (found.test, found.p) == ("Wilcoxon", found.rank_p)


def test_one_score_has_no_interval_and_no_test():
    found = Paired(np.array([0.8]), np.array([0.6]))
    assert (found.test, found.mean) == ("none", pytest.approx(0.2))
    alone = mean_of(np.array([0.8, np.nan]), SHARE)
    assert np.isnan([found.p, alone.low, normality_p(np.ones(1))]).all()


def test_holm():
    assert holm([0.01, 0.04, 0.03, 0.005]) == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert holm([np.nan, 0.02, 0.6]) == pytest.approx([np.nan, 0.04, 0.6], nan_ok=True)
    assert holm([0.01, 0.5], untested=3) == pytest.approx([0.05, 1])


def test_friedman_is_defined_when_all_models_tie():
    assert friedman_p(np.ones((5, 3))) == 1
