"""One self-contained HTML page. It runs no script and makes no request."""

import base64
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2

from rolandic import __version__
from rolandic.common.csv_files import csv_text
from rolandic.common.disclosure import with_short_paths
from rolandic.common.storage import write_text
from rolandic.report.parts import Chart, Folded, Heading, Link, Paragraph, Part, Section, Table
from rolandic.report.style import svg
from rolandic.report.tables import cells, is_number, latex_text

logger = logging.getLogger(__name__)

_MOST_ROWS_SHOWN = 300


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
    logger.warning(text)
    logger.debug("", exc_info=error)
    return Paragraph(text, warning=True)


def _view(part: Part) -> dict[str, Any]:
    """Return what the template needs in order to show a part."""
    match part:
        case Heading() | Link() | Folded():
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


def _data_url(media_type: str, text: str) -> str:
    content = base64.b64encode(text.encode("utf-8", errors="backslashreplace")).decode()
    return f"data:{media_type};base64,{content}"
