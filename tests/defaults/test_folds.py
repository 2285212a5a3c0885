"""A run, block or day that goes with a class stays on one side, so drift is not scored."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import rolandic as api
from rolandic.common.csv_files import read_csv
from tests.support.people import (
    FILES,
    HANDS,
    assert_refused,
    auc,
    louder,
    noise,
    results_of,
    shuffled,
    store,
    succeeded,
)

pytestmark = pytest.mark.usefixtures("no_report")


def folds_in_each(group):
    """How many folds test the trials of each group."""
    tested = read_csv(Path("r/predictions.csv"))
    return tested.groupby(group(tested))["fold"].nunique()


def one_run_for_each_class():
    for run, label in enumerate(HANDS, 1):
        store(louder(noise(run, [label] * 12)), run=run)


@pytest.mark.parametrize("command", ["benchmark", "train"])
def test_one_run_for_each_class_is_refused(rolandic, command):
    one_run_for_each_class()
    outcome = rolandic(command, *FILES, "model=csp_lda", "out=r")
    assert_refused(outcome, "drift", "accept=[drift]")


def test_the_model_card_names_an_accepted_risk(rolandic):
    one_run_for_each_class()
    succeeded(rolandic("train", *FILES, "model=csp_lda", "accept=[drift]", "out=m"))
    assert "The risk 'drift' was accepted" in Path("m/model_card.md").read_text()
    assert_refused(rolandic("train", *FILES, "accept=[everything]"), "everything", "drift")


def test_moabbs_folds_are_kept_on_request(rolandic):
    one_run_for_each_class()
    assert auc(rolandic, "preprocess=moabb") == 1
    assert set(folds_in_each(lambda tested: tested["run"])) == {5}


def test_runs_of_one_class_are_tested_whole(rolandic):
    for run in range(6):
        store(noise(run, [HANDS[run % 2]] * 8), run=run + 1)
    row = results_of(rolandic).iloc[0]
    # Drift alone gets five of six runs right in one of nine tries.
    assert row[["test_trials", "effective_trials", "chance_accuracy"]].tolist() == [48, 6, 5 / 6]
    assert set(folds_in_each(lambda tested: tested["run"])) == {1}


@settings(max_examples=6)
@given(length=st.integers(5, 12), n_blocks=st.integers(4, 7))
def test_blocks_of_one_class_are_tested_whole(rolandic, length, n_blocks):
    store(noise(0, np.repeat(np.resize(HANDS, n_blocks), length)))
    assert results_of(rolandic)["test_trials"].item() == length * n_blocks
    assert set(folds_in_each(lambda tested: tested["onset"] // (5 * length))) == {1}


@pytest.mark.parametrize("labels", [shuffled(40, 1), np.resize(HANDS, 40)], ids=["any", "in turn"])
def test_mixed_classes_keep_moabbs_folds(rolandic, labels):
    store(noise(0, labels))
    folds = []
    for option in ("preprocess=moabb", "seed=0"):
        results_of(rolandic, option)
        folds.append(read_csv(Path("r/predictions.csv")).set_index("onset")["fold"].to_dict())
    assert folds[0] == folds[1]


def test_the_first_half_ends_with_a_run(rolandic):
    for run in range(5):
        store(noise(run, [HANDS[run % 2]] * 12), run=run + 1)
    row = results_of(rolandic, "protocol=chronological").iloc[0]
    assert (row["samples"], row["test_trials"]) == (24, 36)


def test_ready_cut_trials_may_be_stored_by_class(rolandic):
    Path("data").mkdir()
    trials = np.random.default_rng(0).normal(0, 10, (20, 3, 200))
    described = {"sfreq": 100, "ch_names": ["C3", "Cz", "C4"], "units": "uV"}
    np.savez("data/S1.npz", X=trials, y=np.repeat(HANDS, 10), **described)
    results_of(rolandic)
    assert len(read_csv(Path("r/folds.csv"))) == 5


def test_the_estimate_is_what_a_new_session_gives(rolandic):
    # Each session shows the classes on channels of its own, which the others do not teach.
    for session, channels in enumerate([("C3", "C4"), ("FC3", "FC4"), ("CP3", "CP4")], 1):
        store(louder(noise(session), channels=channels), session=session)
    succeeded(rolandic("train", *FILES, "model=tangent_lr", "out=m"))
    estimate = api.load("m").manifest.training.estimate
    new_day = results_of(rolandic, "protocol=cross_session", model="tangent_lr")["accuracy"].mean()
    assert estimate.scores["accuracy"] == pytest.approx(new_day, abs=0.03)
    assert new_day < 0.7
    assert "held-out sessions" in estimate.method
