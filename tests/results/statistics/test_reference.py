"""With a reference, one model is tested against each other one."""

import pytest
from scipy import stats

from rolandic.common.errors import UserError
from rolandic.results.statistics.cohorts import cohorts_of, with_pool_marked
from rolandic.results.statistics.comparisons import compare_models, meta_analysis
from rolandic.results.statistics.differences import holm
from rolandic.results.statistics.labels import require_reference
from rolandic.results.statistics.main_table import main_table
from rolandic.results.statistics.verdict import verdict
from tests.support.runs import noisy, results, run_of

SCORES = noisy(12, 1, mine=0.05, strong=0.1, equal=0.05, weak=0)


def cohorts_with(reference, *tables):
    return cohorts_of([with_pool_marked(run_of(*tables, config={"reference": reference}))])


def lines(reference, *tables):
    cohorts = cohorts_with(reference, *tables)
    return verdict(cohorts, meta_analysis(cohorts)).splitlines()


def test_each_baseline_gets_a_line():
    strong, equal, weak, method = lines("mine", results(SCORES))
    assert strong.startswith("strong beats mine by 0.0")
    assert equal.startswith("mine and equal do not differ significantly")
    assert weak.startswith("mine beats weak by 0.0")
    assert method.endswith("corrected for 3 tests of mine against the others.")


def test_only_its_tests_are_corrected_for():
    cells, method = main_table(cohorts_with("mine", results(SCORES)))
    cells = cells.set_index("model").drop(index="mine")
    raw = [stats.ttest_rel(SCORES["mine"], SCORES[name]).pvalue for name in cells.index]
    assert list(cells["p"]) == pytest.approx(holm(raw))
    assert list(cells.loc[["strong", "weak"], "direction"]) == [1, -1]
    assert method == (
        "Each model is tested against mine by the paired t-test over subjects (two-sided), with "
        "Holm's correction for the 3 tests of mine against the others."
    )


def test_of_several_settings_the_best_is_tested_and_all_are_corrected_for():
    table = results(noisy(12, **{"m:k=1": 0, "m:k=2": 0.1, "a": 0, "b": 0, "m:eog,k=2": 0.2}))
    for reference, first, n_tests in (("m", "m:k=2", 5), ("m:k=1", "m:k=1", 3)):
        family = compare_models(*cohorts_with(reference, table))
        assert [(one.first, one.difference.n_tests) for one in family] == [(first, n_tests)] * 3


def test_it_is_found_behind_the_mark_of_a_pool():
    text = lines("m_transfer", results(noisy(9, a=0.1, b=0.1, m_transfer=0)))
    assert all("beats m_transfer" in line for line in text[:2])


def test_without_a_score_of_it_all_pairs_are_compared():
    text = lines("failed", results(SCORES))
    assert text[0] == "The reference, failed, has no score to compare."
    assert "corrected for 6 pairs" in text[-1]


def test_a_dataset_that_lacks_it_takes_no_part():
    others = results(noisy(9, strong=0.1, weak=0, far=0), dataset="clinic")
    text = lines("mine", results(SCORES), others)
    assert all("12 subjects in 1 dataset" in line for line in text[:3])
    assert text[3] == "mine shares no dataset with far."


def test_a_wrong_name_is_refused_with_those_that_exist():
    models = {"mine:lr=1,protocol.seed=0": "mine", "csp:protocol.seed=0": "csp"}
    require_reference("mine:lr=1", models)
    with pytest.raises(UserError, match=r"Choose from: mine, csp, mine:lr=1\."):
        require_reference("mien", models)
