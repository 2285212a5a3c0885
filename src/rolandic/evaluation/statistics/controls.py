"""Scores against chance, and variants against the model that they vary."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from rolandic.evaluation.statistics.cohorts import Cohort
from rolandic.evaluation.statistics.differences import paired
from rolandic.evaluation.statistics.significance import ALPHA, ROUNDING

SCREEN = 0.7  # the accuracy above which a subject goes on to online use


@dataclass(frozen=True)
class EyeControl:
    """A model's accuracy on the EOG channels, beside that on the EEG."""

    label: str
    p: float  # one-sided, that the control is above chance over all subjects
    subjects: list[str]  # in whom the control beats chance
    clean: pd.Series  # the model's accuracy in those who beat chance on EEG but not on EOG

    @property
    def flagged(self) -> bool:
        return self.p <= ALPHA


def above(cohort: Cohort, level: float | pd.DataFrame) -> pd.DataFrame:
    """Whether the accuracy of each (subject, label) exceeds a level."""
    return cohort.by_unit("accuracy", "subject") > level + ROUNDING


def above_chance(cohort: Cohort) -> pd.DataFrame:
    """Whether it exceeds the accuracy that guessing exceeds 5 % of the time."""
    return above(cohort, cohort.by_unit("chance_accuracy", "subject"))


def plain_twins(cohort: Cohort) -> dict[str, str]:
    """The label of the model that each variant varies, where that was scored too."""
    entries = list(cohort.entries[["run", "protocol", "pipeline", "variant"]].itertuples())
    plain = {(e.run, e.protocol, e.pipeline): e.Index for e in entries if not e.variant}
    wanted = {
        e.Index: (e.run, e.protocol, e.pipeline.replace(f":{e.variant}", "", 1))
        for e in entries
        if e.variant
    }
    return {label: plain[twin] for label, twin in wanted.items() if twin in plain}


def _mean_above_chance_p(cohort: Cohort, label: str) -> float:
    n_classes = cohort.entries.at[label, "n_classes"]
    column, chance = ("balanced_accuracy", 1 / n_classes) if n_classes > 1 else ("r", 0.0)
    if column not in cohort.rows:
        return np.nan
    values = cohort.by_unit(column)[label].dropna().to_numpy()
    difference = paired(values, np.full(len(values), chance))
    return difference.p / 2 if difference.mean.value > 0 else 1 - difference.p / 2


def eye_controls(cohort: Cohort) -> list[EyeControl]:
    """A control is flagged when its mean is above chance, or more subjects are than luck gives."""
    labels = cohort.entries.index[cohort.entries["variant"] == "eog"]
    if labels.empty:
        return []
    accuracy, beats = cohort.by_unit("accuracy", "subject"), above_chance(cohort)
    twins, controls = plain_twins(cohort), []
    for label in labels:
        scored = accuracy[label].notna()
        by_count = stats.binom.sf(beats[label].sum() - 1, scored.sum(), ALPHA)
        p = np.fmin(round(by_count, 12), _mean_above_chance_p(cohort, label))
        clean = pd.Series(dtype=float)
        if twin := twins.get(label):
            clean = accuracy.loc[beats[twin] & scored & ~beats[label], twin]
        controls.append(EyeControl(label, float(p), list(beats.index[beats[label]]), clean))
    return controls
