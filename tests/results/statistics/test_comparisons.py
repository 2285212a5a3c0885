import matplotlib
import numpy as np
import pandas as pd
import pytest

from rolandic.results.statistics.cohorts import cohorts_of
from rolandic.results.statistics.comparisons import meta_analysis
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
    family = meta_analysis(cohorts_of([run]))
    assert len(family) == 6
    for one in family:
        expected = p_values.at[one.first, one.second], p_values.at[one.second, one.first]
        assert one.tails == pytest.approx(expected, abs=tolerance)
        assert one.effect == pytest.approx(effects.at[one.first, one.second])


def test_a_dataset_without_pairs_is_left_out():
    first, second, third = datasets((6, 7, 8), rounded=False)
    cohorts = cohorts_of([run_of(first, second, third.assign(split=third["pipeline"]))])
    assert {one.subjects for one in meta_analysis(cohorts)} == {13}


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
