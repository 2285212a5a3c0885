"""The answer in words: which model wins, or that the data cannot tell."""

import math
from collections.abc import Sequence

from rolandic.common.errors import listing
from rolandic.evaluation.statistics.cohorts import Cohort, over_tasks
from rolandic.evaluation.statistics.differences import Estimate, mean_of
from rolandic.evaluation.statistics.meta_analysis import Combined
from rolandic.evaluation.statistics.pairwise import Comparison, compare_models
from rolandic.evaluation.statistics.significance import FEWEST_FOR_RANK_TESTS

_MOST_NAMED = 3


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def _number(value: float) -> str:
    """Three decimals, or four where an interval's end would look like zero."""
    return f"{value:.4f}" if 0 < abs(value) < 0.0005 else f"{value:z.3f}"


def _evidence(estimate: Estimate, p: float, units: str, caveat: str = "") -> str:
    parts = [units]
    if not math.isnan(p):
        parts.insert(0, p_text(p))
    if math.isfinite(estimate.low):
        parts.insert(0, f"95 % interval {_number(estimate.low)} to {_number(estimate.high)}")
    return f"({', '.join(parts)}{f'; {caveat}' if caveat else ''})"


def _margin(one: Comparison | Combined, cohort: Cohort | None) -> str:
    """By how much the first leads, and on what evidence."""
    if isinstance(one, Combined):
        units = f"{one.subjects} subjects in {len(one.sizes)} datasets"
        evidence = _evidence(one.effect, one.corrected_p, units)
        return f"{_number(one.effect.value)} standard deviations {evidence}"
    assert cohort is not None
    difference, (size, other_size) = one.difference, one.difference.sizes
    units = f"{size} and " * (not difference.paired) + counted(other_size, cohort.unit)
    evidence = _evidence(difference.mean, one.corrected_p, units, one.caveat)
    return f"{_number(difference.mean.value)} {cohort.metric_name} {evidence}"


def _outcome(family: Sequence[Comparison] | Sequence[Combined], cohort: Cohort | None) -> str:
    """The top two, and then whom else the leader beats."""
    top = family[0]
    beaten = [one for one in family[1:] if one.first == top.first and one.significant]
    names = [one.second for one in beaten]
    if top.significant:
        text = f"{top.first} beats {top.second} by {_margin(top, cohort)}."
        text += f" It also beats {listing(names, _MOST_NAMED)}." * bool(names)
        rivals = [one for one in family[1:] if top.first in (one.first, one.second)]
        unbeaten = [
            one.second if one.first == top.first else one.first
            for one in rivals
            if one not in beaten
        ]
        text += f" It is not shown to beat {listing(unbeaten, _MOST_NAMED)}." * bool(unbeaten)
    else:
        text = f"The data cannot tell {top.first} from {top.second}: "
        text += f"they differ by {_margin(top, cohort)}."
        if beaten:
            text += f" {top.first} beats {names[0]} by {_margin(beaten[0], cohort)}"
            text += f", and also {listing(names[1:], _MOST_NAMED)}." if names[1:] else "."
    if len(family) > 1 and not math.isnan(top.corrected_p):
        text += " P-values are corrected for multiple comparisons."
    return text


def _size_warning(family: Sequence[Comparison], unit: str) -> str:
    fewest = min(family[0].difference.sizes)
    if fewest < 2:
        return " A test needs at least two subjects or sessions."
    if fewest < FEWEST_FOR_RANK_TESTS and any(one.significant for one in family):
        return f" With so few {unit}s, take a win as provisional."
    return ""


def cohort_verdict(cohort: Cohort, comparisons: Sequence[Comparison]) -> str:
    if comparisons:
        return _outcome(comparisons, cohort) + _size_warning(comparisons, cohort.unit)
    if not cohort.contenders:
        return "No model can win: every score is a control's or an optimistic one."
    (model,) = cohort.contenders
    scores = cohort.scores[model].dropna().to_numpy()
    mean = mean_of(scores)
    evidence = _evidence(mean, math.nan, counted(len(scores), cohort.unit))
    chance = "" if math.isnan(cohort.chance) else f", where chance is {cohort.chance:.2f}"
    return (
        f"{model} scores {_number(mean.value)} {cohort.metric_name} {evidence}{chance}; "
        "there is no other model to compare it with."
    )


def _separate_verdicts(cohorts: Sequence[Cohort]) -> str:
    merged = over_tasks(cohorts)
    if len(cohorts) == 1:
        return cohort_verdict(merged[0], compare_models(merged[0]))
    texts = [
        f"On {cohort.name}: {cohort_verdict(cohort, compare_models(cohort))}"
        for cohort in merged[:_MOST_NAMED]
    ]
    if len(merged) > 1:
        texts.insert(0, "These scores differ in dataset, task or metric, so they stay apart.")
    if rest := len(merged[_MOST_NAMED:]):
        texts.append(f"The report has {rest} more.")
    return " ".join(texts)


def verdict(cohorts: Sequence[Cohort], combined: Sequence[Combined]) -> str:
    """From the meta-analysis where there is one, else from each dataset."""
    if not cohorts:
        return "There is no verdict, because nothing was scored."
    text = _outcome(combined, None) if combined else _separate_verdicts(cohorts)
    simulated = [cohort.rows["simulated"].any() for cohort in cohorts]
    if any(simulated):
        text += f" {'The' if all(simulated) else 'Some of the'} data is simulated."
    return text
