from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rolandic.common.errors import UserError
from tests.support.spine import protocol_of, rhythm_trials


def split(trials, name, seed=0, **options):
    return list(protocol_of(name, **options).blocks(trials, "1", seed))


def test_within_session_folds_are_moabbs():
    from moabb.evaluations.splitters import WithinSessionSplitter

    trials = rhythm_trials(45)
    trials = trials.relabelled(np.random.default_rng(0).permutation(trials.targets))
    theirs = WithinSessionSplitter(random_state=42).split(trials.targets, trials.meta)
    (block,) = split(trials, "within_session", seed=42)
    assert [list(fold.test) for fold in block.folds] == [list(test) for _, test in theirs]


@given(
    st.sampled_from(["within_session", "leave_one_out", "blocked_kfold", "cross_session"]),
    st.integers(36, 60),
    st.integers(0, 99),
)
def test_every_trial_is_tested_once_and_never_by_a_model_that_saw_it(name, n_trials, seed):
    tested = []
    for block in split(rhythm_trials(n_trials, sessions=3), name, seed):
        for fold in block.folds:
            assert not set(fold.train) & set(fold.test)
            tested += list(block.trials.meta["onset"].iloc[fold.test])
    assert len(tested) == len(set(tested)) == n_trials


def test_chronological_validates_in_the_first_half_and_tests_on_the_second():
    trials = rhythm_trials(60, sessions=3)
    (block,) = split(trials, "chronological", n_folds=10)
    assert sorted(np.concatenate([fold.validation for fold in block.folds])) == list(range(30))
    assert {(fold.train.max(), fold.test.min()) for fold in block.folds} == {(29, 30)}
    assert len(protocol_of("chronological").search_block(trials, "1", 0).trials) == 30


def test_first_session_trains_on_the_first_alone():
    ((fold,),) = [block.folds for block in split(rhythm_trials(30, sessions=3), "first_session")]
    assert (list(fold.train), list(fold.test)) == (list(range(10)), list(range(10, 30)))


@given(st.floats(0, 3))
def test_blocked_folds_share_no_sample_and_keep_the_gap(gap):
    trials = rhythm_trials(400)
    trials.meta["onset"] = onsets = np.arange(400) * 0.05
    for fold in split(trials, "blocked_kfold", gap=gap)[0].folds:
        nearest = np.abs(onsets[fold.train, None] - onsets[fold.test]).min()
        assert 255 / 128 + gap < nearest < 2.06 + gap


@pytest.mark.parametrize(
    ("name", "message"),
    [("cross_session", "at least two sessions"), ("within_session", "too few trials for 5 folds")],
)
def test_impossible_splits_are_explained(name, message):
    with pytest.raises(UserError, match=message):
        split(rhythm_trials(8), name)


def test_a_trajectory_is_never_shuffled_into_folds():
    trials = rhythm_trials()
    trials = replace(trials, layout=trials.layout.changed(goal="coordinates"))
    with pytest.raises(UserError, match="blocked_kfold"):
        split(trials, "within_session")
