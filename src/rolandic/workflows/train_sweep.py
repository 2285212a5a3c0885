"""Train one model, or one for each point of a sweep, each in its own folder."""

import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from rolandic.common.disclosure import stand_ins
from rolandic.common.errors import UserError, literal
from rolandic.common.storage import digest, write_text
from rolandic.common.text import file_name
from rolandic.config.composer import Config
from rolandic.config.options import TrainingRun
from rolandic.config.sweep import Point
from rolandic.deploy.manifest import Manifest
from rolandic.deploy.model_folder import read_weights
from rolandic.results.entries import UNFINISHED
from rolandic.training.fit import OnProgress
from rolandic.workflows.executor import Launch, RunProgress, as_user_error, watched
from rolandic.workflows.from_run import Order
from rolandic.workflows.train import (
    PROGRESS,
    SweepContext,
    destination,
    require_free_destination,
    train,
)

log = logging.getLogger(__name__)


def train_order(
    order: Order, on_progress: OnProgress, title: str | None = None
) -> tuple[Path, Manifest]:
    """Train the model as it was scored. Subjects who helped to choose it get no estimate."""
    if (choice := order.choice) is None:
        return train(order.config, on_progress, SweepContext(title=title))
    training, config = TrainingRun.parse(order.config), order.config
    require_free_destination(out := destination(training), overwrite=training.options.overwrite)
    subjects = training.source.chosen_subjects(training.loader(training.tasks[0]).task)
    in_run = {subject: choice.names_in_run(training.source, subject) for subject in subjects}
    if order.pool is not None and len(subjects) == 1:
        _require_one_process(training, "a setting that learned from a pool")
        base = _base(order.pool, in_run[subjects[0]], out / PROGRESS, on_progress)
        config = _changed(config, init=str(base), out=str(out))
    # Without fingerprints, subjects are matched by name in any dataset.
    choosers = tuple(
        subject
        for subject, names in in_run.items()
        if set(names if names or choice.marks else [subject]) & set(choice.subjects)
    )
    return train(config, on_progress, SweepContext(choosers, choice.marks, title))


def train_points(
    orders: Sequence[Order], points: Sequence[Point], launch: Launch | None, progress: RunProgress
) -> dict[Path, Manifest | str]:
    """Return each point's folder with its model's manifest, or the reason why it has none.

    Every point is checked before any is trained, and those that are finished are kept.
    """
    trainings = [TrainingRun.parse(order.config).checked() for order in orders]
    _require_one_process(trainings[0], "a sweep")
    out, jobs = destination(trainings[0]), []
    names = zip(_folder_names(points), _titles(points), strict=True)
    for order, training, (name, title) in zip(orders, trainings, names, strict=True):
        placed = replace(order, config=_changed(order.config, out=str(out / name)))
        jobs.append(_Job(placed, out / name, _key(training), title))
    overwrite = trainings[0].options.overwrite
    pending = [job for job in jobs if overwrite or job.model() is None]
    for job in pending:
        require_free_destination(job.out, overwrite=overwrite)
    if len(pending) < len(jobs):
        log.info("Keeping %d finished model(s).", len(jobs) - len(pending))
    for job in pending:
        job.forget()

    def ended(job: _Job) -> None:
        progress.advance(f"{job.out.name}: {'failed' if job.failure() else 'saved'}")

    with progress.stage("training", len(pending)):
        if launch is None:
            for job in pending:
                job.run(partial(_show_status, progress, job.out.name))
                ended(job)
        elif pending:
            with watched(pending, _Job.has_ended, ended):
                launch([job.run for job in pending], out.absolute() / "jobs")
    return {job.out: job.model() or job.failure() or UNFINISHED for job in jobs}


@dataclass(frozen=True)
class _Job:
    """One point's training. It leaves its outcome in files, where any process can read it."""

    order: Order
    out: Path
    key: str
    title: str

    def run(self, on_progress: OnProgress = lambda status: None) -> None:
        if self.model() is not None:  # a launcher has started it again
            return
        try:
            manifest = train_order(self.order, on_progress, self.title)[1]
        except Exception as error:
            write_text(self._file("failed"), str(as_user_error(error)))
        else:
            write_text(self._file("done"), digest([self.key, manifest.digest]))

    def model(self) -> Manifest | None:
        """Return the folder's manifest, if these very options and data gave it."""
        with suppress(OSError, UserError):
            stamp, manifest = self._file("done").read_text("utf-8"), read_weights(self.out)[0]
            return manifest if stamp == digest([self.key, manifest.digest]) else None
        return None

    def failure(self) -> str | None:
        file = self._file("failed")
        return file.read_text("utf-8") if file.exists() else None

    def has_ended(self) -> bool:
        return self._file("done").exists() or self._file("failed").exists()

    def forget(self) -> None:
        for outcome in ("done", "failed"):
            self._file(outcome).unlink(missing_ok=True)

    def _file(self, outcome: str) -> Path:
        return self.out.parent / ".points" / f"{self.out.name}.{outcome}"


def _base(pool: Config, left_out: Sequence[str], folder: Path, on_progress: OnProgress) -> Path:
    """Train a base on the run's other subjects, unless an interrupted command has left one."""
    others = [name for name in pool["dataset"]["subjects"] if name not in left_out]
    dataset = {**pool["dataset"], "subjects": others}
    config = _changed(pool, dataset=dataset, logger={}, ckpt_path=None, overwrite=True)
    out = folder / f"base-{_key(TrainingRun.parse(config))}"
    try:
        read_weights(out)
    except UserError:
        log.info(
            "This setting also learned from the other subjects, so a base model is trained on them "
            "first."
        )
        train(_changed(config, out=str(out)), on_progress, SweepContext(is_interim=True))
    return out


def _key(training: TrainingRun) -> str:
    """Return a digest of the options, the code and the data."""
    loader, data = training.loader(training.tasks[0]), []
    with suppress(UserError):  # the training itself reports missing data
        data = [loader.key(subject) for subject in training.source.chosen_subjects(loader.task)]
    options = {k: v for k, v in training.config.items() if k not in ("out", "overwrite", "logger")}
    base = training.init and training.init.base.digest
    return digest([literal(options), training.model.key, base, data])


def _folder_names(points: Sequence[Point]) -> list[str]:
    """Name each point by its values, as in `subjects=7`, and by a digest where that is no help."""

    def name(point: Point) -> str:
        values = {key.rpartition(".")[2]: literal(value) for key, value in point.items()}
        return file_name("_".join(f"{key}={text.strip('[]')}" for key, text in values.items()))

    names = [name(point) if point else "model" for point in points]
    counts = Counter(name.casefold() for name in names)
    return [
        f"{name}-{digest(literal(dict(point)))[:8]}" if counts[name.casefold()] > 1 else name
        for name, point in zip(names, points, strict=True)
    ]


def _titles(points: Sequence[Point]) -> list[str]:
    """Name each point for a tracker, which gets a number for a value that names files or people."""
    numbers = stand_ins(points)
    return [
        ",".join(f"{k}={numbers.get((k, str(v))) or literal(v)}" for k, v in point.items())
        for point in points
    ]


def _require_one_process(training: TrainingRun, what: str) -> None:
    if training.trainer.launched_rank is not None:
        raise UserError(
            f"several processes were started together, but {what} needs several separate "
            "trainings.",
            "Start one process, and use -m hydra/launcher=submitit_slurm to run on a cluster.",
        )


def _changed(config: Config, **changes: object) -> Config:
    return Config({**config, **changes}, config.origins)


def _show_status(progress: RunProgress, name: str, status: str) -> None:
    progress.working(f"{name}, {status}")
