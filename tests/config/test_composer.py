import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from rolandic.common.errors import UserError
from rolandic.config.composer import compose_config
from rolandic.config.options import Benchmark
from rolandic.config.presets import GROUPS, preset, preset_files

USERS_APPLICATION = """
import hydra
from hydra import version
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobRuntime

import rolandic

def state():
    objects = GlobalHydra.instance().hydra, HydraConfig.get(), ConfigStore.instance()
    return [*map(id, objects), version.getbase(), JobRuntime().get("name"), hydra.compose("train")]

@hydra.main(config_path="conf", config_name="train", version_base="1.2")
def main(config):
    before = state()
    epochs = rolandic.load_epochs(1, config.options, model=config.models)
    try:
        rolandic.load_epochs(1, dataset="misspelt")
    except rolandic.UserError:
        print(len(epochs), state() == before)

main()
"""


def test_a_users_own_hydra_application_is_left_as_it_was(tmp_path):
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf/train.yaml").write_text(
        "n: 6\nmodels: [csp_lda]\noptions:\n  dataset.n_trials: ${n}\n  dataset.n_subjects: 1"
    )
    (tmp_path / "app.py").write_text(USERS_APPLICATION)
    printed = subprocess.check_output([sys.executable, "app.py"], cwd=tmp_path, text=True)
    assert printed.split()[-2:] == ["12", "True"]


def test_threads_compose_side_by_side():
    with ThreadPoolExecutor(3) as threads:
        configs = threads.map(lambda seed: compose_config("train", {"seed": seed}), range(3))
    assert [config["seed"] for config in configs] == [0, 1, 2]


def test_pythons_values_become_plain_data():
    options = {
        "out": Path("a/b"),
        "seed": np.int64(3),
        "model": OmegaConf.create(["csp_lda"]),
        "task": None,
        "task.classes": ("${oc.env:HOME}", "b"),
        "dataset.subjects": range(1, 3),
        "dataset.runs": {1},
        "preprocess.band": np.array([1.0, 40.0]),
    }
    config = compose_config("benchmark", options)
    assert (config["out"], config["seed"], list(config["model"])) == ("a/b", 3, ["csp_lda"])
    assert (config["dataset"]["subjects"], config["dataset"]["runs"]) == ([1, 2], [1])
    assert config["task"]["classes"] == ["${oc.env:HOME}", "b"]
    assert config["preprocess"]["band"] == [1, 40]


@pytest.mark.parametrize("experiment", preset_files("experiment"))
def test_every_experiment_composes(experiment):
    config = compose_config("benchmark", {"experiment": experiment})
    assert all(model.family for model in Benchmark.parse(config).models.values())


def test_an_experiments_options_for_a_model_that_is_left_out_are_dropped():
    config = compose_config("benchmark", {"experiment": "bimanual_pairs", "model": "fbcnet"})
    assert config["model"] == {"fbcnet": preset("model", "fbcnet")}


def test_a_new_group_takes_one_line(tmp_path, monkeypatch):
    monkeypatch.setitem(GROUPS, "flavour", "several")
    (tmp_path / "flavour").mkdir()
    for name in "ab":
        (tmp_path / f"flavour/{name}.yaml").write_text(f"{name}: 1")
    config = compose_config("train", {"flavour": ["a", "b"], "flavour.b": 2}, tmp_path)
    assert config["flavour"] == {"a": 1, "b": 2}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "csp_ldaa"}, "Did you mean 'csp_lda'"),
        ({"dataset": "moabb"}, "dataset.name is not set"),
        ({"protocol": ["cross_session", "cross_subject"]}, "takes one choice"),
        ({"dataset.root": object()}, "dataset.root"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(UserError, match=message):
        compose_config("benchmark", options)


@pytest.mark.parametrize("text", ["seed: 3", "defaults: [override /dataset: sim_days]"])
def test_an_experiment_without_its_header_is_refused_and_not_ignored(tmp_path, text):
    file = tmp_path / "experiment" / "mine.yaml"
    file.parent.mkdir()
    file.write_text(text)
    with pytest.raises(UserError, match="@package _global_"):
        compose_config("benchmark", {"experiment": "mine"}, tmp_path)
    file.write_text(f"# @package _global_\n{text}")
    config = compose_config("benchmark", {"experiment": "mine"}, tmp_path)
    assert config != compose_config("benchmark", {})
