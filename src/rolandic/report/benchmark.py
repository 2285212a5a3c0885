"""Assemble the report page of one or more benchmark runs."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

import pandas as pd

from rolandic.common.disclosure import short_forms, with_short_paths
from rolandic.common.errors import listing
from rolandic.common.text import flattened
from rolandic.report.export import ExportFolder, write_export
from rolandic.report.names import names_of, with_display_names, with_plain_names
from rolandic.report.overview import comparisons, scores, setup, training
from rolandic.report.overview.paper_table import paper_table
from rolandic.report.page import Folded, Link, Paragraph, Part, Section, failure_note, write_page
from rolandic.report.sections import (
    classes,
    commands,
    contributions,
    importance,
    participants,
    patterns,
    score_curves,
    training_curves,
    trajectories,
    tuning,
)
from rolandic.results.run_folder import Run
from rolandic.results.statistics.cohorts import (
    Cohort,
    cohorts_of,
    with_distinct_names,
    with_pool_marked,
)
from rolandic.results.statistics.comparisons import meta_analysis
from rolandic.results.statistics.labels import tuned_options
from rolandic.results.statistics.verdict import options_verdict, verdict

_MOST_DETAILED = 4  # runs


def write_report(runs: Sequence[Run], path: Path, export: ExportFolder | None = None) -> str:
    """Write the page, and any export of its tables and figures. Returns the verdict."""
    names, plain = names_of(runs), with_distinct_names(_without_paths(runs))
    runs = [with_pool_marked(with_display_names(*one)) for one in zip(plain, names, strict=True)]
    cohorts = cohorts_of(runs)
    combined = meta_analysis(cohorts)
    options = tuned_options(runs[0]) if len(runs) == 1 else []
    more = *commands.headlines(cohorts), *options_verdict(cohorts, options)
    findings = list(_how_far(runs))
    if cohorts or not findings:
        findings.append(verdict(cohorts, combined, *more))
    answer = "\n".join(findings)
    if swept := bool(options):
        runs = [_best_first(runs[0], cohorts)]
    opening, details = _details(runs)
    # A sweep's own section shows its scores. The other sections would repeat for every setting, so
    # they start folded.
    brief = swept or (len(runs) == 1 and not runs[0].table("search").empty)
    warnings = setup.data_warnings(runs, cohorts)
    summary = _score_parts(runs, cohorts, [*_how_far(runs), *warnings])
    how = chain(training.training_parts(runs), setup.setup_parts(plain, cohorts))
    page = [
        *opening,
        _guarded("Scores", summary, folded=swept),
        _guarded("Failures", setup.failure_parts(runs)),
        _guarded("Across datasets", comparisons.across_datasets(cohorts, combined), folded=brief),
        _guarded("Comparisons", comparisons.comparison_parts(cohorts), folded=brief),
        _guarded("Between tasks", comparisons.between_tasks(cohorts), folded=brief),
        _guarded("Controls", scores.control_parts(cohorts), folded=brief),
        *(replace(one, folded=one.folded or brief or len(runs) > 1) for one in details),
        Section("Physiology", _physiology_link(runs, path)),
        _guarded("Notes", setup.note_parts(runs), folded=brief),
        _guarded("Online screen", scores.online_screen(cohorts), folded=True),
        _guarded("Set-up", how, folded=len(runs) == 1),
    ]
    notices = [*warnings, *scores.eye_warnings(cohorts), *setup.problem_warnings(runs)]
    shown = sorted((one for one in page if one.parts), key=lambda one: one.folded)
    title = _title(runs, cohorts, swept=swept)
    if export:  # first, since it may refuse
        lead, remark = "\n\n".join([title, answer, *notices]), setup.data_remark(runs, cohorts)
        write_export(export, shown, lead, remark, partial(with_plain_names, names=names))
    write_page(path, title, shown, answer, notices)
    return answer


def _score_parts(
    runs: Sequence[Run], cohorts: Sequence[Cohort], warnings: Sequence[str]
) -> Iterator[Part]:
    yield from setup.score_notes(cohorts)
    for table in paper_table(runs, cohorts, warnings):
        # For a single dataset, the table of mean scores says the same and more.
        yield table if len(cohorts) > 1 else Folded("The main table for a paper", [table])
    yield from scores.score_parts(cohorts)


def _how_far(runs: Sequence[Run]) -> Iterator[str]:
    for run in runs:
        if unfinished := run.environment.get("unfinished"):
            yield f"{run.name if len(runs) > 1 else 'This run'} is unfinished: {unfinished}"


def _best_first(run: Run, cohorts: Sequence[Cohort]) -> Run:
    """Sort the tables' rows by their setting's rank, since a section draws only the first few."""
    ranks: dict[str, int] = {}
    for cohort in cohorts:
        for rank, pipeline in enumerate(cohort.entries["pipeline"]):
            ranks[pipeline] = min(rank, ranks.get(pipeline, rank))

    def ranked(table: pd.DataFrame) -> pd.DataFrame:
        return table.sort_values(
            "pipeline", key=lambda names: names.map(ranks), kind="stable", ignore_index=True
        )

    tables = {name: ranked(one) for name, one in run.tables.items() if "pipeline" in one}
    return replace(run, tables={**run.tables, **tables})


def _without_paths(runs: Sequence[Run]) -> list[Run]:
    """Shorten the paths in the configs and in models' names, keeping different ones apart."""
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
    title = f"{'Sweep' if swept else 'Benchmark'} “{runs[0].name}”"
    return f"{title} on {sources}" if sources else title


