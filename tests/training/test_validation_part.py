import numpy as np
import pytest

from rolandic.common.errors import UserError
from rolandic.models.decoder import Split
from rolandic.training.batches import set_aside
from tests.support.networks import class_trials, trajectory_trials

TRIALS = class_trials(30)


def test_the_validation_part_is_a_stratified_fifth():
    trials = TRIALS.relabelled(np.repeat([0, 1], [20, 10]))
    training, validation = set_aside(trials, Split(np.arange(30), seed=3), 0.2)
    assert list(np.bincount(trials.targets[validation])) == [4, 2]
    assert sorted([*training, *validation]) == list(range(30))


def test_a_trajectory_is_validated_on_a_block_that_shares_no_sample():
    training, validation = set_aside(trajectory_trials(120), Split(np.arange(100), seed=0), 0.2)
    assert list(validation) == list(range(80, 100))
    assert list(training) == list(range(77))  # a window spans four steps


def test_too_few_trials_are_refused():
    with pytest.raises(UserError, match="too few"):
        set_aside(TRIALS, Split(np.arange(2), seed=0), 0.2)
