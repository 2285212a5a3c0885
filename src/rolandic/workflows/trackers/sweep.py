"""A benchmark in wandb: a run for each model and setting, fed from the store as units end."""

import logging
from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from rolandic.analysis.metrics import METRICS
from rolandic.common.disclosure import is_private, without_names
from rolandic.common.storage import digest
from rolandic.config.options import Benchmark
from rolandic.evaluation.unit import Unit
from rolandic.results.entries import Entry, merged_tables
from rolandic.results.run_folder import UnitStore
from rolandic.training.journal import JournalReader, LoggedFit
from rolandic.training.logs import started_by_agent
from rolandic.workflows.trackers.client import RunDescription, WandbClient
from rolandic.workflows.trackers.run import TrackedRun
from rolandic.workflows.trackers.settings import (
    ModelSetting,
    RunIndex,
    agents_setting,
    assign_ids,
    mark,
    model_settings,
)

log = logging.getLogger(__name__)

_SCORES = ("score", *(name for names in METRICS.values() for name in names))


class SweepTracker:
    """Sends a sweep to wandb. Its methods return at once, and the client's thread does the work."""

    def __init__(
        self,
        client: WandbClient,
        benchmarks: Sequence[Benchmark],
        entries: Sequence[Entry],
        store: UnitStore,
        *,
        searching: bool,
    ) -> None:
        self._client, self._store, self._searching = client, store, searching
        self._records = store.folder / "wandb"
        self._reports: list[_Report] = []
        self._reports_of_unit: dict[str, list[_Report]] = {}
        self._client.send(partial(self._begin, benchmarks, entries))

    def on_unit(self, unit: Unit) -> None:
        self._client.send(partial(self._on_unit, unit.key))

    def end(self, *, interrupted: bool) -> None:
        """Close the runs and wait. Unless `interrupted`, a unit without a result has failed."""
        self._client.wait()  # the reports are made in the background
        for report in self._reports:
            if not interrupted:
                self._client.send(report.complete)
            self._client.send(partial(report.run.finish, failed=True))
        self._client.close()

    def _begin(self, benchmarks: Sequence[Benchmark], entries: Sequence[Entry]) -> None:
        client, file = self._client, self._records / "index.json"
        with self._store.claim("wandb"):
            index = RunIndex.read(file)
            subjects = tuple(dict.fromkeys([*index.subjects, *_subjects(benchmarks, entries)]))
            settings, others = model_settings(benchmarks, entries, subjects), list[ModelSetting]()
            if started_by_agent():
                chosen, others = agents_setting(settings)
                settings = [chosen]
            if others:
                log.info("note: the agent's `score` is that of %s.", settings[0].name)
            place = [*client.place, self._searching, started_by_agent()]
            ids = assign_ids(file, index.changed(subjects=subjects), settings, place)
        if client.given_id and not self._searching:
            ids[0] = client.given_id  # the variable can name only one run
        for setting, run_id in zip(settings, ids, strict=True):
            description = self._description(setting, is_alone=len(settings) == 1)
            run = TrackedRun(client, run_id, description, self._records)
            described = [client.mode, client.group, client.tags, vars(description)]
            report = _Report(run, described, self._parts(setting, others), self._store, subjects)
            self._reports.append(report)
            client.watchdog.renew()
            for key in report.pending:
                self._reports_of_unit.setdefault(key, []).append(report)
            if not report.pending:
                client.send(report.complete)

    def _description(self, setting: ModelSetting, *, is_alone: bool) -> RunDescription:
        name, job_type = setting.name, "control" if setting.variant.is_control else "benchmark"
        if self._searching:
            name, job_type = f"trial {name}", "search"
        if given := self._client.given_name:
            name = given if is_alone and not self._searching else f"{given} {name}"
        return RunDescription(name, job_type, setting.config)

    def _parts(self, own: ModelSetting, others: Sequence[ModelSetting]) -> dict[str, ModelSetting]:
        """Return a run's settings by the prefix of their scores. A bare `score` is a final one."""
        prefix = f"{own.variant.name}/" if own.variant.chooses_on_test else ""
        prefix = "search/" if self._searching else prefix
        return {prefix: own} | {f"{one.name}/": one for one in others}

    def _on_unit(self, key: str) -> None:
        for report in self._reports_of_unit.get(key, ()):
            report.pending.discard(key)
            if report.pending:
                report.update()
            else:
                report.complete()


