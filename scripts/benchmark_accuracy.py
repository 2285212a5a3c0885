#!/usr/bin/env python
"""Measure the scores and counts of docs/measured/, and print them as Markdown tables.

ROLANDIC_TEST_DATA names the folder that holds the recordings, as `mne_data` and `grasp`. Without
it, the cases that need real recordings are skipped.
"""

import argparse
import importlib
import logging
import pkgutil
import sys
import time
from pathlib import Path

import accuracy
from accuracy import Workspace
from measured import markdown_table, write_table
from speed import Skipped

from rolandic.cli.console import start_logging
from rolandic.common.errors import UserError

CASES = [module.name for module in pkgutil.iter_modules(accuracy.__path__)]


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("runs/measurements"),
        help="the folder of the benchmark runs, whose finished units are reused",
    )
    purpose = parser.add_mutually_exclusive_group()
    purpose.add_argument("--write", action="store_true", help="put each table into its page")
    purpose.add_argument(
        "--small", action="store_true", help="use only a little data, to see that a case runs"
    )
    arguments = parser.parse_intermixed_args()
    if unknown_names := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {unknown_names.pop()}; choose from {', '.join(CASES)}")
    return arguments


def run_case(case: str, workspace: Workspace, *, write: bool) -> None:
    for table in importlib.import_module(f"accuracy.{case}").measure(workspace):
        text = markdown_table(table.frame())
        print(f"## {table.name}\n\n{text}\n", flush=True)
        if write:
            write_table(table.name, text)


def main() -> None:
    arguments = parse_arguments()
    start_logging()
    logging.disable(logging.WARNING)  # each run folder keeps its notes
    for case in arguments.cases or CASES:
        workspace = Workspace(arguments.out.absolute() / case, arguments.small)
        started = time.process_time()
        try:
            run_case(case, workspace, write=arguments.write)
        except Skipped as reason:
            print(f"Skipped {case}: {reason}.", file=sys.stderr)
        else:
            print(f"{case} took {time.process_time() - started:.0f} CPU seconds.", file=sys.stderr)


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(f"error: {error}")
