"""How the score depends on a model's options: the settings of a sweep, the trials of a search."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from rolandic.report import style
from rolandic.report.estimates import comparison_tables, interval_figure, near_scores, shown_of
from rolandic.report.page import (
    Chart,
    Folded,
    Heading,
    Paragraph,
    Part,
    Section,
    ShellLine,
    Table,
    without_constant,
)
from rolandic.report.tables import is_number
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import POOL_MARK, Cohort, cohorts_of
from rolandic.results.statistics.comparisons import compare_models, tested
from rolandic.results.statistics.labels import SEEDS, tuned_options, varied_options
from rolandic.results.statistics.sweeps import (
    Effect,
    Influence,
    effects_of,
    in_order,
    influences,
    settings_of,
)
from rolandic.results.winner import train_commands

_MOST_SERIES, _MOST_SETTINGS, _CROWDED = 7, 16, 60
_MOST_PANELS, _MOST_DRAWN, _MOST_TESTED, _MOST_LISTED = 9, 4, 24, 10
_BY_ITSELF = (
    "Values are compared between settings that are otherwise the same. A subject's scores are "
    "averaged over those settings and over seeds. Each model's tests of one option are corrected "
    "only among themselves, so they are less strict than the tests in the verdict."
)
_NO_OPTIONS = ("trial", "score", "chosen", "failed_subjects", "failure")


def sweep_section(run: Run) -> Section | None:
    varied = [option for option in varied_options(run) if option not in SEEDS]
    if not varied or not (cohorts := cohorts_of([run])):
        return None
    for cohort in cohorts:
        models, pooled = cohort.rows["model"], cohort.rows["uses_pool"].eq(True)
        cohort.rows = cohort.rows.assign(model=models.mask(pooled, models + POOL_MARK))
    rows, options = pd.concat(cohort.rows for cohort in cohorts), tuned_options(run)
    effects: list[Part] = [Paragraph(_BY_ITSELF)]
    for option in varied:
        found = list(effects_of(option, rows, options))
        effects += [Heading(option), *_effect_parts(option, found)]
    if not options:
        return Section("Swept options", effects, folded=True, opens_page=True)
    parts: list[Part] = []
    for cohort in [one for one in cohorts if one.contenders][:_MOST_DRAWN]:
        if len(cohorts) > 1:
            parts.append(Heading(cohort.name))
        parts += [*_settings(cohort, options), *_training(run, cohort)]
    if rest := len(cohorts[_MOST_DRAWN:]):
        parts.append(Paragraph(f"{rest} more datasets or tasks are under Scores."))
    parts.append(Folded("Each option by itself, with tests", effects))
    return Section("Sweep", parts, opens_page=True)


def search_section(run: Run) -> Section | None:
    trials = run.table("search")
    if trials.empty:
        return None
    options = [name for name in trials if name not in _NO_OPTIONS]
    chosen = trials["chosen"].eq(True)
    setting = ", ".join(
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
        for name in options
        for value in trials.loc[chosen, name]
    )
    word = "The best so far" if run.environment.get("unfinished") else "Chosen"
    parts: list[Part] = [
        Paragraph(f"{word} of {len(trials)} trials: {setting or 'none'}."),
        _search_chart(trials, ["trial", *options], chosen),
        Paragraph(
            "These scores were used to choose the setting, so they are not test scores, and the "
            "best of them is optimistic. The verdict and the other sections use data that the "
            "search never saw.",
            warning=True,
        ),
        *(part for cohort in cohorts_of([run])[:1] for part in _training(run, cohort)),
        Table(trials.dropna(axis="columns", how="all"), "The trials of the search", folded=True),
    ]
    return Section("Search", parts, opens_page=True)


def _training(run: Run, cohort: Cohort) -> Iterator[Part]:
    rows = cohort.rows
    plain = rows.assign(pipeline=rows["plain_pipeline"], dataset=rows["plain_dataset"])
    for label, command in train_commands(run, Cohort(cohort.name, plain), run.name).items():
        yield Paragraph(f"To train {label}, run this in the folder that contains “{run.name}”:")
        yield ShellLine(command)


def _settings(cohort: Cohort, options: Sequence[str]) -> Iterator[Part]:
    table, found = settings_of(cohort, options), influences(cohort, options)
    # A baseline is a model that the sweep leaves alone.
    baselines = table[~table["model"].duplicated(keep=False)]
    yield _ranking(cohort, table, baselines)
    if found:
        yield _influence_chart(cohort, found)
    for option in options[:_MOST_DRAWN]:
        effects = [one.effect for one in found if one.effect.option == option]
        if any(len(effect.values) > 3 for effect in effects):
            yield _curves(cohort, effects, baselines)
    table = _with_short_names(table.rename(columns={"n": f"{cohort.unit}s"}))
    caption = f"Settings by mean {cohort.metric_name}, best first."
    if pd.notna(cohort.chance):
        caption += f" Chance is {cohort.chance:.2f}."
    if len(table) > _MOST_LISTED:
        yield Table(
            table.head(_MOST_LISTED),
            f"{caption} These are the best {_MOST_LISTED}.",
            name="best settings",
        )
        yield Table(table, f"All {len(table)} settings", folded=True, name="settings")
    else:
        yield Table(table, caption, name="settings")


def _with_short_names(table: pd.DataFrame) -> pd.DataFrame:
    """Leave out `model.NAME.` where that confuses nothing, so that the scores stay in view."""
    short = table.columns.str.replace(r"^model\.[^.]+\.", "", regex=True)
    return table.set_axis(table.columns.where(short.duplicated(keep=False), short), axis="columns")


def _ranking(cohort: Cohort, table: pd.DataFrame, baselines: pd.DataFrame) -> Chart:
    """Draw the best settings and each model's own best, beside their lead over a reference."""
    best_of_models = table.drop_duplicates("model").index[:_MOST_SERIES]
    shown = table[table.index.isin([*table.index[:_MOST_SETTINGS], *best_of_models])]
    reference = [*cohort.references, *baselines.index, *table.index][0]
    names = [style.wrapped(label, 44, 3) for label in shown.index]
    row_inches = 0.28 + 0.14 * max(name.count("\n") for name in names)
    size = style.PAGE_WIDTH, 0.9 + row_inches * len(names)
    figure, (scores, leads) = style.new_figure(1, 2, size, sharey=True)
    series = {model: index for index, model in enumerate(table["model"].unique())}
    for row, (label, own) in enumerate(shown.iterrows()):
        look = series[own["model"]]
        _interval(scores, row, own["mean"], own["95 % low"], own["95 % high"], look)
        if label != reference:
            _interval(leads, row, *tested(cohort, label, reference).difference.estimate, look)
    for label in baselines.index.intersection(shown.index):
        level, model = table.at[label, "mean"], table.at[label, "model"]
        scores.axvline(level, color=style.colour(series[model]), linewidth=1)
    if pd.notna(cohort.chance):
        scores.axvline(cohort.chance, color=style.GREY, linestyle="--", linewidth=1)
    leads.axvline(0, color=style.colour(series[table.at[reference, "model"]]), linewidth=1)
    scores.set_yticks(range(len(names)), names)
    scores.get_yticklabels()[0].set_fontweight("bold")
    scores.set(xlabel=cohort.metric_name, ylim=(len(names) - 0.4, -0.6))
    leads.set_xlabel(style.wrapped(f"lead over {reference}", 48, 2))
    for axes in (scores, leads):
        axes.grid(axis="x")
        axes.locator_params(axis="x", nbins=6)
    chance = "" if pd.isna(cohort.chance) else " The dashed line is chance."
    caption = (
        f"On the left is each setting's mean {cohort.metric_name}, best first, with its 95 % "
        f"interval over {cohort.unit}s.{chance} On the right is each setting's lead over "
        f"{reference} on the same {cohort.unit}s. A lead is significant if its corrected interval "
        "does not reach the vertical line."
    )
    if len(shown) < len(table):
        caption += f" {len(shown)} of the {len(table)} settings are drawn."
    return Chart(figure, caption, name="ranking")


