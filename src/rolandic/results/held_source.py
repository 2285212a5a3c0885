"""Keep a copy of the user's source files in a run folder, and check it before it runs again.

The copy is under `source/DIGEST`, so that a new command never replaces that of a finished run.
"""

import hashlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any, Self

from rolandic.common import frozen_code
from rolandic.common.code_digest import library_version
from rolandic.common.errors import UserError, listing
from rolandic.common.frozen_code import Code
from rolandic.common.storage import digest, write_bytes

_FOLDER = re.compile(r"source/[0-9a-f]{8}")


@dataclass(frozen=True)
class HeldSource:
    """The user's source files, as a run folder stores them."""

    files: Mapping[str, bytes]  # by their paths within `folder`
    code: Mapping[str, Any]  # the names of the files behind each file or module of a `_target_`
    originals: Mapping[str, str]  # where each was read, from the working directory if within it

    @classmethod
    def gather(
        cls, code: Mapping[str, Code], configs: Mapping[Path, bytes], former: Mapping[Path, str]
    ) -> Self:
        """Collect the files in their relative layout.

        Files of the `former` run keep their names.
        """
        contents = dict(configs)
        for one in code.values():
            contents |= one.contents
        names = _names(contents, former)
        described = {
            where: {
                "file": one.file and names[one.file],
                "modules": {name: [names[f] for f in own] for name, own in one.modules.items()},
                "libraries": list(one.libraries),
            }
            for where, one in code.items()
            if one.contents
        }
        originals = {
            names[file]: str(file).removeprefix(f"{Path.cwd()}{os.sep}")
            for one in code.values()
            for file in one.contents
            if not any(map(file.is_relative_to, frozen_code.current().copies))
        }
        files = {names[file]: content for file, content in contents.items()}
        return cls(files, described, originals)

    @classmethod
    def read(cls, run: Path, record: Mapping[str, Any]) -> Self:
        """Read what a run's record lists, and refuse it unless each file is as the run left it."""
        files, changed = {}, []
        for name, file, content in _held_files(run, record):
            if content is not None:
                files[name] = content
            else:
                changed.append(f"{file} {'was edited' if file.is_file() else 'is missing'}")
        if changed:
            raise UserError(
                f"{run} no longer contains the source that gave its results: {listing(changed)}.",
                "Restore the files from a copy of the run. To compare changed code with the run's "
                "code, keep it outside the folder and --add its model file.",
            )
        return cls(files, record["code"], record.get("originals", {}))

    @property
    def folder(self) -> str:
        return f"source/{digest(self._digests)[:8]}"

    def as_json(self) -> dict[str, Any]:
        return {
            "folder": self.folder,
            "files": self._digests,
            "code": self.code,
            "originals": self.originals,
        }

    def write(self, run: Path) -> None:
        for name, content in self.files.items():
            write_bytes(run / self.folder / name, content)

    def put_in_use(
        self, run: Path, started_in: Sequence[Path]
    ) -> tuple[dict[str, Path], dict[Path, str]]:
        """Make the running command import these files.

        If the originals are unchanged, they are used instead, so that the code finds any files
        beside it. Returns the present path of each file that a config names, and each path's name
        in the run folder.
        """
        place, moved, snapshot = run.resolve() / self.folder, {}, frozen_code.current()
        in_use = {place / name: name for name in self.files}
        for where, one in self.code.items():
            imported = (name for own in one["modules"].values() for name in own)
            names = list(filter(None, [one["file"], *imported]))
            if not (paths := self._unchanged(names, started_in)):
                paths = {name: place / name for name in names}
                snapshot.copies.add(place)
            file = paths[one["file"]] if one["file"] else None
            modules = {name: [paths[f] for f in own] for name, own in one["modules"].items()}
            contents = {path: self.files[name] for name, path in paths.items()}
            libraries = {name: library_version(name) for name in one["libraries"]}
            snapshot.code[file or where] = Code(file, modules, contents, libraries)
            in_use |= {path: name for name, path in paths.items()}
            if file:
                moved[where] = file
        snapshot.contents.update({path: self.files[name] for path, name in in_use.items()})
        return moved, in_use

    def _unchanged(self, names: Sequence[str], started_in: Sequence[Path]) -> dict[str, Path]:
        """Return the originals of these files, if all of them still equal the stored copies."""
        for start in started_in:
            with suppress(KeyError, OSError):
                paths = {name: start / self.originals[name] for name in names}
                if all(f.is_file() and f.read_bytes() == self.files[n] for n, f in paths.items()):
                    return paths
        return {}

    @property
    def _digests(self) -> dict[str, str]:
        return {name: _digest(content) for name, content in sorted(self.files.items())}


def intact_files(run: Path, record: Mapping[str, Any]) -> list[Path]:
    """Return the stored files that are unchanged, and can therefore be copied or removed."""
    with suppress(UserError, KeyError, TypeError, AttributeError):
        files = _held_files(run, record)
        return [file.relative_to(run) for _, file, content in files if content is not None]
    return []


def _held_files(run: Path, record: Mapping[str, Any]) -> Iterator[tuple[str, Path, bytes | None]]:
    """Yield each file's name and path, and its content if that is the recorded one."""
    for name, expected in record["files"].items():
        file = run / record["folder"] / name
        # Resolving changes a path that has a link or a `..` in it.
        is_plain = file.resolve() == run.resolve() / record["folder"] / name
        if not (_FOLDER.fullmatch(record["folder"]) and is_plain) or Path(name).anchor:
            raise UserError(
                f"{run} lists the source file {name}, which leads out of its folder.",
                "Use a copy of the run that contains the files themselves, not links to them.",
            )
        content = file.read_bytes() if file.is_file() else None
        yield name, file, content if content is not None and _digest(content) == expected else None


def _names(contents: Mapping[Path, bytes], former: Mapping[Path, str]) -> dict[Path, str]:
    """Return each file's path from the folder that holds them all."""
    names = {file: Path(former[file]) for file in contents if file in former}
    taken = {name: contents[file] for file, name in names.items()}
    for anchor in sorted({file.anchor for file in contents.keys() - names.keys()}):
        own = [file for file in contents if file not in names and file.anchor == anchor]
        top = os.path.commonpath([file.parent for file in own])
        for number in count():
            folder = Path(f"added_{number}" if number else "")
            new = {file: folder / file.relative_to(top) for file in own}
            if all(taken.get(name, contents[f]) == contents[f] for f, name in new.items()):
                break
        names |= new
        taken |= {name: contents[file] for file, name in new.items()}
    return {file: name.as_posix() for file, name in names.items()}


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
