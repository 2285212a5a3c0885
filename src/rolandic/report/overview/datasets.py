"""The models across datasets, and the tasks of one dataset against each other."""

from collections.abc import Iterator, Sequence

import pandas as pd

from rolandic.report.comparison_tables import Family, comparison_tables
from rolandic.report.intervals import interval_figure, shown_of
from rolandic.report.parts import Chart, Paragraph, Part, Table
from rolandic.results.statistics.cohorts import Cohort, same_subjects
from rolandic.results.statistics.meta_analysis import Combined
from rolandic.results.statistics.pairwise import compare_conditions
from rolandic.results.statistics.significance import two_sided

_MOST_FORESTS, _MOST_MODELS = 3, 12


def across_datasets(cohorts: Sequence[Cohort], family: Sequence[Combined]) -> Iterator[Part]:
    if not family:
        if len({cohort.source for cohort in cohorts}) > 1:
            yield Paragraph("No meta-analysis: no two models have paired scores on two datasets.")
        return
    yield Paragraph(
        "MOABB's meta-analysis. Each dataset gives a one-sided "
        "p-value (by permutation below 20 subjects, else Wilcoxon's). They are combined by "
        "Stouffer's method, weighted by the square root of the number of subjects. A dataset "
        "counts once, however many tasks it has, and only where the scores are pairs. The "
        "standardised difference is the test's z over the square root of its subjects."
    )
    rows = [
        {
            "first": one.first,
            "second": one.second,
            "datasets": len(one.sizes),
            "subjects": one.subjects,
            **dict(zip(("difference", "95 % low", "95 % high"), one.lead, strict=True)),
            "one-sided p": one.tails[0],
            "two-sided p": two_sided(one.tails),
            "p, Holm": one.corrected_p,
            "MOABB's d": one.effect,
        }
        for one in family
    ]
    yield Table(pd.DataFrame(rows), "Combined differences between models")
    for one in family[:_MOST_FORESTS]:
        effects = {"all datasets": one.lead} | {
            f"{name} (n = {one.sizes[name]})": effect for name, effect in one.leads.items()
        }
        yield Chart(
            interval_figure(effects, "standardised difference")[0],
            f"{one.first} over {one.second}, with 95 % intervals." + shown_of(len(effects)),
        )


def _task_families(tasks: Sequence[Cohort]) -> Iterator[Family]:
    for label in tasks[0].contenders[:_MOST_MODELS]:
        like = tasks[0].entries.loc[label, ["protocol", "n_classes"]]
        scores = {
            task.rows["task"].iloc[0]: task.scores[label]
            for task in tasks
            if label in task.contenders
            and task.unit == tasks[0].unit
            and task.entries.loc[label, like.index].equals(like)
        }
        where = {"dataset": tasks[0].source, "model": label, "metric": tasks[0].metric_name}
        yield where, compare_conditions(pd.DataFrame(scores), tasks[0].bounds)


def between_tasks(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    yield from comparison_tables(
        (one for tasks in same_subjects(cohorts) if tasks[1:] for one in _task_families(tasks)),
        "Each model's score on the first task minus that on the second, paired by subject (by "
        "session for one subject). Only tasks with equally many classes are compared",
    )
