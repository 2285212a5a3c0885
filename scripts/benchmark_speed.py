#!/usr/bin/env python
"""Measure rolandic beside its peers, in one run, and print the figures as a Markdown table.

Cases that need real recordings read ROLANDIC_TEST_DATA and say so where it is unset.
"""

import argparse
import importlib
import os
import pkgutil
import platform
import sys
import tempfile

import speed
from measured import markdown_table, write_table
from speed import Row, Skipped

from rolandic.cli.console import start_logging
from rolandic.common.threads import available_cores

ONLY_PRINTED = ("ecog_scaling", "gpu")  # the manual has no table of these cases


def measure(case: str) -> list[Row]:
    """Run one case with an empty cache, and print each row as it comes."""
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        os.environ["ROLANDIC_CACHE"] = cache
        try:
            for row in importlib.import_module(f"speed.{case}").measure():
                met = {True: "yes", False: "NO", None: ""}[row.met]
                cells = (row.what, row.measured, row.target, met, row.method)
                print(f"| {' | '.join(cells)} |", flush=True)
                rows.append(row)
        except Skipped as reason:
            print(f"| {case} | skipped: {reason} | | | |", flush=True)
    return rows


def write_rows(case: str, rows: list[Row]) -> None:
    cells = [(row.what, row.measured) for row in rows]
    write_table(f"speed-{case}", markdown_table([("What", "Measured"), *cells]))


def main() -> int:
    cases = [module.name for module in pkgutil.iter_modules(speed.__path__)]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)} (default: all)")
    parser.add_argument("--write", action="store_true", help="renew the manual's tables")
    arguments = parser.parse_args()
    if unknown_names := set(arguments.cases) - set(cases):
        parser.error(f"unknown case {unknown_names.pop()}; choose from {', '.join(cases)}")
    start_logging()
    print(f"{platform.machine()}, {available_cores()} cores, Python {platform.python_version()}\n")
    print("| What | Measured | Target | Met | Method |\n|---|---|---|---|---|")
    all_met = True
    for case in arguments.cases or cases:
        rows = measure(case)
        all_met &= all(row.met is not False for row in rows)
        if rows and arguments.write and case not in ONLY_PRINTED:
            write_rows(case, rows)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
