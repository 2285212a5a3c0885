"""The competitions' split: train on the rest, and test once on some sessions or runs."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.trials import Trials
from rolandic.evaluation.blocks import Block, Request, days_of, hold_out
from rolandic.evaluation.protocols import Protocol, Scope

_CHOOSE = "Choose others with protocol.test_sessions or protocol.test_runs."


class Holdout(Protocol):
    description = (
        "A model trained on the rest of a subject's trials is tested once, on the held-out "
        "sessions or runs."
    )
    reads: ClassVar[tuple[str, ...]] = ("test_sessions", "test_runs")

    name: str = "holdout"

    @property
    def scope(self) -> Scope:
        return "subject"

    def split(self, request: Request) -> Block:
        trials, notes = request.trials, []
        if self.test_sessions or self.test_runs:
            tested = np.ones(len(trials), bool)
            for column, names in (("session", self.test_sessions), ("run", self.test_runs)):
                if names:
                    tested[tested] = _named(trials.meta.loc[tested, column], names, request.where)
        else:
            tested, what = _latest(trials)
            notes.append(
                f"protocol=holdout tests on {what}; protocol.test_sessions or .test_runs "
                "changes that."
            )
        for part, rows in (("train", ~tested), ("test", tested)):
            if lacking := _lacking(trials, rows):
                raise UserError(f"{request.where} is left with {lacking} to {part} on.", _CHOOSE)
        block = hold_out(request, [tested])
        return replace(block, notes=(*notes, *block.notes))


def _named(column: pd.Series, names: tuple[str, ...], where: str) -> Array:
    """The command line reads `02` as 2, so numbers match without their leading zeros."""
    present, chosen = [str(name) for name in column.unique()], []
    for name in names:
        alike = [one for one in present if one.isdigit() and one.lstrip("0") == name.lstrip("0")]
        if name not in present and not alike:
            raise UserError(
                f"{where} has no {column.name} '{name}' to test on. It has {listing(present)}.",
                f"Correct protocol.test_{column.name}s.",
            )
        chosen += [name] if name in present else alike
    return np.asarray(column.astype(str).isin(chosen))


def _latest(trials: Trials) -> tuple[Array, str]:
    """Return the fewest last days, sessions or else runs that leave every class on both sides."""
    meta, days = trials.meta, days_of(trials)
    by_day = [("day", [days])] if days.nunique() < meta["session"].nunique() else []
    for noun, columns in (*by_day, ("session", ["session"]), ("run", ["session", "run"])):
        numbers = meta.groupby(columns, sort=False).ngroup().to_numpy()
        for count in range(1, numbers.max() + 1):
            tested = numbers > numbers.max() - count
            if not (_lacking(trials, tested) or _lacking(trials, ~tested)):
                return tested, f"the last {count} {noun}s" if count > 1 else f"the last {noun}"
    return np.arange(len(trials)) >= 2 * len(trials) // 3, "the last third of the trials"


def _lacking(trials: Trials, rows: Array) -> str | None:
    layout = trials.layout
    if not rows.any():
        return "nothing"
    if layout.goal == "classes":
        counts = trials.class_counts(rows)
        return None if counts.all() else f"no trial of {layout.outputs[counts.argmin()]}"
    return None
