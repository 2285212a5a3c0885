"""The rules of stopping alone, on a trainee whose scores follow a script."""

import pytest
import torch

from rolandic.models.recipe import Recipe
from rolandic.training.recipe_parts import Performance
from rolandic.training.stopping import Stages, curve_table


class Scripted:
    """Its one weight counts epochs, and its loss falls as that rises."""

    def __init__(self):
        self.weight, self.joined, self.seen = 0.0, False, []

    def weights(self):
        return {"weight": torch.tensor(self.weight)}

    def set_weights(self, weights):
        self.weight = weights["weight"].item()

    def optimiser_state(self):
        return self.weight

    def set_optimiser_state(self, state):
        self.optimiser = state

    def training_loss(self):
        return 1 / self.weight

    def join_validation(self):
        self.joined = True


def run(scores, **keys):
    recipe = Recipe(**{"patience": 3, "max_epochs": 50, "refit_epochs": 50} | keys)
    trainee, stages = Scripted(), Stages()
    while not stages.done:
        trainee.weight += 1
        trainee.seen.append((trainee.weight, trainee.joined))
        seen = Performance(1 / trainee.weight, *[scores[int(trainee.weight) - 1]] * 2)
        stages.end_epoch(recipe, trainee, len(trainee.seen), seen, seen)
    return stages, trainee


def test_it_resets_to_the_earliest_best_and_stops_at_the_last_training_loss():
    stages, trainee = run([1, 4, 4, 3, 4, 4, 4])
    assert [weight for weight, _ in trainee.seen] == [1, 2, 3, 4, 5, 3, 4, 5]
    assert [joined for _, joined in trainee.seen] == [False] * 5 + [True] * 3
    assert list(curve_table(stages.curve)["stage"]) == [1] * 5 + [2] * 3
    assert (stages.best_score, trainee.optimiser) == (4, 2)


@pytest.mark.parametrize(
    ("keys", "epochs", "last_weight"),
    [
        ({"max_epochs": 4, "refit_epochs": 0}, 4, 3),
        ({"max_epochs": 5, "refit_epochs": 1}, 6, 4),
        ({"stopping": "early"}, 6, 3),
        ({"stopping": "early", "average": 2}, 6, 2.5),
        ({"stopping": "none", "max_epochs": 7}, 7, 7),
        ({"stopping": "none", "max_steps": 2}, 2, 2),
        ({"stopping": "none", "max_epochs": 7, "average": 3}, 7, 6),
        ({"stopping": "none", "max_epochs": 8, "average": 0.25}, 8, 7.5),
    ],
)
def test_each_way_of_stopping_leaves_its_weights(keys, epochs, last_weight):
    stages, trainee = run([0, 1, 2, 2, 2, 2, 2, 2], **keys)
    assert (len(stages.curve), trainee.weight) == (epochs, last_weight)
