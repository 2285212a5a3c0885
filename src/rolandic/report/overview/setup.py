"""How the scores were obtained."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from rolandic.common.errors import listing, literal
from rolandic.common.risks import risk_statements
from rolandic.common.text import flattened
from rolandic.report.parts import Paragraph, Part, Table
from rolandic.report.tables import without_constant
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import Cohort

PROTOCOLS = {
    "within_session": "Each session's trials are shuffled into stratified folds, as in MOABB. "
    "The scores hold for that session; chronological and cross_session tell of a later time.",
    "repeated_kfold": "Each session's trials are shuffled into stratified folds several times. "
    "The scores hold for that session; chronological and cross_session tell of a later time.",
    "leave_one_out": "Each trial is scored by a model trained on the others of its session, less "
    "one of each other class, so that the classes' shares give nothing away. The "
    "scores hold for that session.",
    "blocked_kfold": "Each session is cut into blocks that are contiguous in time. Each is scored "
    "by a model trained on the rest, except for a gap around the block.",
    "chronological": "Every model learns from the first half of a subject's trials and is tested "
    "once on the second. Of a network's folds, the one with the best validation score is tested.",
    "cross_session": "Each session is scored by a model trained on the subject's other sessions, "
    "less those of the same day.",
    "first_session": "A model trained on the subject's first session scores each later one.",
    "holdout": "A model trained on the rest of a subject's trials is tested once, on the held-out "
    "sessions or runs.",
    "self_paced": "Each subject's last run, unless others are named, is scored by a model of the "
    "movements and of idle time that was trained on the rest. These scores are of single windows; "
    "the section on self-paced commands shows what they come to in use.",
    "cross_subject": "Each subject is scored by a model trained on the other subjects only.",
    "transfer": "The shuffled folds of within_session, but a model may also learn from the other "
    "subjects' labelled trials. Those that do are marked.",
}
_VARIANTS = {
    "optimistic": "Scores marked :optimistic chose their band, delay or segment on the test folds, "
    "as some papers do. They are too high, and take no part in the verdict.",
    "eog": "Scores marked :eog are controls that see only the eye channels. They take no part in "
    "the verdict.",
    "cue": "Scores marked :cue are controls that see only the first 0.6 s after the cue, and those "
    "marked :late only the window's part after that. They take no part in the verdict.",
    "adapted": "Scores marked :adapted come from the same fits, which also follow each fold's test "
    "trials in the order of their recording: each trial and those before it, but never their "
    "labels. They take no part in the verdict.",
    "first_session": "Scores marked :first_session come from the first session's model. They "
    "take no part in the verdict.",
}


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
            yield Paragraph(f"Protocol: {name}. {PROTOCOLS.get(name, '')}")
    for variant in variants:
        if variant in _VARIANTS:
            yield Paragraph(_VARIANTS[variant], warning=variant == "optimistic")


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
