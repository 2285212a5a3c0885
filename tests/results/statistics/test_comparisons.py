import matplotlib
import numpy as np
import pandas as pd
import pytest

from rolandic.results.statistics.cohorts import cohorts_of
from rolandic.results.statistics.comparisons import compare_models, meta_analysis
from rolandic.results.statistics.stouffer import combine
from tests.support.runs import noisy, results, run_of


def datasets(sizes, rounded):
    for seed, size in enumerate(sizes):
        scores = noisy(size, seed, a=0.01, b=0, c=0.004)
        if rounded:
            # Multiples of 1/32 tie often, and add up without rounding error.
            scores = {name: np.round(values * 32) / 32 for name, values in scores.items()}
        yield results({**scores, "twin": scores["b"]}, dataset=f"d{seed}")


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize(("sizes", "tolerance"), [((6, 10, 20, 60), 1e-9), ((15, 25), 0.02)])
def test_it_equals_moabbs(sizes, tolerance, rounded):
    from moabb.analysis import meta_analysis as moabb

    run = run_of(*datasets(sizes, rounded))
    by_dataset = moabb.compute_dataset_statistics(run.results)
    p_values, effects = moabb.find_significant_differences(by_dataset)
    pooled = meta_analysis(cohorts_of([run]))
    family = compare_models(pooled)
    assert len(family) == 6
    for one in family:
        expected = p_values.at[one.first, one.second], p_values.at[one.second, one.first]
        found = combine(pooled.differences(one.first, one.second).values())
        assert found.tails == pytest.approx(expected, abs=tolerance)
        assert found.effect == pytest.approx(effects.at[one.first, one.second])


def test_a_dataset_without_pairs_is_left_out():
    first, second, third = datasets((6, 7, 8), rounded=False)
    cohorts = cohorts_of([run_of(first, second, third.assign(split=third["pipeline"]))])
    assert {one.difference.sizes for one in compare_models(meta_analysis(cohorts))} == {(13, 13)}


def test_a_person_in_two_datasets_counts_once():
    tables = [one.assign(person="public/" + one["subject"]) for one in datasets((6, 8), False)]
    pooled = meta_analysis(cohorts_of([run_of(*tables)]))
    assert {one.difference.sizes for one in compare_models(pooled)} == {(8, 8)}
    assert [len(own) for own in pooled.differences("a", "b").values()] == [6, 2]


def test_a_model_gains_nothing_by_lacking_the_hard_dataset():
    easy = [results(noisy(6, a=0.15, b=0.1, c=0.12), dataset=name) for name in "xy"]
    hard = results(noisy(6, a=-0.15, b=-0.2), dataset="z")
    assert meta_analysis(cohorts_of([run_of(*easy, hard)])).contenders == ["a", "c", "b"]


def test_ranks_do_not_decide_where_no_lead_could_pass_the_correction():
    scores = noisy(7, lead=0.3, **dict.fromkeys("abcdef", 0))
    scores["lead"][0] += 0.2
    (cohort,) = cohorts_of([run_of(results(scores))])
    top = compare_models(cohort)[0]
    assert top.difference.normality_p < 0.05 < 21 * top.difference.rank_p
    assert (top.difference.test, top.significant) == ("paired t", True)


@pytest.mark.usefixtures("no_report")
def test_a_benchmarks_results_go_through_moabb_unchanged(rolandic, tmp_path):
    matplotlib.use("agg")
    from matplotlib import pyplot
    from moabb.analysis import meta_analysis as moabb
    from moabb.analysis import plotting

    options = "dataset=sim_bimanual", "dataset.n_subjects=3", "task=left_right"
    assert rolandic("benchmark", *options, "model=[csp_lda,csp_svm]", "out=run").status == 0
    table = pd.read_csv(tmp_path / "run" / "results.csv")
    by_dataset = moabb.compute_dataset_statistics(table)
    p_values, effects = moabb.find_significant_differences(by_dataset)
    assert set(by_dataset["nsub"]) == {3}
    assert 0 < p_values.at["csp_lda", "csp_svm"] < 1
    figures = [
        plotting.score_plot(table)[0],
        plotting.paired_plot(table, "csp_lda", "csp_svm"),
        plotting.summary_plot(p_values, effects),
        plotting.meta_analysis_plot(by_dataset, "csp_lda", "csp_svm"),
    ]
    assert all(figure.axes for figure in figures)
    pyplot.close("all")
