"""Print a run's units and, when it ends, its scores."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from rich import box
from rich.table import Column, Table

from rolandic.cli.console import messages, output
from rolandic.common.frozen_code import advice_on_copies
from rolandic.results.entries import Entry
from rolandic.results.run_folder import Run, UnitStore
from rolandic.results.statistics.cohorts import Cohort, cohorts_of
from rolandic.results.statistics.labels import tuned_options, without_fold_seed
from rolandic.results.winner import train_commands

if TYPE_CHECKING:
    from rolandic.workflows.benchmark import Outcome

_MOST_FAILURES, _MOST_WINNERS = 5, 3
_LONG_NAME = 20  # characters
_SEED_SD = "seed SD"
_COMMAND_RATES = ("hit_rate", "false_per_minute", "latency")


def print_units(entries: Sequence[Entry], store: UnitStore) -> None:
    done = 0
    for entry in entries:
        finished = entry.unit is not None and store.is_done(entry.unit.key)
        state = "done" if finished else "blocked" if entry.error else "to run"
        reason = f": {entry.error.cause}" if entry.error else ""
        output.print(f"{state:<8}{entry.title}{reason}", soft_wrap=True)
        done += finished
    output.print(f"{done} of {len(entries)} units are done in {store.out}", soft_wrap=True)


def print_outcome(outcome: "Outcome") -> None:
    results, failures = outcome.tables["results"], outcome.tables["failures"]
    for dataset in dict.fromkeys([*results["dataset"], *failures["dataset"]]):
        own = {**outcome.tables, "results": results[results["dataset"] == dataset]}
        run = Run(outcome.out.name, own, {}, {"swept": outcome.run.environment["swept"]})
        output.print(_scores(dataset, run, failures[failures["dataset"] == dataset]))
    whose = failures["subject"]
    if len({*results["dataset"], *failures["dataset"]}) > 1:
        whose = whose.astype(str) + " of " + failures["dataset"].astype(str)
    reasons = failures.groupby([whose, "reason"], sort=False)["pipeline"].unique()
    for (subject, reason), pipelines in list(reasons.items())[:_MOST_FAILURES]:
        text = f"failed: subject {subject} ({', '.join(pipelines)}): {reason}"
        messages.print(text, style="red", soft_wrap=True)
    if len(reasons) > _MOST_FAILURES:
        messages.print(f"{outcome.out / 'failures.csv'} lists every failure.", soft_wrap=True)
    if advice := advice_on_copies(" ".join(failures["reason"].astype(str))):
        messages.print(advice, soft_wrap=True)
    print_answer(f"\n{outcome.verdict}", outcome.report, outcome.run, outcome.out)


def print_answer(verdict: str, page: Path, run: Run | None, folder: Path) -> None:
    """Print the verdict and the page. For a single run, add the command that trains its winner."""
    output.print(verdict, soft_wrap=True)
    if run is not None:
        each = (train_commands(run, one, str(folder)) for one in cohorts_of([run])[:_MOST_WINNERS])
        for label, command in dict.fromkeys(pair for own in each for pair in own.items()):
            output.print(f"To train {label}:\n  {command}", soft_wrap=True)
    output.print(f"Report: {page}", soft_wrap=True)


def _scores(dataset: str, run: Run, failures: pd.DataFrame) -> Table:
    """Return the table of each pipeline's mean and standard deviation over subjects."""
    results = run.results
    metric = " / ".join(results["metric"].unique()) or "score"
    # Beside the rates of commands, spreads and times would not fit a terminal of 80 columns.
    brief = "hit_rate" in results
    others = _COMMAND_RATES if brief else ("accuracy", "r2")
    beside = [n for n in others if n in results and n != metric and results[n].notna().any()]
    cohorts = cohorts_of([run])
    spreads = {
        label: spread for one in cohorts for label, spread in one.seed_spread.dropna().items()
    }
    headers = [metric, *([_SEED_SD] if spreads else []), *beside, "subjects"]
    has_room = not (brief or spreads)  # for the spreads of the other metrics
    if not brief:
        headers.append("fit (s)")
    if len(failures):
        headers.append("failed")
    names, failed = (one["pipeline"].map(without_fold_seed) for one in (results, failures))
    simulated = " (simulated data)" if len(results) and results["simulated"].any() else ""
    protocols = ", ".join(dict.fromkeys([*results["protocol"], *failures["protocol"]]))
    table = Table(
        Column("pipeline", overflow="fold"),
        *(Column(header, justify="right", no_wrap=True) for header in headers),
        title=f"\n{dataset}{simulated}, {protocols}",
        title_justify="left",
        caption_justify="left",
        box=box.SIMPLE_HEAD,
        collapse_padding=not has_room or any(len(name) > _LONG_NAME for name in names),
    )
    # A sweep's settings are ranked. Other models keep the order in which they were given.
    ranked = [name for one in cohorts for name in one.entries["pipeline"] if tuned_options(run)]
    for pipeline in dict.fromkeys([*map(without_fold_seed, ranked), *names, *failed]):
        rows = results[names == pipeline]
        means = rows.groupby("subject")[["score", *beside]].mean()
        cells = {name: _mean_and_spread(means[name], spread=has_room) for name in beside} | {
            metric: _mean_and_spread(means["score"], spread=not brief),
            _SEED_SD: f"{spreads[pipeline]:.3f}" if pipeline in spreads else "-",
            "subjects": str(len(means)),
            "fit (s)": f"{rows['time'].mean():.2f}" if len(rows) else "-",
            "failed": str((failed == pipeline).sum()),
        }
        star = " *" if len(rows) and rows["uses_pool"].any() else ""
        table.add_row(_breakable(pipeline) + star, *(cells[header] for header in headers))
    table.caption = _caption(results, cohorts, spread=not brief)
    return table


def _caption(results: pd.DataFrame, cohorts: Sequence[Cohort], *, spread: bool) -> str:
    if results.empty:
        return ""
    lines = ["± is the SD over subjects."] if spread and results["subject"].nunique() > 1 else []
    if any(cohort.seed_spread.notna().any() for cohort in cohorts):
        lines.append(f"The {_SEED_SD} shows how the mean score varies between seeds.")
    for cohort in cohorts:
        if not math.isnan(cohort.chance):
            lines.append(f"Chance is {cohort.chance:.2f} {cohort.metric_name}.")
    pooled = "\n* also learned from other subjects" if results["uses_pool"].any() else ""
    return (" ".join(lines) + pooled).strip()


def _breakable(pipeline: str) -> str:
    """Put spaces between the options in a long name, so that it folds there."""
    is_long = len(pipeline) > _LONG_NAME
    return re.sub(r"([:,])(?=[\w.]+=)", r"\1 ", pipeline) if is_long else pipeline


def _mean_and_spread(values: pd.Series, *, spread: bool) -> str:
    if values.count() < 2 or not spread:
        return f"{values.mean():.3f}" if values.count() else "-"
    return f"{values.mean():.3f} ± {values.std():.3f}"
