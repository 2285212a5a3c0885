"""Export a page's tables and figures as files for a paper."""

import hashlib
import json
import logging
import re
import textwrap
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

from rolandic import __version__
from rolandic.common.disclosure import with_short_paths
from rolandic.common.errors import UserError, listing
from rolandic.common.storage import write_bytes, write_text
from rolandic.report.latex import latex_text
from rolandic.report.page import Chart, Folded, Heading, Part, Section, Table, failure_note
from rolandic.report.printing import for_print, missing_letters, vector_files

_CONTENTS = "contents.txt"
_RECORD = ".rolandic-export.json"  # lists the hashes of the files that an export wrote
_SUFFIXES = {Table: (".tex", ".md", ".csv"), Chart: (".pdf", ".svg")}
_FILLERS = ("a", "an", "and", "the", "s")
_LINKS = ("against", "at", "by", "for", "in", "is", "of", "on", "over", "that", "to", "with")
_MOST_WORDS, _LONGEST_NAME = 6, 100

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ExportFolder:
    """The folder of `report --export`, which protects the user's own and edited files."""

    path: Path
    overwrite: bool = False  # also replace the files that no export wrote, or that were edited
    page: Path | None = None  # the HTML page that the same command writes

    def require_free(self, names: Collection[str] = (_CONTENTS,)) -> None:
        """Refuse to write these files where one would replace anything but an earlier export."""
        folder, page = self.path.resolve(), self.page and self.page.resolve()
        for one in (folder, *folder.parents):
            if one == page or one.is_file():
                raise UserError(f"--export needs a folder, but {one} is a file.", "Name a folder.")
        for file in (self.path / name for name in names):
            if file.resolve() == page or file.is_dir():
                raise UserError(
                    f"the export would replace {file}, which is a folder or the report's page.",
                    "Give --export a folder of its own.",
                )
        record = self._record()
        taken = [name for name in names if self._is_foreign(name, record)]
        if taken and not self.overwrite:
            raise UserError(
                f"{self.path} contains {listing(taken)}, which you have edited or no export wrote.",
                "Choose another folder, move those files away, or add --overwrite.",
            )

    def write(self, files: Mapping[str, bytes]) -> None:
        """Write the files, and remove those of an earlier export that are no longer among them."""
        former = self._record()
        new = {name: [_hash(content)] for name, content in files.items()}
        # First, so that after an interruption both the old and the new files count as ours.
        self._store({name: former.get(name, []) + new.get(name, []) for name in former | new})
        for name, content in files.items():
            write_bytes(self.path / name, content)
        stale = [one.name for one in self.path.iterdir() if one.name in former.keys() - new.keys()]
        edited = sorted(name for name in stale if self._is_foreign(name, former))
        for name in set(stale) - set(edited):
            (self.path / name).unlink()
        if edited:
            log.warning(
                "kept %s in %s, because you have edited it. It comes from an earlier export and is "
                "not updated.",
                listing(edited),
                self.path,
            )
        self._store(new | {name: former[name] for name in edited})

    def _is_foreign(self, name: str, record: Mapping[str, list[str]]) -> bool:
        file = self.path / name
        if not file.is_file():
            return file.exists()
        return _hash(file.read_bytes()) not in record.get(name, ())

    def _record(self) -> dict[str, list[str]]:
        with suppress(OSError, ValueError, TypeError, AttributeError, KeyError):
            stored = json.loads((self.path / _RECORD).read_text("utf-8"))
            return {name: list(hashes) for name, hashes in stored["files"].items()}
        return {}

    def _store(self, record: Mapping[str, list[str]]) -> None:
        stored = {"format_version": 1, "files": record}
        write_text(self.path / _RECORD, json.dumps(stored, indent=1))


def write_export(
    folder: ExportFolder,
    sections: Sequence[Section],
    lead: str,
    remark: str,
    plain: Callable[[str], str],
) -> None:
    """Write every table and figure, and a list of them that starts with `lead`.

    `remark` is added to each one, because exported files lose the page's warnings. `plain` removes
    display names from a text, so that file names do not depend on them.
    """
    parts = _by_name(sections, plain)
    names = [name + suffix for name, part in parts.items() for suffix in _SUFFIXES[type(part)]]
    folder.require_free([*names, _CONTENTS])
    files, missing = dict[str, bytes](), set[str]()
    contents = [with_short_paths(lead)]
    for name, part in parts.items():
        if isinstance(part, Table):
            own, kind = _table_files(part, name, remark), "table"
        else:
            try:
                figure = for_print(part.figure, remark)
                own, kind = vector_files(figure), f"figure, {figure.get_figwidth():g} in wide"
            except Exception as error:
                contents.append(with_short_paths(failure_note(f"The figure {name}", error).text))
                continue
            missing |= missing_letters(figure)
        files |= {name + suffix: content for suffix, content in own.items()}
        caption = textwrap.fill(with_short_paths(_caption(part, remark)), 116)
        contents.append(f"{name} ({kind})\n{textwrap.indent(caption, '    ')}")
    contents.append(f"Made by rolandic {__version__}.\n")
    folder.write(files | {_CONTENTS: _encoded("\n\n".join(contents))})
    if missing:
        log.warning(
            "the figures' font lacks %s, so the PDF files show boxes. The SVG files have the text.",
            listing(sorted(missing)),
        )


def _table_files(table: Table, name: str, remark: str) -> dict[str, bytes]:
    table = replace(table, caption=_caption(table, remark)).without_paths()
    texts = latex_text(table, name), table.as_markdown(), table.as_csv()
    return dict(zip(_SUFFIXES[Table], map(_encoded, texts), strict=True))


def _caption(part: Table | Chart, remark: str) -> str:
    caption = part.caption.removesuffix(".") + "."
    return caption if remark.casefold() in caption.casefold() else f"{caption} {remark}."


def _by_name(sections: Sequence[Section], plain: Callable[[str], str]) -> dict[str, Table | Chart]:
    """Name each table and figure after its section, its heading and its own name or caption."""
    named: dict[str, Table | Chart] = {}
    for section in sections:
        for heading, part in _under_headings(section.parts):
            # A caption's first clause says what is shown, and the rest may change with the scores.
            clause = re.split(r"[,;:.](?: |$)| \(", plain(part.caption))[0]
            own = _words(plain(part.name)) or _words(clause)[:_MOST_WORDS]
            place = _words(section.name or section.title) + _words(plain(heading))
            while own and own[0] in place:
                del own[0]
            while own and own[-1] in _LINKS:
                del own[-1]
            stem = "-".join(place + own)[:_LONGEST_NAME] or "part"
            names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
            free = next(name for name in names if name not in named)
            caption = part.caption if heading in part.caption else f"{heading}: {part.caption}"
            named[free] = replace(part, caption=caption)
    return named


def _under_headings(
    parts: Sequence[Part], heading: str = ""
) -> Iterator[tuple[str, Table | Chart]]:
    for part in parts:
        if isinstance(part, Heading):
            heading = part.text
        elif isinstance(part, Folded):
            yield from _under_headings(part.parts, heading)
        elif isinstance(part, Table | Chart):
            yield heading, part


def _words(text: str) -> list[str]:
    """Return the words in letters and digits that LaTeX and every file system take in a name."""
    letters = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode().lower()
    return [word for word in re.findall(r"[a-z0-9]+", letters) if word not in _FILLERS]


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", errors="backslashreplace")


def _hash(content: bytes) -> str:
    # Git may change the ends of lines, which is no edit.
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()
