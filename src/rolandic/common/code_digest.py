"""A digest of the code that computes a result, found without importing any of it.

Our own packages and the user's files count by their content, wherever they lie. An installed
library counts by its version.
"""

import hashlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from rolandic.common.storage import digest

# The packages of ours that compute each kind of result.
TRIALS = ("common", "signal", "data")
FITS = (*TRIALS, "analysis", "models", "training", "evaluation")

_OURS = Path(__file__).resolve().parents[1]
_LIBRARIES = (
    *("braindecode", "mne", "mne-bids", "moabb", "numba", "numpy", "pandas", "pyriemann"),
    *("pytorch-lightning", "pyxdf", "scikit-learn", "scipy", "torch"),
)
_LINES_THAT_NAME_CODE = re.compile(
    r"^[^#\n]*(?:\bimport\b|import_module|sys\.path)[^#\n]*", re.MULTILINE
)
_FIRST_NAMES = re.compile(r"(?<![\w.])\.*(\w+)")  # `torch` in `torch.utils.data`
_as_first_read: dict[Path, str] = {}
_as_last_read: dict[Path, str] = {}


@cache
def our_code(*packages: str) -> str:
    """Return a digest of these packages of ours, and of the libraries that they compute with."""
    files = (file for package in packages for file in _python_files(_OURS / package))
    return digest([sorted(map(_content, files)), list(map(_version, _LIBRARIES))])


def users_code(*roots: str | Path) -> str:
    """Return a digest of these files or modules, and of the code that they use.

    That is each file, folder or package whose name stands on one of their lines with `import`.
    """
    waiting = [root.resolve() for root in roots if isinstance(root, Path)]
    folders = [file.parent for file in waiting]
    modules = {root.partition(".")[0] for root in roots if isinstance(root, str)}
    installed = {name: _installed_files(name) for name in modules if _is_installed(name)}
    waiting += [place for name in sorted(modules - set(installed)) for place in _places_of(name)]
    contents: dict[Path, str] = {}
    visited: set[Path] = set()
    while waiting:
        if (place := waiting.pop()) in visited:
            continue
        visited.add(place)
        for file in sorted(set(_python_files(place)) - set(contents)):
            contents[file] = _content(file)
            lines = _LINES_THAT_NAME_CODE.findall(file.read_text("utf-8", errors="replace"))
            if any("sys.path" in line for line in lines):  # which mostly adds a folder further up
                folders += [above for above in file.parents[1:3] if above not in folders]
            names = set(_FIRST_NAMES.findall(" ".join(lines)))
            for folder in (file.parent, *folders):
                waiting += _named(folder, names)
            for name in sorted(names - modules):
                if _is_installed(name):
                    installed[name] = _version(_distribution(name))
                else:
                    waiting += _places_of(name)
            modules |= names
    _import_anew_if_edited(contents)
    return digest([sorted(contents.values()), installed])


def _import_anew_if_edited(contents: dict[Path, str]) -> None:
    """A result under the edited code's key must come from that code, in a notebook too."""
    is_edited = any(_as_last_read.get(file, now) != now for file, now in contents.items())
    _as_last_read.update(contents)
    if not is_edited:
        return
    files = {file.resolve() for file in contents}
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and Path(file).resolve() in files and name != "__main__":
            del sys.modules[name]


def _content(file: Path) -> str:
    content = hashlib.sha256(file.read_bytes()).hexdigest()
    # After an edit, objects of the former code may live on in this process.
    return _as_first_read.setdefault(file, content) + content


def _python_files(place: Path) -> Iterator[Path]:
    if place.suffix == ".py" and place.is_file():
        yield place
    seen = set()
    for folder, inner, names in os.walk(place, followlinks=True):
        seen.add(os.path.realpath(folder))
        inner[:] = [name for name in inner if os.path.realpath(Path(folder, name)) not in seen]
        yield from (Path(folder, name) for name in names if name.endswith(".py"))


def _named(folder: Path, names: set[str]) -> list[Path]:
    """Return the modules and packages in the folder that these names may stand for."""
    with suppress(OSError):
        return sorted(one for one in folder.iterdir() if one.name.removesuffix(".py") in names)
    return []


def _places_of(name: str) -> list[Path]:
    if name == _OURS.name or name in sys.stdlib_module_names:
        return []
    with suppress(ImportError, ValueError):
        if spec := find_spec(name):
            return [
                Path(one) for one in (*(spec.submodule_search_locations or ()), spec.origin) if one
            ]
    return []


def _is_installed(name: str) -> bool:
    parts = {part for place in _places_of(name) for part in place.parts}
    return bool(parts & {"site-packages", "dist-packages"})


@cache
def _distribution(module: str) -> str:
    name = "scikit-learn" if module == "sklearn" else module
    if _version(name):  # the search below takes a second
        return name
    return next(iter(metadata.packages_distributions().get(module, ())), module)


@cache
def _version(distribution: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(distribution)
    return ""


def _installed_files(module: str) -> str:
    """A package that is being worked on is often installed again under the same version."""
    name = _distribution(module)
    record = _version(name) and metadata.distribution(name).read_text("RECORD")
    return digest([_version(name), re.findall(r"^.*\.py,.*$", record or "", re.MULTILINE)])
