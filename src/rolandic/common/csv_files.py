"""The CSV files that we write: users' text stays text when a spreadsheet opens them."""

import csv
import re
from pathlib import Path

import pandas as pd

from rolandic.common.storage import write_text

# A subject called 01 or NA must come back as it went in.
TEXT_COLUMNS = (
    *("dataset", "task", "subject", "session", "run", "pipeline"),
    *("label", "prediction", "channel", "split", "unit", "attempt"),
)
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def _guard(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def _unguard(cell: object) -> object:
    return cell[1:] if isinstance(cell, str) and cell[:1] == "'" and _FORMULA.match(cell) else cell


def _text_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]


def csv_text(table: pd.DataFrame) -> str:
    """Return the table as CSV, with an apostrophe before text that would run as a formula."""
    guarded = table.copy()
    for name in _text_columns(table):
        guarded[name] = table[name].map(_guard)
    return str(guarded.rename(columns=_guard).to_csv(index=False, lineterminator="\r\n"))


def write_csv(path: Path, table: pd.DataFrame) -> None:
    write_text(path, csv_text(table))


def read_csv(path: Path) -> pd.DataFrame:
    """Read what `write_csv` wrote."""
    table = pd.read_csv(
        path,
        dtype=dict.fromkeys(TEXT_COLUMNS, str),
        keep_default_na=False,
        na_values=[""],
        low_memory=False,
    )
    for name in _text_columns(table):
        table[name] = table[name].map(_unguard)
    return table.rename(columns=_unguard)


def ends_within_a_row(path: Path, n_columns: int) -> bool:
    """Return whether the file is cut off in its last row, which pandas would fill with NaN."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 2**16))
        last = file.read().rpartition(b"\n")[2].decode(errors="replace")
    return bool(last.strip()) and len(next(csv.reader([last.strip()]))) < n_columns
