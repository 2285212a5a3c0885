"""Test the controls against chance, and match each variant with its plain model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

from rolandic.evaluation.variants import CUE, EOG
from rolandic.results.statistics.cohorts import Cohort
from rolandic.results.statistics.differences import ALPHA, ROUNDING, Paired, holm

SCREEN = 0.7  # the accuracy above which a subject qualifies for online use
_ONE_SUBJECT_ALPHA = 0.01  # strict, since cross-validated scores scatter more than a binomial


@dataclass(frozen=True)
class Control:
    """A model's accuracy on the EOG channels or on the cue's response, beside its usual one."""

    label: str
    p: float  # of the test against chance, corrected over all of the cohort's controls
    subjects: list[str]  # in whom the control beats chance
    clean: pd.Series  # the model's accuracy in those who beat chance on EEG but not on EOG

    @property
    def flagged(self) -> bool:
        return self.p < ALPHA


def above(cohort: Cohort, level: float | pd.DataFrame) -> pd.DataFrame:
    """Return whether the accuracy of each (subject, label) exceeds a level."""
    return cohort.by_unit("accuracy", "subject") > level + ROUNDING


def without_variant(pipeline: str, variant: str) -> str:
    """Remove the variant from a name: `csp_lda:eog,c=2` becomes `csp_lda:c=2`."""
    return pipeline.replace(f":{variant},", ":", 1).removesuffix(f":{variant}")


def plain_versions(cohort: Cohort) -> dict[str, str]:
    """Map each variant's label to that of its plain model, where that was scored too."""
    entries = list(cohort.entries[["run", "pipeline", "variant"]].itertuples())
    plain = {(e.run, e.pipeline): e.Index for e in entries if not e.variant}
    wanted = {
        e.Index: (e.run, without_variant(e.pipeline, e.variant)) for e in entries if e.variant
    }
    return {label: plain[version] for label, version in wanted.items() if version in plain}


def eye_controls(cohort: Cohort) -> list[Control]:
    return _against_chance(cohort, EOG.name)


def predictive_cues(cohort: Cohort) -> dict[str, list[str]]:
    """Return the cue controls that beat chance, with the subjects if only some of them do."""
    controls = _against_chance(cohort, CUE.name)
    found: dict[str, list[str]] = {one.label: [] for one in controls if one.flagged}
    if not controls:
        return found
    rows = cohort.rows[cohort.rows["label"].isin([one.label for one in controls])]
    scores, trials = _accuracy_and_trials(rows, ["label", "subject"])
    p = stats.binom.sf((scores * trials).round() - 1, trials.round(), 1 / rows["n_classes"].max())
    in_some: dict[str, list[str]] = {}
    for label, subject in scores.index[holm(p) < _ONE_SUBJECT_ALPHA]:
        in_some.setdefault(label, []).append(subject)
    return found or in_some


def _against_chance(cohort: Cohort, variant: str) -> list[Control]:
    labels = cohort.entries.index[cohort.entries["variant"] == variant]
    if labels.empty:
        return []
    accuracy = cohort.by_unit("accuracy", "subject")
    beats = above(cohort, cohort.by_unit("chance_accuracy", "subject"))  # by luck, 5 % of the time
    # An eye effect in a few subjects hardly moves the mean, so those subjects are also counted.
    by_count = stats.binom.sf(beats[labels].sum() - 1, accuracy[labels].count(), ALPHA)
    by_mean = [_above_chance_p(cohort, label) for label in labels]
    p_values = np.fmin(*holm([*by_count, *by_mean]).reshape(2, -1))
    versions, controls = plain_versions(cohort), []
    for label, p in zip(labels, p_values, strict=True):
        clean = pd.Series(dtype=float)
        if version := versions.get(label):
            clean = accuracy.loc[beats[version] & accuracy[label].notna() & ~beats[label], version]
        controls.append(Control(label, float(p), list(beats.index[beats[label]]), clean))
    return controls


def _above_chance_p(cohort: Cohort, label: str) -> float:
    """Return the one-sided p that the mean balanced accuracy beats chance, or r beats zero."""
    rows = cohort.rows[cohort.rows["label"] == label]
    chance = 1 / rows["n_classes"].max()
    if np.isnan(chance):
        correlations = rows.groupby(cohort.unit)["r"].mean().dropna().to_numpy()
        found = Paired(correlations, np.zeros(len(correlations)))
        return found.p / 2 if found.estimate.value > 0 else 1 - found.p / 2
    scores, trials = _accuracy_and_trials(rows, [cohort.unit])
    # Counting trials alone understates how cross-validated scores scatter, and so can a few units.
    binomial = np.sqrt(chance * (1 - chance) * (1 / trials).sum()) / len(scores)
    return float(special.ndtr((chance - scores.mean()) / np.fmax(binomial, scores.sem())))


def _accuracy_and_trials(rows: pd.DataFrame, by: list[str]) -> tuple[pd.Series, pd.Series]:
    """Return each group's mean balanced accuracy, and the sum of its sessions' trials."""
    sessions = rows.groupby(["label", "subject", "session"])
    groups = sessions[["balanced_accuracy", "effective_trials"]].mean().groupby(by)
    return groups["balanced_accuracy"].mean(), groups["effective_trials"].sum()
