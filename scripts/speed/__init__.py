"""The cases of the speed benchmark. Each module has `measure() -> Iterator[Row]`."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

# The trials on which networks are timed: channels, samples and the rate.
SHAPES = {"22 x 1000": (22, 1000, 250.0), "64 x 481": (64, 481, 160.0)}


class Row(NamedTuple):
    what: str
    measured: str
    target: str = ""
    met: bool | None = None
    method: str = ""


class Usage(NamedTuple):
    seconds: float
    peak_gb: float


class Skipped(Exception):
    """A case cannot run on this machine."""


def speed_up(what: str, ours: float, peer: float, at_least: float | None, method: str = "") -> Row:
    """A row that compares two times in seconds."""
    unit, scale = ("ms", 1e3) if peer < 1 else ("s", 1)
    measured = f"{peer / ours:.1f}x ({ours * scale:.4g} against {peer * scale:.4g} {unit})"
    if at_least is None:
        return Row(what, measured, method=method)
    return Row(what, measured, f"{at_least:g}x", bool(peer / ours >= at_least), method)


def seconds(function: Callable[[], object]) -> float:
    started = time.perf_counter()
    function()
    return time.perf_counter() - started


def require_decisions(problems: Mapping[str, int], steps: int) -> None:
    """A live step that gives no decision skips the model, so its time would flatter."""
    if sum(problems.values()) > steps / 100:
        raise RuntimeError(f"in {steps} live steps: {dict(problems)}")


def real_data() -> Path:
    if not (folder := os.environ.get("ROLANDIC_TEST_DATA")):
        raise Skipped("ROLANDIC_TEST_DATA is not set")
    return Path(folder).absolute()


def physionet(n_subjects: int) -> list[str]:
    """The options that choose the first PhysioNet subjects."""
    root, subjects = real_data() / "mne_data", f"range(1,{n_subjects + 1})"
    options = {"root": root, "download": "false", "subjects": subjects}
    return ["dataset=physionet_mi", *(f"dataset.{key}={value}" for key, value in options.items())]


def run_python(*arguments: object) -> Usage:
    """Wall time and peak resident memory of a new Python process with its children."""
    peak, started = 0, time.perf_counter()
    with tempfile.TemporaryFile() as log:
        command = [sys.executable, *map(str, arguments)]
        # From scripts/, so that `-m speed.CASE` finds a case.
        process = psutil.Popen(command, stdout=log, stderr=log, cwd=Path(__file__).parents[1])
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.05)
        if process.returncode:
            log.seek(0)
            sys.stderr.write(log.read().decode(errors="replace"))
            raise subprocess.CalledProcessError(process.returncode, process.args)
    return Usage(time.perf_counter() - started, peak / 1e9)


def run_command(*arguments: object) -> Usage:
    """The same for a whole `rolandic` command."""
    return run_python("-m", "rolandic", *arguments)
