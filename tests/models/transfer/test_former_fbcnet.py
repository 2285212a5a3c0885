"""The `fbcnet_transfer` that earlier releases saved still calibrates."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from rolandic.common.errors import UserError
from rolandic.config.init import Init
from rolandic.data.trials import Trials
from rolandic.models.decoder import predict_rows
from tests.support.manual import ROOT
from tests.support.spine import config_of
from tests.support.transfer import fitted_model, model_auc, person

BASE = Init.read(ROOT / "tests/fixtures/v1/models/fbcnet_transfer", {}, {}).base


def calibrated(trials, n_train):
    return fitted_model(BASE.config, trials, n_train, base=BASE)


def test_it_decodes_with_no_trials_at_all():
    trials = person(1, 100)
    decoder = calibrated(trials, 0)
    assert model_auc(decoder, trials) > 0.8
    assert decoder.selected["weight_own"] == 0


def test_a_person_unlike_the_pool_outweighs_it():
    trials = person(7, 140)
    opposite = trials.relabelled(1 - trials.targets)
    assert model_auc(calibrated(opposite, 40), opposite, 40) > 0.85


@pytest.mark.parametrize("n_train", [0, 20])
def test_nothing_outside_the_training_rows_reaches_the_fit(n_train):
    trials, other = person(3), person(4)
    windows, targets = trials.windows.copy(), trials.targets.copy()
    windows[n_train:], targets[n_train:] = 50 * other.windows[n_train:], other.targets[n_train:]
    changed = calibrated(replace(trials, windows=windows, targets=targets), n_train).state_dict()
    torch.testing.assert_close(changed, calibrated(trials, n_train).state_dict(), rtol=0, atol=0)


def test_the_gain_and_the_order_of_channels_and_classes_do_not_matter():
    trials, order, rows = person(11), [3, 0, 7, 1, 6, 2, 5, 4], np.arange(40)
    layout = trials.layout.changed(
        channels=tuple(trials.layout.channels[at] for at in order),
        outputs=trials.layout.outputs[::-1],
    )
    moved = Trials.from_arrays(100 * trials.windows[:, order], 1 - trials.targets, layout)
    expected = predict_rows(calibrated(trials, 20), trials, rows)[:, ::-1]
    np.testing.assert_allclose(
        predict_rows(calibrated(moved, 20), moved, rows), expected, atol=1e-3
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"channels": ("FC3", "C3", "CP3")}, "FC4, C4"),
        ({"sfreq": 60}, "more than 64 Hz"),
        ({"outputs": ("hand", "elbow")}, "decodes left_hand, right_hand"),
        ({"tmin": -5}, "outside the base model's"),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(UserError, match=message):
        BASE.carried_over(person(0).layout.changed(**changes))


def test_no_new_model_is_made_of_it():
    with pytest.raises(UserError, match="model=fbcnet_transfer"):
        config_of({"family": "fbcnet_transfer"})
