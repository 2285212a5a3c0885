"""A digest of the code that computes a result, found without importing any of it.

Our own packages and the user's files count by their content, wherever they lie. An installed
library counts by its version.
"""

import ast
import hashlib
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from rolandic.common import frozen_code
from rolandic.common.frozen_code import Code, is_installed, plain_path, read_once
from rolandic.common.storage import digest

# The packages of ours that compute each kind of result.
TRIALS = ("common", "signal", "data")
FITS = (*TRIALS, "analysis", "models", "training", "evaluation")
LIBRARIES = (
    *("braindecode", "mne", "mne-bids", "moabb", "numba", "numpy", "pandas", "pyriemann"),
    *("pytorch-lightning", "pyxdf", "scikit-learn", "scipy", "torch"),
)

_OURS = Path(__file__).resolve().parents[1]
_IMPORTS_BY_NAME = ("import_module", "__import__")
_LEVELS_UP = 4  # from a file that changes `sys.path`, to the folders that it may add


@cache
def our_code(*packages: str) -> str:
    """Return a digest of these packages of ours, and of the libraries that they compute with."""
    return digest([our_files(*packages), list(map(_version, LIBRARIES))])


@cache
def our_files(*packages: str) -> str:
    files = (file for package in packages for file in (_OURS / package).rglob("*.py"))
    return digest(sorted(hashlib.sha256(file.read_bytes()).hexdigest() for file in files))


def users_code(*roots: str | Path) -> str:
    """Return a digest of these files or modules, and of the code that they import."""
    return digest(sorted(code_at(root).key for root in roots))


def code_at(root: str | Path) -> Code:
    """Return the code of a module or file, as the running command first found it."""
    known = frozen_code.current().code
    if root not in known:
        known[root] = _Closure().of(root)
    frozen_code.make_current(known[root])
    return known[root]


def library_version(module: str) -> str:
    """Return the installed version of the library that holds a top-level module, if any does."""
    return _version(_distribution(module))


class _Imports(NamedTuple):
    """The imports that are found in a file's source."""

    names: list[str]  # which begin with dots where they are relative
    texts: list[str]  # the string constants that may be names or paths
    is_dynamic: bool  # whether it works out a module's name as it runs
    changes_path: bool


class _Closure:
    """Follows imports from file to file. No folder is listed, unless a file imports by name."""

    def __init__(self) -> None:
        self.folders: list[Path] = []  # in which imports are looked for, before `sys.path`
        self.may_shadow = False  # whether those may come before the installed libraries
        self.modules: dict[str, list[Path]] = {}
        self.libraries: dict[str, str] = {}
        self.contents: dict[Path, bytes] = {}
        self.wanted: dict[tuple[str, bool], None] = {}  # names, and whether all below them count

    def of(self, root: str | Path) -> Code:
        file = root.resolve() if isinstance(root, Path) else None
        if file:
            self.folders.append(file.parent)
            self._read(file, package="")
        elif any(map(is_installed, _places_of(top := str(root).partition(".")[0]))):
            return Code(libraries={top: _installed_files(top)})
        else:
            self.wanted[str(root), False] = None
        # A file that changes `sys.path` may give a place to names that had none.
        done: set[tuple[str, bool, int]] = set()
        while waiting := [one for one in self.wanted if (*one, len(self.folders)) not in done]:
            done.update((*one, len(self.folders)) for one in waiting)
            for name, is_whole in waiting:
                self._find(name, is_whole=is_whole)
        return Code(file, self.modules, self.contents, self.libraries)

    def _read(self, file: Path, package: str) -> None:
        self.contents[file] = read_once(file)
        imports = _imports_in(self.contents[file])
        if imports.changes_path:
            self.may_shadow = True
            self.folders = list(dict.fromkeys([*self.folders, *_likely_folders(file, imports)]))
        for name in imports.names:
            self.wanted[_absolute(name, package), False] = None
        if imports.is_dynamic:
            names = (text.removesuffix(".py").replace("/", ".") for text in imports.texts)
            for name in (package, *(_absolute(name.rstrip("."), package) for name in names)):
                self.wanted[name, True] = None

    def _find(self, name: str, *, is_whole: bool) -> None:
        top, *below = name.split(".")
        if not all((top, *below)) or top == _OURS.name or top in sys.stdlib_module_names:
            return
        places = _places_of(top)
        if is_library := any(map(is_installed, places)):
            self.libraries[top] = library_version(top)
        near = [folder / top for folder in self.folders if self.may_shadow or not is_library]
        elsewhere = [place.with_suffix("") if place.is_file() else place for place in places]
        for homes in (near, [] if is_library else elsewhere):
            found = [one for home in homes for one in _modules(top, home, below, is_whole)]
            for module, file in found:
                if file not in self.modules.setdefault(module, []):
                    self.modules[module].append(file)
                    is_package = file.name == "__init__.py"
                    self._read(file, module if is_package else module.rpartition(".")[0])
            if found:
                return


