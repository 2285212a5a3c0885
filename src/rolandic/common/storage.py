"""Write files atomically, refuse to replace other people's files, and compute digests."""

import hashlib
import json
import os
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from platformdirs import user_cache_path

from rolandic.common.errors import UserError, listing

IsOwn = Callable[[Path], bool]


def cache_folder() -> Path:
    return Path(os.environ.get("ROLANDIC_CACHE") or user_cache_path("rolandic")).expanduser()


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block finishes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{uuid.uuid4().hex}.part{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        # A failed write names no file, or the scratch one, which means nothing to a user.
        error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", errors="backslashreplace"))


def digest(value: object) -> str:
    """Return a stable key for JSON data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file's content, which is remembered until the file changes."""
    stat = path.stat()
    if stat.st_size < 2**20:  # hashed sooner than its digest is looked up on disk
        return hashlib.sha256(path.read_bytes()).hexdigest()
    stamp = digest([str(path.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns])
    memo = cache_folder() / "digests" / stamp
    with suppress(OSError, ValueError):
        if len(known := bytes.fromhex(memo.read_text())) == hashlib.sha256().digest_size:
            return known.hex()
    with path.open("rb") as file:
        found = hashlib.file_digest(file, "sha256").hexdigest()
    with suppress(OSError):
        write_text(memo, found)
    return found


def require_free_file(
    out: Path, kind: str, is_own: IsOwn, *, overwrite: bool, inputs: Iterable[Path] = ()
) -> None:
    """Refuse an `--out` file that `is_own` does not recognise. `kind` names what it accepts."""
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
        raise UserError(f"out is {folder}, which is a file.", "Set `out` to a folder.")
    if taken := [name for name in names if name not in own and (folder / name).exists()]:
        raise UserError(
            f"{folder} contains {listing(taken)}, which this command did not write and would "
            "replace.",
            "Choose another out, or move those files away.",
        )


def first_bytes(path: Path, count: int = 2**16) -> bytes:
    with path.open("rb") as file:
        return file.read(count)
