"""`rolandic benchmark`."""

import argparse
from collections.abc import Sequence

from rolandic.cli.config_arguments import (
    command_options,
    command_parser,
    parse_arguments,
    show_config,
)
from rolandic.cli.model_arguments import name, path
from rolandic.common.errors import UserError


def make_parser() -> argparse.ArgumentParser:
    parser = command_parser("benchmark")
    parser.add_argument(
        "--dry-run",
        action="store_true",
        help="list the units (one model on one subject with one setting), show which are finished, "
        "and stop",
    )
    parser.add_argument(
        "--from",
        dest="run",
        type=path,
        metavar="RUN",
        help="repeat the benchmark in this run folder, with the copy of your code that the folder "
        "keeps. Finished units are reused, and any key=value options override the run's own",
    )
    parser.add_argument(
        "--add",
        action="append",
        type=name,
        default=[],
        metavar="MODEL",
        help="with --from, also score this model (a preset or a YAML file); may be repeated",
    )
    parser.add_argument(
        "--anew",
        action="store_true",
        help="with --from, compute every unit again and report whether the scores are the same",
    )
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = parse_arguments(make_parser(), argv)
    if arguments.run is None and (arguments.add or arguments.anew):
        flag = "--add" if arguments.add else "--anew"
        raise UserError(f"{flag} works only when an earlier run is repeated.", "Add --from RUN.")

    from rolandic.cli.repeated_sweep import RepeatedSweep
    from rolandic.cli.sweep import Sweep
    from rolandic.workflows.keeping import Invocation

    with command_options("benchmark", arguments) as (composer, overrides):
        if arguments.dry_run:
            overrides.fixed["dry_run"] = True
        if arguments.run is None:
            sweep = Sweep(composer, overrides, Invocation(argv))
        else:
            sweep = RepeatedSweep(composer, overrides, argv, arguments)
        if arguments.cfg:
            return show_config(arguments, composer, overrides, sweep.first_point())
        return sweep.run()
