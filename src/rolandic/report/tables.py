"""A table of a page, and its cells as text for HTML, LaTeX and Markdown."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rolandic.common.csv_files import csv_text
from rolandic.common.disclosure import with_short_paths
from rolandic.results.statistics.differences import ALPHA

_BLANKS = re.compile(r"[\s\x00-\x1f\x7f-\x9f]+")
_MARKDOWN_ESCAPES = str.maketrans(
    {char: f"\\{char}" for char in "\\`*_{}[]|#$^~"} | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
)


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame  # its index is not shown
    caption: str
    folded: bool = False  # closed until the reader opens it
    name: str = ""  # for its exported files; by default the first words of the caption
    bold: Collection[tuple[int, int]] = ()  # the rows and columns of cells
    # the raw numbers for the CSV file, if `frame` shows them as text
    numbers: pd.DataFrame | None = None

    @property
    def header(self) -> list[str]:
        return [str(name) for name in self.frame.columns]

    @property
    def numeric(self) -> list[bool]:
        return [is_number(column) for _, column in self.frame.items()]

    def without_paths(self) -> "Table":
        numbers = None if self.numbers is None else _without_paths(self.numbers)
        frame, caption = _without_paths(self.frame), with_short_paths(self.caption)
        return replace(self, frame=frame, caption=caption, numbers=numbers)

    def as_csv(self) -> str:
        """Return the table with its numbers unrounded."""
        return csv_text(self.frame if self.numbers is None else self.numbers)

    def as_markdown(self) -> str:
        """Return a pipe table and its caption, as GitHub and pandoc read them."""
        rows = [list(map(_markdown, row)) for row in cells(self.frame)]
        for row, column in self.bold:
            rows[row][column] = f"**{rows[row][column]}**"
        rule = ["---:" if numeric else ":---" for numeric in self.numeric]
        lines = [f"| {' | '.join(row)} |" for row in [map(_markdown, self.header), rule, *rows]]
        return "\n".join([f"Table: {_markdown(self.caption)}", "", *lines, ""])

    def blocks(self, widths: Sequence[float], room: float) -> list[list[int]]:
        """Split the columns into blocks that fit `room`. Each block repeats the key columns."""
        n_keys = self._count_key_columns()
        while n_keys > 1:
            rest = [sum(widths[at] for at in group) for group in self._groups(n_keys)]
            if sum(widths[:n_keys]) + max(rest, default=0) <= room:
                break
            n_keys -= 1
        blocks = [list(range(n_keys))]
        for group in self._groups(n_keys):
            if len(blocks[-1]) > n_keys and sum(widths[at] for at in [*blocks[-1], *group]) > room:
                blocks.append(list(range(n_keys)))
            blocks[-1] += group
        return blocks

    def _groups(self, start: int) -> list[list[int]]:
        """Group the columns from `start` on, so that the ends of an interval stay together."""
        groups: list[list[int]] = []
        header = self.header
        for at, name in enumerate(header[start:], start):
            if groups and name.endswith("high") and header[at - 1] == f"{name[:-4]}low":
                groups[-1].append(at)
            else:
                groups.append([at])
        return groups

    def _count_key_columns(self) -> int:
        """Count the first columns that are needed to identify a row."""
        total = self.frame.shape[1]
        for count in range(1, total):
            keys = self.frame.iloc[:, :count].set_axis(range(count), axis="columns")
            if not keys.astype(str).duplicated().any():
                return count
        return min(1, total)


def is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def cells(frame: pd.DataFrame) -> list[tuple[str, ...]]:
    """Return the rows as text, with numbers rounded."""
    columns = []
    for _, column in frame.items():
        whole = is_number(column) and bool((column.dropna().round() == column.dropna()).all())
        columns.append([_cell(value, whole) for value in column])
    return list(zip(*columns, strict=True))


def one_line(text: str) -> str:
    return _BLANKS.sub(" ", text).strip()


def _cell(value: object, whole: bool) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float | np.floating):
        return str(value)
    size = abs(float(value))
    if size >= 1e12:
        return f"{value:.1e}"
    if whole or size >= 1000:
        return f"{value:.0f}"
    if value < ALPHA <= float(f"{value:.3f}"):  # a significant p must not be rounded up to 0.050
        return f"{min(value, ALPHA - 0.0001):.4f}"
    return f"{value:.1e}" if 0 < size < 0.001 else f"{value:.3f}"


def _markdown(text: str) -> str:
    return one_line(text).translate(_MARKDOWN_ESCAPES)


def _without_paths(frame: pd.DataFrame) -> pd.DataFrame:
    shortened = frame.rename(columns=with_short_paths).copy()
    for at, (_, column) in enumerate(frame.items()):
        if not is_number(column):
            shortened.isetitem(at, column.map(with_short_paths))
    return shortened
