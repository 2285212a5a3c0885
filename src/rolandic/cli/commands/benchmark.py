"""`rolandic benchmark`."""

import argparse
from collections.abc import Sequence

from rolandic.cli.config_arguments import (
    command_options,
    command_parser,
    parse_arguments,
    show_config,
)


def make_parser() -> argparse.ArgumentParser:
    parser = command_parser("benchmark")
    parser.add_argument(
        "--dry-run", action="store_true", help="list the units and say which are done, then stop"
    )
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = parse_arguments(make_parser(), argv)

    from rolandic.cli.sweep import Sweep

    with command_options("benchmark", arguments) as (composer, overrides):
        if arguments.dry_run:
            overrides.fixed["dry_run"] = True
        sweep = Sweep(composer, overrides)
        if arguments.cfg:
            return show_config(arguments, composer, overrides, sweep.first_point())
        return sweep.run()
