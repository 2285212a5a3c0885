"""`rolandic train`."""

import argparse
from collections.abc import Sequence

from rolandic.cli.config_arguments import (
    command_options,
    command_parser,
    parse_arguments,
    show_config,
)
from rolandic.cli.model_arguments import path
from rolandic.common.errors import UserError


def make_parser() -> argparse.ArgumentParser:
    parser = command_parser("train")
    parser.add_argument(
        "--from",
        dest="run",
        type=path,
        metavar="RUN",
        help="train the best model and setting of this run folder; any key=value options override "
        "the run's own",
    )
    parser.add_argument(
        "--pick",
        metavar="NAME",
        help="with --from, train this row of the results instead of the best one",
    )
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = parse_arguments(make_parser(), argv)
    if arguments.pick is not None and arguments.run is None:
        raise UserError("--pick names a row of a run's results.", "Add --from RUN.")

    from rolandic.cli.trainings import Trainings

    with command_options("train", arguments) as (composer, overrides):
        trainings = Trainings(composer, overrides, arguments.run, arguments.pick)
        if arguments.cfg:
            return show_config(arguments, composer, overrides, trainings.first_point())
        return trainings.run()
