"""The examples of docs/extending.md, as they stand there."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.manual import ROOT, commands, listed_files
from tests.support.spine import scores

PAGE = "docs/extending.md"
SMALL = ["dataset.n_subjects=1", "dataset.n_trials=20", "dataset.effect=3"]
USE_IT = f"""
import sys
import rolandic
from rolandic.cli.main import main

assert rolandic.__file__.startswith(sys.argv[1])
for command in ("benchmark", "train"):
    assert main([command, "model=channel_power", *{SMALL}, "out=" + command]) == 0
assert main(["export", "train", "--out", "model.onnx"]) == 0
"""


@pytest.mark.usefixtures("no_report")
def test_a_pipeline_outside_the_checkout_joins_through_one_config(rolandic):
    for name in ("my_models.py", "mdm.yaml"):
        Path(name).write_text(listed_files(PAGE)[name])
    (command,) = commands(PAGE)
    assert rolandic(*command, *SMALL).status == 0
    assert scores(Path("runs/mdm")).xs("mdm", level="pipeline").item() > 0.7


def test_a_new_model_takes_one_source_file_and_one_config(tmp_path):
    for folder in ("src", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    added = {name: text for name, text in listed_files(PAGE).items() if "/" in name}
    assert sorted(Path(name).suffix for name in added) == [".py", ".yaml"]
    for name, text in added.items():
        (tmp_path / name).write_text(text)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "src")}
    command = [sys.executable, "-c", USE_IT, str(tmp_path)]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    assert scores(tmp_path / "benchmark").item() > 0.7
    assert (tmp_path / "model.onnx").is_file()
