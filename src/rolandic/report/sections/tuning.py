"""How the score depends on a model's options: the settings of a sweep, the trials of a search."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Rectangle

from rolandic.report import style
from rolandic.report.estimates import comparison_tables, near_scores, shown_of
from rolandic.report.page import (
    Chart,
    Folded,
    Heading,
    Paragraph,
    Part,
    Section,
    Table,
    is_number,
    without_constant,
)
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import POOL_MARK, Cohort, cohorts_of
from rolandic.results.statistics.comparisons import compare_models
from rolandic.results.statistics.sweeps import (
    Effect,
    Grid,
    effects_of,
    grids_of,
    in_order,
    settings_of,
    tuned_options,
    varied_options,
)

_MOST_SERIES, _MOST_MAPS, _MOST_WRITTEN, _CROWDED = 7, 6, 12, 60
_MOST_PANELS, _MOST_DRAWN, _MOST_TESTED, _MOST_LISTED = 9, 4, 24, 10
_BY_ITSELF = "A subject's scores are averaged over the other options' values and over seeds."
_NO_OPTIONS = ("trial", "score", "chosen", "failed_subjects", "failure")


def sweep_section(run: Run) -> Section | None:
    if not (varied := varied_options(run)) or not (cohorts := cohorts_of([run])):
        return None
    for cohort in cohorts:
        models, pooled = cohort.rows["model"], cohort.rows["uses_pool"].eq(True)
        cohort.rows = cohort.rows.assign(model=models.mask(pooled, models + POOL_MARK))
    rows = pd.concat(cohort.rows for cohort in cohorts)
    effects: list[Part] = [Paragraph(_BY_ITSELF)]
    for option in varied:
        effects += [Heading(option), *_effect_parts(option, list(effects_of(option, rows)))]
    if not (options := tuned_options(run)):
        return Section("Swept options", effects, folded=True, opens_page=True)
    parts: list[Part] = []
    for cohort in [one for one in cohorts if one.contenders][:_MOST_DRAWN]:
        if len(cohorts) > 1:
            parts.append(Heading(cohort.name))
        parts += _settings(cohort, options, model_swept="model" in varied)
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
    parts: list[Part] = [
        Paragraph(f"Chosen of {len(trials)} trials: {setting or 'none'}."),
        _search_chart(trials, ["trial", *options], chosen),
        Paragraph(
            "These scores chose the setting, so they are not test scores and the best of them is "
            "too high. The verdict and the other sections use data that the search never saw.",
            warning=True,
        ),
        Table(trials.dropna(axis="columns", how="all"), "The trials of the search", folded=True),
    ]
    return Section("Search", parts, opens_page=True)


def _settings(cohort: Cohort, options: Sequence[str], *, model_swept: bool) -> Iterator[Part]:
    table = settings_of(cohort, options)
    grids = list(grids_of(cohort, options, model_swept=model_swept))
    others = table.drop([label for grid in grids for label in grid.settings.index])
    for option in options:
        if single := [grid for grid in grids if grid.options == [option]]:
            yield _curves(single, others)
    if double := [grid for grid in grids if len(grid.options) == 2]:
        yield _heat_maps(double)
    larger = [grid for grid in grids if len(grid.options) > 2]
    yield from map(_option_panels, larger[:_MOST_DRAWN])
    table = table.rename(columns={"n": f"{cohort.unit}s"})
    caption = f"Settings by mean {cohort.metric_name}, best first."
    if pd.notna(cohort.chance):
        caption += f" Chance is {cohort.chance:.2f}."
    if len(table) > _MOST_LISTED:
        yield Table(table.head(_MOST_LISTED), f"{caption} These are the best {_MOST_LISTED}.")
        yield Table(table, f"All {len(table)} settings", folded=True)
    else:
        yield Table(table, caption)


def _effect_parts(option: str, effects: Sequence[Effect]) -> Iterator[Part]:
    if not effects:
        yield Paragraph("No dataset, model and metric was scored with two of its values.")
        return
    places = without_constant(pd.DataFrame([e.where for e in effects]), "dataset", "task", "metric")
    means = without_constant(pd.concat(map(_means, effects)), "dataset", "task")
    yield Table(means, f"Mean score by {option}")
    families = [
        (dict(places.iloc[index]), compare_models(effect.cohort))
        for index, effect in enumerate(effects[:_MOST_TESTED])
    ]
    caption = f"By how much the first {option} is the better one"
    if len(effects) > _MOST_TESTED:
        caption += f", for the first {_MOST_TESTED} models and datasets"
    yield from comparison_tables(families, caption)


def _means(effect: Effect) -> pd.DataFrame:
    counts = effect.cohort.scores[effect.values].count()
    table = pd.DataFrame({**effect.where, "value": effect.values, "n": counts})
    return table.join(effect.cohort.means(effect.values))


def _curves(grids: Sequence[Grid], others: pd.DataFrame) -> Chart:
    """Draw grids of the same single option, with the `others` that it leaves alone as levels."""
    shown, (option,), cohort = grids[:_MOST_SERIES], grids[0].options, grids[0].cohort
    values = pd.Index(in_order(pd.concat(grid.settings[option] for grid in shown)))
    figure, (axes,) = style.new_figure(size=(7.5, 2.9))
    for index, grid in enumerate(shown):
        table = grid.settings.sort_values(option, key=lambda own: own.map(values.get_loc))
        places = values.get_indexer(table[option]) + 0.3 * ((index + 0.5) / len(shown) - 0.5)
        look = style.line(index) if len(values) < _CROWDED else {"markersize": 2}
        axes.plot(places, table["mean"], label=grid.title, **style.points(index) | look)
        axes.vlines(places, table["95 % low"], table["95 % high"], style.colour(index), alpha=0.3)
    levels = others.head(max(0, _MOST_SERIES - len(shown)))
    for index, (label, mean) in enumerate(levels["mean"].items(), len(shown)):
        axes.axhline(mean, label=str(label), linewidth=1.2, **style.line(index))
    labels = [label for table in (*(g.settings for g in shown), levels) for label in table.index]
    axes.set_ylim(near_scores(axes.get_ylim(), cohort.scores[labels].to_numpy()))
    axes.set(xlabel=style.wrapped(option, 60), ylabel=cohort.metric_name)
    axes.grid(axis="y")
    style.name_ticks(axes, list(values))
    style.legend(figure, axes)
    caption = f"Mean {cohort.metric_name} by {option}, with 95 % intervals over {cohort.unit}s."
    return Chart(figure, caption + shown_of(len(grids), _MOST_SERIES))


def _heat_maps(grids: Sequence[Grid]) -> Chart:
    """Draw grids of two options each, on one colour scale."""
    shown, cohort = grids[:_MOST_MAPS], grids[0].cohort
    sizes = np.max([sorted(grid.settings[grid.options].nunique()) for grid in shown], axis=0)
    size = min(8.5, 2.4 + 0.75 * sizes[1]), min(6.0, 1.3 + 0.5 * sizes[0])
    figure, all_axes = style.panels(len(shown), (size[0] + 0.6 / len(shown), size[1]))
    everything = pd.concat(grid.settings for grid in shown)
    low, high = everything["mean"].min(), everything["mean"].max()
    # Differences in the third decimal should not look like night and day.
    room = max(0.0, 0.05 * max(abs(low), abs(high), 1e-9) - (high - low)) / 2
    scale = Normalize(*np.clip([low - room, high + room], *cohort.bounds))
    colours = style.SEQUENTIAL if cohort.sign > 0 else f"{style.SEQUENTIAL}_r"
    for axes, grid in zip(all_axes, shown, strict=True):
        _heat_map(axes, grid, scale, colours, everything["n"].max())
    figure.colorbar(all_axes[0].images[0], ax=all_axes, label=cohort.metric_name, aspect=12)
    caption = f"Mean {cohort.metric_name} of each setting. Darker is better; the best has a frame."
    if everything["n"].nunique() > 1:
        caption += f" A star: some {cohort.unit}s have no score."
    return Chart(figure, caption + shown_of(len(grids), _MOST_MAPS))


def _heat_map(axes: Axes, grid: Grid, scale: Normalize, colours: str, n_units: int) -> None:
    settings = grid.settings
    down, across = sorted(grid.options, key=lambda name: settings[name].nunique())
    rows, columns = in_order(settings[down]), in_order(settings[across])
    means, counts = (
        settings.pivot_table(name, down, across).reindex(index=rows, columns=columns).to_numpy()
        for name in ("mean", "n")
    )
    axes.imshow(means, cmap=colours, norm=scale, aspect="auto", interpolation="none")
    for (row, column), mean in np.ndenumerate(means) if len(columns) <= _MOST_WRITTEN else ():
        star = "*" if counts[row, column] < n_units else ""
        text = "no score" if np.isnan(mean) else f"{mean:.3f}{star}"
        dark = grid.cohort.sign * (float(scale(mean)) - 0.5) > 0.1
        axes.text(column, row, text, ha="center", va="center", color="white" if dark else "black")
    best = settings.iloc[0]
    corner = columns.index(best[across]) - 0.5, rows.index(best[down]) - 0.5
    frame = Rectangle(corner, 1, 1, fill=False, edgecolor=style.colour(4), lw=3, clip_on=False)
    axes.add_patch(frame)
    style.name_ticks(axes, columns)
    step = -(-len(rows) // 30)
    axes.set_yticks(range(0, len(rows), step), [style.wrapped(v, 22, 1) for v in rows[::step]])
    axes.set_xlim(-0.5, len(columns) - 0.5)
    axes.set_xlabel(style.wrapped(_short(across, grid.title), 40, 2))
    axes.set_ylabel(style.wrapped(_short(down, grid.title), 22, 2))
    axes.set_title(style.wrapped(grid.title, 40, 2), fontsize=10)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)


def _option_panels(grid: Grid) -> Chart:
    """Draw a small panel for each option, each with every setting in it."""
    options, settings = grid.options[:_MOST_PANELS], grid.settings
    figure, all_axes = style.panels(len(options), (3.2, 2.4), sharey=True)
    jitter = np.random.default_rng(0).uniform(-0.12, 0.12, len(settings))
    for axes, option in zip(all_axes, options, strict=True):
        values = pd.Index(in_order(settings[option]))
        places, scores = values.get_indexer(settings[option]) + jitter, settings["mean"].to_numpy()
        axes.plot(
            places[1:], scores[1:], markersize=4, alpha=0.6, label="a setting", **style.points(0)
        )
        axes.plot(places[0], scores[0], markersize=8, label="the best", **style.points(1))
        means = settings.groupby(option)["mean"].mean()[values].to_numpy()
        axes.plot(means, "_-", color="black", linewidth=1, markersize=22, label="their mean")
        style.name_ticks(axes, list(values))
        axes.set_xlabel(style.wrapped(_short(option, grid.title), 32))
        axes.grid(axis="y")
    all_axes[0].set_ylabel(grid.cohort.metric_name)
    style.legend(figure, all_axes[0])
    setting = f"setting of {grid.title}" if grid.title else "setting"
    caption = f"Mean {grid.cohort.metric_name} of each {setting}, against each of its options."
    return Chart(figure, caption + shown_of(len(grid.options), _MOST_PANELS))


def _short(option: str, model: str) -> str:
    return option.removeprefix(f"model.{model.removesuffix(POOL_MARK)}.")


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
    return Chart(figure, caption + shown_of(len(names), _MOST_PANELS))
