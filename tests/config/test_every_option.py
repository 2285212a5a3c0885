"""Each option in the tree, on each kind of model that takes it, changes the fit or is refused.

An option that a model does not read counts as refused, since a sweep of it is. The cases come from
the options' own definitions, so a new option is tested without a line here, unless no other value
can be guessed for it.
"""

import inspect
from functools import cache

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch import nn

from rolandic.common.errors import UserError
from rolandic.common.settings import Origins
from rolandic.config.models import checked, model_in_python
from rolandic.config.presets import preset, preset_files
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.deploy.inference_module import InferenceModule
from rolandic.models.config import TransferOptions, family_class
from rolandic.models.decoder import Split, predict_rows
from rolandic.models.own_config import given_model
from rolandic.models.precedence import continued
from rolandic.models.recipe import Recipe
from rolandic.models.transfer.saved_base import SavedBase
from rolandic.training.fit import FitContext
from tests.support import ecog
from tests.support.transfer import person, pool_of


class Plain(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.filters, self.head = nn.Conv1d(n_chans, 2, 1), nn.Linear(2, n_outputs)

    def forward(self, windows):
        return self.head(self.filters(windows).var(-1).log())


class WithOwnSteps(Plain, pl.LightningModule):
    def __init__(self, n_chans, n_outputs, lr=0.01):
        super().__init__(n_chans, n_outputs)
        self.lr = lr

    def training_step(self, batch):
        return len(batch) * nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), self.lr)


SFREQ = 100
POOL = pool_of(2, n_trials=12, sfreq=SFREQ)
BRIEF = {"max_epochs": 3, "stopping": "none"}
SHORT_BASE = {"pretraining": {"max_steps": 4}}
# For each kind, the model and the options that make its fit brief.
KINDS = {
    "compiled": ("fbcnet", {"recipe": BRIEF}),
    "torch_module": (Plain, {"recipe": BRIEF}),
    "lightning_module": (WithOwnSteps, {"recipe": BRIEF}),
    "pretrained": ("fbcnet_transfer", SHORT_BASE),
    "ensemble": ("ensemble", {"members": [{"fbcnet": {"recipe": BRIEF}}, "csp_lda"]}),
    "init": ("fbcnet", {"recipe": BRIEF}),
}
# Values that cannot be guessed, by the option's name or by its family's and its own.
OTHER_VALUES = {
    "optimizer": "SGD",
    "lr": 0.02,
    "batch": ["windows", "targets", "subjects"],
    "weight_decay": 0.5,
    "scheduler": "OneCycleLR",
    "stopping": "early",
    "max_epochs": 2,
    "max_steps": 2,
    "patience": 1,
    "refit_epochs": 0,
    "loss": "MultiMarginLoss",
    "terms": ["mcc"],
    "features": "head",
    "class_weights": [1, 5],
    "augment": ["mixup"],
    "crop": 1,
    "average": 2,
    "freeze": ["head"],
    "pretraining": {"max_steps": 3},
    "steps_per_trial": 4,
    "resample": 90,
    "band": [10, 20],
    "bands": [[10, 20]],
    "window": [0.2, 1.5],
    "segment": 0.5,
    "step": 0.04,
    "feedback": [0.5, 1],
    "delays": [0.05],
    "search": [20, 30],
    "classifier": "svm",
    "kernel": "linear",
    "decide_on": "feedback",
    "activation": "swish",
    "n_windows": 2,
    "filter_bank": {"_target_": "rolandic.nn.FilterBank", "stop_db": 20},
    "pooling": {"_target_": "rolandic.nn.Variance", "log_variance": True},
    "switch": "blend",
    "n_components": 2,
    "max_components": 1,
    "spatial_max_norm": 0.1,
    "linear_max_norm": 0.01,
    "c": 0.01,
    "tikhonov": 10,
    "band_step": 7,
    "min_samples": 1000,
    "architecture": "EEGNet",
    "options": {"drop_prob": 0.1},
    "weights": "absent.safetensors",
    "pls.resample": 500,
    "shrinkage": 1,
    "plane.band": [1, 3],
    "pls.band": [20, 90],
    "two_stage_pls.band": [20, 90],
}
# What must be set beside an option for it to have something to act on.
BESIDE = {
    "patience": {"stopping": "two_stage", "max_epochs": 12, "refit_epochs": 12, "lr": 0.05},
    "refit_epochs": {"stopping": "two_stage", "max_epochs": 2, "refit_epochs": 2},
    "validation_share": {"stopping": "early", "max_epochs": 2},
    "stopping": {"max_epochs": 2},
    "features": {"terms": "center"},
}
# Some kinds of model have no meaning for these, or need another option beside them.
MAY_BE_REFUSED = {
    *("crop", "n_models", "terms", "features", "feedback", "decide_on", "weights"),
    *TransferOptions.model_fields,
}
FAMILIES = {preset("model", name)["family"]: name for name in reversed(preset_files("model"))}


def other_value(key, value, family=""):
    if f"{family}.{key}" in OTHER_VALUES or key in OTHER_VALUES:
        return OTHER_VALUES.get(f"{family}.{key}", OTHER_VALUES.get(key))
    if value is None or isinstance(value, bool) or value == "auto":
        return value is not True
    if isinstance(value, int) and not isinstance(value, float):
        return value // 2 or value + 1
    return value / 2 or 0.3


