"""The commands' arguments, from their parsers."""

import argparse
from collections.abc import Iterator
from importlib import import_module

from rolandic.cli.main import COMMANDS
from rolandic.cli.read_options import add_read_options

from .docstrings import Undocumented
from .markdown import paragraph, sentence, table


def flag_blocks() -> Iterator[str]:
    reading = argparse.ArgumentParser(add_help=False)
    add_read_options(reading)
    shared = {action.dest for action in reading._actions}
    for command in COMMANDS:
        module = import_module(f"rolandic.cli.commands.{command}")
        parser = module.make_parser()
        own = [one for one in parser._actions if one.dest not in {"help", *shared}]
        reads = any(one.dest in shared for one in parser._actions)
        yield f"### rolandic {command}"
        more = " It also takes the [reading flags](#reading-flags)." * reads
        yield paragraph(f"{parser.description}{more}")
        yield table(("Argument", "Meaning"), map(_row, own))
    yield "### Reading flags"
    yield "These settle what a file leaves in doubt. Give one only where a message asks for it."
    yield table(("Flag", "Meaning"), map(_row, reading._actions))


def _row(action: argparse.Action) -> tuple[str, str]:
    value = action.metavar or action.dest.upper()
    if action.choices:
        value = "{" + ",".join(action.choices) + "}"
    if not action.help:
        raise Undocumented(f"the argument {action.dest} needs help=...")
    meaning = sentence(action.help % vars(action))
    if not action.option_strings:
        return f"`{value}`", meaning
    spelled = ", ".join(action.option_strings) + f" {value}" * (action.nargs != 0)
    return f"`{spelled}`", meaning + " It is required." * action.required
