"""Four of today's architectures, trained here and in braindecode's own `EEGClassifier`."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

import numpy as np

from speed import SHAPES, Row, Skipped, speed_up
from speed.architectures.fits import SIDES, compared, method

NAMES = ("ATCNet", "CTNet", "EEGConformer", "MSVTNet")
LENGTHS = (8, 20)  # epochs; a job must be long enough for its folds to share the cores


def _speed(shape: str, n_epochs: int) -> Iterator[Row]:
    gains = []
    for name in NAMES:
        ours, theirs = compared(name, shape, n_epochs)
        gains.append(theirs / ours)
        what = f"{name} against EEGClassifier, {shape}, {n_epochs} epochs"
        yield speed_up(what, ours, theirs, 3, method(n_epochs))
    mean = geometric_mean(gains)
    yield Row(f"the geometric mean of the four, {shape}", f"{mean:.1f}x", "4x", mean >= 4)


def _peaks(*arguments: str) -> list[float]:
    command, scripts = [sys.executable, "-m", __name__, *arguments], Path(__file__).parents[2]
    return [float(one) for one in subprocess.check_output(command, cwd=scripts).split()]


def _memory(name: str, shape: str) -> Row:
    loaded, whole = np.transpose([_peaks(side, name, shape) for side in SIDES])
    ours, theirs = whole - loaded
    return Row(
        f"memory of one fit of {name}, {shape}",
        f"{ours:.2f} against {theirs:.2f} GB; with libraries, {whole[0]:.2f} and {whole[1]:.2f}",
        "no more",
        bool(ours <= theirs),
        "how far four epochs of one fold raise the peak of a new process",
    )


def measure() -> Iterator[Row]:
    for shape in SHAPES:
        for n_epochs in LENGTHS:
            yield from _speed(shape, n_epochs)
    if sys.platform != "linux":
        raise Skipped("the memory of a fit is measured only on Linux")
    yield from (_memory(name, shape) for shape in SHAPES for name in NAMES)
