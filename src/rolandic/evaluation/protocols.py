"""Protocols: which trials train a model, and which score it."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt

from rolandic.common.settings import OneOrMore, Settings

ProtocolName = Literal[
    "within_session",
    "cross_session",
    "cross_subject",
    "chronological",
    "repeated_kfold",
    "leave_one_out",
    "blocked_kfold",
    "first_session",
    "transfer",
]


class Protocol(Settings):
    name: ProtocolName = "within_session"
    n_folds: int = Field(default=5, ge=2)
    n_repeats: PositiveInt = 1
    gap: NonNegativeFloat = 0.0  # seconds kept clear between a test block and training windows
    selection: Literal["nested", "optimistic", "both"] = "nested"
    calibration_trials: Annotated[tuple[NonNegativeInt, ...], OneOrMore] = ()

    @property
    def needs_other_subjects(self) -> bool:
        return self.name in ("cross_subject", "transfer")


class Controls(Settings):
    eog: bool = False  # each model again, on the eye channels alone
    permutations: NonNegativeInt = 0  # refits on shuffled labels, for a p-value
    first_session: bool = False  # each model again, trained on the first session only