class _Report:
    """Keeps one run up to date with the results that the store has for it."""

    def __init__(
        self,
        run: TrackedRun,
        described: object,
        parts: dict[str, ModelSetting],
        store: UnitStore,
        subjects: Sequence[str],
    ) -> None:
        self.run, self._described, self._parts = run, described, parts
        self._store, self._subjects = store, subjects
        self._own = next(iter(parts.values()))  # only an agent's run has others, as bare scores
        self._entries = [entry for part in parts.values() for entry in part.entries]
        self._results: dict[str, dict[int, pd.DataFrame]] = {prefix: {} for prefix in parts}
        self._is_complete = False
        runnable = {entry.unit.key for entry in self._entries if entry.unit and not entry.error}
        self.pending = {key for key in runnable if not store.is_done(key)}

    def update(self) -> None:
        """Send the results that are new."""
        if not self.run.open():
            return
        for prefix, part in self._parts.items():
            results = self._results[prefix]
            for at, entry in enumerate(part.entries):
                if at in results or not self._is_stored(entry):
                    continue
                tables = merged_tables([entry], self._store)
                if not tables["results"].empty:
                    if part is self._own:
                        self._send_fits(entry, tables)
                    results[at] = tables["results"]
                    self._send_scores(prefix, part)

    def complete(self) -> None:
        """Send all that there is and finish the run, unless an earlier command has done so."""
        if self._is_complete:
            return
        stored = [mark(entry) for entry in self._entries if self._is_stored(entry)]
        content = digest([self._described, stored, len(self._entries)])
        if self.run.is_open or not self.run.has_content(content):
            self.update()
            if not self.run.is_open:
                return
            self._send_table()
            has_failed = len(next(iter(self._results.values()))) < len(self._own.entries)
            self.run.finish(failed=has_failed, content=content)
        self._is_complete, self._results = True, {}

    def _is_stored(self, entry: Entry) -> bool:
        return bool(entry.unit and not entry.error and self._store.path(entry.unit.key).exists())

    def _send_scores(self, prefix: str, part: ModelSetting) -> None:
        results = pd.concat(self._results[prefix].values())
        names = [name for name in _SCORES if name in results]
        by_subject = results[names].astype(float).groupby(results["subject"].to_numpy()).mean()
        scores = {f"{prefix}{name}": mean for name, mean in by_subject.mean().items()}
        if part is self._own and len(self._results[prefix]) == 1:
            self.run.add_to_config({"metric": results["metric"].iloc[0]})
        self.run.log_scores(scores, len(by_subject), held_out=not part.variant.chooses_on_test)

    def _send_fits(self, entry: Entry, tables: dict[str, pd.DataFrame]) -> None:
        assert entry.unit is not None
        name, logs = f"subject{self._number(entry.unit.subject)}", entry.unit.logs
        if len({one.identity["seed"] for one in self._own.entries}) > 1:
            name = f"seed{entry.unit.seed}_{name}"
        if "curves" in tables and not self.run.has(part := f"curves {mark(entry)}"):
            sessions = list(dict.fromkeys(tables["results"]["session"]))
            self.run.log_curves(_fits(name, tables["curves"], sessions, list(entry.identity)))
            self.run.note_sent([part])
        if logs and logs.journal and not self.run.has(part := f"checkpoints {mark(entry)}"):
            # Another task's unit, or one with other options, may have used the folder since.
            saved_at = self._store.path(entry.unit.key).stat().st_mtime
            for fit in JournalReader(self._store.out / logs.journal).latest(saved_at):
                self.run.log_checkpoints(f"{name}_{fit.name}", fit.checkpoints)
            self.run.note_sent([part])

    def _send_table(self) -> None:
        """Send the run's rows of results.csv, with numbers for subjects and sessions."""
        own = next(iter(self._results.values()))
        if not own:
            return
        table = pd.concat([own[at] for at in sorted(own)], ignore_index=True)
        numbers = {one.identity["subject"]: self._number(one.subject) for one in self._own.entries}
        sessions = table.groupby("subject")["session"].transform(lambda its: its.factorize()[0] + 1)
        table = table.drop(columns=list(filter(is_private, table))).assign(
            subject=table["subject"].map(numbers),
            dataset=self._own.config["dataset_name"],
            session=sessions,
            pipeline=self._own.config["pipeline"],
        )
        self.run.log_table("results", table.map(partial(without_names, subjects=self._subjects)))

    def _number(self, subject: str) -> int:
        return self._subjects.index(subject) + 1


def client_of_sweep(
    benchmarks: Sequence[Benchmark], entries: Sequence[Entry], store: UnitStore
) -> WandbClient:
    group = without_names(store.out.resolve().name, _subjects(benchmarks, entries))
    return WandbClient(benchmarks[0].logger, store.out, group)


def _subjects(benchmarks: Sequence[Benchmark], entries: Sequence[Entry]) -> list[str]:
    scored = (entry.subject for entry in entries)
    return list(dict.fromkeys([*benchmarks[0].unscored, *scored]))


def _fits(
    name: str, curves: pd.DataFrame, sessions: Sequence[str], labels: Sequence[str]
) -> Iterator[LoggedFit]:
    """Yield the fits in a unit's curves, with the names that Lightning's loggers give metrics."""
    for (session, fold), curve in curves.groupby(["session", "fold"], sort=False):
        metrics = curve.drop(columns=[*labels, "session", "fold"]).set_index("epoch")
        metrics = metrics.astype(float).rename(columns=lambda one: one.replace("validation", "val"))
        title = f"{name}_session{sessions.index(session) + 1}_fold_{fold}"
        yield LoggedFit(title, metrics.to_dict("index"))
