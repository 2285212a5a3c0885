"""The scripts take too long to run in full here, but must not fall behind the package."""

import importlib
import pkgutil
from pathlib import Path

import pytest

from rolandic.deploy.saved_model import load

SCRIPTS = Path(__file__).parents[1] / "scripts"
CASES = [case.name for case in pkgutil.iter_modules([str(SCRIPTS / "speed")])]
ACCURACY_CASES = [case.name for case in pkgutil.iter_modules([str(SCRIPTS / "accuracy")])]


@pytest.mark.parametrize("case", CASES)
def test_a_case_of_the_speed_benchmark_can_be_loaded(case, monkeypatch):
    pytest.importorskip("braindecode")
    monkeypatch.syspath_prepend(SCRIPTS)
    assert callable(importlib.import_module(f"speed.{case}").measure)


@pytest.mark.parametrize("case", ACCURACY_CASES)
def test_a_case_of_the_accuracy_benchmark_loads_and_has_its_command_in_the_manual(
    case, monkeypatch
):
    monkeypatch.syspath_prepend(SCRIPTS)
    assert callable(importlib.import_module(f"accuracy.{case}").measure)
    pages = (SCRIPTS.parent / "docs" / "measured").glob("*.md")
    command = f"python scripts/benchmark_accuracy.py {case}\n"
    assert sum(page.read_text("utf-8").count(command) for page in pages) == 1


def test_the_accuracy_benchmark_replaces_only_its_table_in_a_page(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(SCRIPTS)
    script = importlib.import_module("benchmark_accuracy")
    page = tmp_path / "page.md"
    page.write_text("Before\n<!-- measured: verdict -->\nstale\n<!-- end -->\nAfter\n")
    monkeypatch.setattr("measured.DOCS", tmp_path)
    monkeypatch.setattr("accuracy.verdict.BENCHMARKS", 1)
    script.run_case("verdict", script.Workspace(tmp_path), write=True)
    first, *table, last = page.read_text().splitlines()
    assert (first, last) == ("Before", "After")
    assert "stale" not in table
    assert any(line.startswith("| Together | 3 |") for line in table)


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
