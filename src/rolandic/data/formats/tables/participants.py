"""Tables of facts about the subjects."""

import logging
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from rolandic.common.errors import UserError, listing
from rolandic.common.text import folded
from rolandic.data.formats.events.labels import common_spellings
from rolandic.data.formats.options import DEFAULTS, ReadOptions
from rolandic.data.formats.suffixes import sibling
from rolandic.data.formats.tables.cells import is_blank, is_number, number
from rolandic.data.formats.tables.table import TABLE_SUFFIXES, TextTable, find_column, read_table

log = logging.getLogger(__name__)

_SUBJECT = (
    *("subject", "participant_id", "subject_id", "participant", "patient", "patient_id"),
    *("sub", "subj", "id"),
)


def read_participants(path: Path, options: ReadOptions = DEFAULTS) -> pd.DataFrame:
    """Return a row for each subject, with `subject` as text and the headers in lower case."""
    table = read_table(path, options, lambda cells: find_column(cells, _SUBJECT) is not None)
    if table is None or (key := table.find(_SUBJECT)) is None:
        raise UserError(
            f"{path} has no column that names the subjects.",
            "Give it a header row with `subject` or `participant_id`.",
        )
    for note in table.notes:
        log.warning("%s %s", path, note)
    subjects = [re.sub(r"(?i)^sub-|(?<=\d)\.0+$", "", cell) for cell in table.cells(key)]
    counts = Counter(folded(subject) for subject in subjects if subject)
    if repeated := [subject for subject in subjects if counts[folded(subject)] > 1]:
        raise UserError(
            f"{path} has more than one row for subject {listing(dict.fromkeys(repeated))}.",
            "Keep one row for each subject.",
        )
    if not counts:
        raise UserError(f"{path} lists no subject.", "Add a row for each, or leave the file out.")
    columns = {"subject": pd.Series(subjects, dtype=str)}
    for index, header in enumerate(table.header):
        if header and index != key:
            name = re.sub(r"[ -]+", "_", folded(header))
            if name in columns:
                raise UserError(f"{path} has two columns named '{name}'.", "Rename one of them.")
            columns[name] = _values(table, index, options)
    facts = pd.DataFrame(columns)
    return facts[facts["subject"] != ""].reset_index(drop=True)


def participants_in(folder: Path, options: ReadOptions) -> pd.DataFrame | None:
    """Read `participants.csv`, `.tsv` or `.xlsx` in a dataset's folder, if it has one."""
    found = sibling(folder / "participants", *(f"participants{end}" for end in TABLE_SUFFIXES))
    return read_participants(found, options) if found else None


def _values(table: TextTable, column: int, options: ReadOptions) -> pd.Series:
    cells = table.cells(column)
    filled = [cell for cell in cells if not is_blank(cell)]
    words = [cell for cell in filled if not is_number(cell)]
    if 2 * len(words) >= len(filled) > 0:
        spelling = common_spellings(filled)
        # `None` is an answer in a column of words, as in `lesion: none`.
        kept = {cell: cell for cell in cells if cell.casefold() == "none"} | spelling
        return pd.Series([kept.get(cell) for cell in cells], dtype=str)
    decimal = table.decimal(filled, options)
    if lost := [cell for cell in filled if number(cell, decimal) is None]:
        log.warning(
            "%s: the column '%s' holds numbers, so these count as missing: %s.",
            *(table.path, table.header[column], listing(lost)),
        )
    return pd.Series([number(cell, decimal) for cell in cells], dtype=float)
