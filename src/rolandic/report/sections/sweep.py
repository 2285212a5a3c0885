"""A sweep: its settings in a figure and a table, and each option's effect."""

from collections.abc import Iterator, Sequence

import pandas as pd

from rolandic.report.comparison_tables import comparison_tables
from rolandic.report.parts import Folded, Heading, Paragraph, Part, Section, Table
from rolandic.report.sweep_figures import curves, heat_maps, option_panels
from rolandic.report.tables import without_constant
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import Cohort, cohorts_of
from rolandic.results.statistics.labels import POOL_MARK
from rolandic.results.statistics.pairwise import compare_models
from rolandic.results.statistics.sweep_effects import Effect, effects_of
from rolandic.results.statistics.sweep_settings import (
    grids_of,
    settings_of,
    tuned_options,
    varied_options,
)

_MOST_DRAWN, _MOST_TESTED, _MOST_LISTED = 4, 24, 10
_BY_ITSELF = "A subject's scores are averaged over the other options' values and over seeds."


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


def _settings(cohort: Cohort, options: Sequence[str], *, model_swept: bool) -> Iterator[Part]:
    table = settings_of(cohort, options)
    grids = list(grids_of(cohort, options, model_swept=model_swept))
    others = table.drop([label for grid in grids for label in grid.settings.index])
    for option in options:
        if single := [grid for grid in grids if grid.options == [option]]:
            yield curves(single, others)
    if double := [grid for grid in grids if len(grid.options) == 2]:
        yield heat_maps(double)
    larger = [grid for grid in grids if len(grid.options) > 2]
    yield from map(option_panels, larger[:_MOST_DRAWN])
    table = table.rename(columns={"n": f"{cohort.unit}s"})
    caption = f"Settings by mean {cohort.metric_name}, best first."
    if pd.notna(cohort.chance):
        caption += f" Chance is {cohort.chance:.2f}."
    if len(table) > _MOST_LISTED:
        yield Table(table.head(_MOST_LISTED), f"{caption} These are the best {_MOST_LISTED}.")
        yield Table(table, f"All {len(table)} settings", folded=True)
    else:
        yield Table(table, caption)


def _means(effect: Effect) -> pd.DataFrame:
    counts = effect.cohort.scores[effect.values].count()
    table = pd.DataFrame({**effect.where, "value": effect.values, "n": counts})
    return table.join(effect.cohort.means(effect.values))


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
