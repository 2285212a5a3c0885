"""Optimisers and schedulers behave as torch documents them, the user's own included."""

import math

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler

from rolandic.common.errors import UserError
from rolandic.common.settings import Origins
from rolandic.models.precedence import continued
from rolandic.models.recipe import Recipe
from rolandic.training.objective import check_recipe
from rolandic.training.recipe_parts import Performance, build_optimiser
from rolandic.training.schedule import Schedule, Scheduler
from tests.support.networks import assert_same_fit, class_trials, train
from tests.support.spine import config_of

HERE = "tests.training.test_schedule"
LAMBDA = {"name": "LambdaLR", "lr_lambda": {"_target_": f"{HERE}.halved", "_partial_": True}}
TRIALS = class_trials(24)


def halved(epoch):
    return 0.5**epoch


def in_two_groups(params, lr=0.5):
    return torch.optim.SGD([{"params": params[:1]}, {"params": params[1:], "lr": lr / 10}], lr)


class Deaf(torch.optim.SGD):
    def step(self, closure=None):
        return super().step()


class Decaying(lr_scheduler.StepLR):
    def step(self):
        self.optimizer.param_groups[0]["weight_decay"] += 1


class Needy(lr_scheduler.StepLR):
    def step(self):
        if self.last_epoch >= 0:
            raise ValueError("no metric")
        super().step()


def rates(n_epochs, results=(), length=None, **keys):
    """The rate of each epoch, at one step in each."""
    length = length or n_epochs
    schedule, found = Schedule(Recipe(**{"lr": 1} | keys), length, length), []
    for epoch in range(n_epochs):
        schedule.start_epoch()
        found.append(schedule.values()["lr"])
        schedule.step()
        if results:
            schedule.observe(results[epoch], None)
        schedule.resume(schedule.state())
    return found


@pytest.mark.parametrize(
    ("keys", "rate"),
    [
        ({}, 0.001),
        ({"optimizer": "Adadelta"}, 1),
        ({"optimizer": "rmsprop"}, 0.01),
        ({"optimizer": "Adadelta", "lr": 0.3}, 0.3),
        ({"optimizer": {"_target_": "torch.optim.Adam", "_partial_": True, "lr": 0.2}}, 0.2),
        ({"optimizer": {"_target_": f"{HERE}.in_two_groups"}}, 0.5),
    ],
)
def test_an_optimiser_has_its_own_rate_unless_one_is_chosen(keys, rate):
    recipe, weights = Recipe(**keys), [torch.zeros(1), torch.zeros(1)]
    assert build_optimiser(recipe, weights).param_groups[0]["lr"] == rate
    assert Schedule(recipe, 10, 10).values()["lr"] == rate


def test_our_rate_for_adam_reaches_no_other_optimiser():
    assert config_of("fbcnet", optimizer="Adadelta").pretraining.lr is None
    assert config_of("fbcnet").pretraining.lr == 0.002
    saved = config_of(config_of("fbcnet").as_dict("classes"))
    run = Origins({"recipe.optimizer": "Adadelta"}).layer("recipe", {"optimizer": "Adadelta"})
    assert (continued(saved, {}, None).recipe.lr, continued(saved, run, None).recipe.lr) == (
        1e-3,
        None,
    )


def test_groups_of_weights_keep_their_ratio_under_a_schedule():
    recipe = Recipe(optimizer={"_target_": f"{HERE}.in_two_groups"}, warmup=2)
    optimiser = build_optimiser(recipe, [torch.zeros(1), torch.zeros(1)])
    scheduler = Scheduler(optimiser, Schedule(recipe, 10, 10))
    assert scheduler.get_last_lr() == pytest.approx([0.25, 0.025])


