"""`rolandic report`: compare runs, finished or not, in one page."""

import argparse
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rolandic.cli.model_arguments import path
from rolandic.common.errors import UserError
from rolandic.common.storage import require_free_file


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic report",
        description="Compare runs in one self-contained page, and print the verdict. "
        "A run may still be going, or have been interrupted.",
        epilog="example: rolandic report runs/first runs/second --out comparison.html",
    )
    add = parser.add_argument
    add(
        "runs", nargs="+", type=path, metavar="RUN", help="the `out` folder of a benchmark or sweep"
    )
    add("--out", type=path, metavar="FILE", help="the HTML page; for one run, its own report.html")
    add(
        "--reference",
        metavar="MODEL",
        help="test this model against each other one, and correct for those tests only",
    )
    add("--overwrite", action="store_true", help="replace another kind of file")
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = make_parser().parse_intermixed_args(argv)

    from rolandic.cli.run_display import print_answer
    from rolandic.report.benchmark import write_report
    from rolandic.results.run_folder import is_report
    from rolandic.results.unfinished import open_latest

    # A folder that is named twice would be compared with itself.
    folders = {run.resolve(): run for run in arguments.runs}
    page = arguments.out or _own_page(list(folders.values()))
    inputs = [f for run in arguments.runs for f in run.glob("*.*") if f.suffix.lower() != ".html"]
    require_free_file(
        page, "an earlier report", is_report, overwrite=arguments.overwrite, inputs=inputs
    )
    counts = Counter(folder.name for folder in folders)
    chosen = {} if arguments.reference is None else {"reference": arguments.reference}
    runs = []
    for folder, given in folders.items():
        name = "/".join(folder.parts[-2:]) if counts[folder.name] > 1 else folder.parts[-1]
        run = open_latest(given)
        runs.append(replace(run, name=name, config={**run.config, **chosen}))
    verdict = write_report(runs, page)
    print_answer(verdict, page, runs[0] if len(runs) == 1 else None, arguments.runs[0])
    return 0


def _own_page(folders: Sequence[Path]) -> Path:
    from rolandic.results.run_folder import REPORT, UnitStore

    if len(folders) > 1:
        raise UserError("a page of several runs needs a name.", "Add --out comparison.html.")
    (folder,) = folders
    # The report of the run before stays with its tables until the new ones are written.
    holds_two = UnitStore(folder).plan.exists() and (folder / "results.csv").exists()
    return folder / ("unfinished.html" if holds_two else REPORT)
