"""The tables of measured figures in the manual, which only the benchmark scripts write."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

DOCS = Path(__file__).resolve().parents[1] / "docs"


def markdown_table(table: pd.DataFrame | Iterable[Sequence[object]]) -> str:
    """Format a frame without its index, or rows of which the first is the header."""
    if isinstance(table, pd.DataFrame):
        table = [list(table.columns), *table.itertuples(index=False)]
    header, *rows = table
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def write_table(name: str, text: str) -> None:
    """Replace what a page has between `<!-- measured: NAME -->` and `<!-- end -->`."""
    opening = f"<!-- measured: {name} -->"
    place = re.compile(re.escape(opening) + ".*?<!-- end -->", re.S)
    pages = [page for page in DOCS.rglob("*.md") if place.search(page.read_text("utf-8"))]
    if len(pages) != 1:
        raise SystemExit(f"error: {opening} must stand in one page, and stands in {len(pages)}.")
    filled = f"{opening}\n\n{text}\n\n<!-- end -->"
    pages[0].write_text(place.sub(lambda _: filled, pages[0].read_text("utf-8")), "utf-8")