@pytest.mark.parametrize(
    ("choice", "make"),
    [
        ("LinearLR", lr_scheduler.LinearLR),
        ("ConstantLR", lr_scheduler.ConstantLR),
        ("PolynomialLR", lr_scheduler.PolynomialLR),
        ("CosineAnnealingLR", lambda o: lr_scheduler.CosineAnnealingLR(o, 8)),
        ({"name": "CosineAnnealingLR", "T_max": 3}, lambda o: lr_scheduler.CosineAnnealingLR(o, 3)),
        (
            {"_target_": "torch.optim.lr_scheduler.OneCycleLR", "_partial_": True},
            lambda o: lr_scheduler.OneCycleLR(o, 1, 8),
        ),
        (
            {"name": "OneCycleLR", "epochs": 4, "steps_per_epoch": 5},
            lambda o: lr_scheduler.OneCycleLR(o, 1, 20),
        ),
        (LAMBDA, lambda o: lr_scheduler.LambdaLR(o, halved)),
        (
            {"name": "SequentialLR", "schedulers": ["ConstantLR", LAMBDA], "milestones": [2]},
            lambda o: lr_scheduler.SequentialLR(
                o, [lr_scheduler.ConstantLR(o), lr_scheduler.LambdaLR(o, halved)], [2]
            ),
        ),
        (
            {"name": "ChainedScheduler", "schedulers": ["ConstantLR", "LinearLR"]},
            lambda o: lr_scheduler.ChainedScheduler(
                [lr_scheduler.ConstantLR(o), lr_scheduler.LinearLR(o)]
            ),
        ),
    ],
)
def test_a_scheduler_gives_torchs_own_rates(choice, make):
    optimiser, expected = torch.optim.Adam([torch.zeros(1)], lr=1), []
    scheduler = make(optimiser)
    for _ in range(8):
        expected.append(optimiser.param_groups[0]["lr"])
        optimiser.step()
        scheduler.step()
    assert rates(8, scheduler=choice) == pytest.approx(expected)


@pytest.mark.parametrize(
    "choice", ["cosine", "CosineAnnealingLR", {"name": "OneCycleLR", "total_steps": 4}]
)
def test_a_schedule_stays_at_its_end(choice):
    assert len(set(rates(9, length=4, scheduler=choice)[4:])) == 1


@pytest.mark.parametrize("mode", ["min", "max"])
@pytest.mark.parametrize("has_classes", [True, False])
def test_a_plateau_is_one_of_the_loss_or_of_a_score_that_rises(mode, has_classes):
    course = [0.2, 0.4, 0.6, 0.6, 0.6]
    results = [Performance(1 - one, one if has_classes else math.nan) for one in course]
    choice = {"name": "ReduceLROnPlateau", "mode": mode, "patience": 0}
    assert rates(5, results, scheduler=choice) == pytest.approx([1, 1, 1, 1, 0.1])


@pytest.mark.parametrize(
    ("keys", "stopping", "epochs"),
    [
        ({}, "two_stage", 1500),
        ({"warmup": 20}, "two_stage", 1500),
        ({"scheduler": {"name": "CosineAnnealingLR", "T_max": 9}}, "two_stage", 1500),
        ({"scheduler": "cosine"}, "none", 80),
        ({"scheduler": "one_cycle_lr"}, "none", 80),
        ({"warmup": 0.1}, "none", 80),
        ({"scheduler": "CosineAnnealingLR", "patience": 9}, "two_stage", 80),
        ({"scheduler": "cosine", "stopping": "early", "max_epochs": 300}, "early", 300),
    ],
)
def test_a_schedule_spans_a_length_that_is_meant_to_be_reached(keys, stopping, epochs):
    recipe = Recipe(**keys).with_defaults("fbcnet", "classes").with_length(10, None)
    assert (recipe.stopping, recipe.max_epochs) == (stopping, epochs)


@pytest.mark.parametrize("trainer", [{}, {"fast": False}], ids=["compiled", "lightning"])
def test_the_second_stage_ends_with_the_schedule(trainer):
    keys = {"scheduler": "OneCycleLR", "max_epochs": 8, "patience": 9, "refit_epochs": 50}
    (fit,) = train("fbcnet", TRIALS, trainer=trainer, batch_size=32, lr=0.05, **keys)
    best = np.argmax(fit.curve.query("stage == 1")["validation_accuracy"]) + 1
    assert 0 < (fit.curve["stage"] == 2).sum() <= 8 - best


def test_torchs_classes_are_the_same_by_name_and_by_target():
    named = {"optimizer": "AdamW", "scheduler": {"name": "ExponentialLR", "gamma": 0.5}}
    targets = {"optimizer": {"_target_": "torch.optim.AdamW"}, "scheduler": LAMBDA}
    assert_same_fit(*train("fbcnet", TRIALS, **named), *train("fbcnet", TRIALS, **targets))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"optimizer": {"_target_": "copy.copy"}}, "not an optimiser"),
        ({"optimizer": {"_target_": f"{HERE}.Deaf"}}, "never calls the closure"),
        ({"scheduler": {"_target_": f"{HERE}.Decaying", "step_size": 1}}, "changes weight_decay"),
        ({"scheduler": {"_target_": f"{HERE}.Needy", "step_size": 1}}, "fails at its step 1"),
        ({"scheduler": "LambdaLR"}, "lr_lambda"),
        ({"scheduler": {"name": "ReduceLROnPlateau", "interval": "step"}}, "interval"),
    ],
)
def test_a_part_that_cannot_work_is_refused(keys, message):
    with pytest.raises(UserError, match=message):
        check_recipe(Recipe(**keys), "classes")
