"""The arguments that the commands which run a saved model have in common."""

import argparse
import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from rolandic.common.errors import UserError
from rolandic.common.storage import IsOwn, require_free_file


def path(text: str) -> Path:
    return Path(text).expanduser()


def positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < (number := float(text)) < math.inf:
            return number
    raise argparse.ArgumentTypeError(f"'{text}' is not a number above zero")


def _probability(text: str) -> float:
    with suppress(ValueError):
        if 0 < (number := float(text)) < 1:
            return number
    raise argparse.ArgumentTypeError(f"'{text}' is not a probability between 0 and 1")


def name(text: str) -> str:
    if not text.strip():
        raise argparse.ArgumentTypeError("the name is empty")
    return text


def names(text: str) -> list[str]:
    return [part.strip() for part in text.split(",")]


def _pair(text: str) -> tuple[str, str]:
    marker, _, meaning = text.rpartition("=")
    if not (marker and meaning):
        raise argparse.ArgumentTypeError(f"'{text}' is not MARKER=CLASS, such as T1=left_hand")
    return marker, meaning


def _window(text: str) -> tuple[float, float]:
    try:
        start, stop = map(float, text.strip("[] ").split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not START,STOP, such as 0.6,2.1") from None
    return start, stop


def add_window(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--window",
        type=_window,
        metavar="START,STOP",
        help="for a pretrained checkpoint: the window to decode, in seconds after the cue "
        "(default: the checkpoint's own window)",
    )


def add_accept(parser: argparse.ArgumentParser, condition: str = "") -> None:
    parser.add_argument(
        "--accept",
        choices=["signal"],
        action="append",
        default=[],
        help=f"{condition}keep decoding even if the signal is unlike the training signal",
    )


def add_model_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "model",
        type=path,
        metavar="MODEL",
        help="a folder saved by `rolandic train`, an ONNX file, or the name of a pretrained "
        "checkpoint",
    )
    add_window(parser)
    add(
        "--step",
        type=positive,
        metavar="SECONDS",
        help="time between sliding windows (default: 0.1, or the model's own step)",
    )
    add(
        "--adapt",
        action="store_true",
        help="adapt the model to this session without labels, using only past signal",
    )
    add(
        "--rest",
        type=positive,
        metavar="SECONDS",
        help="for a self-paced model: the person rests for this many seconds at the start, such as "
        "30. No command is given in that time, and the threshold is recomputed from it",
    )
    add(
        "--threshold",
        type=_probability,
        metavar="P",
        help="for a self-paced model: the probability needed to give a command (default: the "
        "model's own threshold)",
    )
    add_accept(parser)
    add(
        "--label",
        type=_pair,
        action="append",
        default=[],
        metavar="MARKER=CLASS",
        help="map a marker to a class, such as T1=left_hand. Repeat it for every marker, because "
        "these mappings replace all of the model's own",
    )


def check_table_path(
    out: Path, kind: str, is_own: IsOwn, inputs: Sequence[Path], *, overwrite: bool
) -> None:
    """Refuse, before any work, an `--out` that cannot be written or is not ours to replace."""
    require_free_file(out, kind, is_own, overwrite=overwrite, inputs=inputs)
    if out.suffix.lower() not in (".csv", ".txt", ""):
        raise UserError(f"--out is {out}, but the output is CSV.", "End its name in .csv.")
    out.parent.mkdir(parents=True, exist_ok=True)
