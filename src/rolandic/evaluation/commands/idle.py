"""A model's scores while the person is idle, and their conversion to another scale.

A threshold has meaning only relative to the idle scores. Their level and spread differ between two
fits of a model, and between two days for the same fit.
"""

from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import expit, logit
from scipy.stats import median_abs_deviation

from rolandic.common.arrays import Array
from rolandic.common.settings import Settings

_LEAST_SPREAD = 1e-6
LEAST_PROBABILITY = float(np.finfo(np.float32).tiny)  # that a model's answer can hold
_OUTLYING = 3  # standard deviations from the median

Level = Annotated[float, Field(ge=-1e12, le=1e12)]
Spread = Annotated[float, Field(gt=0, le=1e12)]


def evidence_of(probabilities: Array) -> Array:
    """Return each movement's probability. In float64, confident windows do not all round to 1."""
    precise = np.asarray(probabilities, np.float64)
    return np.asarray(precise[..., 1:] / precise.sum(axis=-1, keepdims=True))


def log_odds(evidence: Array | float) -> Array:
    return np.asarray(logit(np.clip(evidence, LEAST_PROBABILITY, np.nextafter(1, 0))))


def against_idle(probabilities: Array) -> Array:
    """Return the log odds of each movement against the idle state alone."""
    logs = np.log(np.maximum(probabilities, LEAST_PROBABILITY, dtype=np.float64))
    return np.asarray(logs[..., 1:] - logs[..., :1])


class IdleScores(Settings):
    """The mean and standard deviation of idle windows' log odds.

    There is one entry for each movement against the idle state. The last entry is for the strongest
    movement against all other outputs, which is the value that is compared with the threshold.
    """

    level: tuple[Level, ...] = Field(min_length=2)
    spread: tuple[Spread, ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.level) != len(self.spread):
            raise ValueError("its level and spread differ in length")
        return self

    @classmethod
    def of(cls, probabilities: Array) -> Self:
        """Describe probabilities (windows, outputs), without outliers from blinks or twitches."""
        strongest = log_odds(evidence_of(probabilities).max(axis=1))
        scores = np.column_stack([against_idle(probabilities), strongest])
        apart = np.abs(scores - np.median(scores, axis=0))
        reach = _OUTLYING * median_abs_deviation(scores, scale="normal")
        # Where most windows have one score, as a vote gives them, the others are no outliers.
        usual = (apart <= reach) | (reach == 0)
        spread = np.maximum(scores.std(axis=0, where=usual), _LEAST_SPREAD)
        return cls(level=scores.mean(axis=0, where=usual).tolist(), spread=spread.tolist())

    @classmethod
    def mean(cls, several: Sequence[Self]) -> Self:
        level, spread = np.mean([(one.level, one.spread) for one in several], axis=0).tolist()
        return cls(level=level, spread=spread)

    def carried(self, source: Self, target: Self) -> Self:
        """Return these scores after the linear map that takes `source` to `target`."""
        factor = np.divide(target.spread, source.spread)
        level = np.subtract(self.level, source.level) * factor + target.level
        return type(self)(level=level.tolist(), spread=(factor * self.spread).tolist())


def carried_evidence(evidence: Array | float, source: IdleScores, target: IdleScores) -> Array:
    """Return the evidence that lies as far above `target` as this does above `source`."""
    distance = (log_odds(evidence) - source.level[-1]) / source.spread[-1]
    return np.asarray(expit(target.level[-1] + distance * target.spread[-1]))
