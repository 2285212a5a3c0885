"""The commands as Python functions.

They take the command line's options: dotted ones in a mapping, the others as keywords.
"""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from rolandic.common.errors import UserError
from rolandic.data.channels import scalp_positions, standard_montage
from rolandic.data.loader import TrialLoader
from rolandic.evaluation.store import UnitStore
from rolandic.workflows.benchmark import out_folder, run_benchmarks
from rolandic.workflows.composition import compose_config
from rolandic.workflows.options import Benchmark
from rolandic.workflows.workbench import Workbench

log = logging.getLogger(__name__)
Options = Mapping[str, Any] | None


def _parsed(options: Options, more: Mapping[str, Any]) -> Benchmark:
    return Benchmark.parse(compose_config("benchmark", {**(options or {}), **more}))


def benchmark(options: Options = None, /, **more: Any) -> pd.DataFrame:
    """Run `rolandic benchmark` and return its results.csv. Units that fail are logged.

    >>> benchmark({"dataset.n_subjects": 2}, model=["fbcnet", "csp_lda"], out="runs/first")
    """
    run = _parsed(options, more)
    if run.options.dry_run:
        raise UserError("dry_run is an option of the command line only.", "Leave it out.")
    outcome = run_benchmarks([run], Workbench(UnitStore(out_folder([run]))))
    for failure in outcome.tables["failures"].itertuples():
        log.warning("subject %s, %s: %s", failure.subject, failure.pipeline, failure.reason)
    log.info("%s Report: %s", outcome.verdict, outcome.out / "report.html")
    return outcome.tables["results"]


def train(options: Options = None, /, **more: Any) -> Path:
    """Run `rolandic train` and return the saved model's folder."""
    from rolandic.workflows import train as training

    return training.train(compose_config("train", {**(options or {}), **more}))[0]


def export(
    model: str | os.PathLike[str], out: str | os.PathLike[str], *, overwrite: bool = False
) -> Path:
    """Run `rolandic export` and return the ONNX file's path."""
    from rolandic.runtime import export as exporting

    exporting.export(Path(model).expanduser(), path := Path(out).expanduser(), overwrite=overwrite)
    return path


def load_epochs(subject: int | str, options: Options = None, /, **more: Any) -> mne.EpochsArray:
    """One subject's preprocessed trials, as a benchmark with the same options sees them.

    `metadata` has each trial's `label`, `session`, `run` and `onset`.
    """
    run = _parsed(options, {**more, "dataset.subjects": [subject]})
    task, *others = run.tasks
    if others or task.goal != "classes":
        raise UserError("load_epochs needs one task with classes.", "Choose one with `task`.")
    loader = TrialLoader(run.source, task, run.preprocess, run.options.seed)
    trials = loader.load(run.source.chosen_subjects(task)[0])
    layout = trials.layout
    info = mne.create_info(list(layout.channels), layout.sfreq, "eeg")
    if set(layout.channels) <= set(scalp_positions()):
        info.set_montage(standard_montage())
    # MNE offers no public way to say that a signal has been filtered elsewhere.
    with info._unlock():
        info["highpass"] = layout.passband[0] or 0.0
        info["lowpass"] = layout.passband[1] or layout.sfreq / 2
    samples = np.arange(len(trials)) * layout.n_times
    return mne.EpochsArray(
        trials.windows[:].astype(np.float64) * 1e-6,
        info,
        events=np.column_stack([samples, np.zeros_like(samples), trials.targets + 1]),
        tmin=layout.tmin,
        event_id={name: number for number, name in enumerate(layout.outputs, 1)},
        metadata=trials.meta.assign(label=np.array(layout.outputs)[trials.targets]),
        verbose="error",
    )
