"""A benchmark or sweep from start to report."""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from rolandic.common.code_digest import FITS, our_code
from rolandic.common.errors import UserError
from rolandic.common.storage import digest, file_digest, write_text
from rolandic.config.options import Benchmark
from rolandic.config.training import check_model_options
from rolandic.results.entries import merged_tables
from rolandic.results.environment import describe_environment
from rolandic.results.run_folder import (
    REPORT,
    Run,
    open_run,
    report_inputs,
    require_own_folder,
    write_run,
)
from rolandic.results.store import UnitStore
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
    extra_tables: Mapping[str, pd.DataFrame] | None = None,
) -> Outcome:
    """Compute what is missing, then write the run folder for all the benchmarks together."""
    first, out = benchmarks[0], executor.store.out
    entries = plan(benchmarks)
    units = [e.unit for e in entries if e.unit and not executor.store.path(e.unit.key).exists()]
    check_model_options((unit.model, unit.model_config) for unit in units)
    participants = participants_table(first, [entry.identity["subject"] for entry in entries])
    require_own_folder(out, [*["participants"] * (participants is not None), *(extra_tables or ())])
    entries = executor.complete(entries)

    # Under the lock, the last of several processes to finish sees all their units.
    with executor.store.claim("merge"):
        tables = merged_tables(entries, executor.store) | dict(extra_tables or {})
        if participants is not None:
            tables["participants"] = participants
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
    """`out`, or a name that only the same options lead to again."""
    first = benchmarks[0]
    if first.options.out is not None:
        out = Path(first.options.out).expanduser()
    else:
        ignored = {"dry_run": None, "logger": None}
        key = digest([salt, *(str({**one.config, **ignored}) for one in benchmarks)])
        name = re.sub(r"[^\w-]+", "_", first.source.name)[:40]
        out = Path("runs") / f"{name}-{key[:6]}"
    require_own_folder(out)
    return out


def _shared_config(benchmarks: Sequence[Benchmark]) -> dict[str, Any]:
    """The first point's config with every point's models, and the values that were swept."""
    config = dict(benchmarks[0].config)
    config["model"] = {
        one.model_names.get(name, name): options
        for one in reversed(benchmarks)
        for name, options in one.models.items()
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
        analyze({**benchmark.config, "out": str(out / "physiology")})
    except UserError as error:
        log.warning("there is no physiology page: %s", error)
