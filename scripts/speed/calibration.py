"""Calibrating a pretrained fbcnet_transfer on one PhysioNet subject's 45 trials."""

import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from rolandic.cli.hydra_app import compose_command
from rolandic.common.errors import literal
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocess import Preprocess
from rolandic.data.source import open_source
from rolandic.models.decoder import Split
from rolandic.training.fit import fit_decoders
from rolandic.training.job import FitJob
from rolandic.workflows.calibrate import calibration_plan
from rolandic.workflows.pieces import tasks_from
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

        (task,) = tasks_from(config)
        preprocess = Preprocess.parse(config["preprocess"], "preprocess")
        loader = TrialLoader(open_source(config["dataset"]), task, preprocess)
        loader.load("30")

        def calibrate() -> None:
            plan = calibration_plan(base, loader, ["30"], {})
            fit_decoders(FitJob(plan.build, plan.trials, [Split(np.arange(len(plan.trials)), 0)]))

        taken = statistics.median(seconds(calibrate) for _ in range(_REPEATS))
        yield Row(
            "calibrating fbcnet_transfer on 45 trials of 64 channels",
            f"{taken:.2f} s",
            "under 1 s",
            taken < 1,
            f"reading the base and the cached trials, then the fit; median of {_REPEATS}",
        )
        places = [f"init={literal(str(base))}", f"out={literal(str(person))}"]
        usage = run_command("train", *dataset, "dataset.subjects=[30]", *places)
        yield Row(
            "the whole of `rolandic train init=BASE`",
            f"{usage.seconds:.1f} s",
            method="a new process: imports, five folds for the estimate, the fit and saving",
        )
