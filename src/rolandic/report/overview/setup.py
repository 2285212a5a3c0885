"""How the scores were obtained."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from rolandic.common.errors import listing, literal
from rolandic.common.risks import risk_statements
from rolandic.common.text import flattened
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.variants import Variant
from rolandic.report.parts import Paragraph, Part, Table
from rolandic.report.tables import without_constant
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import Cohort


def _values(cohorts: Sequence[Cohort], column: str) -> list[Any]:
    return list(dict.fromkeys(value for c in cohorts for value in c.rows[column].unique() if value))


def data_warnings(runs: Sequence[Run], cohorts: Sequence[Cohort]) -> list[str]:
    """Return a warning for each thing that changes the meaning of every score on the page."""
    found = []
    if simulated := dict.fromkeys(c.source for c in cohorts if c.rows["simulated"].any()):
        found.append(
            f"Simulated data ({listing(simulated)}): these scores say nothing about real people "
            "and reproduce no study."
        )
    if shuffled := [run.name for run in runs if dict(flattened(run.config)).get("task.shuffle")]:
        found.append(f"The labels were shuffled ({listing(shuffled)}): expect chance.")
    found += risk_statements({risk for run in runs for risk in run.config.get("accept") or ()})
    if _values(cohorts, "uses_pool"):
        found.append(
            "A model marked 'uses other subjects' also learned from other subjects' labelled "
            "trials, which the unmarked ones did not see."
        )
    return found


def score_notes(cohorts: Sequence[Cohort]) -> Iterator[Paragraph]:
    """Name and explain the protocols and variants behind the scores."""
    variants = _values(cohorts, "variant")
    for name in _values(cohorts, "protocol"):
        if name not in variants:
            yield Paragraph(f"Protocol: {name}. {Protocol.named(name).description}")
    for variant in map(Variant.named, variants):
        if variant.explanation:
            yield Paragraph(variant.explanation, warning=variant.chooses_on_test)


def _side_by_side(trees: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """Return a table with a row for each option and a column for each run."""
    columns = {
        name: {key: literal(value) for key, value in flattened(tree)}
        for name, tree in trees.items()
    }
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


def setup_parts(runs: Sequence[Run], cohorts: Sequence[Cohort]) -> Iterator[Part]:
    if cohorts:
        design = pd.concat(map(_design, cohorts))
        yield Table(without_constant(design, "run"), "What was scored")
    options = _side_by_side({run.name: run.config for run in runs})
    differing = options[options.iloc[:, 1:].nunique(axis=1) > 1]
    if len(differing):
        yield Table(differing, "The options in which the runs differ")
    if len(options):
        yield Table(options, "All options", folded=True)
    machines = {
        run.name: {key: run.environment.get(key, {}) for key in ("versions", "hardware")}
        for run in runs
    }
    if len(environment := _side_by_side(machines)):
        yield Table(environment, "Versions and hardware", folded=True)
