"""Hits and false commands under the stored threshold, and under one that a rest has renewed.

    ROLANDIC_TEST_DATA=... scripts/run python scripts/commands.py [--models ...] [--cases ...]

It prints the table of later days in docs/commands.md. Each subject's model is trained and saved as
by `train`, and decodes sessions that it has not seen as `predict` does.
"""

import argparse
import logging
import tempfile
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from adaptation import DATA, day_change

from rolandic.cli.config_arguments import compose_command
from rolandic.config.options import Benchmark
from rolandic.data.loader import TrialLoader
from rolandic.data.recording import Recording
from rolandic.data.tasks.self_paced_task import SelfPacedTask
from rolandic.data.windows import SlidingWindows
from rolandic.deploy.answers import session_threshold
from rolandic.deploy.saved_model import SavedModel, filtered_for, load
from rolandic.evaluation.commands.detector import Evidence, rates
from rolandic.workflows.train import train

GRASP = ["dataset=bids", f"dataset.root={DATA}/grasp", "task.classes={grasp:OVTK_GDF_Right}"]
SIMULATED = [
    *("dataset=sim_days", "dataset.n_subjects=8", "dataset.n_runs=3", "dataset.n_trials=30"),
    *("dataset.effect=2", "dataset.montage=[FC3,FC4,C5,C3,C1,Cz,C2,C4,C6,CP3,CP4]"),
    *("dataset.n_eog=0", "commands.attempt=[0.5,3.5]"),
]
CASES = {  # the data, and the part of it that trains
    "grasp": (GRASP, "dataset.runs=[1,2,3]"),
    "simulated": (SIMULATED, "dataset.sessions=[1]"),
}
REST = 30  # seconds; each grasp run opens with as many


def sessions(loader: TrialLoader, subject: str, number: int) -> Iterator[tuple[str, Recording]]:
    """Yield a subject's unseen sessions, each of which opens with a rest."""
    source, task = loader.source, loader.task
    if not source.simulated:
        (last,) = source.changed(runs=("4",)).recordings(subject, task)
        yield "grasp, unchanged", last
        for draw in range(2):
            change = day_change(last.channels, 0.2, np.random.default_rng([number, draw]))
            yield "grasp, changed", replace(last, signal=change @ last.signal)
        return
    for day in ("2", "3"):
        (run,) = source.changed(sessions=(day,), runs=("1",)).recordings(subject, task)
        (calm,) = source.changed(sessions=(day,), runs=("2",), effect=0).recordings(subject, task)
        signal = np.hstack([calm.signal[:, : round(REST * run.sfreq)], run.signal])
        events = tuple(replace(event, onset=event.onset + REST) for event in run.events)
        yield "simulated", replace(run, signal=signal, events=events)


def commands(model: SavedModel, task: SelfPacedTask, session: Recording) -> Iterator[pd.Series]:
    """Yield the rates after the rest, under the stored threshold and under the renewed one."""
    manifest, signal = model.manifest, filtered_for(model.manifest, session)
    starts = np.array(manifest.sliding_starts(0, signal.n_samples, task.step))
    answers, _ = model.decide(SlidingWindows(signal.signal, starts, manifest.n_times))
    decided = np.isfinite(answers).all(axis=1)
    ends, answers = starts[decided] + manifest.n_times, answers[decided]
    late = ends > REST * manifest.sfreq
    stored = session_threshold(manifest).rule.threshold  # given, so that no day is refused
    for name, options in (("stored", {"threshold": stored}), ("renewed", {"rest": REST})):
        today = session_threshold(manifest, **options)
        values = np.array(list(map(today.push, ends, answers))[np.argmax(late) :])
        part = Evidence(ends[late], values, task.attempts(signal), manifest.layout, today.rule)
        yield pd.Series(rates([part], today.rule.threshold) | {"threshold": name})


def measure(case: str, name: str) -> Iterator[dict[str, object]]:
    data, training = CASES[case]
    options = [*data, f"model={name}", "protocol=self_paced"]
    benchmark = Benchmark.parse(compose_command("benchmark", options))
    loader = benchmark.loader(benchmark.tasks[0])
    task = loader.task
    assert isinstance(task, SelfPacedTask)
    for number, subject in enumerate(loader.source.chosen_subjects(task)):
        with tempfile.TemporaryDirectory() as folder:
            own = [*options, training, f"dataset.subjects=['{subject}']", f"out={folder}/model"]
            model = load(train(compose_command("train", own))[0])
        for kind, session in sessions(loader, subject, number):
            for adapt in (False, True):
                for found in commands(model.adapted(task.step) if adapt else model, task, session):
                    yield {"data": kind, "model": name, "adapt": adapt, **found}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["tangent_lr", "csp_lda"])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    for case in arguments.cases:
        for model in arguments.models:
            rows = pd.DataFrame(measure(case, model))
            rows = rows.assign(silent=rows["hit_rate"] < 0.1, noisy=rows["false_per_minute"] > 3)
            groups = rows.groupby(["data", "model", "adapt", "threshold"], sort=False)
            means = groups[["hit_rate", "false_per_minute"]].mean().round(2)
            counts = groups[["silent", "noisy"]].sum().assign(sessions=groups.size())
            print(means.join(counts).to_string(), flush=True)


if __name__ == "__main__":
    main()
