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
        description="Write one self-contained HTML report for one or more benchmark runs, and "
        "print the verdict. A run may be unfinished or still running.",
        epilog="example: rolandic report runs/first runs/second --out comparison.html",
    )
    add = parser.add_argument
    add(
        "runs",
        nargs="+",
        type=path,
        metavar="RUN",
        help="the run folder (`out`) of a benchmark or sweep",
    )
    add(
        "--out",
        type=path,
        metavar="FILE",
        help="the HTML file to write (default for one run: report.html in its folder)",
    )
    add(
        "--reference",
        metavar="MODEL",
        help="compare this model with each other model instead of testing all pairs, so that "
        "p-values are corrected for fewer tests",
    )
    add(
        "--name",
        type=_name,
        action="append",
        default=[],
        metavar="MODEL=TEXT",
        help="the name to display for a model, a setting or a dataset; may be repeated",
    )
    add(
        "--export",
        type=path,
        metavar="FOLDER",
        help="also write every table as .tex, .md and .csv, and every figure as .pdf and .svg",
    )
    add(
        "--overwrite",
        action="store_true",
        help="replace existing files even if `report` did not write them",
    )
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = make_parser().parse_intermixed_args(argv)

    from rolandic.cli.console import output
    from rolandic.cli.run_display import print_answer
    from rolandic.report.benchmark import write_report
    from rolandic.report.export import ExportFolder
    from rolandic.report.names import with_options
    from rolandic.results.run_folder import is_report
    from rolandic.results.unfinished import open_latest

    # A folder that is named twice would be compared with itself.
    folders = {run.resolve(): run for run in arguments.runs}
    page = arguments.out or _own_page(list(folders.values()), arguments.export)
    inputs = [f for run in arguments.runs for f in run.glob("*.*") if f.suffix.lower() != ".html"]
    require_free_file(
        page, "an earlier report", is_report, overwrite=arguments.overwrite, inputs=inputs
    )
    export = None
    if arguments.export:
        if arguments.export.resolve() in folders:
            raise UserError(
                f"--export is {arguments.export}, which is the run's own folder.",
                f"Give it a folder of its own, such as {arguments.export / 'paper'}.",
            )
        export = ExportFolder(arguments.export, arguments.overwrite, page)
        export.require_free()
    counts = Counter(folder.name for folder in folders)
    runs = []
    for folder, given in folders.items():
        name = "/".join(folder.parts[-2:]) if counts[folder.name] > 1 else folder.parts[-1]
        runs.append(replace(open_latest(given), name=name))
    runs = with_options(runs, arguments.name, arguments.reference)
    verdict = write_report(runs, page, export)
    print_answer(verdict, page, runs[0] if len(runs) == 1 else None, arguments.runs[0])
    if export:
        output.print(f"Tables and figures: {export.path}", soft_wrap=True)
    return 0


def _name(argument: str) -> str:
    if "=" not in argument:
        raise argparse.ArgumentTypeError(f"write it as in 'csp_lda=CSP + LDA', not '{argument}'")
    return argument


def _own_page(folders: Sequence[Path], export: Path | None) -> Path:
    from rolandic.results.run_folder import REPORT, UnitStore

    if len(folders) > 1 and export:
        return export / "comparison.html"
    if len(folders) > 1:
        raise UserError("a report of several runs needs a file name.", "Add --out comparison.html.")
    (folder,) = folders
    # While a new run is unfinished, the previous run's report stays beside its own tables.
    has_two_runs = UnitStore(folder).plan.exists() and (folder / "results.csv").exists()
    return folder / ("unfinished.html" if has_two_runs else REPORT)
