"""`rolandic predict`."""

import argparse
import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from rolandic.cli.console import output
from rolandic.cli.model_arguments import add_model_arguments, check_table_path, path
from rolandic.cli.read_options import add_read_options, read_options

log = logging.getLogger(__name__)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic predict",
        description="Decode a recording with a trained model. If the recording has events that the "
        "model knows, each of those trials is decoded. Otherwise a window slides over the "
        "recording.",
    )
    add_model_arguments(parser)
    add = parser.add_argument
    add("recording", type=path, metavar="RECORDING", help="the file to decode")
    add(
        "--out",
        type=path,
        metavar="FILE.csv",
        help="write the predictions to this file, with one row for each trial or window",
    )
    add(
        "--overwrite",
        action="store_true",
        help="replace the --out file even if `predict` did not write it",
    )
    add(
        "--slide",
        action="store_true",
        help="slide a window even if the recording has known events; --step implies --slide",
    )
    add(
        "--commands",
        action="store_true",
        help="write one row for each detected command; needs a model trained with "
        "protocol=self_paced. --rest and --threshold imply --commands",
    )
    add(
        "--bad-spans",
        choices=("drop", "keep"),
        default="drop",
        help="whether to decode windows in spans that the file marks as bad (default: drop them)",
    )
    add_read_options(parser)
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = make_parser().parse_args(argv)
    options = read_options(arguments)

    from rolandic.common.csv_files import write_csv
    from rolandic.data.fingerprints import Fingerprint
    from rolandic.data.formats.open_recording import open_recording
    from rolandic.deploy.answers import holds_predictions
    from rolandic.deploy.model_card import cautions
    from rolandic.deploy.model_folder import files_of
    from rolandic.deploy.predict import decode_recording
    from rolandic.deploy.saved_model import load

    model = load(arguments.model, accept=arguments.accept, window=arguments.window)
    if arguments.out:
        check_table_path(
            arguments.out,
            "an earlier output of `predict`",
            partial(holds_predictions, model.manifest),
            [*files_of(arguments.model), arguments.recording],
            overwrite=arguments.overwrite,
        )
    recording = open_recording(arguments.recording, options)
    for caution in cautions(model.manifest):
        log.warning(caution)
    for note in recording.notes:
        log.info("note: %s", note)
    # The events of ready-cut trials are the cues themselves.
    if "cue_delay" not in options.model_fields_set and recording.window is None:
        recording = replace(recording, cue_delay=model.manifest.cue_delay)
    if arguments.bad_spans == "keep":
        recording = replace(recording, bad_spans=())
    decoded = decode_recording(
        model,
        recording,
        slide=arguments.slide,
        commands=arguments.commands,
        rest=arguments.rest,
        threshold=arguments.threshold,
        adapt=arguments.adapt,
        step=arguments.step,
        labels=dict(arguments.label),
        scale=options.scale,
    )
    if arguments.out:
        write_csv(arguments.out, decoded.table)
    where = f"Wrote {arguments.out}." if arguments.out else "Add --out FILE.csv to save the rows."
    lines = [decoded.summary]
    training = model.manifest.training
    if training.history and Fingerprint.of([recording]).known_to(training.history.marks):
        who = "The model, or the one it started from," if training.base else "The model"
        lines.append(f"{who} was trained on this very recording, so this is not a fair test.")
    output.print(*lines, where, sep="\n", soft_wrap=True)
    return 0
