"""A benchmark or sweep from start to report."""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rolandic.common.code_digest import FITS, our_code
from rolandic.common.errors import UserError
from rolandic.common.storage import digest, file_digest, write_text
from rolandic.config.composer import Config
from rolandic.config.models import checked
from rolandic.config.options import Benchmark, review_options
from rolandic.results.entries import describe_environment, keys_read_by, merged_tables
from rolandic.results.run_folder import (
    REPORT,
    Run,
    UnitStore,
    open_run,
    report_inputs,
    require_own_folder,
    write_run,
)
from rolandic.workflows.benchmark.execution import UnitExecutor
from rolandic.workflows.benchmark.participants import participants_table
from rolandic.workflows.benchmark.planning import plan
from rolandic.workflows.tracking import track_benchmarks

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    out: Path
    tables: Mapping[str, pd.DataFrame]
    verdict: str

    @property
    def report(self) -> Path:
        return self.out / REPORT


def run_benchmarks(
    benchmarks: Sequence[Benchmark],
    executor: UnitExecutor,
    search_table: pd.DataFrame | None = None,
) -> Outcome:
    """Compute what is missing, then write the run folder for all the benchmarks together."""
    first, out = benchmarks[0], executor.store.out
    entries = plan(benchmarks)
    extra_tables = {} if search_table is None else {"search": search_table}
    review = None if extra_tables else partial(review_options, benchmarks, swept=first.swept)
    units = [e.unit for e in entries if e.unit and not executor.store.path(e.unit.key).exists()]
    for model in {unit.model.key: unit.model for unit in units}.values():
        checked(model)
    if review:  # what the plan already shows is refused before any data is loaded
        review(keys_read_by(entries), tell=False)
    for note in first.init.notes if first.init else ():
        log.info("note: %s", note)
    participants = participants_table(first, [entry.identity["subject"] for entry in entries])
    if participants is not None:
        extra_tables["participants"] = participants
    require_own_folder(out, list(extra_tables))
    entries = executor.complete(entries, review)

    # Under the lock, the last of several processes to finish sees all their units.
    with executor.store.claim("merge"):
        tables = merged_tables(entries, executor.store) | extra_tables
        keys = dict.fromkeys(entry.unit.key for entry in entries if entry.unit)
        done = [key for key in keys if executor.store.path(key).exists()]
        environment = describe_environment(entries, list(first.swept)) | {"units": done}
        if kept := write_run(out, Run(out.name, tables, _shared_config(benchmarks), environment)):
            log.info("note: the folder held other results, which are now in %s.", kept)
        verdict = _report(executor.store)
    if first.options.physiology:
        _physiology(first, out)
    track_benchmarks(benchmarks, entries, tables, executor.store)
    return Outcome(out, tables, verdict)


def out_folder(benchmarks: Sequence[Benchmark], *, salt: object = None) -> Path:
    """Return `out`, or a name that only the same options lead to again."""
    first = benchmarks[0]
    if first.options.out is not None:
        out = Path(first.options.out).expanduser()
    else:
        ignored = {"dry_run": None, "logger": None}
        # A project that is moved whole finds its run again.
        configs = [str({**one.config, **ignored}) for one in benchmarks]
        key = digest(
            [salt, *(config.replace(repr(str(Path.cwd()))[1:-1], "") for config in configs)]
        )
        name = re.sub(r"[^\w-]+", "_", first.source.name)[:40]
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
        analyze(Config({**benchmark.config, "out": str(out / "physiology")}, {}))
    except UserError as error:
        log.warning("there is no physiology page: %s", error)
