"""Which value wins, what is shown of it, and what is said of an option that nothing reads."""

import json
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

from rolandic.common.errors import UserError
from rolandic.config.composer import compose_config
from rolandic.config.models import checked, model_in_python
from rolandic.config.options import Benchmark
from rolandic.config.presets import preset, preset_files
from rolandic.models.precedence import parse_model
from rolandic.models.registry import completed
from rolandic.models.stored_config import stored_config
from tests.support.manual import write_files
from tests.support.spine import QUICK, config_of, scores

pytestmark = pytest.mark.usefixtures("rolandic", "no_report")

NETWORK = """
from torch import nn

class Net(nn.Module):
    def __init__(self, n_chans, n_outputs, width=2):
        super().__init__()
        self.filters, self.head = nn.Conv1d(n_chans, width, 1), nn.Linear(width, n_outputs)

    def forward(self, windows):
        return self.head(self.filters(windows).var(-1).log())
"""
SESSIONS = ("protocol=first_session", "dataset.n_sessions=2")
BRIEF = ("model=fbcnet", "trainer.max_epochs=1", "dataset.n_subjects=1", "dataset.n_trials=10")


def model_of(choice, **options):
    (model,) = Benchmark.parse(
        compose_config("benchmark", {"model": choice, **options})
    ).models.values()
    return model


@pytest.fixture
def net():
    Path("net.py").write_text(NETWORK)
    Path("net.yaml").write_text("_target_: net.py:Net\nlr: 0.03\nmax_epochs: 2\nstopping: none")
    return "net.yaml"


@pytest.mark.parametrize(
    ("options", "lr"),
    [
        ({}, 0.03),
        ({"recipe": "cosine"}, 0.005),
        ({"recipe": "paper"}, 0.001),
        ({"recipe": "cosine", "recipe.lr": 0.1}, 0.1),
        ({"recipe.lr": 0.1, "model.net.lr": 0.2}, 0.2),
        ({"recipe.lr": 0.1, "model.net.recipe.lr": 0.3}, 0.3),
    ],
)
def test_the_command_wins_over_a_file_and_the_more_specific_choice_over_the_other(net, options, lr):
    assert model_of(net, **options).recipe.lr == lr


def test_an_experiment_of_the_users_counts_as_their_file(rolandic):
    experiment = "# @package _global_\nrecipe: {lr: 0.123, batch_size: 7}\nprotocol: {gap: 2}\n"
    write_files({"own/experiment/e.yaml": experiment + "model: {fbcnet: {warmup: 5}}"}, Path())

    def shown(*words):
        out = rolandic("train", "--config-dir", "own", "experiment=e", *words, "--cfg", "job").out
        (model,) = yaml.safe_load(out)["model"].values()
        return model

    tuned = shown("model=eegnet_transfer")
    assert (tuned["recipe"]["batch_size"], tuned["even_batches"]) == (7, False)
    assert {"lr": 0.005, "batch_size": 7}.items() <= shown("recipe=cosine")["recipe"].items()
    assert rolandic("train", *BRIEF, "out=m").status == 0
    assert {"lr": 0.123, "warmup": 5}.items() <= shown("init=m")["recipe"].items()
    outcome = rolandic("benchmark", "--config-dir", "own", "experiment=e", *QUICK, "--dry-run")
    assert re.findall(r"(\S+) has no effect", outcome.err) == [
        *("protocol.gap", "recipe.batch_size", "recipe.lr")
    ]


def test_a_keyword_goes_beside_the_name_that_a_file_or_a_default_gives(net):
    Path(net).write_text("_target_: net.py:Net\noptimizer: SGD")
    chosen = model_of(net, **{"recipe.optimizer.momentum": 0.9}).recipe.chosen()
    assert chosen["optimizer"] == {"name": "SGD", "momentum": 0.9}
    assert model_of("fbcnet", **{"recipe.optimizer.eps": 0.1}).recipe.optimizer.name == "Adam"


def test_a_constructor_keeps_a_keyword_that_is_named_like_an_option_for_any_model(net):
    Path("net.py").write_text(NETWORK.replace("width", "resample"))
    model = model_of(net, **{"model.net.resample": 3})
    assert (model.transfer.resample, model.options["options"]) == (None, {"resample": 3})


def test_options_from_python_are_merged_into_the_presets():
    recipe = config_of("eegnet_transfer", recipe={"max_epochs": 1}).recipe
    assert (recipe.max_epochs, recipe.lr) == (1, 0.004)


def test_a_base_of_the_users_own_network_keeps_what_shaped_it(rolandic, net):
    words = ["train", *QUICK[:2], f"model={net}", "protocol.n_folds=2", "dataset.subjects=[1]"]
    assert rolandic(*words, "recipe.n_models=2", "out=base").status == 0
    words += ["dataset.subjects=[2]", "init=base", "out=person"]
    for option in ("align=true", "band=[1,4]", "n_models=3"):
        outcome = rolandic(*words, f"model.net.{option}")
        assert (outcome.status, "cannot change" in outcome.err) == (2, True)
    outcome = rolandic(*words, "model.net.align=false")
    assert (outcome.status, "no effect" in outcome.err) == (0, False), outcome.err


