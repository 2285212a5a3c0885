"""A user's own class or function, named in a config. Saved models never come through here."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rolandic.common.errors import UserError
from rolandic.common.storage import file_digest

_REMEDY = "Write it as path/to/file.py:Name or package.module:Name."


def _parts(factory: str) -> tuple[str, str]:
    where, _, name = factory.rpartition(":" if ":" in factory else ".")
    if not where or not name.isidentifier():
        raise UserError(f"the factory '{factory}' names no class or function.", _REMEDY)
    return where, name


def source_file(factory: str) -> Path:
    """The file that defines the factory. Its content is part of a result's key."""
    where, _ = _parts(factory)
    origin: str | None = where
    if not where.endswith(".py"):
        try:
            spec = importlib.util.find_spec(where)
        except (ImportError, ValueError):
            spec = None
        origin = spec.origin if spec else None
    if origin is None or not Path(origin).expanduser().is_file():
        raise UserError(f"cannot find {where}, which the factory '{factory}' names.", _REMEDY)
    return Path(origin).expanduser()


def load_factory(factory: str) -> Callable[..., Any]:
    where, name = _parts(factory)
    path = source_file(factory)
    try:
        module = _run_file(path) if where.endswith(".py") else importlib.import_module(where)
    except Exception as error:
        raise UserError(f"{path} fails on import: {error!r}.", "Correct that file.") from None
    found: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(found):
        raise UserError(f"{path} defines no class or function '{name}'.", _REMEDY)
    return found


def _run_file(path: Path) -> Any:
    name = f"_rolandic_user_{file_digest(path)[:16]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        if spec is None or spec.loader is None:
            raise ImportError(path)
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