@cache
def trials_for(goal, family):
    if goal == "coordinates":
        return ecog.simulated_trials().take(np.arange(0, 1800, 4))
    if family != "plane":
        return person(0, 40, effect=0.2, sfreq=SFREQ)
    windows = np.random.default_rng(0).normal(0, 10, (40, 3, 401))
    layout = Layout(channels=("C3", "Cz", "C4"), sfreq=SFREQ, n_times=401, outputs=("a", "b"))
    return Trials.from_arrays(windows, np.arange(40) % 2, layout)


def outcome(config, base=None):
    """The predictions of a fit, and the user's keys that it has read."""
    trials = trials_for(family_class(config.family).goals[0], config.family)
    pool = None if base else POOL
    context = FitContext(config, pool=pool, base=base)
    untrained, rows = context.build(trials.layout), np.arange(len(trials))
    read = config.keys_read(pool=pool is not None, unused=untrained.unused_options())
    split = Split(rows[: len(rows) * 9 // 10], 0)
    if config.recipe and config.recipe.terms:
        context.check_fit(untrained, trials, split)
    decoder = context.fit(trials, [split], untrained).fits[0].decoder
    return predict_rows(decoder, trials, rows), read


@cache
def saved_base():
    trials, config = trials_for("classes", "fbcnet"), model_in_python("fbcnet", {"recipe": BRIEF})
    decoder = FitContext(config).fit(trials, [Split(np.arange(20), 1)]).fits[0].decoder
    return config, trials.layout, InferenceModule(decoder, None).weights()


def with_recipe(kind, recipe):
    model, brief = KINDS[kind]
    if kind == "init":
        saved, layout, weights = saved_base()
        run = Origins({f"recipe.{key}": value for key, value in recipe.items()}).layer(
            "recipe", recipe
        )
        config = continued(saved, run, None)
        return outcome(config, SavedBase(config, layout, weights, "", {}, {}))
    values = preset("model", model) if isinstance(model, str) else given_model(model)[1]
    return outcome(model_in_python(values | brief, {}, recipe))


@cache
def without_the_option(kind, beside):
    return with_recipe(kind, dict(beside))[0]


def assert_takes_effect(key, plain, changed):
    try:
        predictions, read = changed()
    except UserError:
        if key not in MAY_BE_REFUSED:
            raise
        return
    is_read = any(one.endswith(f".{key}") or f".{key}." in one for one in read)
    assert is_read != np.array_equal(predictions, plain)


@pytest.mark.parametrize("key", Recipe.model_fields)
@pytest.mark.parametrize("kind", KINDS)
def test_a_recipe_option(kind, key):
    beside = BESIDE.get(key, {})
    value = other_value(key, Recipe.model_fields[key].default)
    if (kind, key) == ("lightning_module", "features"):
        beside = {}  # it refuses terms
    plain = without_the_option(kind, tuple(beside.items()))
    assert_takes_effect(key, plain, lambda: with_recipe(kind, beside | {key: value}))


@pytest.mark.parametrize("key", [key for key in Recipe.model_fields if key != "batch"])
def test_a_pretraining_option(key):
    def fit(**changes):
        keys = {"max_steps": 4, **BESIDE.get(key, {}), **changes}
        if "max_epochs" in keys:
            del keys["max_steps"]
        predictions, _ = outcome(
            model_in_python("fbcnet_transfer", {"pretraining": keys, "max_steps": 1})
        )
        return predictions, {f"pretraining.{key}"}

    value = other_value(key, Recipe.model_fields[key].default)
    assert_takes_effect(key, fit()[0], lambda: fit(**{key: value}))


@cache
def with_model_option(name, key=None):
    values = preset("model", name)
    options = {}
    if key:
        pooled = dict.fromkeys(("align", "pretrain"), family_class(values["family"]).uses_pool)
        defaults = TransferOptions().as_json() | pooled
        defaults |= checked(model_in_python(name, {})).options | values
        options[key] = other_value(key, defaults[key], values["family"])
    if model_in_python(name, {}).recipe:
        values |= SHORT_BASE if values.get("pretrain") else {"recipe": BRIEF, **SHORT_BASE}
    if "min_samples" in values:  # so that the states of a short session get models of their own
        values["min_samples"] = 20
    if "members" in values:
        values["members"] = ["tangent_lr", "csp_lda"]
    return outcome(model_in_python(values, options))


@pytest.mark.parametrize(
    ("name", "key"),
    [
        (name, key)
        for family, name in FAMILIES.items()
        for key in inspect.signature(family_class(family)).parameters
        if key not in ("layout", "members")
    ]
    + [
        (name, key)
        for name in (
            "csp_lda",
            "tangent_lr",
            "tangent_transfer",
            "pls",
            "fbcnet",
            "ensemble",
            "fbcnet_transfer",
        )
        for key in TransferOptions.model_fields
        if key != "base_layout"  # which `init` fills in
    ],
)
def test_a_model_option(name, key):
    if name == "braindecode":
        pytest.importorskip("braindecode")
    assert_takes_effect(key, with_model_option(name)[0], lambda: with_model_option(name, key))
