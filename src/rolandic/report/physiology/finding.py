"""What an analysis found, in words."""

from collections.abc import Iterator, Mapping

import pandas as pd

from rolandic.common.errors import listing
from rolandic.data.channels import scalp_positions, sensorimotor
from rolandic.report.physiology.conditions import by_condition, group_rows
from rolandic.results.statistics.verdict import counted

_HAND_AREAS = ("C3", "C4")


def finding(tables: Mapping[str, pd.DataFrame]) -> str:
    """Say whether and where the classes differ, and on a second line the change from rest."""
    lines = [*_difference(tables["differences"]), *_change(group_rows(tables["bands"]))]
    return "\n".join(lines) or "Nothing could be compared; the notes say why."


def _difference(table: pd.DataFrame) -> Iterator[str]:
    # Between the classes of the movement that was asked for, which comes first.
    table = table[table["movement"] == table["minus_movement"]]
    each = table[table["level"] == "subject"]
    if each.empty:
        return
    table, each = (one[one["movement"] == each["movement"].iloc[0]] for one in (table, each))
    rows, count = group_rows(table), each["subject"].nunique()
    who = f"Over {counted(count, 'subject')}"
    alone = each.loc[each["significant"].astype(bool), "subject"].nunique()
    own = (
        f"; tested alone, {alone or 'none'} of them {'show' if alone > 1 else 'shows'} a difference"
    )
    if rows.empty:
        first = each["subject"].iloc[0]
        rows, who, own = each[each["subject"] == first], f"In subject {first}", ""
    found = rows[rows["significant"].astype(bool)]
    if found.empty:
        yield f"{who}, no channel's band power is shown to differ between the classes{own}."
        return
    # A bootstrap has a smallest p, which strong effects share.
    best = found.assign(size=-found["difference_db"].abs()).sort_values(["p", "size"]).iloc[0]
    lower, higher = best[["label", "minus_label"]].iloc[:: 1 if best["difference_db"] < 0 else -1]
    text = (
        f"{who}, the classes differ at {found['channel'].nunique()} of {rows['channel'].nunique()} "
        f"channels, most clearly at {best['channel']}, where {best['band']} power is "
        f"{-best['size']:.1f} dB lower for {lower} than for {higher}{own}."
    )
    if best["channel"] in scalp_positions() and not sensorimotor([best["channel"]]):
        text += " That is not over the sensorimotor cortex: consider the eyes, muscles and the cue."
    yield text


def _change(bands: pd.DataFrame) -> Iterator[str]:
    if bands.empty:
        return
    band, movement = bands[["band", "movement"]].iloc[0]
    first = bands[(bands["band"] == band) & (bands["movement"] == movement)]
    changes = {
        name: rows.set_index("channel")["ersp_db"] for name, rows in by_condition(first).items()
    }
    if all(set(_HAND_AREAS) <= set(change.index) for change in changes.values()):
        parts = [
            " and ".join(f"{one[side]:+.1f} dB at {side}" for side in _HAND_AREAS) + f" for {name}"
            for name, one in changes.items()
        ]
        yield f"From the baseline, {band} power over the hand areas changes by {listing(parts)}."
    else:
        parts = [
            f"{one.idxmin()} for {name} ({one.min():+.1f} dB)" for name, one in changes.items()
        ]
        yield f"Against the baseline, {band} power is lowest at {listing(parts)}."
