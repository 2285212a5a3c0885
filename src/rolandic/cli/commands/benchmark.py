"""`rolandic benchmark`."""

import argparse
from collections.abc import Sequence

from rolandic.cli.config_arguments import command_parser, parse_arguments


def _parser() -> argparse.ArgumentParser:
    parser = command_parser("benchmark")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="sweep the options that have several values"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="list the units and say which are done, then stop"
    )
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = parse_arguments(_parser(), argv)

    # Imported only now, so that --help answers at once.
    from rolandic.cli.overrides import parse_overrides
    from rolandic.cli.sweep import Sweep
    from rolandic.config.composer import composing

    overrides = parse_overrides(arguments.overrides, multirun=arguments.multirun)
    if arguments.dry_run:
        overrides.fixed["dry_run"] = True
    with composing("benchmark", arguments.config_dir) as composer:
        sweep = Sweep(composer, overrides)
        return sweep.show(arguments.cfg) if arguments.cfg else sweep.run()
