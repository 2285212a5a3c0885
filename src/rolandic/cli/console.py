"""The terminal: results on standard output, notes and progress on standard error."""

import io
import logging
import os
import sys
import warnings

from rich.console import Console

# Users' labels may hold brackets and colons, which rich would read as markup and emoji.
output = Console(markup=False, emoji=False, highlight=False)
messages = Console(stderr=True, markup=False, emoji=False, highlight=False)


def can_redraw(console: Console) -> bool:
    """Return whether the console can be redrawn in place, unlike a pipe or a notebook cell."""
    return console.is_interactive and console.file.isatty() and "JPY_PARENT_PID" not in os.environ


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        text, style = self.format(record), None
        if record.levelno >= logging.WARNING:
            text, style = f"{record.levelname.lower()}: {text}", "yellow"
        messages.print(text, style=style, soft_wrap=True)


def _replace_unwritable() -> None:
    """Print ? for what the output's encoding lacks, such as µ or a letter of a subject's name."""
    for stream in (sys.stdout, sys.stderr):
        if not isinstance(stream, io.TextIOWrapper):
            continue
        # Under UTF-8, surrogateescape writes every file's name as it is.
        narrow = not stream.encoding.lower().startswith("utf")
        if stream.errors == "strict" or (narrow and stream.errors == "surrogateescape"):
            stream.reconfigure(errors="replace")


def start_logging() -> None:
    """Show rolandic's log, and hide other libraries' warnings unless ROLANDIC_DEBUG=1 is set."""
    _replace_unwritable()
    logger = logging.getLogger("rolandic")
    logger.handlers = [_Handler()]
    logger.propagate = False
    debug = bool(os.environ.get("ROLANDIC_DEBUG"))
    logger.setLevel(logging.DEBUG if debug else logging.INFO)
    if not debug:
        warnings.simplefilter("ignore")
