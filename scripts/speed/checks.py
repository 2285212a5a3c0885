"""What a command spends on the checks that keep its scores honest and its files safe."""

import cProfile
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from pstats import Stats
from unittest import mock

from speed import Row, physionet, run_command, run_python

_CHECKS = (
    "common/disclosure.py",
    "data/conditions.py",
    "data/fingerprints.py",
    "data/preprocessing/eyes.py",
)
# These are functions in modules that do other work too.
_CHECKS_ELSEWHERE = (
    *("class_blocks", "lone_classes", "whole_trials", "after_the_cue"),
    *("require_free_file", "require_free_names"),
)


def _profile(arguments: list[str]) -> float:
    """Run a command, and return the seconds in the checks' modules and in all that they call."""
    from rolandic.cli.main import main

    with cProfile.Profile() as profile:
        if status := main(arguments):
            sys.exit(status)

    def is_check(function: tuple[str, int, str]) -> bool:
        file, _, name = function
        in_module = Path(file).as_posix().endswith(_CHECKS) and name != "<module>"
        return in_module or name in _CHECKS_ELSEWHERE

    return sum(
        cumulative
        for function, (*_, callers) in Stats(profile).stats.items()  # type: ignore[attr-defined]
        for caller, (*_, cumulative) in callers.items()
        if is_check(function) and not is_check(caller)
    )


def _row(what: str, *command: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        # The profiler sees only one thread.
        with mock.patch.dict(os.environ, ROLANDIC_CACHE=folder, OMP_NUM_THREADS="1"):
            answer = Path(folder, "seconds.json")
            run_python("-m", "speed.checks", answer, *command, f"out={folder}/out")
        spent = json.loads(answer.read_text())
    method = "under cProfile, on one thread, with no trials cached"
    return Row(f"Checks in {what}", f"{spent:.2f} s", "under 1 s", spent < 1, method)


def measure() -> Iterator[Row]:
    simulated = ("benchmark", "model=csp_lda")
    yield _row("a benchmark of the default subjects", *simulated)
    yield _row("the same, where the eyes are removed", *simulated, "dataset.eye_effect=1")
    thirty = ("benchmark", *physionet(30))
    yield _row("a benchmark of 30 PhysioNet subjects", *thirty, "model=csp_lda")
    few = "preprocess.channels=sensorimotor"
    pooled = ("model=tangent_transfer", "protocol=transfer", "protocol.calibration_trials=[]")
    yield _row("the same with a pool", *thirty, few, *pooled)
    with tempfile.TemporaryDirectory() as folder:
        run_command("train", *physionet(29), few, "model=tangent_transfer", f"out={folder}/base")
        last = (*physionet(30), "dataset.subjects=30", f"init={folder}/base")
        yield _row("`train` from a base of 29 of them", "train", *last)


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(_profile(sys.argv[2:])))
