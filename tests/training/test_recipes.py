"""Each key of a recipe has its effect, and the compiled loop is the module under a Trainer."""

from dataclasses import replace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from hypothesis import given
from hypothesis import strategies as st

from rolandic.api.decoder_module import DecoderModule
from rolandic.common.errors import UserError
from rolandic.models.decoder import Split
from rolandic.models.recipe import Recipe
from rolandic.training.augmentation import Augmentation, assembled
from rolandic.training.batches import Batches
from rolandic.training.fit import why_lightning
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.objective import check_recipe
from rolandic.training.options import TrainerOptions
from rolandic.training.schedule import Schedule
from tests.support.networks import class_trials, network, train, trajectory_trials

SPLIT = Split(np.arange(41), seed=1)
TRIALS = class_trials(n_chans=3).relabelled((np.arange(48) % 3 == 0).astype(np.int64))
TRIALS = replace(TRIALS, layout=TRIALS.layout.changed(outputs=("left", "right")))
FIXED = {"stopping": "none", "max_epochs": 3, "lr": 0.003}
COMPILED = [
    {"stopping": "two_stage", "patience": 1, "refit_epochs": 2},
    {"stopping": "early", "patience": 1},
    {"optimizer": "AdamW", "weight_decay": 2},
    {"optimizer": {"name": "Adam", "betas": [0.5, 0.9], "eps": 1e-3}},
    {"weight_decay": 0.5},
    {"lr": 0.01},
    {"scheduler": "cosine"},
    {"warmup": 0.5},
    {"scheduler": {"name": "StepLR", "step_size": 1}},
    {"scheduler": "OneCycleLR"},
    {"scheduler": {"name": "ReduceLROnPlateau", "patience": 0, "threshold": 0.9}},
    {"max_steps": 5},
    {"label_smoothing": 0.2},
    {"class_weights": "balanced"},
    {"class_weights": [1, 5], "label_smoothing": 0.2, "augment": ["mixup"]},
    {"augment": ["recombine"]},
    {"augment": ["mirror"]},
    {"augment": ["mirror", "recombine", {"name": "mixup", "alpha": 1}], "crop": 0.5},
    {"crop": 0.5},
    {"average": 2},
    {"freeze": ["spatial"]},
]
FOR_COORDINATES = [{}, {"augment": "mixup", "scheduler": "cosine", "optimizer": "AdamW"}]
CLIPPING = [
    {"gradient_clip_val": 0.05},
    {"gradient_clip_val": 1e-8, "gradient_clip_algorithm": "value"},
]


def fitted(family, keys, trials=TRIALS, trainer=None):
    options = {"dropout": 0} if family == "eegnet" else {}
    unset = {"patience": None, "refit_epochs": None}
    return train(family, trials, [SPLIT], trainer, **options | unset | FIXED | keys)[0]


class Losses(pl.Callback):
    def __init__(self):
        self.by_epoch = []

    def on_train_epoch_end(self, trainer, module):
        self.by_epoch.append(float(trainer.callback_metrics["train_loss"]))


def assert_compiled_loop_is_the_module(family, keys, trials, clipping):
    recipe = FIXED | keys
    assert (
        why_lightning(network(family, trials.layout), Recipe(**recipe), TrainerOptions(**clipping))
        is None
    )
    fit, losses = fitted(family, keys, trials, clipping), Losses()
    share = 0.2 * (recipe["stopping"] != "none")
    data = TrialsDataModule(trials, split=SPLIT, validation_share=share)
    options = {"dropout": 0} if family == "eegnet" else {}
    module = DecoderModule(family, data.layout, recipe, options=options, seed=1, fast=False)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    pl.Trainer(max_epochs=9, callbacks=[losses], **quiet, **clipping).fit(module, data)
    np.testing.assert_allclose(fit.curve["train_loss"], losses.by_epoch, rtol=2e-3)
    for name, expected in module.decoder.state_dict().items():
        # Adam amplifies autograd's rounding noise in a bias whose true gradient is zero.
        if not name.endswith(("temporal_norm.bias", "spatial_norm.running_mean")):
            value = fit.decoder.state_dict()[name]
            torch.testing.assert_close(value, expected, atol=1e-3, rtol=2e-3, msg=name)


@pytest.mark.parametrize("family", ["fbcnet", "eegnet"])
@pytest.mark.parametrize(
    ("keys", "clipping"),
    [*((keys, {}) for keys in COMPILED), *(({}, c) for c in CLIPPING)],
    ids=str,
)
def test_the_compiled_loop_equals_the_module_under_a_stock_trainer(family, keys, clipping):
    assert_compiled_loop_is_the_module(family, keys, TRIALS, clipping)


@pytest.mark.parametrize("family", ["fbcnet", "eegnet"])
@pytest.mark.parametrize("keys", FOR_COORDINATES, ids=str)
def test_the_same_holds_for_coordinates(family, keys):
    assert_compiled_loop_is_the_module(family, keys, trajectory_trials(48), {})


