"""Derive questionnaire scores, and correlate them with accuracy."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from rolandic.common.arrays import Array
from rolandic.results.statistics.differences import ALPHA, normality_p, varies

_HANDS = ["handedness_right", "handedness_left"]
_QUESTIONNAIRES = re.compile(
    r"handedness_(right|left)|laterality_index|kinaesthetic(_\d+)?|difficulty_.+"
)
_IDENTIFYING = re.compile(
    r"(^|_)(id|mrn|dob|born|birth\w*|date|phone|zip|postcode)(_|$)|_(number|no)$"
)
_FEWEST_SUBJECTS = 3


class Correlation(NamedTuple):
    subjects: int
    normality_p: float = np.nan  # the smaller of the two variables'
    pearson: float = np.nan
    pearson_p: float = np.nan
    spearman: float = np.nan
    spearman_p: float = np.nan

    @property
    def test(self) -> str:
        if np.isnan(self.normality_p):
            return "none"
        return "Pearson" if self.normality_p >= ALPHA else "Spearman"

    @property
    def p(self) -> float:
        return self.pearson_p if self.test == "Pearson" else self.spearman_p


def asked_for(participants: pd.DataFrame, *, named: bool) -> pd.DataFrame:
    """Keep only the questionnaires, and also the other numbers if the user `named` the table.

    A dataset's own table may contain any personal data, and any table may contain identifiers.
    """
    kept = [
        name
        for name, column in participants.items()
        if _QUESTIONNAIRES.fullmatch(name)
        or (named and pd.api.types.is_numeric_dtype(column) and not _IDENTIFYING.search(name))
    ]
    return participants[["subject", *kept]]


def measures(participants: pd.DataFrame) -> pd.DataFrame:
    """Return the numbers (subjects, measures), with scores in place of raw counts and items."""
    answers = participants.drop_duplicates("subject").set_index("subject")
    numbers = answers.apply(pd.to_numeric, errors="coerce").astype(float)
    numbers = numbers.where(np.isfinite(numbers)).dropna(axis=1, how="all")
    derived = {}
    if set(_HANDS) <= set(numbers):
        right, left = (numbers.pop(hand) for hand in _HANDS)
        derived["laterality_index"] = 100 * (right - left) / (right + left).replace(0, np.nan)
    if items := [name for name in numbers if re.fullmatch(r"kinaesthetic_\d+", name)]:
        derived["kinaesthetic"] = numbers[items].mean(axis=1)
    for name, values in derived.items():
        numbers[name] = values.fillna(numbers.get(name, np.nan))
    return numbers.drop(columns=items).rename(index=str)


def correlate(first: Array, second: Array) -> Correlation:
    """Correlate over the subjects who have both values, unless they are too few or all alike."""
    known = ~np.isnan(first + second)
    first, second = first[known], second[known]
    if len(first) < _FEWEST_SUBJECTS or not (varies(first) and varies(second)):
        return Correlation(len(first))
    return Correlation(
        len(first),
        min(normality_p(first), normality_p(second)),
        *map(float, stats.pearsonr(first, second)),
        *map(float, stats.spearmanr(first, second)),
    )
