"""A package's model with its own fitting and pretraining, as docs/extending.md shows it."""

import os
import subprocess
import sys

import pytest

from rolandic.common.csv_files import read_csv
from tests.support.deployment import CLASSES, make_raw, save
from tests.support.manual import listed_files, write_files

PACKAGE = {
    "pyproject.toml": """
[project]
name = "my-lab"
version = "1"
[project.entry-points."rolandic.models"]
prototypes = "my_lab.prototypes:Prototypes"
[project.entry-points."rolandic.configs"]
my_lab = "my_lab.configs"
[tool.setuptools.package-data]
"*" = ["**/*.yaml"]
""",
    "my_lab/prototypes.py": listed_files("docs/extending.md")["my_lab/my_lab/prototypes.py"],
    "my_lab/configs/model/prototypes.yaml": "prototypes: {family: prototypes}",
}
POOL = f"dataset=files dataset.root=pool {CLASSES} task.window=[0.5,2.5]"
NEW = f"dataset=files dataset.root=new {CLASSES}"
TRANSFER = f"benchmark {POOL} protocol=transfer protocol.calibration_trials=[0]"
MEMBERS = "model.ensemble.members=[prototypes,csp_lda]"
COMMANDS = [
    f"{TRANSFER} model=[prototypes,ensemble] {MEMBERS} out=run",
    f"{TRANSFER} -m model=prototypes model.prototypes.align=false,true out=aligned",
    f"train {POOL} model=prototypes out=base",
    f"train {POOL} model=ensemble {MEMBERS} out=ensemble_base",
    f"train {NEW} init=base out=person",
    f"train {NEW} init=ensemble_base out=ensemble_person",
    "export person --out person.onnx",
    "export ensemble_person --out ensemble_person.onnx",
    "predict person later_raw.fif --out person.csv",
    "predict ensemble_person later_raw.fif --out ensemble_person.csv",
]
SCRIPT = f"""
import rolandic.report.benchmark
from rolandic.cli.main import main

rolandic.report.benchmark.write_report = lambda runs, path: str(path.write_text(""))
for command in {COMMANDS}:
    assert main(command.split()) == 0, command
"""


def other_headset(raw):
    return raw.resample(200).pick(["C4", "Cz", "C3", "CP3", "CP4"])


def test_it_goes_through_benchmark_ensemble_init_export_and_predict(rolandic, tmp_path):
    write_files(PACKAGE, tmp_path / "source")
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    target = tmp_path / "site-packages"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", *offline, "--target", target, "./source"],
        check=True,
    )
    for subject in range(1, 4):
        for run in (1, 2):
            save(make_raw(10 * subject + run), tmp_path / "pool" / f"S{subject}" / f"{run}_raw.fif")
    for run in (1, 2):
        save(other_headset(make_raw(run)), tmp_path / "new" / "S9" / f"{run}_raw.fif")
    save(other_headset(make_raw(3)), tmp_path / "later_raw.fif")

    path = os.pathsep.join([str(target), os.environ.get("PYTHONPATH", "")])
    subprocess.run(
        [sys.executable, "-c", SCRIPT], env={**os.environ, "PYTHONPATH": path}, check=True
    )

    for run in ("run", "aligned"):
        assert read_csv(tmp_path / run / "results.csv")["uses_pool"].all()
        curve = read_csv(tmp_path / run / "learning_curve.csv")
        means = curve.groupby(["pipeline", "calibration_trials"])["score"].mean()
        assert len(means) == 4  # two models, each with no trials of the person and with all
        assert means.min() > 0.8
    # This process has no such package, and the exports run without it.
    for model in ("person", "ensemble_person"):
        assert (
            rolandic("predict", f"{model}.onnx", "later_raw.fif", "--out", "onnx.csv").status == 0
        )
        exported, saved = (read_csv(tmp_path / f"{name}.csv") for name in ("onnx", model))
        assert list(exported["p_left_hand"]) == pytest.approx(list(saved["p_left_hand"]), abs=1e-4)
        assert (saved["prediction"] == saved["label"]).mean() > 0.7
