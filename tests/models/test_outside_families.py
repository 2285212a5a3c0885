"""What a package's family may do beyond the manual's examples."""

import numpy as np
import pytest
import pytorch_lightning as pl

import rolandic
from rolandic.common.errors import UserError
from rolandic.models.config import FAMILIES
from rolandic.models.decoder import Decoder
from rolandic.models.networks.fbcnet import FBCNet
from tests.support.spine import config_of
from tests.support.transfer import fitted_model, model_auc, person, pool_of

TRIALS = person(0, 60, sfreq=100)
BRIEF = {"stopping": "none", "max_steps": 60, "lr": 0.01}


class AroundANetwork(Decoder):
    takes_recipe = True

    def __init__(self, layout, weights="uniform"):
        super().__init__(layout)
        self.network = FBCNet(layout)

    def forward(self, windows):
        return self.network(windows)

    def learn(self, trials, split, trainer):
        (fit,) = trainer.train(lambda: FBCNet(self.layout), trials, [split], self.config.recipe)
        self.network = fit.decoder


class Silent(AroundANetwork):
    takes_recipe = False


class Pooled(FBCNet):
    uses_pool = True


@pytest.fixture(autouse=True)
def _installed(monkeypatch):
    kinds = {kind.__name__: kind for kind in (AroundANetwork, Silent, Pooled)}
    load, module = type(FAMILIES).load, type(FAMILIES).module
    monkeypatch.setattr(type(FAMILIES), "load", lambda *given: kinds.get(given[1]) or load(*given))
    monkeypatch.setattr(
        type(FAMILIES), "module", lambda own, name: "json" if name in kinds else module(own, name)
    )


def test_a_decoder_has_the_trainer_train_a_network_by_its_recipe():
    config = config_of({"family": "AroundANetwork"}, weights="distance", **BRIEF)
    assert model_auc(fitted_model(config, TRIALS, 40), TRIALS, 40) > 0.8
    assert not config.starting_weights


def test_it_is_fitted_at_once_under_the_users_own_trainer():
    data = rolandic.TrialsDataModule(TRIALS.take(np.arange(40)), validation_share=0)
    module = rolandic.DecoderModule({"family": "AroundANetwork"}, TRIALS.layout, BRIEF, seed=0)
    pl.Trainer(barebones=True, max_epochs=3).fit(module, data)
    assert model_auc(module.decoder.eval(), TRIALS, 40) > 0.8


def test_one_that_does_not_say_so_is_refused_since_its_key_would_lack_the_trainer():
    with pytest.raises(UserError, match="takes_recipe"):
        fitted_model(config_of({"family": "Silent"}), TRIALS, 40)


def test_a_network_that_uses_the_pool_is_pretrained_by_the_options_in_its_key():
    slow, quick = (
        config_of({"family": "Pooled"}, pretraining={"max_steps": 60, "lr": lr})
        for lr in (1e-9, 0.01)
    )
    assert slow.key != quick.key
    assert model_auc(fitted_model(quick, TRIALS, 0, pool_of(3, sfreq=100)), TRIALS) > 0.8
