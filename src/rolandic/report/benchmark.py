"""The page of one or more benchmark runs."""

import importlib
import pkgutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from rolandic.common.errors import listing
from rolandic.evaluation.run import Run
from rolandic.evaluation.statistics.cohorts import Cohort, cohorts_of
from rolandic.evaluation.statistics.labels import with_distinct_names, with_pool_marked
from rolandic.evaluation.statistics.meta_analysis import meta_analysis
from rolandic.evaluation.statistics.verdict import verdict
from rolandic.report import sections
from rolandic.report.overview import controls, datasets, models, problems, scores, setup
from rolandic.report.page import failure_note, write_page
from rolandic.report.parts import Link, Paragraph, Part, Section

_MOST_DETAILED = 4  # runs


def write_report(runs: Sequence[Run], path: Path) -> str:
    """Write the page and return its verdict."""
    runs = [with_pool_marked(run) for run in with_distinct_names(runs)]
    cohorts = cohorts_of(runs)
    combined = meta_analysis(cohorts)
    answer = verdict(cohorts, combined)
    page = [
        _guarded("Scores", lambda: _scores(runs, cohorts)),
        _guarded("Failures", lambda: problems.failures(runs)),
        _guarded("Across datasets", lambda: datasets.across_datasets(cohorts, combined)),
        _guarded("Comparisons", lambda: models.parts(cohorts)),
        _guarded("Between tasks", lambda: datasets.between_tasks(cohorts)),
        _guarded("Controls", lambda: controls.parts(cohorts)),
        _guarded("Online screen", lambda: controls.online_screen(cohorts)),
        *_details(runs),
        Section("Physiology", _physiology_link(runs, path)),
        _guarded("Notes", lambda: problems.notes(runs)),
        _guarded("Set-up", lambda: setup.parts(runs, cohorts)),
    ]
    notices = [
        *setup.data_warnings(runs, cohorts),
        *controls.eye_warnings(cohorts),
        *problems.failure_warnings(runs),
    ]
    write_page(path, _title(runs, cohorts), [one for one in page if one.parts], answer, notices)
    return answer


def _title(runs: Sequence[Run], cohorts: Sequence[Cohort]) -> str:
    if len(runs) > 1:
        return f"Comparison of {listing((run.name for run in runs), 4)}"
    sources = listing(dict.fromkeys(cohort.source for cohort in cohorts), 4)
    return f"Benchmark {runs[0].name}" + f" on {sources}" * bool(sources)


def _scores(runs: Sequence[Run], cohorts: Sequence[Cohort]) -> Iterator[Part]:
    yield from setup.score_notes(cohorts)
    yield from (Paragraph(text, warning=True) for text in problems.confound_warnings(runs))
    yield from scores.parts(cohorts)


def _physiology_link(runs: Sequence[Run], path: Path) -> list[Link]:
    in_own_folder = len(runs) == 1 and path.with_name("results.csv").exists()
    if in_own_folder and runs[0].config.get("physiology"):
        return [
            Link("ERSP, spectra and scalp maps, on a page of their own", "physiology/report.html")
        ]
    return []


def _guarded(title: str, make: Callable[[], Iterable[Part]]) -> Section:
    try:
        return Section(title, list(make()))
    except Exception as error:
        return Section(title, [failure_note(f"The section '{title}'", error)])


def _details(runs: Sequence[Run]) -> Iterator[Section]:
    for run in runs[:_MOST_DETAILED]:
        for section in _run_sections(run):
            yield Section(section.title + f": {run.name}" * (len(runs) > 1), section.parts)
    if rest := [run.name for run in runs[_MOST_DETAILED:]]:
        text = f"The details of {listing(rest)} are in the report.html of each."
        yield Section("Other runs", [Paragraph(text)])


def _run_sections(run: Run) -> list[Section]:
    """What each module of `report.sections` has to say, in their ORDER; failures last."""
    found, failed = [], []
    for module in pkgutil.iter_modules(sections.__path__):
        try:
            maker = importlib.import_module(f"{sections.__name__}.{module.name}")
            if section := maker.section(run):
                found.append((maker.ORDER, section))
        except Exception as error:
            title = module.name.replace("_", " ").capitalize()
            failed.append(Section(title, [failure_note(f"The section '{title}'", error)]))
    return [section for _, section in sorted(found, key=lambda pair: pair[0])] + failed
