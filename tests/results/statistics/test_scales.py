import re

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics

from rolandic.report import page as page_module
from rolandic.report.benchmark import write_report
from rolandic.results.statistics.scales import guessing, metric_name
from tests.support.pages import Page
from tests.support.runs import predictions, results, run_of

RANGES = {"roc_auc": (0, 1), "accuracy": (0, 1), "kappa": (-1, 1), "r2": (-9, 1), "rmse": (0, 9)}


def wild_run(generator, metric):
    """Two or three subjects at the ends of the range, whose uncut intervals would leave it."""
    low, high = RANGES[metric]
    shape = 4, generator.integers(2, 4)
    scores = generator.choice([low, high], shape) * 0.98 + 0.01 * generator.random(shape)
    tables = [
        results(
            {f"m:size={size}": own}, metric=metric, split=generator.choice(["s", "s", "t"])
        ).assign(size=size)
        for size, own in enumerate(scores)
    ]
    table = pd.concat(tables, ignore_index=True)
    curve = pd.concat(table.assign(calibration_trials=size) for size in (8, 16))
    trials = predictions(table, {"left": 0.95, "right": 0.05})
    return run_of(table, swept=["size"], learning_curve=curve.reset_index(), predictions=trials)


@pytest.mark.parametrize(("seed", "metric"), list(enumerate(RANGES)))
def test_no_interval_leaves_its_metrics_range(metric, seed, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(page_module, "svg", lambda figure: figures.append(figure) or "")
    said = write_report([wild_run(np.random.default_rng(seed), metric)], tmp_path / "page.html")
    low, high = (np.inf * end if abs(end) == 9 else end for end in RANGES[metric])
    page = Page(tmp_path / "page.html")
    assert "could not be made" not in page.text
    tables = {name: page.table(name) for name, _ in page.files if name.endswith(".csv")}
    intervals = {name: table for name, table in tables.items() if "95 % low" in table}
    assert len(intervals) >= 6
    for name, table in intervals.items():
        least, most = (0, 1) if name.startswith("true-positive") else (low, high)
        if "difference" in table:
            least, most = least - most, most - least
        assert not (table["95 % low"] < least).any(), name
        assert not (table["95 % high"] > most).any(), name
    found = re.search(r"interval (\S+) to ([^,]+),", said)
    assert found or "2 subjects" in said  # a rank test on two has no interval
    assert not found or all(abs(float(end)) <= high - low for end in found.groups())
    drawn = [
        path.vertices[:, index]
        for figure in figures
        for axes in figure.axes
        for index, label in enumerate((axes.get_xlabel(), axes.get_ylabel()))
        if label == metric_name(metric)
        for collection in axes.collections
        for path in collection.get_paths()
    ]
    assert len(drawn) >= 8
    assert low <= np.concatenate(drawn).min() <= np.concatenate(drawn).max() <= high


@pytest.mark.parametrize("counts", [(20, 25), (40, 10), (30, 15, 15)])
def test_chance_levels_are_those_of_simulated_guessing(counts):
    generator, labels = np.random.default_rng(0), np.repeat(range(len(counts)), counts)
    classes, tries = np.arange(len(counts)), (4000, len(labels))
    truth = labels[:, None] == classes
    ranks = generator.dirichlet(np.ones(len(counts)), tries).argsort(axis=1).argsort(axis=1) + 1
    wins = (ranks * truth).sum(axis=1) - truth.sum(0) * (truth.sum(0) + 1) / 2
    hits = (generator.choice(classes, tries) == labels) @ truth.astype(float)
    scores = {
        "roc_auc": (wins / (truth.sum(0) * (~truth).sum(0))).mean(axis=1),
        "balanced_accuracy": (hits / counts).mean(axis=1),
        "kappa": [
            metrics.cohen_kappa_score(labels, generator.permutation(labels)) for _ in range(300)
        ],
    }
    for metric, found in scores.items():
        expected = np.mean(found), np.quantile(found, 0.95)
        margin = 0.07 if metric == "kappa" else 0.015
        assert guessing(metric, np.array(counts)) == pytest.approx(expected, abs=margin), metric


def test_always_naming_the_commonest_class_is_chance_accuracy():
    assert guessing("accuracy", np.array([40, 10]))[0] == 0.8
