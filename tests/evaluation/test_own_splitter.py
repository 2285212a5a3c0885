"""scikit-learn's splitters as protocols."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from sklearn.model_selection import LeaveOneOut, StratifiedKFold

import rolandic as api
from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from tests.support.spine import QUICK, protocol_of, rhythm_trials


def folds(trials, name, seed=0, by="run", **keywords):
    splitter = {"_target_": f"sklearn.model_selection.{name}", **keywords}
    blocks = protocol_of("splitter", splitter=splitter, by=by).blocks(trials, "1", seed)
    return [(fold.train.tolist(), fold.test.tolist()) for block in blocks for fold in block.folds]


@pytest.mark.usefixtures("rolandic", "no_report")
def test_an_object_gives_the_scores_of_the_protocol_with_the_same_folds():
    options = {"dataset.n_subjects": 1, "dataset.n_trials": 10, "model": "csp_lda", "seed": 3}
    own = api.benchmark(options, protocol=StratifiedKFold(5, shuffle=True), out="own")
    usual = api.benchmark(options, out="usual")
    assert own["protocol"].tolist() == ["splitter"]
    assert own[["score", "split"]].equals(usual[["score", "split"]])


def test_a_file_names_one_whose_keywords_can_be_swept(rolandic):
    Path("in_order.yaml").write_text("_target_: sklearn.model_selection.TimeSeriesSplit")
    words = [*QUICK, "dataset.n_trials=30", "protocol=in_order.yaml", "out=r"]
    outcome = rolandic("benchmark", "-m", *words, "protocol.splitter.n_splits=2,3")
    assert (outcome.status, "no effect" in outcome.err) == (0, False), outcome.err
    assert read_csv(Path("r/folds.csv")).groupby("pipeline")["fold"].max().tolist() == [1, 2]
    assert "scikit-learn splitter" in Path("r/report.html").read_text()
    assert rolandic("train", *words[1:-1], "dataset.subjects=[1]", "out=model").status == 0


def test_the_groups_are_runs_or_sessions():
    trials = rhythm_trials(40, sessions=2)
    tests = [test for _, test in folds(trials, "LeaveOneGroupOut", by="session")]
    assert tests == [list(range(20)), list(range(20, 40))]
    with pytest.raises(UserError, match=r"cannot split subject 1, session 1(.|\n)*protocol.by"):
        folds(trials, "LeaveOneGroupOut")


def test_the_seed_shuffles_a_splitter_that_has_none():
    trials = rhythm_trials()
    assert folds(trials, "ShuffleSplit", 1) == folds(trials, "ShuffleSplit", 1)
    assert folds(trials, "ShuffleSplit", 1) != folds(trials, "ShuffleSplit", 2)
    assert folds(trials, "ShuffleSplit", 1, random_state=2) == folds(trials, "ShuffleSplit", 2)


def test_trials_that_overlap_a_tested_one_are_not_trained_on():
    trials = rhythm_trials(60)
    overlapping = replace(trials, meta=trials.meta.assign(onset=np.arange(60) * 1.0))
    for train, test in folds(overlapping, "KFold", shuffle=True, n_splits=10):
        assert np.abs(np.subtract.outer(train, test)).min() >= 2


def test_single_test_trials_leave_the_classes_balanced():
    trials = rhythm_trials(12)
    for train, _ in folds(trials, LeaveOneOut.__name__):
        assert trials.class_counts(train).tolist() == [5, 5]


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [("KFold", {"n_splits": 1}, "cannot be built"), ("ParameterGrid", {"param_grid": {}}, "is no")],
)
def test_what_is_no_splitter_is_refused(name, keywords, message):
    with pytest.raises(UserError, match=message):
        folds(rhythm_trials(), name, **keywords)
