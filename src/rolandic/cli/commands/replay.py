"""`rolandic replay`."""

import argparse
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from rolandic.cli.model_arguments import name, path, positive
from rolandic.cli.read_options import add_read_options, read_options
from rolandic.common.errors import UserError, listing

log = logging.getLogger(__name__)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic replay",
        description="Play a recording and its markers as LSL streams, in place of an amplifier.",
    )
    add = parser.add_argument
    add("recording", type=path, metavar="RECORDING", help="the file to play")
    add(
        "--name",
        type=name,
        default="replay",
        help="the name of the LSL stream (default: %(default)s)",
    )
    add(
        "--speed",
        type=positive,
        default=1.0,
        metavar="FACTOR",
        help="the playback speed, as a multiple of real time (default: %(default)g)",
    )
    add(
        "--wait",
        type=positive,
        default=30.0,
        metavar="SECONDS",
        help="how long to wait for a program to connect before playing anyway (default: "
        "%(default)g)",
    )
    add(
        "--bad-spans",
        choices=("drop", "keep"),
        default="drop",
        help="whether to play spans that the file marks as bad (default: leave gaps)",
    )
    add("--network", action="store_true", help="make the streams visible to other computers too")
    add_read_options(parser)
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = make_parser().parse_args(argv)
    options = read_options(arguments)
    if options.cue_delay:
        raise UserError(
            "replay sends each marker at its own time, as an experiment would.",
            "Give --cue-delay to `rolandic stream` instead.",
        )

    from rolandic.data.formats.open_recording import open_recording
    from rolandic.data.quality.checks import check_amplitude
    from rolandic.online.outlets import configure_liblsl, replay

    recording = open_recording(arguments.recording, options)
    for note in recording.notes:
        log.info("note: %s", note)
    check_amplitude(recording, options.scale, "--scale")
    if arguments.bad_spans == "keep":
        recording = replace(recording, bad_spans=())
    if recording.bads:
        log.warning(
            f"{recording.origin}: an LSL stream cannot mark {listing(recording.bads)} as bad, so "
            "these channels are played as flat. `stream` treats a flat channel as `predict` treats "
            "a bad one."
        )
        recording.signal[[recording.channels.index(name) for name in recording.bads]] = 0
    configure_liblsl(this_computer_only=not arguments.network)
    with suppress(KeyboardInterrupt):
        replay(recording, arguments.name, arguments.speed, arguments.wait)
    return 0
