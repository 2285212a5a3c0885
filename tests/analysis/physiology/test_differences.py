import numpy as np
import pytest
from scipy import stats

from rolandic.analysis.physiology.differences import paired_test, trial_test


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_trials_that_do_not_differ_pass_about_one_time_in_twenty(rng):
    first, second = rng.exponential(size=(25, 1500)), rng.exponential(size=(18, 1500))
    assert np.mean(trial_test(first, second, np.log, 600, rng) <= 0.05) == pytest.approx(
        0.05, abs=0.02
    )


@pytest.mark.parametrize("n_subjects", [2, 3, 5, 30])
def test_a_group_of_any_size_keeps_its_false_alarms_down(rng, n_subjects):
    assert np.mean(paired_test(rng.normal(size=(n_subjects, 1000)), 600, rng) <= 0.05) < 0.07


def test_on_normal_data_both_agree_with_the_t_test(rng):
    first, second = rng.normal(size=(2, 60, 20))
    first += np.linspace(0, 0.7, 20)
    np.testing.assert_allclose(
        trial_test(first, second, np.asarray, 4000, rng),
        stats.ttest_ind(first, second).pvalue,
        atol=0.04,
    )
    np.testing.assert_allclose(
        paired_test(first, 4000, rng), stats.ttest_1samp(first, 0).pvalue, atol=0.04
    )


def test_identical_values_give_a_p_of_one(rng):
    assert paired_test(np.zeros((6, 2)), 100, rng).tolist() == [1, 1]
    assert trial_test(np.ones((4, 1)), np.ones((4, 1)), np.log, 100, rng).tolist() == [1]