def _interval(axes: Axes, row: int, value: float, low: float, high: float, series: int) -> None:
    if np.isfinite([low, high]).all():
        axes.hlines(row, low, high, color=style.colour(series), linewidth=1.6)
    axes.plot(value, row, markersize=6, **style.points(series))


def _influence_chart(cohort: Cohort, found: Sequence[Influence]) -> Chart:
    several = len({one.effect.where.get("model") for one in found}) > 1
    estimates = {}
    for one in found:
        model = f"{one.effect.where.get('model', '')} " if several else ""
        test, star = one.comparison, " *" if one.comparison.significant else ""
        name = f"{model}{one.effect.short_name}: {test.first} over {test.second}{star}"
        estimates[name] = test.difference.estimate
    figure, _ = interval_figure(estimates, f"lead in {cohort.metric_name}")
    caption = (
        "How much each option matters: the difference in score between its best and its worst "
        "value, with all other options equal. The 95 % intervals are corrected for all pairs of "
        "values. A star marks a significant difference."
    )
    return Chart(figure, caption + shown_of(len(found)), name="influence of options")


def _effect_parts(option: str, effects: Sequence[Effect]) -> Iterator[Part]:
    if not effects:
        yield Paragraph("No two settings of a model differ in this option alone.")
        return
    places = without_constant(pd.DataFrame([e.where for e in effects]), "dataset", "task", "metric")
    means = without_constant(pd.concat(map(_means, effects)), "dataset", "task")
    yield Table(means, f"Mean score by {option}", name="means")
    families = [
        (dict(places.iloc[index]), compare_models(effect.cohort))
        for index, effect in enumerate(effects[:_MOST_TESTED])
    ]
    caption = f"Differences between the values of {option}, as the first minus the second"
    if len(effects) > _MOST_TESTED:
        caption += f", for the first {_MOST_TESTED} models and datasets"
    yield from comparison_tables(families, caption)


