"""Each swept option's effect."""

from collections.abc import Iterator, Sequence

import pandas as pd

from rolandic.evaluation.run import Run
from rolandic.evaluation.statistics.differences import mean_of
from rolandic.evaluation.statistics.labels import POOL_MARK, labelled_results
from rolandic.evaluation.statistics.pairwise import compare_models
from rolandic.evaluation.statistics.sweep_effects import Effect, effects_of
from rolandic.report.comparison_tables import comparison_tables
from rolandic.report.intervals import shown_of
from rolandic.report.parts import Chart, Heading, Paragraph, Part, Section, Table
from rolandic.report.style import colour, legend, line, name_ticks, new_figure, points, wrapped
from rolandic.report.tables import without_constant

ORDER = 10
_MOST_SERIES, _MOST_TESTED, _CROWDED = 7, 24, 60


def section(run: Run) -> Section | None:
    options = [name for name in run.environment.get("swept", ()) if name in run.results]
    if not options or run.results.empty:
        return None
    rows = labelled_results([run])
    rows["model"] = rows["model"].mask(rows["uses_pool"].eq(True), rows["model"] + POOL_MARK)
    parts: list[Part] = [
        Paragraph(
            "Each option by itself: a subject's scores are averaged over the values of the other "
            "options and over seeds."
        )
    ]
    for option in options:
        parts += [Heading(option), *_effect_parts(option, list(effects_of(option, rows)))]
    return Section("Swept options", parts)


def _means(effect: Effect) -> pd.DataFrame:
    scores = effect.cohort.scores[effect.values]
    estimates = [mean_of(column) for column in scores.to_numpy().T]
    table = pd.DataFrame({**effect.where, "value": effect.values, "n": scores.count().to_numpy()})
    return table.join(pd.DataFrame(estimates).set_axis(["mean", "95 % low", "95 % high"], axis=1))


def _effect_parts(option: str, effects: Sequence[Effect]) -> Iterator[Part]:
    if not effects:
        yield Paragraph("No dataset, model and metric was scored with two of its values.")
        return
    places = without_constant(pd.DataFrame([e.where for e in effects]), "dataset", "task", "metric")
    tables = [_means(effect) for effect in effects]
    yield _chart(option, [", ".join(row) for row in places.to_numpy()], tables)
    means = without_constant(pd.concat(tables), "dataset", "task")
    yield Table(means, f"Mean score by {option}")
    families = [
        (dict(places.iloc[index]), compare_models(effect.cohort))
        for index, effect in enumerate(effects[:_MOST_TESTED])
    ]
    caption = f"By how much the first {option} is the better one"
    caption += f", for the first {_MOST_TESTED} models and datasets" * (len(effects) > _MOST_TESTED)
    yield from comparison_tables(families, caption)


def _chart(option: str, names: Sequence[str], tables: Sequence[pd.DataFrame]) -> Chart:
    shown = tables[:_MOST_SERIES]
    values = pd.Index(pd.concat(shown)["value"].unique())
    figure, (axes,) = new_figure(size=(7.5, 2.9))
    for index, (name, table) in enumerate(zip(names, shown, strict=False)):
        positions = values.get_indexer(table["value"]) + 0.3 * ((index + 0.5) / len(shown) - 0.5)
        style = points(index) | (line(index) if len(values) < _CROWDED else {"markersize": 2})
        axes.plot(positions, table["mean"], label=name, **style)
        axes.vlines(positions, table["95 % low"], table["95 % high"], colour(index), alpha=0.3)
    axes.set(xlabel=wrapped(option, 60), ylabel=", ".join(pd.concat(shown)["metric"].unique()))
    axes.grid(axis="y")
    name_ticks(axes, list(values))
    legend(figure, axes)
    caption = f"Mean score by {option}, with 95 % intervals over subjects."
    return Chart(figure, caption + shown_of(len(tables), _MOST_SERIES))
