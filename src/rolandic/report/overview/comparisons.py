"""Report the comparisons between models, across datasets and between a dataset's tasks."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from rolandic.report.estimates import (
    Family,
    comparison_tables,
    interval_figure,
    near_scores,
    shown_of,
)
from rolandic.report.overview.scores import MOST_DRAWN
from rolandic.report.page import Chart, Folded, Heading, Paragraph, Part, Table, without_constant
from rolandic.report.style import GREY, colour, legend, new_figure, panels, points, wrapped
from rolandic.results.statistics.cohorts import Cohort, PooledCohort, over_tasks, same_subjects
from rolandic.results.statistics.comparisons import (
    MOST_FOR_ALL_PAIRS,
    MOST_RIVALS,
    Comparison,
    compare_conditions,
    compare_models,
    tested,
)
from rolandic.results.statistics.differences import FEWEST_FOR_RANK_TESTS, friedman_p, two_sided
from rolandic.results.statistics.stouffer import combine
from rolandic.results.statistics.verdict import cohort_verdict

_MOST_SCATTERS, _MOST_NAMED = 6, 11
_MOST_FORESTS, _MOST_MODELS = 3, 12


def comparison_parts(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    averaged = [cohort for cohort in over_tasks(cohorts) if cohort not in cohorts]
    compared = {c: compare_models(c) for c in [*cohorts, *averaged] if len(c.contenders) > 1}
    if not compared:
        return
    yield from _method(compared)
    yield from comparison_tables(
        (({"dataset": cohort.name}, family) for cohort, family in compared.items()),
        "Differences between models: by how much the first is better than the second",
    )
    yield Folded("Ranks", list(_ranks(list(compared))))
    for cohort in [cohort for cohort in compared if cohort not in averaged][:MOST_DRAWN]:
        family = compared[cohort]
        if len(cohorts) > 1:
            yield Heading(cohort.name)
            yield from map(Paragraph, cohort_verdict(cohort))
        charts = [_differences(cohort, family), *_scatter_plots(cohort, family)]
        caption = "Figures: the differences, paired scores, and score against training time"
        yield Folded(caption, [*charts, *_against_time(cohort)])


def _method(compared: Mapping[Cohort, Sequence[Comparison]]) -> Iterator[Paragraph]:
    units = " or the ".join(sorted({cohort.unit for cohort in compared}))
    yield Paragraph(
        f"Each test uses one score for each {units}, never one for each fold. The t-test is used "
        "if the differences pass the Shapiro-Wilk test of normality, or if the sample is too small "
        "for a rank test to reach significance. Otherwise a rank test is used. The reported "
        "difference is the mean for the t-test, and the Hodges-Lehmann estimate (a kind of median) "
        "for the rank test."
    )
    yield Paragraph(
        "Each dataset's p-values and intervals are corrected by Holm's method, so an interval "
        "excludes 0 exactly when p < 0.05. Only the models themselves are tested here, and no "
        "controls or other variants of them."
    )
    if reference := next((one.reference for one in compared if one.references), ""):
        yield Paragraph(f"Only the reference, {reference}, is tested against the other models.")
    if any(len(one.contenders) > MOST_FOR_ALL_PAIRS for one in compared if not one.references):
        yield Paragraph(
            f"With more than {MOST_FOR_ALL_PAIRS} models, not all pairs are tested. The best model "
            f"is tested against at most {MOST_RIVALS} others, and the best network against the "
            "best classical model. The correction still counts every pair."
        )
    everything = [one for family in compared.values() for one in family]
    if not all(one.difference.paired for one in everything):
        yield Paragraph(
            "Some scores come from different subjects, splits or protocols, so they cannot be "
            "paired. They are compared as independent samples (Welch's t-test or the Mann-Whitney "
            "test). A difference may then be due to the subjects or the protocol rather than the "
            "model.",
            warning=True,
        )
    if any(one.difference.paired and one.caveat for one in everything):
        yield Paragraph(
            "Some models lack scores that others have. Each such pair is compared on only the "
            "subjects, sessions and splits that both have; the rest are left out of its tests.",
            warning=True,
        )
    if any(1 < min(one.difference.sizes) < FEWEST_FOR_RANK_TESTS for one in everything):
        yield Paragraph(
            f"With fewer than {FEWEST_FOR_RANK_TESTS} subjects or sessions, normality cannot be "
            "checked reliably, and only the t-test can reach p < 0.05. Treat any significant "
            "difference as provisional."
        )


def _ranks(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    tables = []
    for cohort in cohorts:
        ranks = cohort.ranks()
        if ranks.empty:
            yield Paragraph(f"No ranks on {cohort.name}: no split is common to all its models.")
            continue
        columns = {
            "dataset": cohort.name,
            "model": ranks.columns,
            "mean rank": ranks.mean(),
            "times best": ranks.eq(ranks.min(axis=1), axis=0).sum(),
            "of": len(ranks),
            "Friedman p": friedman_p(ranks.to_numpy()),
        }
        tables.append(pd.DataFrame(columns).sort_values("mean rank", kind="stable"))
    if tables:
        table = without_constant(pd.concat(tables).dropna(axis=1, how="all"), "dataset")
        yield Table(
            table,
            "Ranks, on the splits that all models have. Rank 1 is best, and tied models share a "
            "rank",
        )


def _differences(cohort: Cohort, family: Sequence[Comparison]) -> Chart:
    estimates = {f"{one.first} over {one.second}": one.difference.estimate for one in family}
    figure, _ = interval_figure(estimates, f"advantage in {cohort.metric_name}")
    return Chart(
        figure,
        "The differences, with their corrected 95 % intervals. A difference is significant if its "
        "interval does not reach the dashed line." + shown_of(len(family)),
    )


def _scatter_plots(cohort: Cohort, family: Sequence[Comparison]) -> Iterator[Chart]:
    leader = family[0].first
    pairs = [c for c in family if c.difference.paired and leader in (c.first, c.second)]
    if not pairs:
        return
    figure, all_axes = panels(min(len(pairs), _MOST_SCATTERS), (3.0, 2.8))
    for axes, one in zip(all_axes, pairs, strict=False):
        both = cohort.pairs(one.second, one.first)
        room = 0.06 * np.ptp(both) + 0.01
        limits = both.min() - room, both.max() + room
        axes.plot(limits, limits, color=GREY, linewidth=1)
        axes.plot(*both, markersize=4, alpha=0.7, **points(0))
        axes.set(xlim=limits, ylim=limits)
        axes.set(xlabel=wrapped(one.second, 26), ylabel=wrapped(one.first, 26))
        axes.locator_params(nbins=4)
    yield Chart(
        figure,
        f"Paired {cohort.metric_name}, with a dot for each {cohort.unit}. On the line, both models "
        "score the same." + shown_of(len(pairs), _MOST_SCATTERS),
    )


def _against_time(cohort: Cohort) -> Iterator[Chart]:
    seconds = cohort.by_unit("time").mean()[cohort.contenders]
    seconds, scores = seconds[seconds > 0], cohort.scores.mean()
    if seconds.empty:
        return
    figure, (axes,) = new_figure(size=(7.5, 2.7))
    named = cohort.means(sorted(seconds.index[:_MOST_NAMED]))
    for index, (label, mean, low, high) in enumerate(named.itertuples()):
        axes.vlines(seconds[label], low, high, colour(index), alpha=0.5)
        axes.plot(seconds[label], mean, label=label, markersize=8, **points(index))
    if len(rest := seconds.index[_MOST_NAMED:]):
        axes.plot(seconds[rest], scores[rest], ".", color=GREY, label="the others", zorder=1)
    if seconds.max() > 20 * seconds.min():
        axes.set_xscale("log")
        axes.minorticks_off()
        # From one power of ten to another, so that every point lies between two ticks.
        low, high = np.log10([seconds.min() / 1.1, seconds.max() * 1.1])
        axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
        axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlabel="seconds to train one fold", ylabel=cohort.metric_name)
    axes.margins(0.1)
    axes.set_ylim(near_scores(axes.get_ylim(), cohort.scores[cohort.contenders].to_numpy()))
    axes.grid()
    legend(figure, axes)
    yield Chart(
        figure, "Mean score, with its 95 % interval, against training time.", name="score by time"
    )


def across_datasets(cohorts: Sequence[Cohort], pooled: PooledCohort | None) -> Iterator[Part]:
    if pooled is None:
        if len({cohort.source for cohort in cohorts}) > 1:
            yield Paragraph("No meta-analysis: no two models have scores on two datasets.")
        return
    family = compare_models(pooled)
    yield Paragraph(
        "The subjects of all datasets are tested together, as if they came from one dataset. A "
        "dataset counts once, however many tasks it has. A person who is known to be in several "
        "datasets also counts once. Two models are compared on the datasets for which both have "
        "scores."
    )
    caption = f"Over all datasets: by how much the first model is better, in {pooled.metric_name}"
    yield from comparison_tables([({}, family)], caption)
    for one in family[:_MOST_FORESTS]:
        yield _forest(pooled, one)
    yield from _as_in_moabb(pooled, family)


def _forest(pooled: PooledCohort, overall: Comparison) -> Chart:
    pair = overall.first, overall.second
    tests = {pooled.name: overall} | {
        one.name: tested(one, *pair) for one in pooled.datasets if set(pair) <= set(one.contenders)
    }
    estimates = {
        f"{name} (n = {min(one.difference.sizes)})": one.difference.estimate
        for name, one in tests.items()
    }
    return Chart(
        interval_figure(estimates, f"advantage in {pooled.metric_name}")[0],
        f"{overall.first} over {overall.second}, with corrected 95 % intervals."
        + shown_of(len(estimates)),
    )


def _as_in_moabb(pooled: PooledCohort, family: Sequence[Comparison]) -> Iterator[Table]:
    rows = [
        {
            "first": one.first,
            "second": one.second,
            "datasets": found.datasets,
            "subjects": found.subjects,
            "MOABB's d": found.effect,
            "one-sided p": found.tails[0],
            "two-sided p": two_sided(found.tails),
        }
        for one in family
        if (found := combine(pooled.differences(one.first, one.second).values()))
    ]
    if rows:
        caption = (
            "Combined differences by MOABB's meta-analysis, uncorrected: each dataset's one-sided "
            "p, pooled by Stouffer's method"
        )
        yield Table(pd.DataFrame(rows), caption, folded=True, name="moabb")


def between_tasks(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    yield from comparison_tables(
        (one for tasks in same_subjects(cohorts) if tasks[1:] for one in _task_families(tasks)),
        "Each model's score on the first task minus that on the second, paired by subject (by "
        "session for one subject). Only tasks with equally many classes are compared",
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
