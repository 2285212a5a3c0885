"""Report how the scores were obtained: the protocols, options, failures and notes."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from rolandic.common.errors import listing, literal
from rolandic.common.risks import risk_statements
from rolandic.common.text import flattened, natural_key
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.variants import Variant
from rolandic.report.page import Paragraph, Part, Table, without_constant
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import Cohort
from rolandic.results.statistics.verdict import counted

_NUMBER = r"\d+(?:\.\d+)?"
_CONFOUND = "different runs|in one block"


def data_warnings(runs: Sequence[Run], cohorts: Sequence[Cohort]) -> list[str]:
    """Return a warning for each thing that changes the meaning of every score on the page."""
    found = []
    if simulated := dict.fromkeys(c.source for c in cohorts if c.rows["simulated"].any()):
        found.append(
            f"Simulated data ({listing(simulated)}): these scores say nothing about real people "
            "and do not reproduce any study."
        )
    if shuffled := _shuffled(runs):
        found.append(
            f"The labels were shuffled ({listing(shuffled)}), so the scores should be at chance."
        )
    found += risk_statements({risk for run in runs for risk in run.config.get("accept") or ()})
    if _values(cohorts, "uses_pool"):
        found.append(
            "A model marked 'uses other subjects' also learned from other subjects' labelled "
            "trials, which the unmarked ones did not see."
        )
    return found


def data_remark(runs: Sequence[Run], cohorts: Sequence[Cohort]) -> str:
    """Return the short remark, such as "Simulated data", that goes on every exported file."""
    simulated = [cohort.rows["simulated"].any() for cohort in cohorts]
    remarks = {
        "simulated data" if all(simulated) else "includes simulated data": any(simulated),
        "shuffled labels": _shuffled(runs),
        "unfinished run": any(run.environment.get("unfinished") for run in runs),
    }
    return ", ".join(text for text, applies in remarks.items() if applies).capitalize()


def problem_warnings(runs: Sequence[Run]) -> Iterator[str]:
    """Yield the warnings shown beside the verdict: classes confounded with time, and failures."""
    yield from (f"The run {run.name} {run.lacks}" for run in runs if run.lacks)
    if len(rows := _stacked(runs, "notes")):
        confounded = rows[rows["note"].str.contains(_CONFOUND)]
        for dataset, own in confounded.groupby("dataset", sort=False):
            subjects = counted(own["subject"].nunique(), "subject")
            yield f"{dataset}, {subjects}: {own['note'].iloc[0]}"
    if count := len(_stacked(runs, "failures")):
        text = "1 unit failed and has" if count == 1 else f"{count} units failed and have"
        yield f"{text} no score. The reasons are under Failures."


def score_notes(cohorts: Sequence[Cohort]) -> Iterator[Paragraph]:
    """Name and explain the protocols and variants behind the scores."""
    variants = _values(cohorts, "variant")
    for name in _values(cohorts, "protocol"):
        if name not in variants:
            yield Paragraph(f"Protocol: {name}. {Protocol.named(name).description}")
    for variant in map(Variant.named, variants):
        if variant.explanation:
            yield Paragraph(variant.explanation, warning=variant.chooses_on_test)


def setup_parts(runs: Sequence[Run], cohorts: Sequence[Cohort]) -> Iterator[Part]:
    if cohorts:
        design = pd.concat(map(_design, cohorts))
        yield Table(without_constant(design, "run"), "What was scored")
    options = _side_by_side({run.name: _options(run) for run in runs})
    differing = options[options.iloc[:, 1:].nunique(axis=1) > 1]
    if len(differing):
        yield Table(differing, "The options in which the runs differ")
    if len(options):
        yield Table(options, "All options", folded=True)
    machines = {run.name: _machine(run) for run in runs}
    if len(environment := _side_by_side(machines)):
        yield Table(environment, "Versions and hardware", folded=True)


def failure_parts(runs: Sequence[Run]) -> Iterator[Part]:
    yield from _tables(_stacked(runs, "failures"), "reason", "The units that failed, and why")


def note_parts(runs: Sequence[Run]) -> Iterator[Part]:
    yield from _tables(_stacked(runs, "notes"), "note", "Notes on the data and the fits")


def _shuffled(runs: Sequence[Run]) -> list[str]:
    return [run.name for run in runs if dict(flattened(run.config)).get("task.shuffle")]


def _values(cohorts: Sequence[Cohort], column: str) -> list[Any]:
    return list(dict.fromkeys(value for c in cohorts for value in c.rows[column].unique() if value))


def _options(run: Run) -> dict[str, str]:
    """Return the options as text. The config has only the first value of one that is swept."""
    options = {key: literal(value) for key, value in flattened(run.config)}
    swept: dict[str, dict[str, None]] = {}
    for point in run.config.get("sweep", ()):
        for key, value in point.items():
            swept.setdefault(key, {})[literal(value)] = None
    return options | {
        key: f"{', '.join(own)} (swept)" for key, own in swept.items() if len(own) > 1
    }


def _machine(run: Run) -> dict[str, str]:
    tree = {key: run.environment.get(key, {}) for key in ("versions", "hardware")}
    return {key: str(value) for key, value in flattened(tree)}


def _side_by_side(columns: Mapping[str, Mapping[str, str]]) -> pd.DataFrame:
    """Return a table with a row for each option and a column for each run."""
    return pd.DataFrame(columns).reset_index(names="name", allow_duplicates=True)


def _design(cohort: Cohort) -> pd.DataFrame:
    rows = cohort.rows.assign(dataset=cohort.name)
    groups = rows.groupby(["run", "dataset", "task", "protocol"], sort=False)
    table = groups[["subject", "session", "seed"]].nunique().add_suffix("s")
    sizes = {"channels": "channels", "samples": "training trials", "test_trials": "tested trials"}
    for column, heading in sizes.items():
        if column in rows:
            low, high = groups[column].min(), groups[column].max()
            upper = high.map(" to {:g}".format).where(high > low, "")
            table[heading] = low.map("{:g}".format) + upper
    return table.reset_index()


def _stacked(runs: Sequence[Run], table: str) -> pd.DataFrame:
    found = [run.table(table).assign(run=run.name) for run in runs if len(run.table(table))]
    return pd.concat(found, ignore_index=True).fillna("").astype(str) if found else pd.DataFrame()


def _names(values: pd.Series) -> str:
    return listing(sorted(set(values) - {""}, key=natural_key), 30)


def _tables(rows: pd.DataFrame, text: str, caption: str) -> Iterator[Table]:
    """Tabulate the column `text`. Texts that differ only in their numbers share a row."""
    if rows.empty:
        return
    whose = rows["subject"]
    if "dataset" in rows and rows["dataset"].nunique() > 1:
        whose = (rows["dataset"] + "/" + whose).where(whose != "", "")
    kinds = rows[text].str.replace(_NUMBER, "#", regex=True)
    groups = rows.assign(subject=whose).groupby(kinds, sort=False)
    others = groups[text].nunique() - 1
    wording = groups[text].first() + others.map(lambda n: f" ({n} more like it)" if n else "")
    columns = {text: wording, "for subjects": groups["subject"].agg(_names)}
    for name, heading in (("pipeline", "models"), ("dataset", "datasets"), ("run", "runs")):
        if name in rows and (rows[name].nunique() > 1 or (text == "reason" and name == "pipeline")):
            columns[heading] = groups[name].agg(_names)
    yield Table(pd.DataFrame(columns), caption, name="summary")
    if len(groups) < rows[text].nunique():
        names = [name for name in ("run", "dataset", "subject", text) if name in rows]
        each = without_constant(rows[names].drop_duplicates(), "run", "dataset")
        yield Table(each, f"Every {text} as it was written", folded=True, name="all")
