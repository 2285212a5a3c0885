"""Saved networks, tangent models and ensembles as the start of `train` and `benchmark`."""

import shutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch

from rolandic.cli.config_arguments import compose_command
from rolandic.common.csv_files import read_csv
from rolandic.deploy.saved_model import load
from rolandic.workflows.train import train
from tests.support.deployment import CLASSES, make_raw, save

SHORT = "pretraining.max_steps=150"
MODELS = {
    "eegnet": ["recipe=cosine", "recipe.max_steps=150", "protocol.n_folds=2"],
    "tangent_transfer": [],
    "ensemble": [
        f"model.ensemble.eegnet_transfer.{SHORT}",
        f"model.ensemble.fbcnet_transfer.{SHORT}",
    ],
}
OWN_NETWORK = """
from torch import nn

class Net(nn.Module):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.spatial, self.head = nn.Conv1d(n_chans, 4, 1), nn.Linear(4, n_outputs)

    def forward(self, windows):
        return self.head(self.spatial(windows).square().mean(-1).log())
"""


def options(root, *more):
    return ["dataset=files", f"dataset.root={root}", CLASSES, *more]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    home = tmp_path_factory.mktemp("bases")
    for subject in range(1, 4):
        for run in (1, 2, 3):
            save(make_raw(10 * subject + run), home / "pool" / f"S{subject}" / f"run{run}_raw.fif")
    return home


@cache
def base(home, model):
    more = [f"model={model}", *MODELS[model], "task.window=[0.5,2.5]", f"out={home / model}"]
    return train(compose_command("train", options(home / "pool", *more)))[0]


def new_person(change=lambda raw: raw):
    for run in (1, 2):
        save(change(make_raw(run)), Path("new", "S9", f"run{run}_raw.fif"))
    return options("new", "protocol.n_folds=2")


def weights(folder):
    return safetensors.torch.load_file(next(Path(folder).glob("weights-*")))


def other_headset(raw):
    return raw.resample(200).pick(["C4", "Cz", "C3", "CP3", "Pz"]).rename_channels({"Pz": "Oz"})


@pytest.mark.parametrize("model", MODELS)
def test_a_base_serves_other_channels_another_rate_and_order_of_classes(rolandic, home, model):
    swapped = "task.classes={right_hand:[T2],left_hand:[T1]}"
    words = [*new_person(other_headset), swapped, f"init={base(home, model)}"]
    outcome = rolandic("benchmark", *words, "protocol.calibration_trials=[0]", "out=run")
    assert outcome.status == 0, outcome.err
    curve = read_csv(Path("run/learning_curve.csv"))
    assert curve["calibration_trials"].tolist() == [0, 12]
    assert curve["score"].min() > 0.7

    assert rolandic("train", *words, "out=person").status == 0
    assert rolandic("export", "person", "--out", "person.onnx").status == 0
    person = load("person")
    assert person.manifest.training.base == load(base(home, model)).manifest.digest
    windows = np.random.default_rng(0).normal(0, 10, (3, len(person.manifest.channels), 401))
    exported = load("person.onnx").predict_proba(windows)
    np.testing.assert_allclose(exported, person.predict_proba(windows), atol=1e-4)
    assert rolandic("train", *words[:-1], "init=person", "out=next_day").status == 0


def test_an_ensemble_serves_other_classes_and_its_own_members_read_every_channel(rolandic, home):
    words = [*new_person(other_headset), "task.classes={hand:[T1],elbow:[T2]}", "out=person"]
    outcome = rolandic("train", *words, f"init={base(home, 'ensemble')}")
    assert "hand, elbow is learned anew" in outcome.err
    manifest = load("person").manifest
    assert "Oz" in manifest.channels
    assert manifest.training.estimate.scores["roc_auc"] > 0.8
    assert [member["family"] for member in manifest.model.config["members"]] == [
        *("eegnet", "fbcnet", "tangent")
    ]


def test_frozen_layers_stay_as_the_base_has_them(rolandic, home):
    words = [*new_person(), "recipe.freeze=[spatial]", "recipe.max_steps=5", "out=person"]
    assert rolandic("train", *words, f"init={base(home, 'eegnet')}").status == 0
    before, after = weights(base(home, "eegnet")), weights("person")
    for layer, same in (("layers.spatial", True), ("head", False)):
        pair = before[f"decoder.decoder.{layer}.weight"], after[f"decoder.decoder.{layer}.weight"]
        assert torch.allclose(*pair) == same


def test_benchmark_refuses_a_subject_whom_the_base_has_seen_under_any_name(rolandic, home):
    words = new_person()
    shutil.copytree(home / "pool" / "S2", "new/S8")
    words += [f"init={base(home, 'tangent_transfer')}", "preprocess.reference=average"]
    outcome = rolandic("benchmark", *words, "out=run")
    assert outcome.status != 0
    assert "the base model has learned from subject(s) S8" in outcome.err.replace("(s) 8", "(s) S8")


def test_a_users_network_is_a_base_with_its_file_again(rolandic, home):
    Path("net.py").write_text(OWN_NETWORK)
    Path("net.yaml").write_text(
        "family: torch_module\nfactory: net.py:Net\nband: [8, 30]\nalign: true\npretrain: true\n"
        "pretraining: {max_steps: 30, lr: 0.05}\nrecipe: {stopping: none, max_steps: 2}"
    )
    pool = options(home / "pool", "task.window=[0.5,2.5]", "dataset.subjects=[S1,S2]")
    outcome = rolandic("train", *pool, "model=net.yaml", "out=base")
    assert outcome.status == 0, outcome.err
    words = [*new_person(other_headset), "init=base", "out=person"]
    assert "model=my_net.yaml" in rolandic("train", *words).err
    outcome = rolandic("train", *words, "model=net.yaml")
    assert outcome.status == 0, outcome.err
    assert load("person").manifest.training.estimate.scores["roc_auc"] > 0.8


def test_a_braindecode_network_is_a_base_for_another_headset(rolandic, home):
    pytest.importorskip("braindecode")
    short = ["recipe=cosine", "protocol.n_folds=2"]
    pool = options(home / "pool", "task.window=[0.5,2.5]", "dataset.subjects=[S1,S2]", *short)
    model = ["model=braindecode", "model.braindecode.architecture=ShallowFBCSPNet"]
    outcome = rolandic("train", *pool, *model, "recipe.max_steps=2", "out=base")
    assert outcome.status == 0, outcome.err
    words = [*new_person(other_headset), *short, "recipe.max_steps=2", "recipe.lr=1e-5"]
    outcome = rolandic("train", *words, "init=base", "out=person")
    assert outcome.status == 0, outcome.err
    before, after = weights("base"), weights("person")
    (name,) = (name for name in before if name.endswith("conv_time.weight"))
    assert torch.allclose(before[name], after[f"decoder.{name}"], atol=1e-3)
    assert set(load("person").manifest.channels) == {"C3", "Cz", "C4", "CP3"}
