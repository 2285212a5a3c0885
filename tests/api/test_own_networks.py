"""A user's own network, from its config or from Python to a folder that needs none of it."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

import rolandic as api
from rolandic.common.errors import UserError
from rolandic.config.composer import compose_config
from rolandic.config.options import TrainingRun
from rolandic.deploy.model_folder import read_weights
from tests.support.deployment import edit_manifest
from tests.support.manual import listings, write_files
from tests.support.spine import config_of

SMALL = {"dataset.n_subjects": 1, "dataset.n_trials": 10, "protocol.n_folds": 2}
SMALL |= {"trainer.max_epochs": 1, "preprocess.channels": ["C3", "Cz", "C4"]}
LIGHTNING = """
import pytorch_lightning as pl
import torch

class Lit(pl.LightningModule):
    def __init__(self, net, optimizer, lr=None):
        super().__init__()
        self.net, self.optimizer, self.lr = net, optimizer, lr

    def forward(self, windows):
        return self.net(windows)

    def training_step(self, batch, batch_idx):
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return self.optimizer(self.parameters(), lr=self.lr)
"""
LIGHTNING_CONFIG = """
_target_: lit.Lit
lr: 0.01
optimizer: {_target_: torch.optim.SGD, _partial_: true}
net: {_target_: "my_net.py:MyNet", hidden: 3}
"""


class Power(nn.Module):
    def __init__(self, n_chans=3, n_outputs=2):
        super().__init__()
        self.classify = nn.Linear(n_chans, n_outputs)

    def features(self, windows):
        return windows.var(dim=-1).log()

    def forward(self, windows):
        return self.classify(self.features(windows))


class Spectral(Power):
    def features(self, windows):
        return torch.linalg.eigvalsh(windows @ windows.mT).log()


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = listings("my_net.py", "my_net.yaml")
    write_files(files | {"lit.py": LIGHTNING, "lit.yaml": LIGHTNING_CONFIG}, Path("lab"))
    return tmp_path / "lab"


def windows_for(model):
    shape = (5, len(model.manifest.channels), model.manifest.n_times)
    return np.random.default_rng(0).normal(0, 10, shape).astype(np.float32)


def test_a_target_config_ships_and_opens_without_its_file_or_torch(lab):
    options = {"model.my_net.hidden": 5, "model.my_net.crop": 1.5, "model.my_net.n_models": 2}
    folder = api.train(SMALL | options, model="lab/my_net.yaml", out="model")
    shutil.rmtree(lab)
    for file in filter(Path.is_file, folder.iterdir()):
        assert str(lab).encode() not in file.read_bytes()
    model, exported = api.load(folder), api.load(api.export(folder, "model.onnx"))
    windows = windows_for(model)
    np.testing.assert_array_equal(model.predict_proba(windows), exported.predict_proba(windows))
    assert (model.manifest.format_version, model.manifest.model.architecture) == (3, "MyNet")
    weights = safetensors.torch.load(read_weights(folder)[1])
    assert weights["decoder.networks.1.network.module.filters.weight"].shape == (5, 3, 1)
    code = "import sys, rolandic; rolandic.load('model'); assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_lightning_module_with_nested_targets_ships(lab):
    folder = api.train(SMALL, model="lab/lit.yaml", out="model")
    assert api.load(api.export(folder, "model.onnx")).manifest.model.architecture == "Lit"


def test_nested_code_and_given_weights_are_in_the_key(lab):
    (lab / "start.pt").write_bytes(b"one")
    (lab / "lit.yaml").write_text(LIGHTNING_CONFIG + "weights: start.pt\n")
    config = compose_config("train", {"model": "lab/lit.yaml"})["model"]["lit"]
    keys = {config_of(config).key}
    for name in ("start.pt", "my_net.py", "lit.py"):
        (lab / name).write_text((lab / name).read_text() + "\n# edited")
        keys.add(config_of(config).key)
    assert len(keys) == 4


def test_a_preset_may_be_a_bare_target_config(lab):
    shutil.copytree(lab, "configs/model")
    config = compose_config("train", {"model": "my_net"}, Path("configs"))
    model = TrainingRun.parse(config).model
    assert (model.options["options"], model.recipe.lr) == ({"hidden": 16}, 0.01)


@pytest.mark.usefixtures("lab", "no_report")
def test_a_class_or_a_module_joins_a_benchmark_and_is_left_as_it_was():
    module = Power()
    before = module.classify.weight.clone()
    results = api.benchmark(SMALL, model=[Power, module, "csp_lda"], out="run")
    named = dict(zip(results["pipeline"], results["architecture"], strict=True))
    assert named == {"Power": "Power", "Power_2": "Power", "csp_lda": "csp"}
    assert torch.equal(module.classify.weight, before)


@pytest.mark.usefixtures("lab")
def test_a_network_that_cannot_export_is_refused_before_training(monkeypatch, capfd):
    monkeypatch.setattr("rolandic.workflows.train._with_estimate", None)
    with pytest.raises(UserError, match=r"does not export.*eig"):
        api.train(SMALL, model=Spectral, out="model")
    assert not Path("model").exists()
    assert "graph(" not in "".join(capfd.readouterr())


@pytest.mark.usefixtures("lab")
def test_a_damaged_graph_is_refused_and_a_manifest_leads_to_no_code():
    folder = api.train(SMALL, model=Power, out="model")
    (graph,) = folder.glob("*.onnx")
    graph.write_bytes(graph.read_bytes()[:-1] + b"x")
    with pytest.raises(UserError, match="checksum differs"):
        api.load(folder)
    graph.unlink()
    with pytest.raises(UserError, match=r"its graph.*is missing"):
        api.load(folder)
    model = json.loads((folder / "manifest.json").read_text())["model"]
    model["config"] = {"_target_": "lab/my_net.py:MyNet"}
    edit_manifest(folder, lambda fields: fields.update(graph=None, model=model), reseal=True)
    with pytest.raises(UserError, match="would run code"):
        api.load(folder)
