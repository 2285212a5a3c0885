"""Self-paced commands: the attempts caught and the false commands, on the same and a later day."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from accuracy import Table, Workspace, choose_models, parsed, percent
from accuracy.adaptation import day_change
from rolandic.cli.config_arguments import compose_command
from rolandic.data.loader import TrialLoader
from rolandic.data.recording import Recording
from rolandic.data.tasks.self_paced_task import SelfPacedTask
from rolandic.data.windows import SlidingWindows
from rolandic.deploy.answers import session_threshold
from rolandic.deploy.saved_model import SavedModel, filtered_for, load
from rolandic.evaluation.commands.detector import Evidence, rates
from rolandic.workflows.train import train

MODELS = ("tangent_lr", "csp_lda")
GRASPING = "task.classes={grasp:OVTK_GDF_Right}"
SIMULATED = [
    *("dataset=sim_days", "dataset.n_runs=3", "dataset.n_trials=30", "dataset.effect=2"),
    *("dataset.montage=[FC3,FC4,C5,C3,C1,Cz,C2,C4,C6,CP3,CP4]", "dataset.n_eog=0"),
    "commands.attempt=[0.5,3.5]",
]
REST = 30  # seconds; each grasp run opens with a rest of this length


def measure(workspace: Workspace) -> Iterator[Table]:
    grasp = [*workspace.grasp_recordings(), GRASPING]
    yield Table("commands", list(same_day(workspace, grasp)))
    simulated = [*SIMULATED, f"dataset.n_subjects={workspace.subjects(6)}"]
    rows = [
        *later_days(grasp, "dataset.runs=[1,2,3]", "tangent_lr"),
        *later_days(simulated, "dataset.sessions=[1]", "tangent_lr"),
    ]
    yield Table("commands-later", rows)


def same_day(workspace: Workspace, grasp: list[str]) -> Iterator[dict[str, str]]:
    options = [*grasp, "dataset.runs=[1,2,3,4]", "protocol=self_paced", choose_models(MODELS)]
    results = workspace.benchmark("grasp", *options)
    for model in MODELS:
        means = results[results["pipeline"] == model].mean(numeric_only=True)
        yield {
            "Model": f"`{model}`",
            "Attempts caught": percent(means["hit_rate"]),
            "Caught by random commands": percent(means["random_hit_rate"]),
            "False commands a minute": f"{means['false_per_minute']:.2f}",
            "Latency": f"{means['latency']:.1f} s",
        }


def later_days(data: list[str], training: str, model: str) -> Iterator[dict[str, str]]:
    each = pd.DataFrame(session_rates(data, training, model))
    for (name, options), sessions in each.groupby(["data", "options"], sort=False):
        caught, false = sessions["hit_rate"], sessions["false_per_minute"]
        yield {
            "Data": name,
            "Options": options,
            "Attempts caught": percent(caught.mean()),
            "False commands a minute": f"{false.mean():.1f}",
            "Sessions that catch under a tenth": f"{(caught < 0.1).sum()} of {len(sessions)}",
            "Sessions with over 3 false a minute": f"{(false > 3).sum()} of {len(sessions)}",
        }


def session_rates(data: list[str], training: str, name: str) -> Iterator[dict[str, object]]:
    """Train and save each subject's model as `train` does, and decode the unseen sessions."""
    options = [*data, f"model={name}", "protocol=self_paced"]
    run = parsed(*options)
    loader = run.loader(run.tasks[0])
    task = loader.task
    assert isinstance(task, SelfPacedTask)
    for number, subject in enumerate(loader.source.chosen_subjects(task)):
        with tempfile.TemporaryDirectory() as folder:
            own = [*options, training, f"dataset.subjects=['{subject}']", f"out={folder}/model"]
            model = load(train(compose_command("train", own))[0])
        for kind, session in unseen_sessions(loader, subject, number):
            stored, renewed = both_thresholds(model, task, session)
            yield {"data": kind, "options": "none", **stored}
            yield {"data": kind, "options": f"`--rest {REST}`", **renewed}
            stored, renewed = both_thresholds(model.adapted(task.step), task, session)
            yield {"data": kind, "options": "`--adapt`", **stored}
            yield {"data": kind, "options": "both", **renewed}


def unseen_sessions(
    loader: TrialLoader, subject: str, number: int
) -> Iterator[tuple[str, Recording]]:
    """Yield a subject's test sessions, each of which opens with a rest."""
    source, task = loader.source, loader.task
    if not source.simulated:
        (last,) = source.changed(runs=("4",)).recordings(subject, task)
        yield "Grasp, unchanged", last
        for draw in range(2):
            change = day_change(last.channels, np.random.default_rng([number, draw]))
            yield "Grasp, changed", replace(last, signal=change @ last.signal)
        return
    for day in ("2", "3"):
        (run,) = source.changed(sessions=(day,), runs=("1",)).recordings(subject, task)
        (calm,) = source.changed(sessions=(day,), runs=("2",), effect=0).recordings(subject, task)
        signal = np.hstack([calm.signal[:, : round(REST * run.sfreq)], run.signal])
        events = tuple(replace(event, onset=event.onset + REST) for event in run.events)
        yield "Simulated", replace(run, signal=signal, events=events)


def both_thresholds(
    model: SavedModel, task: SelfPacedTask, session: Recording
) -> Iterator[dict[str, float]]:
    """Yield the rates after the rest, under the stored threshold and under the renewed one."""
    manifest, signal = model.manifest, filtered_for(model.manifest, session)
    starts = np.array(manifest.sliding_starts(0, signal.n_samples, task.step))
    answers, _ = model.decide(SlidingWindows(signal.signal, starts, manifest.n_times))
    decided = np.isfinite(answers).all(axis=1)
    ends, answers = starts[decided] + manifest.n_times, answers[decided]
    late = ends > REST * manifest.sfreq
    # The stored threshold is passed explicitly, since a day that is far off is otherwise refused.
    stored = session_threshold(manifest).rule.threshold
    for options in ({"threshold": stored}, {"rest": REST}):
        today = session_threshold(manifest, **options)
        values = np.array(list(map(today.push, ends, answers))[np.argmax(late) :])
        part = Evidence(ends[late], values, task.attempts(signal), manifest.layout, today.rule)
        yield rates([part], today.rule.threshold)
