"""Code that a config names: a registered class, or a class or function in the user's own file.

A saved model can reach only the first kind.
"""

import importlib
import importlib.abc
import importlib.util
import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, partial, reduce
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

from rolandic.common import frozen_code
from rolandic.common.code_digest import code_at
from rolandic.common.errors import UserError, listing, unknown
from rolandic.common.frozen_code import Code

_REMEDY = "Write it as path/to/file.py:Name or package.module:Name."
_data_only = ContextVar("data_only", default=False)
_given: WeakValueDictionary[str, Any] = WeakValueDictionary()
_GIVEN = "<python "

__path__: list[str] = []  # users' files are imported as this module's submodules


@contextmanager
def as_data_only() -> Iterator[None]:
    """While a saved model is rebuilt, no part of it can follow a path in its config."""
    token = _data_only.set(True)
    try:
        yield
    finally:
        _data_only.reset(token)


def require_users_config(action: str) -> None:
    if _data_only.get():
        raise UserError(f"rebuilding it would {action} that its config names.")


def given_factory(source: Any) -> str:
    """Return a factory name for a Python object, valid in this process while the object lives.

    Nothing tells whether two such objects compute the same, so each call gives a new key.
    """
    name = getattr(getattr(source, "func", source), "__name__", type(source).__name__)
    _given[factory := f"{_GIVEN}{uuid.uuid4().hex}>:{name.strip('<>')}"] = source
    return factory


def is_given(factory: str) -> bool:
    return factory.startswith(_GIVEN)


def _parts(factory: str) -> tuple[str, str]:
    where, _, name = factory.rpartition(":" if ":" in factory else ".")
    if not where or not name.isidentifier():
        raise UserError(f"the factory '{factory}' names no class or function.", _REMEDY)
    return where, name


def place_of(factory: str) -> str:
    """Return the file or module in a factory, as it is written."""
    return factory.rpartition(":" if ":" in factory else ".")[0]


def names_a_file(factory: str) -> bool:
    return place_of(factory).lower().endswith(".py")


def code_root(factory: str) -> str | Path:
    """Return the file or module that a factory names."""
    where, _ = _parts(factory)
    root = Path(where).expanduser().absolute() if names_a_file(factory) else where
    if not (root in frozen_code.current().code or _exists(root)):
        raise UserError(f"cannot find {where}, which the factory '{factory}' names.", _REMEDY)
    return root


def _exists(root: str | Path) -> bool:
    if isinstance(root, Path):
        return root.is_file()
    top = Path.cwd() / root.partition(".")[0]
    if (top.is_dir() or top.with_suffix(".py").is_file()) and str(top.parent) not in sys.path:
        sys.path.append(str(top.parent))  # as under `python -m`, but behind what is installed
    if root in code_at(root).modules:
        return True
    try:
        spec = importlib.util.find_spec(root)
    except (ImportError, ValueError):
        spec = None
    if spec and spec.origin and Path(spec.origin).is_file():
        return True
    frozen_code.current().code.pop(root, None)
    return False


def load_factory(factory: str) -> Callable[..., Any]:
    require_users_config("run code")
    if is_given(factory):
        if (source := _given.get(factory)) is None:
            raise UserError(
                f"{_parts(factory)[1]} was passed from Python, in another process.",
                "Name its class in a model file, as `_target_: file.py:Name`.",
            )
        return source  # type: ignore[no-any-return]
    root, name = code_root(factory), _parts(factory)[1]
    code = code_at(root)
    path = code.file or next(iter(code.modules.get(str(root), ())), root)
    try:
        module = _imported(root, code)
    except Exception as error:
        raise UserError(f"{path} fails on import: {error!r}.", "Correct that file.") from None
    found: Callable[..., Any] | None = getattr(module, name, None)
    if not callable(found):
        raise UserError(f"{path} defines no class or function '{name}'.", _REMEDY)
    return found


def instantiated(config: Any) -> Any:
    """Return the config with each `_target_` built, as Hydra does, also from `file.py:Name`."""
    if isinstance(config, list | tuple):
        return [instantiated(item) for item in config]
    if not isinstance(config, Mapping):
        return config
    keywords = {key: instantiated(value) for key, value in config.items()}
    if (target := keywords.pop("_target_", None)) is None:
        return keywords
    make, arguments = load_factory(str(target)), keywords.pop("_args_", ())
    if keywords.pop("_partial_", False):
        return partial(make, *arguments, **keywords)
    try:
        return make(*arguments, **keywords)
    except Exception as error:  # someone else's code may raise anything
        raise UserError(f"{target} cannot be built: {error}", "Correct its keywords.") from None


def _imported(root: str | Path, code: Code) -> Any:
    """Import a module, or a file under a name that holds its path, so that a worker can as well."""
    name = f"{__name__}.file_{os.fsencode(code.file).hex()}_{code.key}" if code.file else str(root)
    with frozen_code.importing(code):
        return importlib.import_module(name)


class _UserFiles(importlib.abc.MetaPathFinder):
    def find_spec(self, fullname: str, path: Any, target: Any = None) -> Any:
        if not fullname.startswith(f"{__name__}.file_"):
            return None
        file = Path(os.fsdecode(bytes.fromhex(fullname.split("_")[-2])))
        if str(file.parent) not in sys.path:
            sys.path.append(str(file.parent))  # for the files beside it that it imports
        return frozen_code.spec_of(fullname, file, frozen_code.read_once(file))


sys.meta_path.append(_UserFiles())


@cache
def installed(group: str) -> list[tuple[str, str]]:
    """Return the name and `module:attribute` of each entry point in a group, unimported."""
    from importlib import metadata

    return sorted({(point.name, point.value) for point in metadata.entry_points(group=group)})


def package_folder(package: str) -> Path | None:
    """Return where a package lies, without running it or its parents, which may import torch."""
    top, *inner = package.split(".")
    spec = find_spec(top)
    homes = (spec and spec.submodule_search_locations) or ()
    return next((path for home in homes if (path := Path(home, *inner)).is_dir()), None)


@dataclass(frozen=True)
class Registry:
    """Names for classes, each written `module:Class` so that it can be looked up unimported.

    A config or a saved model only ever gives a name, so it can reach no other code.
    """

    what: str
    built_in: Mapping[str, str]
    group: str  # of entry points

    def module(self, name: str) -> str:
        return self._target(name).partition(":")[0].strip()

    def load(self, name: str, base: type) -> Any:
        module, _, attribute = (target := self._target(name)).partition(":")
        try:
            imported = _imported(module.strip(), code_at(module.strip()))
            found = reduce(getattr, attribute.strip().split("."), imported)
        except Exception as error:
            if name in self.built_in:
                raise
            raise UserError(
                f"the {self.what} '{name}' is {target}, which fails to load: {error!r}.",
                "Correct or reinstall the package that provides it.",
            ) from None
        if not (isinstance(found, type) and issubclass(found, base)):
            raise UserError(
                f"the {self.what} '{name}' is {target}, which is not a {base.__name__}.",
                f"Register a subclass of {base.__module__}.{base.__name__}.",
            )
        return found

    def _target(self, name: str) -> str:
        if name in self.built_in:
            return self.built_in[name]
        added = installed(self.group)
        targets = [target for known, target in added if known == name]
        if len(targets) > 1:
            raise UserError(
                f"the {self.what} '{name}' is registered more than once: {listing(targets)}.",
                "Uninstall or rename all but one.",
            )
        if not targets:
            error = unknown(self.what, name, sorted({*self.built_in, *dict(added)}))
            raise UserError(f"{error.cause} If a package adds it, install that.", error.remedy)
        return targets[0]
