"""Run a benchmark, from its plan to its report.

Finished units are reused. The others are checked before any training starts, and then run as jobs.
"""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from rolandic.common.code_digest import FITS, our_code
from rolandic.common.errors import UserError
from rolandic.common.settings import Origins
from rolandic.common.storage import digest, file_digest, write_text
from rolandic.common.text import map_texts
from rolandic.config.composer import Config
from rolandic.config.models import checked
from rolandic.config.options import Benchmark, review_options, unread_options
from rolandic.results.entries import describe_environment, keys_read_by, merged_tables
from rolandic.results.people import with_people
from rolandic.results.run_folder import (
    REPORT,
    Run,
    UnitStore,
    open_run,
    report_inputs,
    require_own_folder,
    write_run,
)
from rolandic.results.standings import Standings
from rolandic.results.unfinished import forget_plan, record_plan
from rolandic.workflows.executor import UnitExecutor
from rolandic.workflows.from_run import describe_settings
from rolandic.workflows.keeping import Invocation, RepeatRecord, repeat_record_of
from rolandic.workflows.participants import participants_table
from rolandic.workflows.planning import plan
from rolandic.workflows.tracking import tracking

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    """A finished benchmark run: its folder, its tables and its verdict."""

    out: Path
    run: Run
    verdict: str

    @property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        return self.run.tables

    @property
    def report(self) -> Path:
        return self.out / REPORT


def run_benchmarks(
    benchmarks: Sequence[Benchmark],
    executor: UnitExecutor,
    search_table: pd.DataFrame | None = None,
    kept: RepeatRecord | None = None,
) -> Outcome:
    """Compute what is missing, then write the run folder for all the benchmarks together."""
    first, out = benchmarks[0], executor.store.out
    entries = plan(benchmarks)
    kept = kept or repeat_record_of(benchmarks, out, Invocation())
    extra_tables = {} if search_table is None else {"search": search_table}
    reviews = search_table is None  # a search has reviewed its own options
    units = [e.unit for e in entries if e.unit and not executor.has(e.unit.key)]
    for model in {unit.model.key: unit.model for unit in units}.values():
        checked(model)
        if first.options.save_folds:
            from rolandic.deploy.inference_module import require_savable_families

            require_savable_families(model)
    if reviews:  # what the plan already shows is refused before any data is loaded
        unread_options(benchmarks, keys_read_by(entries), first.swept)
    if first.init:
        for note in first.init.notes:
            log.info("note: %s", note)
    participants = participants_table(benchmarks, entries, kept.participants)
    if participants is not None:
        extra_tables["participants"] = participants
    require_own_folder(out, list(extra_tables))
    entries, jobs = executor.prepare(entries)
    if reviews:
        review_options(benchmarks, keys_read_by(entries), first.swept)
    environment = describe_environment(entries, list(first.swept))
    environment |= describe_settings(benchmarks, entries, searched=not reviews) | kept.environment
    kept.source.write(out)
    planned = Run(out.name, extra_tables, _shared_config(benchmarks), environment)
    record = record_plan(executor.store, planned, entries if jobs else None)
    with tracking(benchmarks, entries, executor.store) as on_unit:
        executor.run(jobs, Standings(entries, executor.store), on_unit)

    # Under the lock, the last of several processes to finish sees all their units.
    with executor.store.claim("merge"):
        tables = merged_tables(entries, executor.store) | extra_tables
        tables["results"] = with_people(tables["results"], entries, executor.store)
        units = [entry.unit for entry in entries if entry.unit]
        keys = dict.fromkeys(key for unit in units for key in (unit.scores_key, unit.key))
        done = [key for key in keys if executor.store.path(key).exists()]
        run = replace(planned, tables=tables, environment=environment | {"units": done})
        kept.source.write(out)  # another command may have removed it with the previous run
        if earlier := write_run(out, run):
            log.info("note: the folder contained other results, which are now in %s.", earlier)
        forget_plan(executor.store, record)
        verdict = _report(executor.store)
    if first.options.physiology:
        _physiology(first, out)
    return Outcome(out, run, verdict)


def out_folder(benchmarks: Sequence[Benchmark], *, salt: object = None, name: str = "") -> Path:
    """Return `out`, or a default folder whose name is a digest of the options."""
    first = benchmarks[0]
    if first.options.out is not None:
        out = Path(first.options.out).expanduser()
    else:
        ignored, here = {"dry_run": None, "logger": None}, str(Path.cwd())
        ignored |= {"reference": None, "names": None}  # these change only the report
        # A project that is moved whole finds its run again.
        configs = [{**one.config, **ignored} for one in benchmarks]
        key = digest([salt, str(map_texts(lambda text: text.removeprefix(here), configs))])
        name = re.sub(r"[^\w-]+", "_", name or first.source.name)[:40]
        out = Path("runs") / f"{name}-{key[:6]}"
    require_own_folder(out)
    return out


def _shared_config(benchmarks: Sequence[Benchmark]) -> dict[str, Any]:
    """Return the first point's config with every point's models, and the swept values."""
    config = dict(benchmarks[0].resolved)
    config["model"] = {
        one.model_names.get(name, name): options
        for one in reversed(benchmarks)
        for name, options in one.resolved["model"].items()
    }
    if benchmarks[0].swept:
        config["sweep"] = [dict(one.swept) for one in benchmarks]
    return config


def _report(store: UnitStore) -> str:
    """Draw the report, unless the one there was drawn from the same files."""
    page, stamp = store.out / REPORT, store.folder / "report.json"
    code = our_code(*FITS, "results", "report")
    key = digest([code, *map(file_digest, report_inputs(store.out))])
    with suppress(OSError, ValueError, KeyError):
        drawn = json.loads(stamp.read_text("utf-8"))
        if (drawn["inputs"], drawn["page"]) == (key, file_digest(page)):
            return str(drawn["verdict"])
    from rolandic.report.benchmark import write_report

    verdict = write_report([open_run(store.out)], page)
    write_text(stamp, json.dumps({"inputs": key, "page": file_digest(page), "verdict": verdict}))
    return verdict


def _physiology(benchmark: Benchmark, out: Path) -> None:
    from rolandic.workflows.analyze import analyze

    try:
        analyze(Config({**benchmark.config, "out": str(out / "physiology")}, Origins()))
    except UserError as error:
        log.warning("there is no physiology page: %s", error)