@pytest.mark.parametrize(
    "option", ["trainer.callbacks=3", "controls=3", "search=3", "recipe.loss={name:a,keywords:3}"]
)
def test_a_value_of_the_wrong_kind_is_refused(rolandic, option):
    outcome = rolandic("benchmark", option)
    assert (outcome.status, option.split("=")[0] in outcome.err) == (2, True)


def test_a_length_replaces_one_in_the_other_unit(net):
    recipe = model_of(net, **{"recipe.max_steps": 9}).recipe
    assert (recipe.max_steps, recipe.max_epochs) == (9, None)


def test_a_recipe_reaches_a_transfer_preset_and_the_members_of_an_ensemble():
    options = {"recipe": "paper", "recipe.batch_size": 14, "model.ensemble.fbcnet_transfer.lr": 0.1}
    eegnet, fbcnet, tangent = model_of("ensemble", **options).members
    assert (eegnet.recipe.stopping, eegnet.recipe.lr, fbcnet.recipe.lr) == ("two_stage", 0.001, 0.1)
    assert (eegnet.recipe.batch_size, eegnet.transfer.even_batches) == (14, False)
    assert (eegnet.pretraining.lr, tangent.recipe) == (0.005, None)


def test_options_for_any_model_work_in_the_short_form(net):
    model = model_of(net, **{"model.net.align": True, "model.net.width": 3})
    assert (model.transfer.align, model.options["options"]) == (True, {"width": 3})


def test_a_sweep_of_the_recipe_reaches_a_network_whose_file_sets_the_same_key(rolandic, net):
    words = [*QUICK[:2], "dataset.subjects=[1]", f"model={net}", "protocol.n_folds=2", "out=r"]
    assert rolandic("benchmark", "-m", *words, "recipe.lr=1e-7,0.3").status == 0
    losses = pd.read_csv("r/curves.csv").groupby("pipeline")["train_loss"].last()
    assert losses.nunique() == 2


