"""The examples of docs/extending.md, as they stand there."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from rolandic.common.csv_files import read_csv
from tests.support.manual import commands, listed_files, write_files
from tests.support.spine import scores

PAGE = "docs/extending.md"
SMALL = ["dataset.n_subjects=1", "dataset.n_trials=20", "dataset.effect=3"]
A_SOURCE_TOO = {
    "my_lab/my_lab/cap.py": """
from rolandic.data.simulation.eeg import SimulatedBimanual

class Cap(SimulatedBimanual):
    pass
""",
    "my_lab/my_lab/configs/dataset/cap.yaml": "source: cap\nname: cap",
}
USE_THE_PACKAGE = f"""
import mne
from rolandic.cli.main import main
from rolandic.data.source import open_source

for command in ("benchmark", "train"):
    assert main([command, "model=channel_power", "dataset=cap", *{SMALL}, "out=" + command]) == 0
assert main(["export", "train", "--out", "model.onnx"]) == 0

source = open_source(dict(source="cap", name="cap", n_subjects=1, n_trials=5, effect=3))
one = next(source.recordings("1", None))
raw = mne.io.RawArray(one.signal * 1e-6, mne.create_info(list(one.channels), one.sfreq, "eeg"))
raw.annotations.append([e.onset for e in one.events], 0, [e.label for e in one.events])
raw.save("new_raw.fif")
assert main(["predict", "train", "new_raw.fif", "--out", "folder.csv"]) == 0
assert main(["list", "model"]) == 0
"""


@pytest.mark.usefixtures("no_report")
def test_a_pipeline_outside_the_checkout_joins_through_one_config(rolandic):
    for name in ("my_models.py", "mdm.yaml"):
        Path(name).write_text(listed_files(PAGE)[name])
    (command,) = commands(PAGE)
    assert rolandic(*command, *SMALL).status == 0
    assert scores(Path("runs/mdm")).xs("mdm", level="pipeline").item() > 0.7


def test_an_installed_package_adds_a_model_and_a_source(rolandic, tmp_path):
    files = listed_files(PAGE) | A_SOURCE_TOO
    files["my_lab/pyproject.toml"] += (
        '[project.entry-points."rolandic.sources"]\ncap = "my_lab.cap:Cap"'
    )
    write_files(files, tmp_path / "source")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    target = tmp_path / "site-packages"
    pip = [sys.executable, "-m", "pip", "install", *offline, "--target", target, "source/my_lab"]
    subprocess.run(pip, check=True)

    path = os.pathsep.join([str(target), os.environ.get("PYTHONPATH", "")])
    printed = subprocess.check_output(
        [sys.executable, "-c", USE_THE_PACKAGE], env={**os.environ, "PYTHONPATH": path}, text=True
    )
    assert "Each channel's log power" in printed
    assert scores(tmp_path / "benchmark").item() > 0.7

    # This process has no such package: the export runs without it, and the folder asks for it.
    assert rolandic("predict", "model.onnx", "new_raw.fif", "--out", "onnx.csv").status == 0
    exported, saved = (read_csv(Path(name))["p_left_hand"] for name in ("onnx.csv", "folder.csv"))
    assert len(saved) > 0
    assert list(exported) == pytest.approx(list(saved), abs=1e-4)
    assert (
        "If a package adds it" in rolandic("predict", "train", "new_raw.fif", "--out", "x.csv").err
    )
