"""`rolandic analyze`."""

import argparse
from collections.abc import Sequence

from rolandic.cli.config_arguments import (
    command_options,
    command_parser,
    parse_arguments,
    show_config,
)
from rolandic.cli.console import output


def make_parser() -> argparse.ArgumentParser:
    return command_parser("analyze")


def main(argv: Sequence[str]) -> int:
    arguments = parse_arguments(make_parser(), argv)

    from rolandic.common.csv_files import read_csv
    from rolandic.workflows.analyze import analyze, plan_study

    with command_options("analyze", arguments) as (composer, overrides):
        config = composer.config(overrides.fixed)
        if arguments.cfg:
            job = {"out": config["out"], **plan_study(config)[1]}
            return show_config(arguments, composer, overrides, job)
    page = analyze(config)
    output.print(f"Wrote {page}. The numbers are in the CSV files beside it.", soft_wrap=True)
    return 0 if read_csv(page.with_name("failures.csv")).empty else 1
