"""The page of one or more benchmark runs."""

import importlib
import math
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from rolandic.common.disclosure import short_forms, with_short_paths
from rolandic.common.errors import listing
from rolandic.common.text import flattened
from rolandic.report import sections
from rolandic.report.overview import controls, datasets, models, problems, scores, setup
from rolandic.report.page import failure_note, write_page
from rolandic.report.parts import Link, Paragraph, Part, Section
from rolandic.report.sections import commands
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import Cohort, cohorts_of
from rolandic.results.statistics.labels import with_distinct_names, with_pool_marked
from rolandic.results.statistics.meta_analysis import meta_analysis
from rolandic.results.statistics.sweep_settings import tuned_options
from rolandic.results.statistics.verdict import verdict

_MOST_DETAILED = 4  # runs


def write_report(runs: Sequence[Run], path: Path) -> str:
    """Write the page and return its verdict."""
    runs = [with_pool_marked(run) for run in with_distinct_names(_without_paths(runs))]
    cohorts = cohorts_of(runs)
    combined = meta_analysis(cohorts)
    answer = verdict(cohorts, combined, *commands.headlines(cohorts))
    opening, details = _details(runs)
    swept = len(runs) == 1 and bool(tuned_options(runs[0]))
    # A sweep's own section has its scores, and the others repeat themselves for every setting.
    brief = swept or (len(runs) == 1 and not runs[0].table("search").empty)
    page = [
        *opening,
        _guarded("Scores", lambda: _scores(cohorts), folded=swept),
        _guarded("Failures", lambda: problems.failures(runs)),
        _guarded(
            "Across datasets", lambda: datasets.across_datasets(cohorts, combined), folded=brief
        ),
        _guarded("Comparisons", lambda: models.parts(cohorts), folded=brief),
        _guarded("Between tasks", lambda: datasets.between_tasks(cohorts), folded=brief),
        _guarded("Controls", lambda: controls.parts(cohorts), folded=brief),
        *(replace(one, folded=one.folded or brief or len(runs) > 1) for one in details),
        Section("Physiology", _physiology_link(runs, path)),
        _guarded("Notes", lambda: problems.notes(runs), folded=brief),
        _guarded("Online screen", lambda: controls.online_screen(cohorts), folded=True),
        _guarded("Set-up", lambda: setup.parts(runs, cohorts), folded=len(runs) == 1),
    ]
    notices = [
        *setup.data_warnings(runs, cohorts),
        *controls.eye_warnings(cohorts),
        *problems.confound_warnings(runs),
        *problems.failure_warnings(runs),
    ]
    shown = sorted((one for one in page if one.parts), key=lambda one: one.folded)
    write_page(path, _title(runs, cohorts, swept=swept), shown, answer, notices)
    return answer


def _without_paths(runs: Sequence[Run]) -> list[Run]:
    """A swept path is part of a model's name, which figures show too. Two paths stay apart."""
    configs = [one for run in runs for one in (run.config, *run.config.get("sweep", ()))]
    known = short_forms(value for config in configs for _, value in flattened(config))

    def shortened(table: pd.DataFrame, swept: Sequence[str]) -> pd.DataFrame:
        columns = [name for name in ("pipeline", "note", "reason", *swept) if name in table]
        texts = {name: table[name].unique() for name in columns}
        changes = {
            name: {one: new for one in own if (new := with_short_paths(one, known)) is not one}
            for name, own in texts.items()
        }
        return table.replace({name: own for name, own in changes.items() if own})

    return [
        replace(
            run,
            config=with_short_paths(run.config, known),
            tables={
                k: shortened(v, run.environment.get("swept", ())) for k, v in run.tables.items()
            },
        )
        for run in runs
    ]


def _title(runs: Sequence[Run], cohorts: Sequence[Cohort], *, swept: bool) -> str:
    if len(runs) > 1:
        return f"Comparison of {listing((run.name for run in runs), 4)}"
    sources = listing(dict.fromkeys(cohort.source for cohort in cohorts), 4)
    kind = "Sweep" if swept else "Benchmark"
    return f"{kind} “{runs[0].name}”" + f" on {sources}" * bool(sources)


def _scores(cohorts: Sequence[Cohort]) -> Iterator[Part]:
    yield from setup.score_notes(cohorts)
    yield from scores.parts(cohorts)


def _physiology_link(runs: Sequence[Run], path: Path) -> list[Link]:
    in_own_folder = len(runs) == 1 and path.with_name("results.csv").exists()
    if in_own_folder and runs[0].config.get("physiology"):
        return [
            Link("ERSP, spectra and scalp maps, on a page of their own", "physiology/report.html")
        ]
    return []


def _guarded(title: str, make: Callable[[], Iterable[Part]], *, folded: bool = False) -> Section:
    try:
        return Section(title, list(make()), folded)
    except Exception as error:
        return Section(title, [failure_note(f"The section '{title}'", error)])


def _details(runs: Sequence[Run]) -> tuple[list[Section], list[Section]]:
    """The sections about single runs: those that open the page, and the others."""
    opening, details = list[Section](), list[Section]()
    for run in runs[:_MOST_DETAILED]:
        for order, section in _run_sections(run):
            named = replace(section, title=section.title + f": {run.name}" * (len(runs) > 1))
            (opening if order < 0 and len(runs) == 1 else details).append(named)
    if rest := [run.name for run in runs[_MOST_DETAILED:]]:
        text = f"The details of {listing(rest)} are in the report.html of each."
        details.append(Section("Other runs", [Paragraph(text)]))
    return opening, details


def _run_sections(run: Run) -> list[tuple[float, Section]]:
    """What each module of `report.sections` has to say, by their ORDER; failures last."""
    found = []
    for module in pkgutil.iter_modules(sections.__path__):
        try:
            maker = importlib.import_module(f"{sections.__name__}.{module.name}")
            if section := maker.section(run):
                found.append((maker.ORDER, section))
        except Exception as error:
            title = module.name.replace("_", " ").capitalize()
            note = failure_note(f"The section '{title}'", error)
            found.append((math.inf, Section(title, [note])))
    return sorted(found, key=lambda pair: pair[0])
