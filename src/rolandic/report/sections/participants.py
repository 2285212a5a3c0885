"""Questionnaire scores: their correlation with accuracy, and the classes' rated difficulty."""

from collections.abc import Iterator

import pandas as pd

from rolandic.report.estimates import comparison_tables, shown_of
from rolandic.report.page import Chart, Paragraph, Part, Section, Table, without_constant
from rolandic.report.style import panels, points, wrapped
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import cohorts_of
from rolandic.results.statistics.comparisons import compare_conditions
from rolandic.results.statistics.differences import UNBOUNDED, holm, normality_p
from rolandic.results.statistics.participants import asked_for, correlate, measures

_MOST_DRAWN, _MOST_MODELS = 4, 12
_DIFFICULTY = "difficulty_"


def section(run: Run) -> Section | None:
    participants = run.table("participants")
    if participants.empty:
        return None
    is_joined = "dataset" in participants
    if is_joined:
        names = participants["dataset"].astype(str) + "/" + participants["subject"].astype(str)
        participants = participants.drop(columns="dataset").assign(subject=names)
    answers = measures(asked_for(participants, named=bool(run.config.get("participants"))))
    if answers.columns.empty:
        return None
    summary = {
        "measure": answers.columns,
        "subjects": answers.count(),
        "mean": answers.mean(),
        "SD": answers.std(),
        "normality p": answers.apply(lambda column: normality_p(column.dropna().to_numpy())),
    }
    ratings = answers.filter(regex=f"^{_DIFFICULTY}")
    ratings.columns = [name.removeprefix(_DIFFICULTY) for name in ratings]
    parts: list[Part] = [
        Table(
            pd.DataFrame(summary),
            "The participants. The laterality index is 100 (R - L) / (R + L), and kinaesthetic "
            "imagery is the mean of its items. Normality is tested by Shapiro-Wilk",
        ),
        Table(answers.reset_index(), "Each participant's scores", folded=True, name="answers"),
        *_correlations(run, answers, is_joined=is_joined),
        *comparison_tables(
            [({}, compare_conditions(ratings, UNBOUNDED))],
            "Difficulty rating of the first minus the second",
        ),
    ]
    return Section("Participants", parts)


def _correlations(run: Run, answers: pd.DataFrame, *, is_joined: bool) -> Iterator[Part]:
    """Yield the correlations. With `is_joined`, subjects are named DATASET/SUBJECT."""
    outcomes = {}
    for cohort in cohorts_of([run]):
        by_accuracy = cohort.rows["accuracy"].notna().any()
        scores = cohort.by_unit("accuracy" if by_accuracy else "score", "subject")
        scores = scores.add_prefix(f"{cohort.source}/", axis="index") if is_joined else scores
        quantity = "accuracy" if by_accuracy else cohort.metric_name
        for model in cohort.contenders[:_MOST_MODELS]:
            outcomes[cohort.name, model, quantity] = scores[model].reindex(answers.index)
    rows = [
        {"dataset": dataset, "model": model, "of": quantity, "with": name, **_row(values, scores)}
        for (dataset, model, quantity), scores in outcomes.items()
        for name, values in answers.items()
    ]
    table = pd.DataFrame(rows)
    if table.empty or table["p"].isna().all():
        yield Paragraph(
            "There are no correlations, because they need three scored subjects whose answers "
            "differ."
        )
        return
    table = table.assign(p=holm(table["p"].to_numpy())).rename(columns={"p": "p, Holm"})
    yield Table(
        without_constant(table, "dataset"),
        "Correlations. Pearson's r is used if both variables pass the test of normality, and "
        "Spearman's otherwise. Holm's correction covers the whole table",
    )
    (dataset, model, quantity), scores = next(iter(outcomes.items()))
    figure, all_axes = panels(min(answers.shape[1], _MOST_DRAWN), (2.5, 2.4), sharey=True)
    for axes, (name, values) in zip(all_axes, answers.items(), strict=False):
        axes.plot(values, scores, markersize=4, **points(0))
        axes.set_xlabel(wrapped(name, 24))
        axes.locator_params(nbins=4)
    all_axes[0].set_ylabel(quantity)
    caption = f"{model} on {dataset} against each measure, a dot for each subject."
    yield Chart(figure, caption + shown_of(answers.shape[1], _MOST_DRAWN), name="scatter plots")


def _row(values: pd.Series, scores: pd.Series) -> dict[str, object]:
    found = correlate(values.to_numpy(), scores.to_numpy(dtype=float))
    headings = ("n", "normality p", "Pearson r", "Pearson p", "Spearman r", "Spearman p")
    return {"p": found.p, "test": found.test} | dict(zip(headings, found, strict=True))
