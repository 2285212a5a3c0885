"""What a benchmark prints when it ends."""

import re
from collections.abc import Sequence

import pandas as pd
from rich import box
from rich.table import Column, Table

from rolandic.cli.console import messages, output
from rolandic.evaluation.store import UnitStore
from rolandic.workflows.benchmark import Outcome
from rolandic.workflows.planning import Entry

_MOST_FAILURES = 5


def print_units(entries: Sequence[Entry], store: UnitStore) -> None:
    done = 0
    for entry in entries:
        finished = entry.unit is not None and store.is_done(entry.unit.key)
        state = "done" if finished else "blocked" if entry.error else "to run"
        reason = f": {entry.error.cause}" if entry.error else ""
        output.print(f"{state:<8}{entry.title}{reason}", soft_wrap=True)
        done += finished
    output.print(f"{done} of {len(entries)} units are done in {store.out}", soft_wrap=True)


def print_outcome(outcome: Outcome) -> None:
    results, failures = outcome.tables["results"], outcome.tables["failures"]
    for dataset in dict.fromkeys([*results["dataset"], *failures["dataset"]]):
        own = [table[table["dataset"] == dataset] for table in (results, failures)]
        output.print(_scores(dataset, *own))
    reasons = failures.groupby(["subject", "reason"], sort=False)["pipeline"].unique()
    for (subject, reason), pipelines in list(reasons.items())[:_MOST_FAILURES]:
        text = f"failed: subject {subject} ({', '.join(pipelines)}): {reason}"
        messages.print(text, style="red", soft_wrap=True)
    if len(reasons) > _MOST_FAILURES:
        messages.print(f"{outcome.out / 'failures.csv'} lists every failure.", soft_wrap=True)
    output.print(outcome.verdict, soft_wrap=True)
    output.print(f"Report: {outcome.out / 'report.html'}", soft_wrap=True)


def _scores(dataset: str, results: pd.DataFrame, failures: pd.DataFrame) -> Table:
    """Each pipeline's mean and standard deviation over subjects."""
    metric = " / ".join(results["metric"].unique()) or "score"
    beside = [
        n for n in ("accuracy", "r2") if n in results and n != metric and results[n].notna().any()
    ]
    headers = [metric, *beside, "subjects", "fit (s)", *["failed"] * bool(len(failures))]
    simulated = " (simulated data)" if len(results) and results["simulated"].any() else ""
    protocols = ", ".join(dict.fromkeys([*results["protocol"], *failures["protocol"]]))
    table = Table(
        Column("pipeline", overflow="fold"),
        *(Column(header, justify="right", no_wrap=True) for header in headers),
        title=f"\n{dataset}{simulated}, {protocols}",
        title_justify="left",
        box=box.SIMPLE_HEAD,
    )
    for pipeline in dict.fromkeys([*results["pipeline"], *failures["pipeline"]]):
        rows = results[results["pipeline"] == pipeline]
        means = rows.groupby("subject")[["score", *beside]].mean()
        pooled = len(rows) and rows["uses_pool"].any()
        cells = [_mean_and_spread(means[name]) for name in means]
        cells += [str(len(means)), f"{rows['time'].mean():.2f}" if len(rows) else "-"]
        cells += [str((failures["pipeline"] == pipeline).sum())] * bool(len(failures))
        table.add_row(_breakable(pipeline) + " *" * bool(pooled), *cells)
        if pooled:
            table.caption = "* also learned from the other subjects"
    return table


def _breakable(pipeline: str) -> str:
    """A long name folds between its options, not inside one."""
    return re.sub(r"([:,])(?=[\w.]+=)", r"\1 ", pipeline) if len(pipeline) > 24 else pipeline


def _mean_and_spread(values: pd.Series) -> str:
    if values.count() < 2:
        return f"{values.mean():.3f}" if values.count() else "-"
    return f"{values.mean():.3f} ± {values.std():.3f}"
