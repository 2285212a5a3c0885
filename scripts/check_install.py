#!/usr/bin/env python
"""Install rolandic into a new environment outside the checkout, and use it from an empty folder.

wheel    build the wheel and install it
git      install the last commit from its git URL
oldest   install the lowest version of each dependency, with no extra, and run the tests too
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RECORD = """
import rolandic
rolandic.load_epochs(2, preprocess="none").save("new-epo.fif", verbose="error")
"""


def run(*command: object, folder: Path) -> None:
    print("+", *command, flush=True)
    environment = {**os.environ, "ROLANDIC_CACHE": str(folder / "cache"), "PYTHONPATH": ""}
    if subprocess.call([str(word) for word in command], cwd=folder, env=environment):
        sys.exit("error: the command above failed.")


def requirements(source: str, scratch: Path) -> list[str]:
    if source == "git":
        return [f"git+{ROOT.as_uri()}"]
    run(sys.executable, "-m", "build", "--quiet", "--outdir", scratch, ROOT, folder=scratch)
    wheel = str(next(scratch.glob("*.whl")))
    if source == "wheel":
        return [wheel]
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    pins = [re.sub(r">=([^,]+).*", r"==\1", one) for one in project["dependencies"]]
    return [f"{wheel}[test]", *pins]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("source", choices=["wheel", "git", "oldest"])
    source = parser.parse_args().source
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        venv.create(scratch / "env", with_pip=True)
        programs = scratch / "env" / ("Scripts" if os.name == "nt" else "bin")
        python, rolandic = programs / "python", programs / "rolandic"
        run(
            python,
            "-m",
            "pip",
            "install",
            "--quiet",
            *requirements(source, scratch),
            folder=scratch,
        )
        (work := scratch / "work").mkdir()
        run(rolandic, "benchmark", folder=work)
        run(rolandic, "train", "model=fbcnet", "dataset.subjects=1", "out=model", folder=work)
        run(rolandic, "export", "model", "--out", "model.onnx", folder=work)
        run(python, "-c", RECORD, folder=work)
        run(rolandic, "predict", "model.onnx", "new-epo.fif", "--out", "decoded.csv", folder=work)
        run(rolandic, "export", "left_right", "--out", "left_right.onnx", folder=work)
        if source == "oldest":
            run(python, "-m", "pytest", "--quiet", ROOT / "tests", folder=work)
    print(f"The {source} install works.")


if __name__ == "__main__":
    main()
