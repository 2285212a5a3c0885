"""Read each of the user's files once, and run the code as it was read.

A command hashes, imports and stores the same reading of each file. An edit while the command runs
therefore affects none of its fits, in any of its processes.
"""

import hashlib
import importlib.abc
import os
import pickle
import re
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType
from typing import Any

from rolandic.common.storage import digest

_FOR_CHILDREN = ".rolandic-code"
_ONE_AT_A_TIME = threading.RLock()


@dataclass(frozen=True)
class Code:
    """A file or module that a config names, with the user's files that it imports."""

    file: Path | None = None  # where the config names a file
    modules: Mapping[str, Sequence[Path]] = field(default_factory=dict)  # each name's candidates
    contents: Mapping[Path, bytes] = field(default_factory=dict)
    libraries: Mapping[str, str] = field(default_factory=dict)  # the installed ones, with versions

    @cached_property
    def digests(self) -> dict[str, list[str]]:
        """The digests of each module's files. The named file has an empty name."""
        files = {**self.modules, "": [self.file] if self.file else []}
        return {
            name: sorted(hashlib.sha256(self.contents[file]).hexdigest() for file in own)
            for name, own in files.items()
        }

    @cached_property
    def key(self) -> str:
        """A digest that follows the files' content, wherever they lie."""
        return digest([self.digests, self.libraries])

    @cached_property
    def names(self) -> set[str]:
        """The names of its modules, and of the packages above them."""
        parts = [name.split(".") for name in self.modules]
        return {".".join(own[: n + 1]) for own in parts for n in range(len(own))}


@dataclass(eq=False)
class Snapshot:
    """What a command has read of the user's files."""

    contents: dict[Path, bytes] = field(default_factory=dict)
    code: dict[str | Path, Code] = field(default_factory=dict)  # by the named module or file
    copies: set[Path] = field(default_factory=set)  # the run folders' sources from which code runs


_open: list[Snapshot] = []  # once for each block that is using it
_imported: dict[str, Code] = {}  # by key: the code whose modules `sys.modules` may hold


@contextmanager
def frozen(snapshot: Snapshot | None = None) -> Iterator[Snapshot]:
    """Read each of the user's files only once within the block, or take it from the snapshot."""
    with _ONE_AT_A_TIME:
        _open.append(snapshot := snapshot or current())
        for code in snapshot.code.values():
            make_current(code)
    try:
        yield snapshot
    finally:
        with _ONE_AT_A_TIME:
            _open.remove(snapshot)


def current() -> Snapshot:
    """Return the command's snapshot. Outside a command it is a new one, which no one else sees."""
    return _open[-1] if _open else Snapshot()


def read_once(file: Path) -> bytes:
    contents, place = current().contents, plain_path(file)
    if place not in contents:
        contents[place] = file.read_bytes()
    return contents[place]


def advice_on_copies(failure: str) -> str | None:
    """Return what to do, if a run folder's copy of the code has missed a file beside it."""
    for folder in current().copies:
        names_it = str(folder) in failure and re.search("No such file|not (found|exist)", failure)
        if names_it or "FileNotFoundError" in failure:
            return (
                f"Your code has changed or moved, so its copy in {folder} was run. That folder "
                "does not keep the other files that your code opens. Name the original file with "
                "model.NAME._target_=FILE.py:NAME, or with model.NAME.factory=FILE.py:NAME if the "
                "model has a `factory`."
            )
    return None


def plain_path(path: Path) -> Path:
    """Return an absolute path without `..`. Links stay, since Python imports by their names."""
    return Path(os.path.normpath(path.absolute()))


def make_current(code: Code) -> None:
    """Have modules imported anew where this code has other content under their names.

    That is so after an edit in a notebook, and where two projects both have a `helpers.py`.
    """
    with _ONE_AT_A_TIME:
        for key, other in list(_imported.items()):
            shared = other.modules.keys() & code.modules.keys()
            if any(other.digests[name] != code.digests[name] for name in shared):
                del _imported[key]
                for name in other.names - {"__main__"}:
                    sys.modules.pop(name, None)
        if code.modules:
            _imported[code.key] = code


@contextmanager
def importing(code: Code) -> Iterator[None]:
    """Keep this code's modules current until the block has imported it."""
    with _ONE_AT_A_TIME:
        make_current(code)
        yield


@contextmanager
def passed_to_children() -> Iterator[None]:
    """Let the processes that `multiprocessing` starts within the block run the same code.

    They import it before any of our code can run, and all that they inherit by then is `sys.path`.
    """
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, _FOR_CHILDREN)).write_bytes(pickle.dumps(current()))
        sys.path.append(str(file))
        try:
            yield
        finally:
            sys.path.remove(str(file))


class SameCode:
    """A task's first argument, which has a long-lived worker run the command's code.

    It takes effect as it is unpickled, and so before the arguments that hold the user's classes.
    """

    def __reduce__(self) -> tuple[Any, ...]:
        return _adopt, (current(),)


def spec_of(name: str, file: Path, content: bytes) -> ModuleSpec | None:
    return spec_from_file_location(name, file, loader=_FrozenLoader(name, file, content))


def is_installed(place: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & set(place.parts))


class _FrozenLoader(SourceFileLoader):
    """Runs the content that was read. It neither reads nor writes compiled files."""

    def __init__(self, name: str, file: Path, content: bytes) -> None:
        super().__init__(name, str(file))
        self._content = content

    def get_code(self, fullname: str | None) -> CodeType:
        return compile(self._content, self.path, "exec", dont_inherit=True)


class _FrozenModules(importlib.abc.MetaPathFinder):
    def find_spec(self, fullname: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not _open:
            _take_parents_snapshot()
        for code in list(current().code.values()):
            if fullname in code.names and code.key in _imported:
                return self._spec(code, fullname, path)
        return None

    def _spec(self, code: Code, name: str, path: Any) -> ModuleSpec | None:
        """Return the spec of the candidate that Python would import, even if it is now deleted."""
        on_disk = PathFinder.find_spec(name, path)
        origin = Path(on_disk.origin).resolve() if on_disk and on_disk.origin else None
        if origin and is_installed(origin):
            return None
        if files := code.modules.get(name):
            file = next((one for one in files if one.resolve() == origin), files[0])
            return spec_of(name, file, code.contents[file])
        # It is a folder without `__init__.py`.
        return on_disk if on_disk and not origin else ModuleSpec(name, None, is_package=True)


def _take_parents_snapshot() -> None:
    for entry in sys.path:
        if str(entry).endswith(_FOR_CHILDREN) and Path(entry).is_file():
            _open.append(Snapshot())  # since unpickling may import
            _adopt(pickle.loads(Path(entry).read_bytes()))


def _adopt(snapshot: Snapshot) -> None:
    _open[:] = [snapshot]
    for code in snapshot.code.values():
        make_current(code)


sys.meta_path.insert(0, _FrozenModules())
