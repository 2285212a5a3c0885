"""How kernels are compiled, and where the machine code is kept between runs."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from rolandic.common.storage import digest
from rolandic.training import compiled

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},  # NaN and infinity keep their meaning
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_SILENCE_SECONDS = 10
_PACKAGE = Path(compiled.__file__).parent
# numba watches only a kernel's own file, so an update to a layer would leave its callers stale.
_SOURCES = digest([file.read_text("utf-8") for file in sorted(_PACKAGE.rglob("*.py"))])


class _Notice(event.Listener):
    """Tells the user why compiling takes time. A kernel from the cache raises no such event."""

    said_at: float | None = None

    def on_start(self, compiling: Any) -> None:
        module = compiling.data["dispatcher"].py_func.__module__
        if not module.startswith(compiled.__name__):
            return
        if self.said_at is None:
            log.info("Compiling the kernels for this processor. This takes about a minute, once.")
        elif time.monotonic() > self.said_at + _SILENCE_SECONDS:
            log.info("Still compiling: %s.", module.rpartition(".")[2].replace("_", " "))
        else:
            return
        self.said_at = time.monotonic()

    def on_end(self, compiling: Any) -> None:
        pass


event.register("numba:compile", _Notice())


def part(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return _jit(function, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """Compile a few instructions that are inlined into the inner loop of a kernel."""
    return _jit(function, no_cpython_wrapper=True, forceinline=True)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Other threads run while it does."""
    return _cached(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """Compile a function that Python calls, and that is too brief to release the GIL for."""
    return _cached(function, nogil=False)


def _cached(function: Function, *, nogil: bool) -> Function:
    function.__qualname__ += f"_{_SOURCES[:8]}"  # names the files of the cache
    try:
        return _jit(function, nogil=nogil, cache=True)
    except RuntimeError:  # there is no folder that numba may write to
        return _jit(function, nogil=nogil)


def _jit(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))
