"""The schedule alone, on a learner whose scores follow a script."""

import numpy as np
import pytest

from rolandic.common.errors import UserError
from rolandic.models.decoder import Split
from rolandic.models.network import Recipe
from rolandic.training.two_stages import TwoStages
from rolandic.training.validation_part import set_aside
from tests.support.networks import class_trials, trajectory_trials

TRIALS = class_trials(30)
SPLIT = Split(np.arange(24), seed=0, validation=np.arange(4))


class Scripted:
    """Its one weight counts epochs. `n_right[weight]` validation trials are then right."""

    def __init__(self, n_right):
        self.n_right, self.targets, self.weight, self.seen = n_right, TRIALS.targets, 0, []

    def learn(self, batches, random):
        self.weight += 1
        self.seen.append((self.weight, np.concatenate(batches)))
        return self.score(batches)

    def score(self, batches):
        rows = np.concatenate(batches)
        right = (rows >= 4) | (rows < self.n_right[self.weight - 1])
        margin = np.where(right, self.weight, -1.0)
        return margin[:, None] * np.eye(2)[self.targets[rows]]

    def snapshot(self):
        return {"weight": np.array(self.weight)}

    def restore(self, snapshot):
        self.weight = int(snapshot["weight"])


def run(n_right, patience=3, max_epochs=50, refit_epochs=50):
    learner = Scripted(n_right)
    recipe = Recipe(1e-3, 8, patience, max_epochs, refit_epochs, 0.2)
    stages = TwoStages(learner, recipe, TRIALS, SPLIT)
    while not stages.progress.done:
        stages.run_epoch()
    return stages, learner


def test_it_resets_to_the_earliest_best_and_stops_at_the_last_training_loss():
    stages, learner = run([1, 4, 4, 3, 4, 4, 4])
    assert [weight for weight, _ in learner.seen] == [1, 2, 3, 4, 5, 3, 4, 5]
    assert list(stages.curve()["stage"]) == [1] * 5 + [2] * 3
    assert list(stages.curve()["epoch"]) == list(range(1, 9))
    assert stages.progress.best_merit == 1


def test_validation_trials_join_only_after_the_reset():
    _, learner = run([1, 4, 4, 3, 4, 4, 4])
    assert all(sorted(rows) == list(range(4, 24)) for _, rows in learner.seen[:5])
    assert all(sorted(rows) == list(range(24)) for _, rows in learner.seen[5:])
    assert list(learner.seen[0][1]) != list(learner.seen[1][1])


@pytest.mark.parametrize(("refit_epochs", "last_weight"), [(2, 5), (0, 3)])
def test_each_stage_has_its_limit(refit_epochs, last_weight):
    stages, learner = run([0, 1, 2, 2, 2, 2], max_epochs=4, refit_epochs=refit_epochs)
    assert (stages.epochs, learner.weight) == (4 + refit_epochs, last_weight)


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
