"""What a network is trained by when nobody says."""

from pathlib import Path

import numpy as np
import pytest

from rolandic import Classifier
from rolandic.common.errors import UserError
from rolandic.config.composer import compose_config
from rolandic.config.models import model_in_python
from rolandic.config.options import Benchmark
from rolandic.models.stored_config import stored_config
from tests.support.people import NETWORK

OWN_STEPS = """
import pytorch_lightning as pl


class Net(pl.LightningModule):
    def training_step(self, batch): ...
"""


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def config(model, options=None, keys="", code=NETWORK):
    Path("net.py").write_text(code)
    Path("net.yaml").write_text(f"_target_: net.py:Net\n{keys}")
    run = Benchmark.parse(compose_config("benchmark", {"model": model, **(options or {})}))
    (resolved,) = run.resolved["model"].values()
    return resolved


def schedule(resolved):
    recipe = resolved["recipe"]
    return recipe["scheduler"], recipe["stopping"], recipe["augment"]


USUAL, PAPER = ("cosine", "none", ["recombine"]), ("constant", "two_stage", [])


@pytest.mark.parametrize(
    ("model", "options", "keys", "expected"),
    [
        ("fbcnet", {}, "", PAPER),
        ("braindecode", {}, "", USUAL),
        ("braindecode", {"recipe": "paper"}, "", PAPER),
        ("net.yaml", {}, "", USUAL),
        ("net.yaml", {"recipe.lr": 0.01}, "", USUAL),
        ("net.yaml", {"model.net.lr": 0.01}, "", USUAL),
        ("net.yaml", {"model.net.select": {"lr": [0.1, 0.01]}}, "", USUAL),
        ("net.yaml", {"recipe.patience": 3}, "", ("cosine", "two_stage", ["recombine"])),
        (
            "net.yaml",
            {"recipe.scheduler": "constant"},
            "",
            ("constant", "two_stage", ["recombine"]),
        ),
        ("net.yaml", {}, "lr: 0.1", PAPER),
        ("net.yaml", {}, "lr: 0.1\nclass_defaults: true", USUAL),
        ("net.yaml", {}, "recipe: {lr: 0.1}", PAPER),
        ("net.yaml", {"model.net.lr": 0.01}, "lr: 0.1", PAPER),
        ("net.yaml", {"model.net.select": {"lr": [0.1, 0.01]}}, "lr: 0.1", PAPER),
        ("net.yaml", {"dataset": "sim_ecog"}, "", PAPER),
        ("eegnet", {"dataset": "sim_ecog"}, "", PAPER),
    ],
)
def test_a_config_without_a_recipe_key_gets_a_schedule_for_classes(model, options, keys, expected):
    assert schedule(config(model, options, keys)) == expected


def test_a_module_with_its_own_steps_is_left_to_them():
    assert schedule(config("net.yaml", code=OWN_STEPS)) == PAPER


def test_eegnet_is_aligned_and_never_mirrored_unasked():
    eegnet = config("eegnet")
    assert (eegnet["align"], eegnet["resample"], list(eegnet["band"])) == (True, 80, [8, 32])
    assert "mirror" not in str(eegnet)


@pytest.mark.parametrize(("band", "rate"), [([8, 30], 80), ([60, 140], 350), (None, None)])
def test_the_rate_never_cuts_off_a_chosen_band(band, rate):
    assert config("eegnet", {"model.eegnet.band": band}).get("resample") == rate


def test_another_optimiser_does_not_inherit_the_rate_and_decay_of_adamw():
    recipe = config("eegnet", {"recipe.optimizer": "SGD"})["recipe"]
    assert (recipe["lr"], recipe["weight_decay"]) == (None, None)
    assert config("eegnet", {"recipe.optimizer.eps": 1e-6})["recipe"]["lr"] == 0.02


def test_the_changelogs_way_back_gives_the_network_and_recipe_of_before():
    back = config("eegnet", {"model.eegnet.class_defaults": False})
    assert (back["band"], back["kernel_length"], back["dropout"]) == ("auto", 64, 0.25)
    assert not {"align", "resample", "steps_per_trial"} & set(back)
    assert back["recipe"] == stored_config("old", {"family": "eegnet"}).as_dict("classes")["recipe"]


def test_a_file_of_eegnets_family_has_its_defaults_below_its_own_keys():
    Path("ours.yaml").write_text("family: eegnet\ndropout: 0.7")
    assert config("ours.yaml") == config("eegnet", {"model.eegnet.dropout": 0.7})


def test_an_estimator_gets_the_same_defaults_as_a_command():
    assert model_in_python("eegnet", {}, goal="classes").transfer.align


def test_tasks_of_both_kinds_cannot_share_a_network_whose_defaults_differ():
    with pytest.raises(UserError, match="Sweep the tasks"):
        config("eegnet", {"task": ["left_right", "trajectory"], "protocol": "blocked_kfold"})


def test_eegnets_weight_decay_leaves_it_able_to_answer_after_its_longest_training():
    noise = np.random.default_rng(0).normal(0, 10, (700, 3, 80))
    fitted = Classifier("eegnet", sfreq=80).fit(noise, np.arange(700) % 2)
    assert np.ptp(fitted.predict_proba(noise)[:, 0]) > 0.05
