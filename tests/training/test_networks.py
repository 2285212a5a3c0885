from dataclasses import replace

import numpy as np
import pytest
import torch

from rolandic.common import threads
from rolandic.common.errors import UserError
from rolandic.models.decoder import Split
from rolandic.training.fit import predict_rows
from tests.support.networks import assert_same_fit, class_trials, train, trajectory_trials

families = pytest.mark.parametrize("family", ["fbcnet", "eegnet"])
paths = pytest.mark.parametrize("fast", [True, False])


@families
def test_it_learns_three_classes(family):
    trials, test = class_trials(72, n_outputs=3), np.arange(54, 72)
    (fit,) = train(family, trials, patience=40, max_epochs=80, refit_epochs=20)
    assert (
        np.mean(predict_rows(fit.decoder, trials, test).argmax(axis=1) == trials.targets[test])
        > 0.9
    )
    assert not fit.decoder.training
    assert fit.epochs == len(fit.curve)
    assert fit.validation_score is None


@families
def test_it_learns_a_trajectory_in_the_targets_units(family):
    trials, test = trajectory_trials(), np.arange(310, 400)
    (fit,) = train(family, trials, lr=0.01, patience=3, max_epochs=8)
    error = predict_rows(fit.decoder, trials, test) - trials.targets[test]
    assert np.sqrt(np.mean(error**2)) < 0.65 * trials.targets[test].std()


@families
@pytest.mark.parametrize("make_trials", [class_trials, lambda: trajectory_trials(64)])
def test_a_fast_training_follows_the_plain_one(family, make_trials):
    trials = make_trials()
    options = {"dropout": 0} if family == "eegnet" else {"linear_max_norm": 0.1}
    (fast,), (plain,) = (
        train(family, trials, trainer={"fast": f}, **options) for f in (True, False)
    )
    np.testing.assert_allclose(fast.curve["train_loss"], plain.curve["train_loss"], rtol=1e-3)
    for name, value in fast.decoder.state_dict().items():
        # Adam amplifies autograd's rounding noise in a bias whose true gradient is zero.
        if not name.endswith(("temporal_norm.bias", "spatial_norm.running_mean")):
            expected = plain.decoder.state_dict()[name]
            torch.testing.assert_close(value, expected, atol=5e-4, rtol=2e-3, msg=name)


@families
@paths
def test_a_fold_depends_on_its_seed_but_not_on_its_neighbours(family, fast, monkeypatch):
    trials, trainer = class_trials(), {"fast": fast}
    splits = [Split(np.arange(9, 48), 5), Split(np.arange(36), 1), Split(np.arange(36), 2)]
    monkeypatch.setattr(threads, "available_cores", lambda: 3)
    together = train(family, trials, splits, trainer)
    monkeypatch.setattr(threads, "available_cores", lambda: 1)
    (alone,) = train(family, trials, splits[1:2], trainer)
    assert_same_fit(alone, together[1])
    assert not alone.curve.equals(together[2].curve)


@families
@pytest.mark.parametrize("make_trials", [class_trials, lambda: trajectory_trials(48)])
def test_test_trials_change_nothing_that_is_fitted(family, make_trials):
    trials = make_trials()
    trials = replace(trials, windows=trials.windows[:])
    windows, targets = trials.windows.copy(), trials.targets.copy()
    windows[36:], targets[36:] = 1e3 * windows[36:, ::-1], 1
    changed = replace(trials, windows=windows, targets=targets)
    assert_same_fit(*train(family, trials), *train(family, changed))


def test_the_validation_score_is_the_best_of_stage_1():
    split = Split(np.arange(36), seed=0, validation=np.arange(10))
    (fit,) = train("fbcnet", class_trials(), [split], lr=0.01)
    assert fit.validation_score == fit.curve.query("stage == 1")["validation_accuracy"].max()


def test_the_trainer_caps_each_stage():
    noise = class_trials().relabelled(np.arange(48) // 2 % 2)
    (fit,) = train("fbcnet", noise, trainer={"max_epochs": 2}, max_epochs=99, refit_epochs=99)
    assert list(fit.curve["stage"]) in ([1, 1, 2], [1, 1, 2, 2])


@pytest.mark.parametrize("precision", ["bf16-mixed", "64-true"])
def test_other_precisions_give_a_float32_decoder(precision):
    (fit,) = train("fbcnet", class_trials(), trainer={"precision": precision}, lr=0.01)
    assert fit.decoder(torch.zeros(1, 4, 96)).dtype == torch.float32
    assert fit.curve["train_loss"].iloc[3] < fit.curve["train_loss"].iloc[0]


@families
@paths
def test_a_loss_that_is_not_finite_is_explained(family, fast):
    trials = class_trials()
    trials.windows[:5, 0, 0] = np.inf
    with pytest.raises(UserError, match="diverged"):
        train(family, trials, trainer={"fast": fast})
