"""The page of one or more benchmark runs."""

import importlib
import pkgutil
from collections.abc import Sequence
from pathlib import Path

from rolandic.evaluation.run import Run
from rolandic.report import sections
from rolandic.report.page import failure_note, write_page
from rolandic.report.parts import Section


def write_report(runs: Sequence[Run], path: Path) -> str:
    """Write the page and return its verdict."""
    write_page(path, ", ".join(run.name for run in runs), [s for r in runs for s in _sections(r)])
    return ""


def _sections(run: Run) -> list[Section]:
    found = []
    for module in pkgutil.iter_modules(sections.__path__):
        try:
            maker = importlib.import_module(f"{sections.__name__}.{module.name}")
            if section := maker.section(run):
                found.append((maker.ORDER, section))
        except Exception as error:
            note = failure_note(f"The section '{module.name}'", error)
            found.append((1000, Section(module.name.replace("_", " ").capitalize(), [note])))
    return [section for _, section in sorted(found, key=lambda pair: pair[0])]
