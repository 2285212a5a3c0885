"""Four of today's architectures, trained here and in braindecode's own `EEGClassifier`."""

from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean

import numpy as np

from speed import SHAPES, Row, run_python, seconds, speed_up
from speed.architectures.fits import SIDES, compared, method

NAMES = ("ATCNet", "CTNet", "EEGConformer", "MSVTNet")
N_EPOCHS = 20


def _speed(shape: str) -> Iterator[Row]:
    gains = []
    for name in NAMES:
        ours, theirs = compared(name, shape, N_EPOCHS)
        gains.append(theirs / ours)
        yield speed_up(f"{name} against EEGClassifier, {shape}", ours, theirs, 3, method(N_EPOCHS))
    mean = geometric_mean(gains)
    yield Row(f"the geometric mean of the four, {shape}", f"{mean:.1f}x", "4x", mean >= 4)


def _peaks(*arguments: str) -> np.ndarray:
    return np.array([run_python("-m", __name__, side, *arguments).peak_gb for side in SIDES])


def _memory() -> Iterator[Row]:
    libraries = _peaks()
    for shape in SHAPES:
        for name in NAMES:
            ours, theirs = (whole := _peaks(name, shape)) - libraries
            yield Row(
                f"memory of one fit of {name}, {shape}",
                f"{ours:.2f} against {theirs:.2f} GB; in all {whole[0]:.2f} against {whole[1]:.2f}",
                "no more",
                bool(ours <= theirs),
                "the peak of a new process in four epochs of one fold, above that of a process "
                "that only loads the same libraries",
            )


def measure() -> Iterator[Row]:
    for shape in SHAPES:
        yield from _speed(shape)
    yield from _memory()
