"""Private memory while a network trains on 30 PhysioNet subjects, and on ten copies of each."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

from rolandic.cli.config_arguments import compose_command
from rolandic.config.options import TrainingRun
from rolandic.data.cohort import CohortLoader
from rolandic.data.loader import TrialLoader
from rolandic.data.trials import Trials, concatenate
from speed import Row, physionet

_SUBJECTS, _COPIES = 30, 10


class _Copies(TrialLoader):
    """Subject `7/3` is subject 7 at another gain, so that it does not count as a duplicate."""

    def key(self, subject: str) -> str:
        original, copy = subject.split("/")
        return f"{super().key(original)}-{copy}"

    def _extracted(self, subject: str) -> Trials:
        original, copy = subject.split("/")
        trials = TrialLoader(self.source, self.task, self.preprocess).load(original)
        windows = trials.windows[:] * np.float32(1 + int(copy) / 20)
        return replace(trials, windows=windows, meta=trials.meta.assign(subject=subject))


def _train(model: str, copies: int) -> int:
    """The peak in bytes, from loading to the end of one epoch in each stage."""
    from rolandic.models.decoder import Split
    from rolandic.training.fit import FitContext

    options = [*physionet(_SUBJECTS), f"model={model}", "trainer.max_epochs=1"]
    run = TrainingRun.parse(compose_command("train", options))
    loader = _Copies(run.source, run.tasks[0], run.preprocess)
    names = [f"{one}/{copy}" for one in range(1, _SUBJECTS + 1) for copy in range(copies)]
    peak = 0

    def watch() -> None:
        nonlocal peak
        while True:
            peak = max(peak, _private())
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    trials = concatenate(CohortLoader.of(loader, names).load_all())
    FitContext(run.model, 0, run.trainer).fit(trials, [Split(np.arange(len(trials)), 0)])
    return peak


def _private() -> int:
    memory = psutil.Process().memory_info()
    return int(memory.rss - getattr(memory, "shared", 0))


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:

        def peak_gb(model: str, copies: int) -> float:
            command = [sys.executable, "-m", "speed.pool", model, str(copies)]
            variables = {**os.environ, "ROLANDIC_CACHE": folder}
            found = subprocess.check_output(command, cwd=Path(__file__).parents[1], env=variables)
            return int(found.split()[-1]) / 1e9

        for model in ("fbcnet", "eegnet"):
            peak_gb(model, 1)  # compiling the kernels would raise the smaller peak
            few, many = peak_gb(model, 1), peak_gb(model, _COPIES)
            yield Row(
                f"Private memory, {model} on {_COPIES} copies of {_SUBJECTS} PhysioNet subjects",
                f"{many:.2f} GB, {many / few - 1:+.0%} against the {_SUBJECTS} subjects",
                "+20%",
                many <= 1.2 * few,
                "peak resident memory that no file backs; one epoch in each stage",
            )


if __name__ == "__main__":
    print(_train(sys.argv[1], int(sys.argv[2])))