def test_a_project_that_is_moved_whole_reuses_its_results(rolandic, net, tmp_path, monkeypatch):
    words = ["benchmark", *QUICK[:2], "dataset.subjects=[1]", f"model={net}", "protocol.n_folds=2"]
    assert rolandic(*words).status == 0
    monkeypatch.chdir(shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-moved")))
    assert "1 of 1 units are done" in rolandic(*words, "--dry-run").out


@pytest.mark.parametrize("name", preset_files("model"))
def test_a_preset_spells_out_its_options_and_means_the_same_once_resolved(name):
    model = model_in_python(name, {}, goal="classes")
    assert completed(model) == model
    resolved = model.as_dict("classes")
    assert stored_config(name, json.loads(json.dumps(resolved))).as_dict("classes") == resolved


def test_the_values_in_use_are_shown_and_stored(rolandic):
    shown = yaml.safe_load(rolandic("benchmark", *BRIEF, "--cfg", "job").out)["model"]["fbcnet"]
    assert {"lr": 0.001, "batch_size": 16, "patience": 200}.items() <= shown["recipe"].items()
    assert rolandic("benchmark", *BRIEF, "out=r").status == 0
    assert yaml.safe_load(Path("r/config.yaml").read_text())["model"]["fbcnet"] == shown
    assert rolandic("train", *BRIEF, "out=m").status == 0
    assert json.loads(Path("m/manifest.json").read_text())["model"]["config"] == shown
    card = Path("m/model_card.md").read_text()
    assert "| recipe.lr | 0.001 |" in card
    assert "| trainer.max_epochs | 1 |" in card

    # Under `init` they are the base's, but for what suited only its way of stopping.
    words = ["init=m", "recipe.stopping=none", "recipe.lr=0.1", "--cfg", "job"]
    for command in ("train", "benchmark"):
        (model,) = yaml.safe_load(rolandic(command, *words).out)["model"].values()
        assert (model["n_filters"], model["recipe"]["lr"]) == (4, 0.1)
        assert model["recipe"]["max_epochs"] is None


def test_a_model_file_is_shown_with_its_familys_defaults(rolandic):
    Path("mine.yaml").write_text("family: csp\nn_filters: 2")
    shown = yaml.safe_load(rolandic("train", "model=mine.yaml", "--cfg", "job").out)["model"]
    assert shown["mine"] == preset("model", "csp_lda") | {"n_filters": 2}


@pytest.mark.parametrize(
    "words",
    [
        "benchmark model.fbcnet.n_filter=2",
        "benchmark recipe.lrr=2",
        "benchmark sed=1",
        "benchmark dataset.n_subject=1",
        "train model.fbcnet.n_filter=2",
        "train model=ensemble model.ensemble.tangent_lr.cc=2",
        "analyze analysis.chanel=C3",
    ],
)
def test_showing_the_config_refuses_a_misspelt_key(rolandic, words):
    outcome = rolandic(*words.split(), "--cfg", "job")
    assert (outcome.status, "unknown option" in outcome.err) == (2, True)


@pytest.mark.parametrize(
    ("options", "key", "values"),
    [
        ([], "recipe.lr", "0.1,0.2"),
        ([], "trainer.max_epochs", "1,2"),
        ([], "protocol.gap", "2,3"),
        ([], "protocol.selection", "both,nested"),
        ([], "commands.dwell", "1,2"),
        ([], "preprocess.harmonics", "2,3"),
        ([], "model.csp_lda.c", "2,1"),
        (SESSIONS, "protocol.n_folds", "3,4"),
        (SESSIONS, "controls.first_session", "true,false"),
        ([*BRIEF, "recipe=cosine"], "recipe.patience", "1,2"),
        ([*BRIEF, "model.fbcnet.lr=0.1"], "recipe.lr", "0.1,0.2"),
        (BRIEF, "model.fbcnet.pretraining.lr", "0.1,0.2"),
        (BRIEF, "model.fbcnet.pretrain", "true,false"),
        (BRIEF, "trainer.gradient_clip_algorithm", "norm,value"),
        (
            [*BRIEF, "protocol=chronological", "protocol.n_folds=2"],
            "recipe.validation_share",
            "0.3,0.5",
        ),
        (["model=tangent_transfer"], "model.tangent_transfer.align", "true,false"),
    ],
)
def test_an_option_that_nothing_reads_gets_a_note_and_cannot_be_swept(
    rolandic, options, key, values
):
    words = ["benchmark", *QUICK, "dataset.subjects=[1]", *options, "out=r"]
    outcome = rolandic(*words, f"{key}={values.split(',')[0]}")
    assert (outcome.status, outcome.err.count("has no effect")) == (0, 1)
    assert f"{key} has no effect" in outcome.err
    outcome = rolandic(*words, "-m", f"{key}={values}")
    assert (outcome.status, f"{key} has no effect" in outcome.err) == (2, True)


@pytest.mark.parametrize(
    "words",
    [
        ["benchmark", *QUICK, "protocol=blocked_kfold", "protocol.n_folds=4", "controls.eog=false"],
        ["benchmark", *BRIEF, "model=[eegnet_transfer,csp_lda]", "recipe.lr=0.1"],
        ["benchmark", *BRIEF, "-m", "recipe.stopping=none,early", "recipe.patience=1,2"],
        ["benchmark", *QUICK, "-m", "model.csp_lda.classifier=lda,svm", "model.csp_lda.c=1,2"],
        ["train", *BRIEF, "recipe.stopping=early", "protocol.n_folds=2"],
        ["train", *QUICK, "protocol=cross_subject"],
        ["train", *BRIEF, "dataset.n_subjects=2", "model.fbcnet.pretrain=false"],
    ],
)
def test_nothing_is_said_of_options_that_work_or_that_the_user_never_set(rolandic, words):
    outcome = rolandic(*words, "out=r")
    assert (outcome.status, "no effect" in outcome.err) == (0, False), outcome.err


@pytest.mark.parametrize(
    "option", ["protocol=holdout", "protocol.adapt=true", "metric=kappa", "recipe.lr=0.1"]
)
def test_train_says_what_its_estimate_and_its_model_do_not_read(rolandic, option):
    outcome = rolandic("train", *QUICK, option, "out=m")
    assert (outcome.status, f"{option.split('=')[0]} has no effect" in outcome.err) == (0, True)


def test_an_option_of_networks_multiplies_only_their_work(rolandic):
    words = [*BRIEF, "model=[fbcnet,csp_lda]", "trainer.max_epochs=1,2", "out=r"]
    assert rolandic("benchmark", "-m", *words).status == 0
    pipelines = set(scores(Path("r")).index.get_level_values("pipeline"))
    assert pipelines == {"csp_lda", "fbcnet:trainer.max_epochs=1", "fbcnet:trainer.max_epochs=2"}


@pytest.mark.parametrize("group", ["model", "callbacks", "protocol"])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x: " + "[" * 3000 + "]" * 3000, "levels deep"),
        ("x: &x [*x]", "levels deep"),
        ("\n".join(f"x{n}: &x{n} [{f'*x{n - 1},' * 9 * bool(n)}0]" for n in range(12)), "values"),
    ],
    ids=["deep", "endless", "huge"],
)
def test_a_deep_or_huge_file_is_refused(rolandic, group, text, message):
    Path("file.yaml").write_text(f"_target_: a.b\n{text}")
    outcome = rolandic("benchmark", f"{group}=file.yaml")
    assert (outcome.status, message in outcome.err) == (2, True)


def test_old_spellings_are_migrated_in_stored_configs_and_refused_in_new_ones():
    old = {"optimizer": {"SGD": {"momentum": 0.9}}, "average": True, "max_epochs": "auto"}
    recipe = stored_config("fbcnet", {"family": "fbcnet", "recipe": old}).recipe
    assert recipe.chosen() == {"optimizer": {"name": "SGD", "momentum": 0.9}, "average": 0.25}
    for key, value in old.items():
        with pytest.raises(UserError, match=key):
            checked(parse_model("fbcnet", {"family": "fbcnet", key: value}))
