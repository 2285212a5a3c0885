import pandas as pd
import pytest

from rolandic.results.statistics.cohorts import cohorts_of
from rolandic.results.statistics.main_table import main_table
from tests.support.runs import noisy, results, run_of


def cells_of(run):
    return main_table(cohorts_of([run])).cells.set_index("model")


def test_each_model_is_tested_against_the_best():
    scores = noisy(20, poor=0, good=0.1)
    cells = cells_of(run_of(results(scores)))
    assert list(cells.index) == ["good", "poor"]
    assert list(cells["best"]) == [True, False]
    assert list(cells["against"]) == ["", "good"]
    assert list(cells.loc["poor", ["n", "significant", "direction"]]) == [20, True, -1]
    assert cells.at["poor", "sd"] == pytest.approx(scores["poor"].std(ddof=1))
    assert cells["seed_sd"].isna().all()


def test_the_spread_over_seeds_is_that_of_the_mean_score():
    seeds = [results({"a": [score - 0.1, score + 0.1]}, seed=score) for score in (0.65, 0.5)]
    cell = cells_of(run_of(pd.concat(seeds))).loc["a"]
    assert list(cell[["n", "mean", "seed_sd"]]) == pytest.approx([2, 0.575, 0.15 / 2**0.5])
