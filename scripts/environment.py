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
    # pip leaves an editable package uncompiled.
    subprocess.call([PYTHON, "-m", "compileall", "-q", ROOT / "src"])
    stamps[0].write_text(wanted)


def become(arguments: list) -> None:
    """Hand this process over to the environment's Python, so that signals reach it."""
    command = [str(PYTHON), *arguments]
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(PYTHON, command)
