"""The base class of tasks, which say what is decoded and where the examples lie."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import Field

from rolandic.common.arrays import Array, Indices
from rolandic.common.settings import Settings
from rolandic.data.layout import Goal
from rolandic.data.recording import Recording


@dataclass(frozen=True)
class Cuts:
    """Where a subject's examples lie. Each lies inside one of its recording's `stretches`."""

    recording: Indices  # (examples,) which recording, rising
    starts: Indices  # (examples,) the first sample
    targets: Array
    meta: pd.DataFrame  # `onset` in seconds, and any columns that the task adds
    n_times: int
    tmin: float
    outputs: tuple[str, ...]
    markers: dict[str, list[str]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def without(self, rows: Indices) -> Self:
        kept = np.setdiff1d(np.arange(len(self.starts)), rows)
        return replace(
            self,
            recording=self.recording[kept],
            starts=self.starts[kept],
            targets=self.targets[kept],
            meta=self.meta.iloc[kept],
        )


class Task(Settings):
    goal: ClassVar[Goal]
    one_for_each_cue: ClassVar[bool] = False  # else its examples slide along the signal

    name: str
    shuffle: bool = Field(
        default=False,
        description="A control in which every score should fall to chance. It shuffles each "
        "session's labels, or shifts a trajectory by a quarter to three quarters of its length.",
    )

    @abstractmethod
    def cut(self, recordings: Sequence[Recording]) -> Cuts:
        """Find the examples in recordings that share their channels and rate."""

    @abstractmethod
    def shuffled(self, targets: Array, rng: np.random.Generator) -> Array:
        """Return one session's targets, rearranged so that they no longer match its signal."""
