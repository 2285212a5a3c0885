"""`rolandic report`: compare finished runs in one page."""

import argparse
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from rolandic.cli.console import output
from rolandic.cli.model_arguments import path
from rolandic.common.storage import first_bytes, require_free_file


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic report",
        description="Compare finished runs in one self-contained page, and print the verdict.",
        epilog="example: rolandic report runs/first runs/second --out comparison.html",
    )
    add = parser.add_argument
    add(
        "runs", nargs="+", type=path, metavar="RUN", help="the `out` folder of a benchmark or sweep"
    )
    add("--out", required=True, type=path, metavar="FILE", help="the HTML page")
    add("--overwrite", action="store_true", help="replace another kind of file")
    return parser


def _is_a_report(file: Path) -> bool:
    if not re.search(rb"<title>(Benchmark|Sweep|Comparison) ", first_bytes(file)):
        return False
    return b"<footer>Made by rolandic " in file.read_bytes()


def main(argv: Sequence[str]) -> int:
    arguments = _parser().parse_intermixed_args(argv)
    page = arguments.out
    inputs = [f for run in arguments.runs for f in run.glob("*.*") if f.suffix.lower() != ".html"]
    require_free_file(
        page, "an earlier report", _is_a_report, overwrite=arguments.overwrite, inputs=inputs
    )

    from rolandic.report.benchmark import write_report
    from rolandic.results.run_folder import open_run

    # A folder that is named twice would be compared with itself.
    folders = {run.resolve(): run for run in arguments.runs}
    counts = Counter(folder.name for folder in folders)
    runs = []
    for folder, given in folders.items():
        name = "/".join(folder.parts[-2:]) if counts[folder.name] > 1 else folder.parts[-1]
        runs.append(replace(open_run(given), name=name))
    output.print(write_report(runs, page), soft_wrap=True)
    output.print(f"Report: {page}", soft_wrap=True)
    return 0
