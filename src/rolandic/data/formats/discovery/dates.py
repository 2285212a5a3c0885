"""Reads when recordings began, and orders sessions and runs by those dates.

Only headers are read, so that files can be ordered before their signals are.
"""

import gzip
import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from datetime import UTC, date, datetime, time, timedelta
from itertools import pairwise
from pathlib import Path

import mne

from rolandic.common.errors import UserError, is_machines_fault, listing
from rolandic.common.text import same_name
from rolandic.data.formats.amplifiers import brainvision, edf, fif, gdf, other_mne
from rolandic.data.formats.file_names import reader_of
from rolandic.data.formats.limits import is_gzip, parsing, require_file

# What an unset clock, EDF+ and MNE's anonymisation write instead of a date.
_PLACEHOLDERS = (date(1970, 1, 1), date(1985, 1, 1), date(2000, 1, 1))

# Files stamped closer together than this bear the time of their conversion.
_LEAST_APART = timedelta(seconds=5)
_NIGHT = timedelta(hours=6)  # runs on either side of midnight are closer than this
_DEPENDENTS = {
    "session": "The protocol first_session and results over time depend",
    "run": "The protocols chronological and blocked_kfold depend",
}


def recorded_at(path: Path) -> datetime | None:
    """Return when a recording began, or None if its header has no real date or cannot be read."""
    try:
        with parsing(path, "a recording"):
            found = _header_date(path)
    except UserError as error:
        if is_machines_fault(error):
            raise
        return None  # what is wrong with the file is reported when its signal is read
    if found is None or found.date() in _PLACEHOLDERS:
        return None
    return found if found.tzinfo else found.replace(tzinfo=UTC)


def _header_date(path: Path) -> datetime | None:
    reader = reader_of(path)
    if reader == "xdf":  # which MNE does not read
        text = re.search(rb"<datetime>([^<]+)<", _first_bytes(path))
        return datetime.fromisoformat(text[1].decode()) if text else None
    if reader == "edf" and not _first_bytes(path)[88:].startswith(b"Startdate X"):
        info = edf.read_info(path)
    elif reader == "gdf":
        info = gdf.read_info(path)
    elif reader == "brainvision":
        info = brainvision.read_info(path)
    elif reader == "fif":
        require_file(path)
        fif.parts(path)  # refuses tags that MNE would follow for ever
        info = mne.io.read_info(path, verbose="error")
    elif reader == "other_mne":
        info = other_mne.open_raw(path, "error").info
    else:
        return None
    found: datetime | None = info["meas_date"]
    return found


def _first_bytes(path: Path) -> bytes:
    require_file(path)
    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        return file.read(2**13)


def days_of(dates: Sequence[datetime | None]) -> list[str]:
    """Return each run's day of recording, from 1. All are 1 unless the dates tell days apart."""
    known = sorted(filter(None, dates))
    firsts = known[:1]
    for early, late in pairwise(known):
        if late - early < _LEAST_APART and late.time() != time():  # some headers hold only the day
            return ["1"] * len(dates)
        if late - early > _NIGHT and late.date() != firsts[-1].date():
            firsts.append(late)
    unknown = "undated" if len(firsts) > 1 else "1"
    return [str(bisect_right(firsts, date)) if date else unknown for date in dates]


def in_order_of_time(
    dates: Mapping[str, datetime | None], declared: Sequence[str] | None, what: str
) -> tuple[list[str], str | None]:
    """Return the sessions or runs in order, and a note if that order may surprise.

    Their dates decide, or else the user's `declared` list, or else their natural order in `dates`.
    """
    names = list(dates)
    if len(names) < 2:
        return names, None
    listed = (n for one in declared or () for n in names if same_name(one, n))
    assumed = list(dict.fromkeys([*listed, *names]))
    known = {name: date for name in assumed if (date := dates[name])}
    by_date = sorted(known, key=known.__getitem__)
    steps = pairwise(known[name] for name in by_date)
    if len(known) == len(names) and all(late - early >= _LEAST_APART for early, late in steps):
        if by_date == assumed:
            return by_date, None
        against = f"dataset.{what}s" if declared else "their names"
        return by_date, (
            f"The {what}s are taken in the order of their dates, not of {against}: "
            f"{listing(by_date)}."
        )
    stated = f"The {what}s are taken in the order {listing(assumed)}"
    if any(early - late >= _LEAST_APART for early, late in pairwise(known.values())):
        return assumed, f"{stated}, although the dates of some {what}s suggest another order."
    if declared:
        is_odd = assumed != names and _is_numbered(names)
        return assumed, f"{stated}, as dataset.{what}s lists them." if is_odd else None
    if _is_numbered(names):
        return names, None
    return names, (
        f"{stated}, by name, because their dates do not show the order. {_DEPENDENTS[what]} on "
        "this order. If they were recorded in another order, list them in that order in "
        f"dataset.{what}s."
    )


def _is_numbered(names: Sequence[str]) -> bool:
    """Return whether the names show an order: run1 and run2, 1_pre and 2_post, or ISO dates."""
    numbers = [re.findall(r"[0-9]+", name) for name in names]
    if len({re.sub(r"[0-9]+", "0", name).casefold() for name in names}) == 1 and numbers[0]:
        n_varying = sum(len(set(column)) > 1 for column in zip(*numbers, strict=True))
        return n_varying == 1 or len(numbers[0][0]) in (4, 8)
    leading = {int(found[0]) for name in names if (found := re.match(r"[0-9]{1,3}(?!\d)", name))}
    return len(leading) == len(names)
