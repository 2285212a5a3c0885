"""`rolandic inspect`: what a recording holds, what is wrong with it, and what to run next."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from rolandic.cli.console import output
from rolandic.cli.read_options import add_read_options, read_options


def main(argv: Sequence[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="rolandic inspect",
        description="Show a recording's channels, rate, units, events and problems, and the "
        "command that would benchmark it.",
    )
    parser.add_argument(
        "recording", type=Path, metavar="RECORDING", help="a file, or a folder of recordings"
    )
    add_read_options(parser)
    arguments = parser.parse_args(argv)

    from rolandic.cli.inspection_text import inspection_lines
    from rolandic.workflows.inspection import inspect_path

    inspection = inspect_path(arguments.recording.expanduser(), read_options(arguments))
    for line in inspection_lines(inspection):
        output.print(line, soft_wrap=True)
    return 0
