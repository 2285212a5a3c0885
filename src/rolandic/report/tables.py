"""A table as a reader sees it, and the same as LaTeX."""

import re

import numpy as np
import pandas as pd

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


def is_number(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def without_constant(frame: pd.DataFrame, *names: str) -> pd.DataFrame:
    """Drop those of the named columns that say the same in every row."""
    return frame.drop(columns=[n for n in names if n in frame and frame[n].nunique() <= 1])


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


def cells(frame: pd.DataFrame) -> list[tuple[str, ...]]:
    """Return the rows as text, with numbers rounded."""
    columns = []
    for _, column in frame.items():
        whole = is_number(column) and bool((column.dropna().round() == column.dropna()).all())
        columns.append([_cell(value, whole) for value in column])
    return list(zip(*columns, strict=True))


def _escaped(text: object) -> str:
    return _BLANKS.sub(" ", str(text)).translate(_LATEX_ESCAPES)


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
