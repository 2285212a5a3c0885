"""How kernels are compiled, and where the machine code is kept between runs."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from rolandic.common.storage import digest

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {
    "fastmath": {"contract", "reassoc", "nsz"},  # NaN and infinity keep their meaning
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_PACKAGE = Path(__file__).parent
# numba watches only a kernel's own file, so an update to a layer would leave its callers stale.
_SOURCES = digest([file.read_text("utf-8") for file in sorted(_PACKAGE.glob("*.py"))])


def part(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return _compiled(function, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """The same for a few instructions in an inner loop."""
    return _compiled(function, no_cpython_wrapper=True, forceinline=True)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Other threads run while it does."""
    return _cached(function, nogil=True)


def brief_kernel(function: Function) -> Function:
    """The same for one that ends sooner than another thread could take over."""
    return _cached(function, nogil=False)


def _cached(function: Function, *, nogil: bool) -> Function:
    function.__qualname__ += f"_{_SOURCES[:8]}"  # names the files of the cache
    try:
        return _compiled(function, nogil=nogil, cache=True)
    except RuntimeError:  # there is no folder that numba may write to
        return _compiled(function, nogil=nogil)


def _compiled(function: Function, **options: Any) -> Function:
    return cast(Function, numba.njit(**_OPTIONS, **options)(function))
