"""The `sweep` list, and the ablation that uses it."""

import pytest

import rolandic as api
from tests.support.spine import QUICK

ABLATION = ("benchmark", "experiment=fbcnet_ablation", "dataset.n_subjects=1", "--dry-run")


def pipelines(outcome):
    assert outcome.status == 0, outcome.err
    return [line.split()[-3] for line in outcome.out.splitlines()[:-1]]


def test_the_ablation_undoes_each_change_of_the_study_beside_csp(rolandic):
    assert pipelines(rolandic(*ABLATION)) == [
        "fbcnet",
        "csp_lda",
        "fbcnet:n_filters=32",
        "fbcnet:log_variance=True",
        "fbcnet:n_windows=4",
        "fbcnet:activation=swish",
        "fbcnet:recipe.stopping=early",
        "fbcnet:recipe.stopping=none",
        "fbcnet:n_filters=32,log_variance=True,n_windows=4,activation=swish",
    ]


def test_the_command_fixes_a_listed_option_and_sweeps_others(rolandic):
    names = pipelines(rolandic(*ABLATION, "recipe.stopping=none", "-m", "seed=0,1"))
    assert (len(names), len(set(names))) == (14, 7)
    assert pipelines(rolandic(*ABLATION, "~sweep")) == ["fbcnet", "csp_lda"]


@pytest.mark.usefixtures("no_report")
def test_python_runs_the_list_and_every_row_has_every_column(tmp_path):
    key = "model.csp_lda.n_filters"
    listed = [{key: 2, "preprocess.order": 2}, {key: 4}, {"preprocess.order": 3}]
    small = {"dataset.n_subjects": 1, "dataset.n_trials": 10}
    results = api.benchmark(small, model="csp_lda", sweep=listed, out=tmp_path)
    assert results[["pipeline", key, "preprocess.order"]].to_numpy().tolist() == [
        ["csp_lda", 2, 2],
        ["csp_lda:n_filters=4", 4, 2],
        ["csp_lda:preprocess.order=3", 2, 3],
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["benchmark", "sweep=[1,2]"], "a list of settings"),
        (["benchmark", "sweep=[{seed:0},{preprocess.order:3}]"], "the first one does not give"),
        (["benchmark", "sweep=[{seed:0},{seed:1}]", "-m", "hydra/sweeper=optuna"], "sweep=null"),
        (["train", "sweep=[{seed:0},{seed:1}]"], "Add -m"),
    ],
)
def test_a_list_that_cannot_run_is_refused(rolandic, words, message):
    outcome = rolandic(*words, *QUICK)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err
