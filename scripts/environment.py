"""Create and fill `.venv` for scripts/run and scripts/test. It uses the standard library only."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
_OLDEST = (3, 11)
_ONE_EPOCH = """
import sys, numpy, rolandic
model = rolandic.Classifier(sys.argv[1], sfreq=128, options={"max_epochs": 1, "refit_epochs": 0})
model.fit(numpy.random.default_rng(0).normal(0, 10, (20, 4, 128)), [0, 1] * 10)
"""


def _base_python() -> str:
    named = (shutil.which(f"python3.{minor}") for minor in range(_OLDEST[1], 20))
    probe = f"import sys; sys.exit(sys.version_info < {_OLDEST})"
    for python in (sys.executable, *named):
        if python and subprocess.run([python, "-c", probe], capture_output=True).returncode == 0:
            return python
    sys.exit("error: rolandic needs Python 3.11 or newer. Install one and put it on the PATH.")


def _step(command: list, remedy: str) -> None:
    if subprocess.call(command, stdout=sys.stderr) != 0:
        sys.exit(f"error: the set-up of {VENV} failed. {remedy}")


def _compile() -> None:
    """Do now what would slow the first run. If it fails, that run does it or says why."""
    print("Compiling the networks' kernels.", file=sys.stderr)
    subprocess.call([PYTHON, "-m", "compileall", "-q", ROOT / "src"])
    fits = [
        subprocess.Popen([PYTHON, "-c", _ONE_EPOCH, model], stderr=subprocess.DEVNULL)
        for model in ("fbcnet", "eegnet")
    ]
    for fit in fits:
        fit.wait()


def ensure(extra: str) -> None:
    """Install the checkout with an extra, unless this very pyproject.toml has been already."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()
    # `dev` includes every other extra.
    stamps = [VENV / f".installed-{name}" for name in (extra, "dev")]
    if PYTHON.exists() and any(one.is_file() and one.read_text() == wanted for one in stamps):
        return
    print(f"Setting up {VENV}. This happens once and takes a few minutes.", file=sys.stderr)
    if not (PYTHON.exists() and list(PYTHON.parent.glob("pip*"))):
        _step([_base_python(), "-m", "venv", VENV], "On Debian, install python3-venv.")
    _step(
        [PYTHON, "-m", "pip", "install", "--editable", f"{ROOT}[{extra}]"],
        "Check the network and the free space (7 GB), then run this again.",
    )
    _compile()
    stamps[0].write_text(wanted)


def become(arguments: list) -> None:
    """Hand this process over to the environment's Python, so that signals reach it."""
    command = [str(PYTHON), *arguments]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(PYTHON, command)
