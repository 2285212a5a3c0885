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

from rolandic import __version__
from rolandic.common.errors import UserError
from rolandic.common.storage import digest, file_digest, write_text
from rolandic.evaluation.run import Run, open_run
from rolandic.evaluation.store import UnitStore
from rolandic.workflows.options import Benchmark
from rolandic.workflows.participants import participants_table
from rolandic.workflows.planning import plan
from rolandic.workflows.run_folder import (
    describe_environment,
    merged_tables,
    require_own_folder,
    write_run,
)
from rolandic.workflows.tracking import track_benchmarks
from rolandic.workflows.workbench import Workbench

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outcome:
    out: Path
    tables: Mapping[str, pd.DataFrame]
    verdict: str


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


def run_benchmarks(
    benchmarks: Sequence[Benchmark],
    bench: Workbench,
    extra_tables: Mapping[str, pd.DataFrame] | None = None,
) -> Outcome:
    """Compute what is missing, then write the run folder for all the benchmarks together."""
    first, out = benchmarks[0], bench.store.out
    entries = plan(benchmarks)
    participants = participants_table(first, [entry.identity["subject"] for entry in entries])
    entries = bench.complete(entries)

    # Under the lock, the last of several processes to finish sees all their units.
    with bench.store.claim("merge"):
        tables = merged_tables(entries, bench.store) | dict(extra_tables or {})
        if participants is not None:
            tables["participants"] = participants
        environment = describe_environment(entries, list(first.swept))
        write_run(out, Run(out.name, tables, _shared_config(benchmarks), environment))
        verdict = _report(bench.store, list(tables))
    if first.options.physiology:
        _physiology(first, out)
    track_benchmarks(benchmarks, tables, bench.store)
    return Outcome(out, tables, verdict)


def _shared_config(benchmarks: Sequence[Benchmark]) -> dict[str, Any]:
    """The first point's config with every point's models, and the values that were swept."""
    config = dict(benchmarks[0].config)
    config["model"] = {k: v for one in reversed(benchmarks) for k, v in one.models.items()}
    if benchmarks[0].swept:
        config["sweep"] = [dict(one.swept) for one in benchmarks]
    return config


def _report(store: UnitStore, tables: Sequence[str]) -> str:
    """Draw the report, unless the one there was drawn from the same files."""
    page, stamp = store.out / "report.html", store.folder / "report.json"
    inputs = [store.out / name for name in ("config.yaml", *(f"{table}.csv" for table in tables))]
    key = digest([__version__, *map(file_digest, inputs)])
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
