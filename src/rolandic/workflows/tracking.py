"""Where fits are logged, and what wandb hears once the results are saved."""

import logging
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from rolandic.common.disclosure import is_private, without_names
from rolandic.common.errors import literal
from rolandic.common.storage import digest, write_text
from rolandic.common.text import file_name
from rolandic.config.options import Benchmark, TrainingRun
from rolandic.deploy.model_folder import copy_for_others
from rolandic.evaluation.unit import Unit
from rolandic.results.entries import Entry, merged_tables
from rolandic.results.run_folder import IDENTITY, UnitStore
from rolandic.training.logs import LOGS, Logs, Point, finish_wandb_runs, wandb_run

log = logging.getLogger(__name__)
_CURVES = ["train_loss", "train_accuracy", "validation_loss", "validation_accuracy"]


def _point(benchmark: Benchmark, subjects: Sequence[str]) -> Point:
    values = {key: literal(value) for key, value in benchmark.swept.items()}
    title = ",".join(f"{key}={value}" for key, value in values.items())
    public = ",".join(f"{key}={'…' if is_private(key) else one}" for key, one in values.items())
    return Point(Path(), title, benchmark.resolved, tuple(subjects), public)


def logs_of(benchmark: Benchmark, model: str, subject: str, subjects: Sequence[str]) -> Logs:
    """Return where a unit's fits are logged, within the run's folder."""
    point = _point(benchmark, subjects)
    logs = Logs(benchmark.logger, point, Path(LOGS, file_name(point.title) if point.title else ""))
    return logs.within("model", model).within("subject", subject, subjects.index(subject) + 1)


def logs_of_training(training: TrainingRun, out: Path, subjects: Sequence[str]) -> Logs:
    """Return where the fits of `train` are logged."""
    # wandb's files go beside the model, whose folder becomes its artefact.
    point = Point(out.parent, out.name, training.resolved, tuple(subjects))
    return Logs(training.logger, point, out / LOGS)


@contextmanager
def tracking(
    benchmarks: Sequence[Benchmark], entries: Sequence[Entry], store: UnitStore
) -> Iterator[Callable[[Unit], None]]:
    """Yield the function that is told of each unit as it ends."""
    yield lambda unit: None
    if benchmarks[0].logger.name == "wandb":
        _track_benchmarks(benchmarks, entries, merged_tables(entries, store), store)


def _track_benchmarks(
    benchmarks: Sequence[Benchmark],
    entries: Sequence[Entry],
    tables: Mapping[str, pd.DataFrame],
    store: UnitStore,
) -> None:
    """Log one wandb run for each point of a sweep, in one group. A resumed sweep repeats none."""
    if benchmarks[0].logger.name != "wandb":
        return
    for point, benchmark in enumerate(benchmarks):
        names = {tuple(e.identity[c] for c in IDENTITY) for e in entries if point in e.points}
        results, curves = (_rows(tables.get(name), names) for name in ("results", "curves"))
        key = digest([benchmark.logger.as_json(), dict(benchmark.swept), results.to_json()])
        stamp = store.folder / f"{key}.tracked"
        if results.empty or stamp.exists():
            continue
        with _forgiven():
            subjects = benchmark.source.chosen_subjects(benchmark.tasks[0])
            own = _point(benchmark, subjects)._replace(folder=store.out)
            run = wandb_run(benchmark.logger, own)
            if private := list(filter(is_private, benchmark.swept)):
                # Their values are also part of the pipelines' names.
                plain = dict(zip(results["pipeline"], _plain_names(results), strict=True))
                results, curves = (
                    table.replace({"pipeline": plain}).drop(columns=private, errors="ignore")
                    for table in (results, curves)
                )
            _log_summary(run, _anonymous(results, subjects), _anonymous(curves, subjects))
            write_text(stamp, run.name)
    finish_wandb_runs()


def track_training(logs: Logs, folder: Path, scores: Mapping[str, float]) -> None:
    """Log the saved model's estimate, and the model itself as an artefact."""
    if logs.options.name == "wandb":
        with _forgiven():
            run = wandb_run(logs.options, logs.point)
            run.summary.update(dict(scores))
            name = f"model-{digest(str(folder.resolve()))[:8]}"
            with tempfile.TemporaryDirectory() as copy:
                copy_for_others(folder, Path(copy))
                run.log_artifact(copy, name=name, type="model")
        finish_wandb_runs()


def _rows(table: pd.DataFrame | None, names: set[tuple[Any, ...]]) -> pd.DataFrame:
    if table is None or table.empty:
        return pd.DataFrame()
    return table[pd.MultiIndex.from_frame(table[list(IDENTITY)]).isin(names)]


def _anonymous(table: pd.DataFrame, subjects: Sequence[str]) -> pd.DataFrame:
    """Return the table with numbers for subjects and sessions, whose names may be dates."""
    if table.empty:
        return table
    numbered = table.assign(
        subject=table["subject"].map({name: str(n) for n, name in enumerate(subjects, 1)}),
        session=table.groupby("subject")["session"].transform(lambda own: own.factorize()[0] + 1),
    )
    texts = numbered.select_dtypes(exclude=["number", "bool"])
    changes = {
        name: {one: without_names(one, subjects) for one in column.dropna().unique()}
        for name, column in texts.items()
    }
    return numbered.replace(changes)


def _plain_names(results: pd.DataFrame) -> pd.Series:
    return results["model"] + results["variant"].fillna("").map(lambda v: v and f":{v}")


def _log_summary(run: Any, results: pd.DataFrame, curves: pd.DataFrame) -> None:
    """Log under the models' names, which no swept option changes, so that the runs overlay."""
    import wandb

    names = _plain_names(results)
    if not curves.empty:
        model = curves["pipeline"].map(dict(zip(results["pipeline"], names, strict=True)))
        means = curves.groupby(["epoch", model])[[c for c in _CURVES if c in curves]].mean()
        for name in names.unique():
            run.define_metric(f"{name}/*", step_metric="mean_epoch")
        for epoch, row in means.unstack().iterrows():
            values = {f"{name}/{metric}": value for (metric, name), value in row.dropna().items()}
            run.log({**values, "mean_epoch": epoch})
    scores = results.groupby(["dataset", names])["score"].mean()
    table = wandb.Table(dataframe=results.reset_index(drop=True))
    run.log({"results": table, **{f"score/{'/'.join(name)}": v for name, v in scores.items()}})


@contextmanager
def _forgiven() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        log.warning("wandb failed, but all results are saved: %s", error)
