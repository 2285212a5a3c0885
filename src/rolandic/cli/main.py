"""The `rolandic` command. It imports a subcommand only when that one runs, so help is instant."""

import argparse
import atexit
import gc
import importlib
import os
import sys
from collections.abc import Sequence

from rolandic import __version__
from rolandic.common.errors import UserError, from_system

COMMANDS = {
    "benchmark": "compare models on a dataset; add -m to sweep over options",
    "train": "train one model and save it; --from takes the best setting of a sweep",
    "analyze": "show a dataset's physiology: ERSP, spectra and scalp maps",
    "report": "write an HTML report of one or more benchmark runs",
    "export": "export a saved model as one ONNX file",
    "predict": "decode a recording with a trained model",
    "stream": "decode a live LSL stream",
    "replay": "play a recording as LSL streams",
    "inspect": "show a recording's channels, events and problems",
    "list": "list the datasets, tasks, models and other choices",
}
_COMPLETION = ("-sc", "--shell-completion")
_BAD_INPUT, _INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if argv is None else argv)
    parser = _parser()
    _collect_garbage_less()
    try:
        # Hydra's users put this flag after the command, so it counts anywhere.
        if flags := [at for at, word in enumerate(arguments) if word in _COMPLETION]:
            from rolandic.cli import completion

            return completion.main(" ".join(arguments[flags[0] + 1 :]))
        if (command := parser.parse_args(arguments[:1]).command) is None:
            parser.print_help()
            return 0
        from rolandic.cli.console import start_logging

        start_logging()
        return int(importlib.import_module(f"rolandic.cli.commands.{command}").main(arguments[1:]))
    except UserError as error:
        return _fail(error)
    except BrokenPipeError:
        # The reader, such as `head`, has closed the pipe. Python would complain again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (OSError, MemoryError) as error:
        return _fail(from_system(error))
    except KeyboardInterrupt:
        print("\ninterrupted. Finished work is saved; the same command resumes.", file=sys.stderr)
        return _INTERRUPTED


def _parser() -> argparse.ArgumentParser:
    commands = "\n".join(f"  {name:<11}{summary}" for name, summary in COMMANDS.items())
    parser = argparse.ArgumentParser(
        prog="rolandic",
        usage="rolandic COMMAND [arguments]",
        description="Train, compare and ship decoders of arm and hand movement from EEG and ECoG."
        f"\n\ncommands:\n{commands}",
        epilog="Start with `rolandic benchmark`, which needs no data.\n"
        "`rolandic COMMAND --help` shows a command's options.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"rolandic {__version__}")
    parser.add_argument(
        *_COMPLETION,
        metavar="install=SHELL",
        help='enable tab completion for bash, zsh or fish: eval "$(rolandic -sc install=bash)"',
    )
    parser.add_argument("command", nargs="?", choices=COMMANDS, help=argparse.SUPPRESS)
    return parser


def _fail(error: UserError) -> int:
    print("error: " + str(error).replace("\n", "\n       "), file=sys.stderr)
    return _BAD_INPUT


def _collect_garbage_less() -> None:
    """Collect garbage seldom: scanning the million objects that torch imports costs seconds."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
