"""The parts of a page, and how they become one self-contained HTML file.

The parts hold plain text, which the page escapes. It runs no script and makes no request.
"""

import base64
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from rolandic import __version__
from rolandic.common.disclosure import with_short_paths
from rolandic.common.storage import write_text
from rolandic.report.latex import latex_text
from rolandic.report.style import svg
from rolandic.report.tables import Table as Table
from rolandic.report.tables import cells

_MOST_ROWS_SHOWN = 300
# In ems of a table's type: its room in a window of 1,200 pixels, and what a cell takes at most.
_ROOM, _PADDING, _DIGIT, _LETTER = 62, 1.2, 0.65, 0.7
_SHORTEST_LINE, _MOST_UNBROKEN = 15, 21  # characters

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str
    warning: bool = False


@dataclass(frozen=True)
class ShellLine:
    text: str  # for the reader to copy


@dataclass(frozen=True)
class Link:
    text: str
    page: str  # another of our pages, relative to this one


@dataclass(frozen=True)
class Chart:
    figure: Figure
    caption: str
    name: str = ""  # for its exported files; by default the first words of the caption


@dataclass(frozen=True)
class Folded:
    """Parts that are hidden until the reader opens them."""

    caption: str
    parts: Sequence["Part"]


Part = Heading | Paragraph | ShellLine | Link | Chart | Table | Folded


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[Part]
    folded: bool = False
    opens_page: bool = False  # shown before the scores, on the page of a single run
    name: str = ""  # the prefix of its exported files; by default the title


def write_page(
    path: Path, title: str, sections: Sequence[Section], lead: str = "", notices: Sequence[str] = ()
) -> None:
    """Write the page.

    Each line of `lead` becomes a paragraph, and the lines after an empty line are shown as caveats.
    `notices` are warnings that follow the lead.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("rolandic.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    findings, _, caveats = with_short_paths(lead).partition("\n\n")
    page = environment.get_template("page.html").render(
        title=title,
        findings=findings.splitlines(),
        caveats=caveats.splitlines(),
        notices=with_short_paths(notices),
        sections=sections,
        view=_view,
        version=__version__,
    )
    write_text(path, page)


def failure_note(what: str, error: Exception) -> Paragraph:
    """Log that a part of the page failed, and return a warning to show in its place."""
    text = f"{what} could not be made ({type(error).__name__}: {error})."
    log.warning(text)
    log.debug("", exc_info=error)
    return Paragraph(text, warning=True)


def joined(items: Sequence[str]) -> str:
    """Return the items as a sentence lists them: a, b and c."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def without_constant(frame: pd.DataFrame, *names: str) -> pd.DataFrame:
    """Drop those of the named columns that say the same in every row."""
    return frame.drop(columns=[n for n in names if n in frame and frame[n].nunique() <= 1])


def _view(part: Part) -> dict[str, Any]:
    """Return what the template needs in order to show a part."""
    match part:
        case Heading() | ShellLine() | Link() | Folded():
            return {"kind": type(part).__name__.lower(), **vars(part)}
        case Paragraph():
            return {**vars(part), "kind": "paragraph", "text": with_short_paths(part.text)}
        case Table():
            return _table_view(part.without_paths())
        case Chart():
            caption = with_short_paths(part.caption)
            try:
                source = _data_url("image/svg+xml", svg(part.figure))
            except Exception as error:
                return _view(failure_note(f"The figure '{caption}'", error))
            return {"kind": "chart", "caption": caption, "source": source}


def _table_view(table: Table) -> dict[str, Any]:
    rows = cells(table.frame.head(_MOST_ROWS_SHOWN))
    widths = [
        _least_width(name, [row[at] for row in rows], numeric)
        for at, (name, numeric) in enumerate(zip(table.header, table.numeric, strict=True))
    ]
    return {
        "kind": "table",
        "caption": table.caption,
        "folded": table.folded,
        "columns": table.header,
        "numeric": table.numeric,
        "widths": widths,
        "blocks": table.blocks(widths, _ROOM),
        "bold": table.bold,
        "rows": rows,
        "n_rows": len(table.frame),
        "stem": "-".join(re.findall(r"[a-z0-9]+", table.caption.lower())[:6]) or "table",
        "csv": _data_url("text/csv", table.as_csv()),
        "latex": _data_url("application/x-tex", latex_text(table)),
    }


def _least_width(name: str, texts: Sequence[str], numeric: bool) -> float:
    """Return a column's minimum width in ems. Long text may wrap, but numbers may not."""
    longest = max(map(len, texts), default=0)
    word = max((len(word) for text in texts for word in text.split()), default=0)
    line = min(longest, max(word, _SHORTEST_LINE), _MOST_UNBROKEN)
    body = _DIGIT * (longest if numeric else line)
    heading = _LETTER * min(max(map(len, name.split()), default=0), _MOST_UNBROKEN)
    return round(max(body, heading) + _PADDING, 1)


def _data_url(media_type: str, text: str) -> str:
    content = base64.b64encode(text.encode("utf-8", errors="backslashreplace")).decode()
    return f"data:{media_type};base64,{content}"