def _physiology_link(runs: Sequence[Run], path: Path) -> list[Link]:
    in_own_folder = len(runs) == 1 and path.with_name("results.csv").exists()
    if in_own_folder and runs[0].config.get("physiology"):
        text = "ERSP, spectra and scalp maps, on a page of their own"
        return [Link(text, "physiology/report.html")]
    return []


def _guarded(title: str, parts: Iterator[Part], *, folded: bool = False) -> Section:
    """Make a section from a generator of parts. If that fails, the section says so."""
    try:
        return Section(title, list(parts), folded)
    except Exception as error:
        return Section(title, [failure_note(f"The section '{title}'", error)])


def _details(runs: Sequence[Run]) -> tuple[list[Section], list[Section]]:
    """Return the sections about single runs: those that open the page, and the others."""
    opening, details = list[Section](), list[Section]()
    for run in runs[:_MOST_DETAILED]:
        for section in _run_sections(run):
            if len(runs) > 1:
                title, name = f"{section.title}: {run.name}", f"{section.name} {run.name}"
                details.append(replace(section, title=title, name=name))
            else:
                (opening if section.opens_page else details).append(section)
    if rest := [run.name for run in runs[_MOST_DETAILED:]]:
        text = f"For the details of {listing(rest)}, open report.html in each run's own folder."
        details.append(Section("Other runs", [Paragraph(text)]))
    return opening, details


def _run_sections(run: Run) -> list[Section]:
    """Return the sections for which the run has data, in their order, with any failures last."""
    makers = {
        "Sweep": tuning.sweep_section,
        "Search": tuning.search_section,
        "Commands": commands.section,
        "Classes": classes.section,
        "Training curves": training_curves.section,
        "Learning curve": score_curves.learning_curve_section,
        "Choices": patterns.choices_section,
        "Importance": importance.section,
        "Patterns": patterns.patterns_section,
        "Time course": score_curves.time_course_section,
        "Window length": score_curves.window_length_section,
        "Trajectories": trajectories.trajectories_section,
        "States": trajectories.states_section,
        "Contributions": contributions.contributions_section,
        "Stability": trajectories.stability_section,
        "Participants": participants.section,
    }
    made, failed = [], []
    for title, make in makers.items():
        try:
            if section := make(run):
                made.append(replace(section, name=title))
        except Exception as error:
            failed.append(Section(title, [failure_note(f"The section '{title}'", error)]))
    return [*made, *failed]