def _means(effect: Effect) -> pd.DataFrame:
    counts = effect.cohort.scores[effect.values].count()
    table = pd.DataFrame({**effect.where, "value": effect.values, "n": counts})
    return table.join(effect.cohort.means(effect.values))


def _curves(cohort: Cohort, effects: Sequence[Effect], baselines: pd.DataFrame) -> Chart:
    """Draw each model's mean against one option, with the baselines as levels."""
    shown, option = effects[:_MOST_SERIES], effects[0].option
    values = pd.Index(in_order(pd.Series([one for effect in shown for one in effect.values])))
    figure, (axes,) = style.new_figure(size=(7.5, 2.9))
    for index, effect in enumerate(shown):
        table, model = effect.cohort.means(effect.values), effect.where.get("model")
        places = values.get_indexer(effect.values) + 0.3 * ((index + 0.5) / len(shown) - 0.5)
        look = style.line(index) if len(values) < _CROWDED else {"markersize": 2}
        axes.plot(places, table["mean"], label=model, **style.points(index) | look)
        axes.vlines(places, table["95 % low"], table["95 % high"], style.colour(index), alpha=0.3)
    levels = baselines.head(_MOST_SERIES - len(shown))
    for index, (label, mean) in enumerate(levels["mean"].items(), len(shown)):
        axes.axhline(mean, label=str(label), linewidth=1.2, **style.line(index))
    axes.set_ylim(near_scores(axes.get_ylim(), cohort.scores[cohort.contenders].to_numpy()))
    axes.set(xlabel=style.wrapped(option, 60), ylabel=cohort.metric_name)
    axes.grid(axis="y")
    style.name_ticks(axes, list(values))
    style.legend(figure, axes)
    caption = f"Mean {cohort.metric_name} by {option}, with 95 % intervals over {cohort.unit}s."
    return Chart(figure, caption + shown_of(len(effects), _MOST_SERIES), name=f"curve {option}")


def _search_chart(trials: pd.DataFrame, names: list[str], chosen: pd.Series) -> Chart:
    figure, all_axes = style.panels(min(len(names), _MOST_PANELS), (3.2, 2.5), sharey=True)
    for axes, name in zip(all_axes, names, strict=False):
        values = trials[name]
        if not is_number(values):
            values, levels = pd.factorize(values.map(str), sort=True)
            style.name_ticks(axes, list(levels))
        elif values.min() > 0 and values.max() > 50 * values.min():
            axes.set_xscale("log")
        else:
            axes.locator_params(axis="x", nbins=5, integer=values.dtype.kind == "i")
        axes.plot(values[~chosen], trials["score"][~chosen], markersize=4, **style.points(0))
        axes.plot(values[chosen], trials["score"][chosen], markersize=9, **style.points(1))
        axes.set_xlabel(style.wrapped(name, 32))
        axes.grid(axis="y")
    all_axes[0].set_ylabel("search score")
    caption = "Each trial's score against its options; the square is the chosen trial."
    return Chart(figure, caption + shown_of(len(names), _MOST_PANELS), name="scores by option")
