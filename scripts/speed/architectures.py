"""Four of today's architectures, trained here and in braindecode's own `EEGClassifier`."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import geometric_mean

import numpy as np
import torch

from rolandic.common.threads import available_cores
from rolandic.data.trials import Trials
from speed import Row, run_python, seconds, speed_up
from speed.networks.peers import BATCH, N_TRIALS, SHAPES, noise

NAMES = ("ATCNet", "CTNet", "EEGConformer", "MSVTNet")
N_FOLDS, N_EPOCHS, RATE = 5, 10, 1e-3
FOLDS = [np.setdiff1d(np.arange(N_TRIALS), test) for test in np.split(np.arange(N_TRIALS), N_FOLDS)]
METHOD = (
    f"both run in full, on all cores: the same {N_FOLDS} folds x {N_EPOCHS} epochs on "
    f"{N_TRIALS} trials of noise, in batches of {BATCH}, with Adam and without validation"
)

Folds = Sequence[np.ndarray]


def _ours(name: str, trials: Trials, folds: Folds, n_epochs: int) -> None:
    # Each side imports only what it needs, since that counts in its memory.
    from rolandic.config.models import model_in_python
    from rolandic.models.decoder import Split
    from rolandic.training.fit import FitContext

    model = {"family": "braindecode", "architecture": name, "band": None}
    recipe = {"stopping": "none", "max_epochs": n_epochs, "lr": RATE, "batch_size": BATCH}
    splits = [Split(rows, seed) for seed, rows in enumerate(folds)]
    FitContext(model_in_python(model, {}, recipe)).fit(trials, splits)


def _theirs(name: str, trials: Trials, folds: Folds, n_epochs: int) -> None:
    layout = trials.layout
    options = {"optimizer": torch.optim.Adam, "lr": RATE, "batch_size": BATCH, "verbose": 0}
    torch.set_num_threads(available_cores())
    with warnings.catch_warnings(action="ignore"):
        from braindecode import EEGClassifier, models

        for rows in folds:
            network = getattr(models, name)(
                n_chans=layout.n_chans, n_times=layout.n_times, n_outputs=2, sfreq=layout.sfreq
            )
            classifier = EEGClassifier(network, train_split=None, max_epochs=n_epochs, **options)
            classifier.fit(trials.windows[rows], trials.targets[rows])


SIDES: dict[str, Callable[[str, Trials, Folds, int], None]] = {"ours": _ours, "theirs": _theirs}


def _times(name: str, trials: Trials) -> list[float]:
    for fit in SIDES.values():
        fit(name, trials, [FOLDS[0][:BATCH]], 1)
    return [seconds(partial(fit, name, trials, FOLDS, N_EPOCHS)) for fit in SIDES.values()]


def _memory(name: str, shape: str) -> Row:
    ours, theirs = (run_python("-m", __name__, side, name, shape).peak_gb for side in SIDES)
    return Row(
        f"peak memory of one fit of {name}, {shape}",
        f"{ours:.2f} against {theirs:.2f} GB",
        "no more",
        ours <= theirs,
        "a new process with all of its imports, for two epochs of one of those folds",
    )


def measure() -> Iterator[Row]:
    for shape in SHAPES:
        gains = []
        for name in NAMES:
            ours, theirs = _times(name, noise(shape))
            gains.append(theirs / ours)
            yield speed_up(f"{name} against EEGClassifier, {shape}", ours, theirs, 3, METHOD)
        mean = geometric_mean(gains)
        yield Row(f"the geometric mean of the four, {shape}", f"{mean:.1f}x", "4x", mean >= 4)
    for shape in SHAPES:
        yield from (_memory(name, shape) for name in NAMES)


if __name__ == "__main__":
    side, name, shape = sys.argv[1:]
    SIDES[side](name, noise(shape), FOLDS[:1], 2)
