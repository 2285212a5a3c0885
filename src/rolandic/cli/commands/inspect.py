"""`rolandic inspect` shows what a recording contains, its problems, and what to run next."""

import argparse
from collections.abc import Sequence

from rolandic.cli.console import output
from rolandic.cli.model_arguments import path
from rolandic.cli.read_options import add_read_options, read_options


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic inspect",
        description="Show a recording's channels, sampling rate, units, events and problems, and "
        "suggest a command that benchmarks it.",
    )
    parser.add_argument(
        "recording", type=path, metavar="RECORDING", help="a file, or a folder of recordings"
    )
    parser.add_argument(
        "--pattern",
        help="for a folder: how to read the subject, session, run and class from each file's path, "
        "such as '{subject}/{label}/*.csv'",
    )
    add_read_options(parser)
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = make_parser().parse_args(argv)

    from rolandic.cli.inspection_text import inspection_lines
    from rolandic.workflows.inspect import inspect_path

    inspection = inspect_path(arguments.recording, read_options(arguments), arguments.pattern)
    for line in inspection_lines(inspection):
        output.print(line, soft_wrap=True)
    return 0
