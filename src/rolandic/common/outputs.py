"""The one rule for writing over a file.

Unasked, a command replaces only its own earlier output of the same kind, and only what can be made
again. It never replaces a file that it reads.
"""

from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from rolandic.common.errors import UserError, listing

IsOwn = Callable[[Path], bool]


def require_free_file(
    out: Path, kind: str, is_own: IsOwn, *, overwrite: bool, inputs: Iterable[Path] = ()
) -> None:
    """Refuse an `--out` that holds anything but what `is_own` knows. `kind` says what that is."""
    if out.is_dir():
        raise UserError(f"--out is {out}, which is a folder.", "Name a file.")
    if not out.exists() or not out.stat().st_size:
        return
    if any(one.exists() and out.samefile(one) for one in inputs):
        raise UserError(f"--out is {out}, which this command reads.", "Name another file.")
    if not (overwrite or is_own(out)):
        raise UserError(
            f"{out} exists and is not {kind}.", "Choose another --out, or add --overwrite."
        )


def require_free_names(folder: Path, names: Iterable[str], own: Collection[str]) -> None:
    """Refuse a folder in which one of these files exists, unless it is the command's `own`."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"out is {folder}, which is a file.", "Give out a folder.")
    if taken := [name for name in names if name not in own and (folder / name).exists()]:
        raise UserError(
            f"{folder} holds {listing(taken)}, which this command did not write and would replace.",
            "Choose another out, or move what is in the way.",
        )


def first_bytes(path: Path, count: int = 2**16) -> bytes:
    with path.open("rb") as file:
        return file.read(count)
