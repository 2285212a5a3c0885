"""The checks on a score: the eyes, permuted labels, optimistic selection, the online screen."""

from collections.abc import Iterator, Sequence

import pandas as pd

from rolandic.common.errors import listing
from rolandic.evaluation.protocols import Protocol
from rolandic.report.estimates import comparison_tables
from rolandic.report.page import Heading, Paragraph, Part, Table, without_constant
from rolandic.results.statistics.cohorts import Cohort, on_cohort
from rolandic.results.statistics.comparisons import compare, corrected
from rolandic.results.statistics.controls import SCREEN, above, eye_controls, plain_versions
from rolandic.results.statistics.differences import ALPHA, holm

_MOST_LISTED = 120


def eye_warnings(cohorts: Sequence[Cohort]) -> list[str]:
    flagged = [
        control.label + on_cohort(cohort, cohorts)
        for cohort in cohorts
        for control in eye_controls(cohort)
        if control.flagged
    ]
    text = (
        f"The EOG control beats chance ({listing(flagged, 4)}): the eye channels carry the answer. "
        "Their share is removed from the EEG only where a note says so; any other EEG score may "
        "come from the eyes too."
    )
    return [text] if flagged else []


def control_parts(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    yield from _eyes(cohorts)
    yield from _variants(cohorts)
    yield from _permutations(cohorts)


def _eyes(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    rows = [
        {
            "dataset": cohort.name,
            "control": control.label,
            "mean score": cohort.scores[control.label].mean(),
            "p, Holm": control.p,
            "beats chance": control.flagged,
            "subjects above chance on EOG": listing(control.subjects, _MOST_LISTED) or "none",
            "subjects above chance on EEG only": listing(control.clean.index, _MOST_LISTED)
            or "none",
            "their mean EEG accuracy": control.clean.mean(),
        }
        for cohort in cohorts
        for control in eye_controls(cohort)
    ]
    if not rows:
        return
    yield Heading("The eyes")
    if warnings := eye_warnings(cohorts):
        yield Paragraph(warnings[0], warning=True)
    else:
        suspects = any(row["subjects above chance on EOG"] != "none" for row in rows)
        text = "Over all subjects, no EOG control is shown to be above chance."
        if suspects:
            text += " It is in the subjects below, but no more often than luck could explain."
        yield Paragraph(text, warning=suspects)
    yield Table(
        without_constant(pd.DataFrame(rows), "dataset"),
        "Each model on the EOG channels alone (on frontal ones where there are none). The p is "
        "that of the mean, or of the number of subjects above chance if smaller. A subject is "
        "above chance where guessing would score as well less than 5 % of the time",
    )


def _variants(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    families = [
        (
            {"dataset": cohort.name},
            corrected(compare(cohort, *pair) for pair in plain_versions(cohort).items()),
        )
        for cohort in cohorts
    ]
    if tables := comparison_tables(families, "By how much each variant is better than its model"):
        yield Heading("Variants against their models")
        yield from tables


def _permutations(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    tested = [
        cohort.rows.dropna(subset="permutation_p").assign(dataset=cohort.name)
        for cohort in cohorts
        if "permutation_p" in cohort.rows
    ]
    if not any(map(len, tested)):
        return
    names = ["dataset", "label", "subject", "session", "seed", "score", "permutation_p"]
    rows = pd.concat(tested, ignore_index=True)[names]
    rows = rows.rename(columns={"label": "model", "permutation_p": "p"})
    rows["p, Holm"] = rows.groupby(["dataset", "model"])["p"].transform(holm)
    groups = rows.groupby(["dataset", "model"], sort=False)
    summary = {
        "tests": groups.size(),
        "smallest p": groups["p"].min(),
        "median p": groups["p"].median(),
        f"p at most {ALPHA}": groups["p"].agg(lambda p: (p <= ALPHA).sum()),
        "expected by luck": groups.size() * ALPHA,
        "still after Holm": groups["p, Holm"].agg(lambda p: (p <= ALPHA).sum()),
    }
    yield Heading("Permuted labels")
    yield Table(
        without_constant(pd.DataFrame(summary).reset_index(), "dataset"),
        "How often the whole procedure scores as well on permuted labels. There is one test for "
        "each subject, session and seed; N permutations give no p below 1 / (N + 1)",
    )
    each = without_constant(rows, "dataset", "session", "seed")
    yield Table(each, "Each permutation test", folded=True)


def online_screen(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    rows = []
    for cohort in cohorts:
        if not all(Protocol.named(name).is_cued for name in cohort.rows["protocol"].unique()):
            continue  # most of its windows are idle, so doing nothing would pass
        passed, scored = above(cohort, SCREEN), cohort.by_unit("accuracy", "subject").count()
        rows += [
            {
                "dataset": cohort.name,
                "model": label,
                "pass": passed[label].sum(),
                "of": scored[label],
                "subjects": listing(passed.index[passed[label]], _MOST_LISTED) or "none",
            }
            for label in cohort.contenders
            if scored[label]
        ]
    if rows:
        yield Table(
            without_constant(pd.DataFrame(rows), "dataset"),
            f"Subjects who pass the {100 * SCREEN:.0f} % screen for online use: their accuracy is "
            "above it. The level is meant for two classes",
        )
