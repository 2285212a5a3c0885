"""The presets that use a pool, on simulated people."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss

from rolandic.common.errors import UserError
from rolandic.models.decoder import predict_rows
from tests.support.transfer import fitted_model, model_auc, person, pool_of, quick

PRESETS = ["eegnet_transfer", "fbcnet_transfer", "tangent_transfer", "ensemble"]
POOL = pool_of(4)  # whose bases the tests share


def poisoned(trials, first):
    windows, targets = trials.windows.copy(), trials.targets.copy()
    windows[first:], targets[first:] = 7 * windows[first:, ::-1] + 100, 1 - targets[first:]
    return replace(trials, windows=windows, targets=targets, _memo={})


@pytest.mark.parametrize("name", PRESETS)
def test_test_trials_change_no_alignment_augmentation_or_ensemble_weight(name):
    trials, config = person(0, 30), quick(name)
    before = fitted_model(config, trials, 20, POOL).state_dict()
    after = fitted_model(config, poisoned(trials, 20), 20, POOL).state_dict()
    torch.testing.assert_close(after, before, rtol=0, atol=0)


@pytest.mark.parametrize("name", PRESETS)
def test_a_base_ignores_its_subject_though_others_learn_from_them_beside_it(name, monkeypatch):
    monkeypatch.setattr("rolandic.models.pool.available_cores", lambda: 2)
    short = {"band": [4, 30], "pretraining": {"max_steps": 5, "augment": ["recombine", "mirror"]}}
    config = quick(
        name, **{"eegnet_transfer": short, "ensemble": {"eegnet_transfer": short}}.get(name, {})
    )
    trials, pool = person(0, 12), replace(pool_of(3, n_trials=12), target="0")
    states = [
        fitted_model(config, trials, 0, replace(pool, memo={}, load_target=load)).state_dict()
        for load in (None, lambda subject: poisoned(trials, 0))
    ]
    torch.testing.assert_close(*states, rtol=0, atol=0)


@pytest.mark.parametrize("name", PRESETS)
def test_a_pool_serves_with_few_trials_or_none_and_shuffled_labels_score_chance(name):
    trials, config = person(1, 212), quick(name)
    assert model_auc(fitted_model(config, trials, 0, POOL), trials) > 0.85
    assert model_auc(fitted_model(config, trials, 12, POOL), trials, 12) > 0.85
    shuffled = trials.relabelled(np.random.default_rng(0).permutation(trials.targets))
    control = fitted_model(config, shuffled, 12, POOL)
    assert model_auc(control, shuffled, 12) == pytest.approx(0.5, abs=0.1)


def test_an_ensemble_with_a_pool_of_noise_is_calibrated_and_near_its_best_member():
    trials = person(2, 360, effect=0.25)
    ensemble = fitted_model(quick("ensemble"), trials, 60, pool_of(3, effect=0))
    best = max(model_auc(member, trials, 60) for member in ensemble.members)
    assert model_auc(ensemble, trials, 60) > best - 0.02
    assert ensemble.selected["weight_eegnet_transfer"] < ensemble.selected["weight_tangent_lr"]
    probabilities = predict_rows(ensemble, trials, np.arange(60, 360))
    right = probabilities.argmax(axis=1) == trials.targets[60:]
    assert probabilities.max(axis=1).mean() == pytest.approx(right.mean(), abs=0.08)
    assert log_loss(trials.targets[60:], probabilities) < 0.6


def test_an_ensemble_takes_any_members_and_tells_its_kind():
    own = {"family": "csp", "name": "mine", "align": True}
    config = quick("ensemble", members=["tangent_lr", {"tangent_lr": {"c": 0.1}}, own])
    trials = person(3, 80, classes=("left_hand", "right_hand", "both_hands"))
    ensemble = fitted_model(config, trials, 45)
    assert list(ensemble.selected) == ["weight_tangent_lr", "weight_tangent_lr_2", "weight_mine"]
    assert model_auc(ensemble, trials, 45) > 0.9
    assert (ensemble.kind, config.uses_pool) == ("classical", False)
    assert quick("ensemble").build(trials.layout).kind == "mixed"


def test_pretrain_reaches_the_tangent_model_and_can_be_switched_off():
    trials = person(4)
    assert (
        model_auc(fitted_model(quick("tangent_lr", pretrain=True), trials, 0, POOL), trials) > 0.9
    )
    for name in PRESETS:
        config = quick(name, pretrain=False)
        assert not config.uses_pool
        assert not config.build(trials.layout).uses_pool


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("csp_lda", {"pretrain": True}, "cannot be pretrained"),
        ("csp_lda", {"steps_per_trial": 2}, "option of networks"),
        ("eegnet", {"align": "always"}, "align"),
        ("ensemble", {"members": []}, "must list some models"),
        ("ensemble", {"members": ["csp_ld"]}, "csp_lda"),
        ("ensemble", {"members": ["absent.yaml"]}, "is no file"),
        ("ensemble", {"members": ["pls"]}, "decodes coordinates"),
    ],
)
def test_what_has_no_meaning_is_refused(name, options, message):
    with pytest.raises(UserError, match=message):
        quick(name, **options).build(person(0).layout)
