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
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from rolandic import __version__
from rolandic.common.csv_files import csv_text
from rolandic.common.disclosure import with_short_paths
from rolandic.common.storage import write_text
from rolandic.report.style import svg

_BLANKS = re.compile(r"[\s\x00-\x1f]+")
_LATEX_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # At the start of a row, these would be read as arguments of the \\ before it.
        "[": "{[}",
        "*": "{*}",
        "†": r"\dag{}",
        "±": r"$\pm$",
    }
)
_MOST_ROWS_SHOWN = 300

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


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # its index is not shown
    caption: str
    folded: bool = False  # closed until the reader opens it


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
    opens_page: bool = False  # it stands before the scores, on the page of a single run


def write_page(
    path: Path, title: str, sections: Sequence[Section], lead: str = "", notices: Sequence[str] = ()
) -> None:
    """Write the page. Each line of `lead` is a paragraph, and a caveat after an empty line.

    `notices` follow the lead, and hold what a reader must not miss.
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
    """Log that a part of a page failed, and say so in its place. The rest is still worth having."""
    text = f"{what} could not be made ({type(error).__name__}: {error})."
    log.warning(text)
    log.debug("", exc_info=error)
    return Paragraph(text, warning=True)


def is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def without_constant(frame: pd.DataFrame, *names: str) -> pd.DataFrame:
    """Drop those of the named columns that say the same in every row."""
    return frame.drop(columns=[n for n in names if n in frame and frame[n].nunique() <= 1])


def cells(frame: pd.DataFrame) -> list[tuple[str, ...]]:
    """Return the rows as text, with numbers rounded."""
    columns = []
    for _, column in frame.items():
        whole = is_number(column) and bool((column.dropna().round() == column.dropna()).all())
        columns.append([_cell(value, whole) for value in column])
    return list(zip(*columns, strict=True))


def latex_text(frame: pd.DataFrame, caption: str) -> str:
    """Return the table as a LaTeX `table` environment that needs no package."""
    header, *body = (
        " & ".join(map(_escaped, row)) + r" \\" for row in [frame.columns, *cells(frame)]
    )
    alignment = "".join("r" if is_number(column) else "l" for _, column in frame.items())
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_escaped(caption)}}}",
        rf"\begin{{tabular}}{{{alignment}}}",
        *(r"\hline", header, r"\hline", *body, r"\hline"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _view(part: Part) -> dict[str, Any]:
    """Return what the template needs in order to show a part."""
    match part:
        case Heading() | ShellLine() | Link() | Folded():
            return {"kind": type(part).__name__.lower(), **vars(part)}
        case Paragraph():
            return {**vars(part), "kind": "paragraph", "text": with_short_paths(part.text)}
        case Table():
            return _table_view(part)
        case Chart():
            try:
                source = _data_url("image/svg+xml", svg(part.figure))
            except Exception as error:
                return _view(failure_note(f"The figure '{part.caption}'", error))
            return {"kind": "chart", "caption": part.caption, "source": source}


def _table_view(table: Table) -> dict[str, Any]:
    frame = table.frame.copy()
    for at, (_, column) in enumerate(table.frame.items()):
        if not is_number(column):
            frame.isetitem(at, column.map(with_short_paths))
    return {
        "kind": "table",
        "caption": table.caption,
        "folded": table.folded,
        "columns": list(frame.columns),
        "numeric": [is_number(column) for _, column in frame.items()],
        "rows": cells(frame.head(_MOST_ROWS_SHOWN)),
        "n_rows": len(frame),
        "stem": "-".join(re.findall(r"[a-z0-9]+", table.caption.lower())[:6]) or "table",
        "csv": _data_url("text/csv", csv_text(frame)),
        "latex": _data_url("application/x-tex", latex_text(frame, table.caption)),
    }


def _cell(value: object, whole: bool) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    if whole or size >= 1000:
        return f"{value:.0f}"
    return f"{value:.1e}" if 0 < size < 0.001 else f"{value:.3f}"


def _escaped(text: object) -> str:
    return _BLANKS.sub(" ", str(text)).translate(_LATEX_ESCAPES)


def _data_url(media_type: str, text: str) -> str:
    content = base64.b64encode(text.encode("utf-8", errors="backslashreplace")).decode()
    return f"data:{media_type};base64,{content}"
