"""Calibrating a pretrained fbcnet_transfer on one PhysioNet subject's 45 trials."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rolandic.cli.config_arguments import compose_command
from rolandic.common.errors import literal
from rolandic.config.options import TrainingRun
from rolandic.models.decoder import Split
from rolandic.training.fit import FitContext
from rolandic.workflows.train import train
from speed import Row, real_data, run_command, seconds

_REPEATS = 5


def measure() -> Iterator[Row]:
    root = literal(str(real_data() / "mne_data"))
    dataset = ["dataset=physionet_mi", f"dataset.root={root}", "dataset.download=false"]
    with tempfile.TemporaryDirectory() as folder:
        base, person = Path(folder, "base"), Path(folder, "person")
        # A base has the same size whatever the number of subjects that it has learned from.
        pool = ["model=fbcnet_transfer", "dataset.subjects=[1,2,3,4]", f"out={literal(str(base))}"]
        config = compose_command("train", [*dataset, *pool])
        train(config)

        places = [f"init={literal(str(base))}", f"out={literal(str(person))}"]
        options = [*dataset, "dataset.subjects=[30]", *places]
        config = compose_command("train", options)

        def calibrate() -> None:
            training = TrainingRun.parse(config)
            loader, saved = training.init.suited(training.loader(training.tasks[0]))
            trials = loader.load("30")
            FitContext(saved.config, base=saved).fit(trials, [Split(np.arange(len(trials)), 0)])

        taken = statistics.median(seconds(calibrate) for _ in range(_REPEATS))
        yield Row(
            "calibrating fbcnet_transfer on 45 trials of 64 channels",
            f"{taken:.2f} s",
            "under 1 s",
            taken < 1,
            f"reading the base and the cached trials, then the fit; median of {_REPEATS}",
        )
        usage = run_command("train", *options)
        yield Row(
            "the whole of `rolandic train init=BASE`",
            f"{usage.seconds:.1f} s",
            method="a new process: imports, five folds for the estimate, the fit and saving",
        )
