"""How an ensemble weighs its members, and what that costs."""

from collections import Counter

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from rolandic.models.decoder import Fit
from rolandic.models.ensemble import ensemble_weights
from rolandic.training.fit import FitContext
from tests.support.transfer import fitted_model, person, pool_of, quick

IS_BASE = np.array([True, True, False])


@pytest.fixture
def trainings(monkeypatch):
    """The networks stay untrained, and each fit to a person is listed with its steps."""
    asked = []

    def train(context, build, trials, splits, recipe):
        networks = [build().eval() for _ in splits]
        if trials.meta["subject"].nunique() == 1:
            asked.extend((type(one).__name__, recipe.max_steps) for one in networks)
        return [Fit(network, 0) for network in networks]

    monkeypatch.setattr(FitContext, "train", train)
    return asked


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("n_trials", [200, 320, 400])
def test_many_trials_cost_less_than_twice_the_members_steps(trainings, n_trials, pooled):
    trials, pool = person(0, n_trials), pool_of(2, n_trials=8) if pooled else None
    for name in ("eegnet_transfer", "fbcnet_transfer"):
        fitted_model(quick(name), trials, n_trials, pool)
    alone = sum(steps for _, steps in trainings)
    trainings.clear()
    fitted_model(quick("ensemble"), trials, n_trials, pool)
    assert Counter(name for name, _ in trainings) == {"EEGNet": 2, "FBCNet": 2}
    assert sum(steps for _, steps in trainings) < 1.7 * alone


@pytest.mark.parametrize(("pooled", "n_fits"), [(True, 1), (False, 4)])
def test_few_trials_are_all_held_out_unless_a_base_spares_the_refits(trainings, pooled, n_fits):
    fitted_model(quick("ensemble"), person(0), 40, pool_of(2, n_trials=8) if pooled else None)
    assert Counter(name for name, _ in trainings) == {"EEGNet": n_fits, "FBCNet": n_fits}


def mean_aucs(n_trials, base_effect, shared_noise):
    """Return the mean AUC of the weighted sum and of each member, over made-up people."""
    random, found = np.random.default_rng(0), []
    targets = np.arange(n_trials + 200) % 2
    for _ in range(40):
        noise = random.normal(size=(len(targets), 3))
        noise[:, 1] = shared_noise * noise[:, 0] + np.sqrt(1 - shared_noise**2) * noise[:, 1]
        margins = noise + (targets[:, None] - 0.5) * [base_effect, base_effect, 1]
        logits = np.stack([-margins, margins], axis=2) / 2
        weights = ensemble_weights(logits[:n_trials], targets[:n_trials], IS_BASE, IS_BASE)
        tested = np.column_stack([margins @ weights, margins])[n_trials:]
        found.append(roc_auc_score(np.tile(targets[n_trials:, None], 4), tested, average=None))
    return np.mean(found, axis=0)


@pytest.mark.parametrize("n_trials", [20, 40, 160])
@pytest.mark.parametrize(
    ("base_effect", "shared_noise"),
    [(-1.5, 0.7), (0, 0), (1.5, 0.7)],
    ids=["wrong", "noise", "good"],
)
def test_the_sum_keeps_up_with_its_best_member_whatever_the_bases_are_worth(
    n_trials, base_effect, shared_noise
):
    whole, *members = mean_aucs(n_trials, base_effect, shared_noise)
    assert whole > max(members) - 0.01


def test_a_refitted_member_whose_base_points_the_wrong_way_gets_no_say():
    trials = person(1, 20, effect=0.1)
    swapped = trials.relabelled(1 - trials.targets)
    config = quick("ensemble", members=["tangent_transfer", "tangent_lr"])
    wrong, own = fitted_model(config, swapped, 20, pool_of(3)).weights
    assert wrong < 0.01 * own


def test_members_that_say_nothing_get_finite_weights():
    weights = ensemble_weights(np.zeros((12, 3, 2)), np.arange(12) % 2, IS_BASE, IS_BASE)
    assert np.isfinite(weights).all()
    assert (weights > 0).all()