OTHERS = [
    {"optimizer": {"name": "SGD", "momentum": 0.9}},
    {"optimizer": {"name": "LBFGS", "max_iter": 2}},
    {"loss": "multi_margin"},
    {"batch_size": 8},
    {"max_epochs": 2},
    {"n_models": 2},
    {"augment": [{"name": "GaussianNoise", "std": 5}, "ChannelsSymmetry"]},
]


@pytest.mark.parametrize("keys", [*COMPILED, *OTHERS], ids=str)
def test_each_key_has_an_effect(keys):
    if "GaussianNoise" in str(keys):
        pytest.importorskip("braindecode")
    windows = torch.from_numpy(TRIALS.windows[41:])
    usual, changed = (fitted("fbcnet", one).decoder(windows) for one in ({}, keys))
    assert not torch.allclose(usual, changed, atol=1e-5)


def test_another_loss_for_coordinates_changes_the_fit():
    trials = trajectory_trials(48)
    usual, huber = (fitted("fbcnet", keys, trials) for keys in ({}, {"loss": "mae"}))
    assert not np.allclose(usual.curve["train_loss"], huber.curve["train_loss"], rtol=0.01)


def test_lightnings_loop_on_the_kernels_follows_the_compiled_one():
    keys = {"augment": ["recombine"], "crop": 0.5, "scheduler": "cosine", "n_models": 2}
    compiled, other = (fitted("fbcnet", keys, trainer=t) for t in ({}, {"min_epochs": 1}))
    torch.testing.assert_close(
        compiled.decoder.state_dict(), other.decoder.state_dict(), atol=1e-3, rtol=2e-3
    )


def test_frozen_layers_keep_their_weights():
    torch.manual_seed(SPLIT.seed)
    start, fit = network("fbcnet", TRIALS.layout), fitted("fbcnet", {"freeze": "spatial"})
    assert torch.equal(fit.decoder.spatial.weight, start.spatial.weight)
    assert not torch.equal(fit.decoder.head.weight, start.head.weight)


def test_cosine_warms_up_and_decays_to_nothing():
    schedule, rates = Schedule(Recipe(lr=1, warmup=0.1, scheduler="cosine"), 100, 10), []
    for _ in range(100):
        rates.append(schedule.values()["lr"])
        schedule.step()
    assert rates[:11] == pytest.approx([*np.arange(1, 11) / 10, 1])
    assert (rates[55], rates[-1]) == pytest.approx((0.5, 0), abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "goal", "message"),
    [
        ({"optimizer": "AdamX"}, "classes", "Did you mean 'Adam"),
        ({"optimizer": {"name": "SGD", "betas": [0, 1]}}, "classes", "unknown keyword of SGD"),
        ({"optimizer": "SparseAdam"}, "classes", "cannot train"),
        ({"scheduler": "StepLR"}, "classes", "step_size"),
        ({"loss": "huber"}, "classes", "loss for classes"),
        ({"augment": "recombine"}, "coordinates", "only for classes"),
        ({"augment": {"name": "mixup", "alfa": 1}}, "classes", "Did you mean"),
        ({"class_weights": "balanced"}, "coordinates", "only for classes"),
    ],
)
def test_an_impossible_recipe_is_refused(keys, goal, message):
    with pytest.raises(UserError, match=message):
        check_recipe(Recipe(**keys), goal)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(0, 1)), min_size=1, max_size=20))
def test_recombined_pieces_come_from_the_same_person_and_class(trials):
    people, labels = np.array(trials).T
    recipe = Recipe(augment={"name": "recombine", "probability": 1})
    draw, _ = Augmentation(recipe, TRIALS.layout, 96, [0]).plan(
        np.arange(len(labels)), labels, people
    )
    windows = torch.tensor(2 * people + labels)[:, None, None].expand(-1, 3, 96)
    assert torch.equal(assembled(windows, draw, 96), windows)


def test_mirror_swaps_channels_and_classes_or_says_why_not():
    recipe = Recipe(augment={"name": "mirror", "probability": 1})
    draw, labels = Augmentation(recipe, TRIALS.layout, 96, [0]).plan(*[np.arange(2)] * 3)
    assert (list(draw.mirror_order), list(labels.own)) == ([1, 0, 2], [1, 0])
    (note,) = Augmentation(recipe, class_trials().layout, 96, [0]).notes
    assert "left and right" in note


@given(n_trials=st.integers(4, 48), size=st.integers(1, 20), together=st.booleans())
def test_processes_share_an_epoch_evenly_and_without_repeats(n_trials, size, together):
    trials = replace(TRIALS, meta=TRIALS.meta.assign(subject=np.arange(48) % 5))
    seen = []
    for rank in range(2):
        batches = Batches(trials, np.arange(n_trials), size, seed=0)
        batches.num_replicas, batches.rank, batches.keeps_donors_together = 2, rank, together
        seen.append(list(batches))
        assert len(seen[-1]) == len(batches)
    rows = np.concatenate([*seen[0], *seen[1]])
    assert len(set(rows)) == len(rows) >= n_trials - 3