@lru_cache(maxsize=256)
def _imports_in(content: bytes) -> _Imports:
    try:
        nodes = list(ast.walk(ast.parse(content)))
    except (SyntaxError, ValueError, RecursionError):  # its import will say what is wrong
        nodes = []
    names, texts, is_dynamic, changes_path = [], [], False, False
    for node in nodes:
        match node:
            case ast.Import():
                names += [alias.name for alias in node.names]
            case ast.ImportFrom():
                parent = "." * node.level + (f"{node.module}." if node.module else "")
                names += [parent + alias.name for alias in node.names]
                changes_path |= node.module == "sys" and "path" in [a.name for a in node.names]
            case ast.Call(func=ast.Name(id=called) | ast.Attribute(attr=called)):
                match node.args:
                    case [ast.Constant(value=str(name)), *_] if called in _IMPORTS_BY_NAME:
                        names.append(name)
                    case _:
                        is_dynamic |= called in (*_IMPORTS_BY_NAME, "spec_from_file_location")
                changes_path |= called == "addsitedir"
            case ast.Attribute(value=ast.Name(id="sys"), attr="path"):
                changes_path = True
            case ast.Assign(targets=[ast.Name(id="__all__")]):  # which `import *` may import
                listed = (one for one in ast.walk(node) if isinstance(one, ast.Constant))
                names += [f".{one.value!s}" for one in listed]
            case ast.Constant(value=str(text)) if re.fullmatch(r"[^\n\0]{1,200}", text):
                texts.append(text)
    return _Imports(names, texts, is_dynamic, changes_path)


def _absolute(name: str, package: str) -> str:
    """Return a relative import's whole name, or an empty one if it leaves its package."""
    if not (level := len(name) - len(name.lstrip("."))):
        return name
    parts = package.split(".") if package else []
    return ".".join([*parts[: len(parts) - level + 1], name[level:]]) if level <= len(parts) else ""


def _likely_folders(file: Path, imports: _Imports) -> list[Path]:
    """Return the folders that a file may put on `sys.path`: those above it, and those it names."""
    above = [*file.parents[:_LEVELS_UP], Path.cwd()]
    texts = list(map(os.path.expanduser, imports.texts))
    named = _folders_among(folder / text for text in texts for folder in above)
    inner = _folders_among(folder / text for folder in named for text in texts)
    return [folder for folder in (*inner, *named, *above) if not is_installed(folder)]


def _folders_among(paths: Iterable[Path]) -> list[Path]:
    # Unlike pathlib's, these checks take a name that is too long or forbidden for a missing one.
    return list(dict.fromkeys(map(plain_path, filter(os.path.isdir, paths))))


def _modules(
    name: str, place: Path, below: Sequence[str], is_whole: bool
) -> Iterator[tuple[str, Path]]:
    """Yield the modules that importing `name.below` runs, where `name` lies at `place`."""
    files = filter(os.path.isfile, (place / "__init__.py", place.with_name(f"{place.name}.py")))
    if file := next(files, None):
        yield name, plain_path(file)
    if below:
        yield from _modules(f"{name}.{below[0]}", place / below[0], below[1:], is_whole)
    elif is_whole:
        with suppress(OSError):
            for one in sorted(place.iterdir()):
                is_package = (one / "__init__.py").is_file() and not one.is_symlink()
                if is_package or (one.suffix == ".py" and one.stem != "__init__"):
                    yield from _modules(f"{name}.{one.stem}", one.with_suffix(""), (), is_package)


def _places_of(name: str) -> list[Path]:
    """Return a top-level module's file or folders on disk, whatever was imported by its name."""
    if name == _OURS.name or name in sys.stdlib_module_names or not name.isidentifier():
        return []
    for finder in sys.meta_path:
        if type(finder).__module__ == frozen_code.__name__:
            continue
        with suppress(ImportError, ValueError, AttributeError):
            if spec := finder.find_spec(name, None):
                places = spec.submodule_search_locations or [spec.origin or ""]
                return [Path(place) for place in places if place]
    return []


@cache
def _distribution(module: str) -> str:
    name = "scikit-learn" if module == "sklearn" else module
    if name in LIBRARIES or _version(name):  # the search below takes a second
        return name
    return next(iter(metadata.packages_distributions().get(module, ())), module)


@cache
def _version(distribution: str) -> str:
    with suppress(metadata.PackageNotFoundError, ValueError):
        return metadata.version(distribution)
    return ""


def _installed_files(module: str) -> str:
    """Digest a package's file list, since one in development is reinstalled under one version."""
    name = _distribution(module)
    record = _version(name) and metadata.distribution(name).read_text("RECORD")
    return digest([_version(name), re.findall(r"^.*\.py,.*$", record or "", re.MULTILINE)])
