"""Networks on a GPU against braindecode's `EEGClassifier` on the same one, for the same folds.

`python -m speed.gpu cpu` in `scripts` runs a brief form on any device, to show that the case works.
"""

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from rolandic.config.models import model_in_python
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.evaluation.protocols import Block, Fold
from rolandic.evaluation.scoring import cross_validate
from rolandic.training.fit import FitContext
from rolandic.training.options import TrainerOptions
from speed import Row, Skipped, seconds, speed_up

ARCHITECTURES = ("EEGNet", "ShallowFBCSPNet", "ATCNet", "EEGConformer")
N_CHANS, N_TIMES, SFREQ = 22, 1000, 250.0
N_FOLDS, BATCH = 4, 32


def _block(n_trials: int) -> Block:
    channels = tuple(f"E{number}" for number in range(N_CHANS))
    layout = Layout(channels=channels, sfreq=SFREQ, n_times=N_TIMES, outputs=("left", "right"))
    rows = np.arange(n_trials)
    windows = np.random.default_rng(0).normal(0, 10, (n_trials, N_CHANS, N_TIMES))
    folds = [Fold(np.setdiff1d(rows, part), part) for part in np.array_split(rows, N_FOLDS)]
    return Block(Trials.from_arrays(windows, rows % 2, layout), folds, "1")


def _ours(name: str, block: Block, device: str, n_epochs: int) -> None:
    recipe = {"stopping": "none", "max_epochs": n_epochs, "batch_size": BATCH, "lr": 1e-3}
    model = model_in_python({"family": "braindecode", "architecture": name}, {}, recipe)
    options = TrainerOptions(accelerator=device, devices=[0] if device == "cuda" else 1)
    cross_validate(block, FitContext(model, options=options))


def _theirs(name: str, block: Block, device: str, n_epochs: int) -> None:
    from braindecode import EEGClassifier, models

    trials = block.trials
    options: dict[str, Any] = {"optimizer": torch.optim.Adam, "lr": 1e-3, "batch_size": BATCH}
    # It would otherwise leave out each epoch's last batch, which ours trains on.
    options |= {"train_split": None, "iterator_train__drop_last": False, "verbose": 0}
    for fold in block.folds:
        network = getattr(models, name)(n_chans=N_CHANS, n_times=N_TIMES, n_outputs=2)
        classifier = EEGClassifier(network, max_epochs=n_epochs, device=device, **options)
        classifier.fit(trials.windows[fold.train], trials.targets[fold.train])
        classifier.predict_proba(trials.windows[fold.test])


def compared_on(device: str, n_trials: int = 288, n_epochs: int = 100) -> Iterator[Row]:
    """Both sides end by reading their predictions, so the device has finished when they return."""
    block = _block(n_trials)
    hardware = torch.cuda.get_device_name(0) if device == "cuda" else device
    method = f"{N_FOLDS} folds of {n_trials} trials and {n_epochs} epochs, both in full; {hardware}"
    for name in ARCHITECTURES:
        times = []
        for side in (_ours, _theirs):
            with warnings.catch_warnings(action="ignore"):
                side(name, _block(2 * N_FOLDS), device, 1)  # loads the device's libraries
                times.append(seconds(partial(side, name, block, device, n_epochs)))
        what = f"{name} on {device}, {N_CHANS} x {N_TIMES}, against EEGClassifier"
        yield speed_up(what, times[0], times[1], None, method)


def measure() -> Iterator[Row]:
    if not (torch.cuda.is_available() or torch.backends.mps.is_available()):
        raise Skipped("there is no GPU")
    yield from compared_on("cuda" if torch.cuda.is_available() else "mps")


if __name__ == "__main__":
    for row in compared_on(sys.argv[1], n_trials=16, n_epochs=1):
        print(row.what, row.measured, sep=": ")
