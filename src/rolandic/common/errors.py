"""`UserError`, which reports bad input, and helpers for writing its messages."""

import difflib
import errno
import re
import shlex
from collections.abc import Iterable

_SHORTAGES = (errno.ENOMEM, errno.EMFILE, errno.ENFILE, errno.EIO, errno.ESTALE)
# A GPU that admits a single process is "busy or unavailable" to a second one.
_FULL_DEVICE = re.compile(
    r"(CUDA|HIP|MPS backend)( error:)? out of memory|_STATUS_ALLOC_FAILED|busy or unavailable"
)


class UserError(Exception):
    """An error in the user's input. The command line prints it without a traceback.

    Parameters
    ----------
    cause : str
        What is wrong.
    remedy : str
        What to do about it. Both are kept as attributes.
    """

    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause = cause
        self.remedy = remedy

    def __str__(self) -> str:
        return f"{self.cause}\n{self.remedy}".strip()


class DeviceFullError(UserError):
    """The GPU has no room for the work. It takes no arguments of its own."""

    def __init__(self, *_: str) -> None:
        super().__init__(
            "the GPU is out of memory.",
            "Lower recipe.batch_size or hydra.launcher.n_jobs, set trainer.precision=bf16-mixed, "
            "or choose a free GPU with 'trainer.devices=[N]'.",
        )


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join the items with commas, and cut the list short after `most` of them."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def unknown(what: str, name: object, choices: Iterable[object]) -> UserError:
    """Return the error for a name that is not among the choices, with the nearest one."""
    known = [str(choice) for choice in choices]
    nearest = difflib.get_close_matches(str(name), known, n=1, cutoff=0.7)
    hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
    return UserError(f"unknown {what} '{name}'.", f"{hint}Choose from: {listing(known, 30)}.")


def missing_extra(package: str, extra: str) -> UserError:
    """Return the error for an optional dependency that is not installed."""
    return UserError(
        f"this needs {package}, which is not installed.",
        f"Install rolandic with its '{extra}' extra: pip install '.[{extra}]' in the checkout.",
    )


def is_machines_fault(error: BaseException | None) -> bool:
    """Return whether memory, file handles or disk space ran out, even in a wrapped error."""
    if error is None:
        return False
    is_short = isinstance(error, OSError) and error.errno in (*_SHORTAGES, errno.ENOSPC)
    is_full = _is_out_of_memory(error) or is_device_full(error)
    return is_short or is_full or is_machines_fault(error.__cause__)


def is_device_full(error: BaseException) -> bool:
    return isinstance(error, DeviceFullError) or bool(_FULL_DEVICE.search(str(error)))


def _is_out_of_memory(error: BaseException) -> bool:
    """Detect a lack of memory, which torch and onnxruntime report only in an error's text."""
    is_said = re.search(r"can't allocate memory|bad_alloc|Failed to allocate", str(error))
    return isinstance(error, MemoryError) or bool(is_said)


def raise_unless_damage(error: BaseException) -> None:
    """Re-raise an error caused by the machine, so that the caller does not blame the file."""
    if isinstance(error, PermissionError) or is_device_full(error):
        raise error
    if is_machines_fault(error):
        while error.__cause__ is not None and is_machines_fault(error.__cause__):
            error = error.__cause__
        raise error if isinstance(error, OSError) else MemoryError()


def from_system(error: OSError | MemoryError) -> UserError:
    """Return a `UserError` for an error of the operating system."""
    if isinstance(error, MemoryError):
        return UserError("out of memory.", "Choose fewer sessions or channels, or resample.")
    cause = f"{error.filename}: {error.strerror}." if error.filename else f"{error}."
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return UserError(cause, "Free some space and run the command again; saved work is kept.")
    if error.errno in _SHORTAGES:
        return UserError(cause, "Check this machine's memory, disk and limit on open files.")
    return UserError(cause, "Check the path and its permissions.")


def override(key: str, value: object) -> str:
    """Return an option as it can be pasted into a shell, whatever characters the value holds."""
    return shlex.quote(f"{key}={literal(value)}")


def literal(value: object) -> str:
    """Return a value in the command line's syntax. Quoted text is never interpreted."""
    if isinstance(value, dict):
        return "{" + ",".join(f"{literal(k)}:{literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(literal(item) for item in value) + "]"
    if value is None:
        return "null"
    if not isinstance(value, str):
        return str(value).lower()
    # Bare, these would be read back as something other than the same text.
    misread = re.fullmatch(r"null|true|false|[-.0-9]*[.e][-.0-9e]*|-0", value, re.IGNORECASE)
    if value and not misread and all(char.isalnum() or char in "_-./" for char in value):
        return value
    return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'


def require_known_format(
    where: object, kind: str, version: object, newest: int, release: str
) -> None:
    """Refuse a `kind` of file whose format is later than the `newest` that this `release` reads."""
    if isinstance(version, int) and version > newest:
        raise UserError(
            f"{where} comes from a newer rolandic: it has {kind} format version {version}, and "
            f"rolandic {release} reads up to {newest}.",
            "Upgrade rolandic.",
        )
