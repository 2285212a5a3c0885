from dataclasses import replace

import numpy as np
import pytest

from rolandic.common.errors import UserError
from tests.support.spine import protocol_of, rhythm_trials


def held_out(sessions, runs, goal="classes", **options):
    trials = rhythm_trials(24, sessions=sessions)
    trials.meta["run"] = [f"0{1 + i * sessions * runs // 24 % runs}" for i in range(24)]
    trials = replace(trials, layout=trials.layout.changed(goal=goal))
    (block,) = protocol_of("holdout", **options).blocks(trials, "1", 0)
    (fold,) = block.folds
    assert sorted([*fold.train, *fold.test]) == list(range(24))
    return list(fold.test), " ".join(block.notes)


@pytest.mark.parametrize("goal", ["classes", "coordinates"])
@pytest.mark.parametrize(
    ("sessions", "runs", "first", "note"),
    [(2, 3, 12, "last session"), (1, 4, 18, "last run"), (1, 1, 16, "last third")],
)
def test_by_default_the_latest_part_is_tested(sessions, runs, first, note, goal):
    rows, notes = held_out(sessions, runs, goal)
    assert rows == list(range(first, 24))
    assert note in notes


def test_sessions_and_runs_are_chosen_by_name():
    assert held_out(2, 3, test_sessions=1) == (list(range(12)), "")
    assert held_out(2, 3, test_runs=[2])[0] == list(np.r_[4:8, 16:20])
    assert held_out(2, 3, test_sessions=2, test_runs="02")[0] == list(range(16, 20))


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"test_runs": 7}, "no run '7'"), ({"test_sessions": [1, 2]}, "nothing to train on")],
)
def test_an_impossible_choice_is_refused(options, cause):
    with pytest.raises(UserError, match=cause):
        held_out(2, 3, **options)
