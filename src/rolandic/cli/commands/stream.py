"""`rolandic stream`."""

import argparse
import logging
import math
import signal
import time
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from rich.live import Live

from rolandic.cli.console import can_redraw, messages, output
from rolandic.cli.model_arguments import (
    add_model_arguments,
    check_table_path,
    name,
    names,
    path,
    positive,
)
from rolandic.signal.timestamps import MAX_GAP

if TYPE_CHECKING:
    from rolandic.online.session import Session

log = logging.getLogger(__name__)

_TIMES = {
    "--duration": (math.inf, "stop after this many seconds of signal"),
    "--wait": (30.0, "stop if no signal arrives for this long (default: %(default)g)"),
    "--max-gap": (
        MAX_GAP,
        "the longest loss of samples that may go undetected when the timestamps jitter (default: "
        "%(default)g)",
    ),
}


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic stream",
        description="Decode a live LSL stream, show a feedback bar, and log the decisions. Press "
        "Ctrl-C to stop.",
    )
    add_model_arguments(parser)
    add = parser.add_argument
    add(
        "--out",
        type=path,
        metavar="FILE.csv",
        help="the file in which to log the decisions (default: runs/stream-TIME.csv)",
    )
    add("--overwrite", action="store_true", help="replace an earlier log")
    add("--name", help="the stream to decode (default: the only one of type EEG or ECoG)")
    add(
        "--marker-stream",
        metavar="NAME",
        help="the stream that carries the cues (default: the only marker stream on this computer "
        "or on the amplifier's computer)",
    )
    add(
        "--publish",
        type=name,
        nargs="?",
        const="rolandic",
        metavar="NAME",
        help="publish the LSL streams NAME-decisions, NAME-trials and NAME-commands on the network "
        "(default NAME: %(const)s)",
    )
    add(
        "--commands",
        action="store_true",
        help="stop with an error unless the model gives commands; a self-paced model logs its "
        "commands even without this flag",
    )
    for flag, (default, meaning) in _TIMES.items():
        add(flag, type=positive, default=default, metavar="SECONDS", help=meaning)
    add(
        "--cue-delay",
        type=float,
        metavar="SECONDS",
        help="the delay from a marker to its cue (default: as in training)",
    )
    add(
        "--place-by",
        choices=("stamp", "arrival"),
        help="whether to place markers in the signal by their timestamps or by their time of "
        "arrival (default: by timestamps, as long as the two streams' clocks agree)",
    )
    add(
        "--sfreq",
        type=positive,
        metavar="HZ",
        help="the sampling rate, if the stream declares a wrong one",
    )
    add(
        "--units",
        choices=("V", "mV", "uV", "nV"),
        help="the signal's unit, if the stream declares none or a wrong one",
    )
    add(
        "--channel-names",
        type=names,
        metavar="A,B,C",
        help="the names of all channels in order, to replace the names that the stream declares",
    )
    return parser


def main(argv: Sequence[str]) -> int:
    parser = make_parser()
    arguments = vars(parser.parse_args(argv))

    from rolandic.deploy.answers import command_rule
    from rolandic.deploy.model_card import cautions
    from rolandic.deploy.saved_model import load
    from rolandic.online.decoder import require_causal
    from rolandic.online.session import Session, StreamOptions

    source = arguments.pop("model")
    model = load(source, accept=arguments.pop("accept"), window=arguments.pop("window"))
    require_causal(model.manifest)
    if arguments.pop("commands"):
        command_rule(model.manifest)
    if (cue_delay := arguments.pop("cue_delay")) is not None:
        if not math.isfinite(cue_delay):
            parser.error("--cue-delay is not a finite number")
        model.manifest = model.manifest.changed(cue_delay=cue_delay)
    out = arguments.pop("out") or Path("runs", time.strftime("stream-%Y%m%d-%H%M%S.csv"))
    # A live session cannot be repeated, so not even an earlier log is replaced unasked.
    overwrite = arguments.pop("overwrite")
    check_table_path(out, "empty", lambda file: False, [source], overwrite=overwrite)
    for note in cautions(model.manifest):
        log.warning(note)
    session = Session(model, StreamOptions(out, labels=dict(arguments.pop("label")), **arguments))
    _run(session)
    output.print(session.summary(), soft_wrap=True)
    return 0


def _run(session: "Session") -> None:
    # A service manager's request to stop ends the session as Ctrl-C does, with a whole log.
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if can_redraw(messages):
            live = Live(session.feedback, console=messages, auto_refresh=False, transient=True)
            with live:
                session.run(live.refresh)
        else:
            log.info("Waiting for a stream. Press Ctrl-C to stop.")
            session.run()
    finally:
        signal.signal(signal.SIGTERM, before)
