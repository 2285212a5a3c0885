"""The order in which sessions and runs were recorded."""

import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from datetime import datetime, time, timedelta
from itertools import pairwise

from rolandic.common.errors import listing
from rolandic.common.text import same_name

# Files stamped closer together than this bear the time of their conversion.
_LEAST_APART = timedelta(seconds=5)
_NIGHT = timedelta(hours=6)  # runs on either side of midnight are closer than this
_DEPENDENTS = {
    "session": "first_session and results over time depend",
    "run": "chronological and blocked_kfold depend",
}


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
        return assumed, f"{stated}, though the dates that some of them have say otherwise."
    if declared:
        is_odd = assumed != names and _is_numbered(names)
        return assumed, f"{stated}, as dataset.{what}s lists them." if is_odd else None
    if _is_numbered(names):
        return names, None
    return names, (
        f"{stated}, by name, as no dates tell them apart; {_DEPENDENTS[what]} on it. "
        f"If they were recorded in another order, list them so in dataset.{what}s."
    )


def _is_numbered(names: Sequence[str]) -> bool:
    """Whether the names count: run1 and run2, 1_pre and 2_post, or dates with the year first."""
    numbers = [re.findall(r"[0-9]+", name) for name in names]
    if len({re.sub(r"[0-9]+", "0", name).casefold() for name in names}) == 1 and numbers[0]:
        n_varying = sum(len(set(column)) > 1 for column in zip(*numbers, strict=True))
        return n_varying == 1 or len(numbers[0][0]) in (4, 8)
    leading = {int(found[0]) for name in names if (found := re.match(r"[0-9]{1,3}(?!\d)", name))}
    return len(leading) == len(names)
