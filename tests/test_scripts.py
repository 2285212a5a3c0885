"""The scripts take too long to run in full here, but must not fall behind the package."""

import importlib
import pkgutil
from pathlib import Path

import pytest

from rolandic.deploy.saved_model import load

SCRIPTS = Path(__file__).parents[1] / "scripts"
CASES = [case.name for case in pkgutil.iter_modules([str(SCRIPTS / "speed")])]


@pytest.mark.parametrize("case", CASES)
def test_a_case_of_the_speed_benchmark_can_be_loaded(case, monkeypatch):
    pytest.importorskip("braindecode")
    monkeypatch.syspath_prepend(SCRIPTS)
    assert callable(importlib.import_module(f"speed.{case}").measure)


def test_a_checkpoint_is_rebuilt_from_other_people(real_data, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(SCRIPTS)
    networks = ("eegnet_transfer", "fbcnet_transfer")
    steps = [f"model.left_right.{name}.pretraining.max_steps=5" for name in networks]
    words = ["left_right", real_data / "mne_data", "dataset.subjects=[3,4]", *steps]
    monkeypatch.setattr(
        "sys.argv", ["", *map(str, [*words, "--folds", 0, "--out", tmp_path / "m"])]
    )
    importlib.import_module("build_checkpoints").main()
    model = load(tmp_path / "m")
    assert model.manifest.training.subjects == ("3", "4")
    assert (model.module.weights > 0).tolist() == [True, True, True, False]
    assert model.on_cap(["C4", "C3", "Oz"]).manifest.channels == ("C3", "C4")
