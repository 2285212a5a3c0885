"""Define the flags that say how to read a file, shared by inspect, predict and replay."""

import argparse
from typing import Literal, get_args, get_origin

from rolandic.cli.model_arguments import names
from rolandic.common.errors import UserError
from rolandic.data.formats.options import ReadOptions, flag

_LISTS = ("channel_names", "axes")


def add_read_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "reading the recording (needed only if a message asks for one of these)"
    )
    for name, field in ReadOptions.model_fields.items():
        literals = [kind for kind in get_args(field.annotation) if get_origin(kind) is Literal]
        choices = get_args(literals[0]) if literals else None
        group.add_argument(
            flag(name),
            dest=f"read_{name}",
            choices=choices,
            metavar=None if choices else "A,B,C" if name in _LISTS else name.upper(),
            help=field.description,
        )


def read_options(arguments: argparse.Namespace) -> ReadOptions:
    given = {
        name: names(value) if name in _LISTS else value
        for name in ReadOptions.model_fields
        if (value := getattr(arguments, f"read_{name}")) is not None
    }
    try:
        return ReadOptions.parse(given, "")
    except UserError as error:
        name, _, problem = error.cause.partition(":")
        raise UserError(f"{flag(name)}:{problem}", "`--help` describes each option.") from None
