import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rolandic.results.statistics.comparisons import axis_tests, share_tests, trend


def test_axes_are_compared_by_paired_t_tests_with_bonferronis_correction():
    rng = np.random.default_rng(0)
    single = pd.DataFrame(rng.uniform(0.3, 0.7, (7, 3)), columns=list("xyz"))
    double = single.assign(
        x=single["x"] + rng.normal(0.05, 0.02, 7), y=single["y"][::-1].to_numpy()
    )
    scores = pd.concat({"single": single, "double": double[::-1]}, names=["pipeline", "session"])
    tests = axis_tests(scores).set_index("axis")
    expected = stats.ttest_rel(double["x"], single["x"]).pvalue
    assert tests.loc["x", "first"] == "double"
    assert tests.loc["x", "difference"] == pytest.approx((double - single)["x"].mean())
    interval = stats.ttest_rel(double["x"], single["x"]).confidence_interval(1 - 0.05 / 3)
    assert tests.loc["x", ["low", "high"]].tolist() == pytest.approx(tuple(interval))
    assert tests["Bonferroni p"].tolist() == pytest.approx([3 * expected, 1, 1])


def test_a_trend_over_few_sessions_has_its_exact_p():
    assert trend(np.arange(4.0), np.array([9.0, 5, 4, 1])) == pytest.approx((-1, 2 / 24))


def test_a_trend_over_many_sessions_is_scipys():
    days, values = np.random.default_rng(0).normal(size=(2, 30))
    assert trend(days, values) == pytest.approx(tuple(stats.spearmanr(days, values)))


def test_a_trend_is_defined_for_equal_scores_and_absent_for_two_sessions():
    assert trend(np.arange(5.0), np.ones(5)) == (0, 1)
    assert np.isnan(trend(np.arange(2.0), np.arange(2.0))).all()


def test_shares_are_tested_against_their_bands_size():
    wobble = np.array([1, -2, 3, -4, 5, -6, 7, -8]) / 1000
    shares = pd.DataFrame({"narrow": 0.2 + wobble, "middle": 0.3 - wobble, "wide": 0.5})
    tests = share_tests(shares, pd.Series({"wide": 6, "narrow": 1, "middle": 3}))
    assert tests["even share"].tolist() == [0.1, 0.3, 0.6]
    assert tests["p"].tolist() == pytest.approx([2 / 256, stats.wilcoxon(wobble).pvalue, 2 / 256])
