"""The answer in words: the best network against the best classical model, then the winner."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from rolandic.common.errors import listing
from rolandic.results.statistics.caveats import MOST_NAMED, Pair, caveats
from rolandic.results.statistics.cohorts import Cohort, over_tasks
from rolandic.results.statistics.differences import IntervalEstimate, mean_of
from rolandic.results.statistics.labels import CLASSICAL, MIXED, NETWORK, POOL_MARK, unmarked
from rolandic.results.statistics.meta_analysis import Combined, best_first
from rolandic.results.statistics.pairwise import Comparison, best_of_each_kind, compare_models
from rolandic.results.statistics.significance import FEWEST_FOR_RANK_TESTS

_NOUNS = {NETWORK: "network", CLASSICAL: "classical model"}
Tested = Comparison | Combined


@dataclass(frozen=True)
class _Answer:
    lines: list[str]
    named: list[str]  # the labels that it puts forward
    pairs: list[Pair]  # and those that it compares


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def _number(value: float) -> str:
    """Format with three decimals, or with four where an interval's end would look like zero."""
    return f"{value:.4f}" if 0 < abs(value) < 0.0005 else f"{value:z.3f}"


def _evidence(estimate: IntervalEstimate, p: float, units: str, caveat: str = "") -> str:
    parts = [units]
    if not math.isnan(p):
        parts.insert(0, _p_text(p))
    if math.isfinite(estimate.low):
        parts.insert(0, f"95 % interval {_number(estimate.low)} to {_number(estimate.high)}")
    return f"({', '.join(parts)}{f'; {caveat}' if caveat else ''})"


def _margin(one: Tested, cohort: Cohort | None) -> str:
    """Say by how much the first leads, and on what evidence."""
    if isinstance(one, Combined):
        units = f"{one.subjects} subjects in {len(one.sizes)} datasets"
        evidence = _evidence(one.lead, one.corrected_p, units)
        return f"{_number(one.lead.value)} standard deviations {evidence}"
    assert cohort is not None
    difference, (size, other_size) = one.difference, one.difference.sizes
    units = counted(other_size, cohort.unit)
    if not difference.paired:
        units = f"{size} and {units}"
    evidence = _evidence(difference.estimate, one.corrected_p, units, one.caveat)
    return f"{_number(difference.estimate.value)} {cohort.metric_name} {evidence}"


def _duel(one: Tested, kinds: Mapping[str, str], cohort: Cohort | None) -> str:
    """Say how the best network fares against the best classical model."""

    def title(label: str) -> str:
        several = list(kinds.values()).count(kinds[label]) > 1
        return f"{'best ' if several else ''}{_NOUNS[kinds[label]]}, {label}"

    first, second, margin = title(one.first), title(one.second), _margin(one, cohort)
    if one.significant:
        return f"The {first}, beats the {second}, by {margin}."
    side = _NOUNS[kinds[one.first]]
    return f"The data cannot tell the {first}, from the {second}: the {side} leads by {margin}."


def _outcome(
    family: Sequence[Tested], contenders: Iterable[str], cohort: Cohort | None, duel: Tested | None
) -> str:
    """Say how the top two compare, unless `duel` said so, and whom else the leader beats."""
    top = family[0]
    rivals = [one for one in family[1:] if top.first in (one.first, one.second)]
    beaten = [one for one in rivals if one.first == top.first and one.significant]
    settled = {top.first, top.second, *(one.second for one in beaten)}
    unbeaten = [name for name in contenders if name not in settled]
    if top.significant:
        if top is not duel:
            text = f"{top.first} beats {top.second} by {_margin(top, cohort)}."
        else:
            text = f"{top.first} {'leads' if unbeaten else 'wins'}."
        if beaten:
            text += f" It also beats {listing((one.second for one in beaten), MOST_NAMED)}."
        if unbeaten:
            text += f" It is not shown to beat {listing(unbeaten, MOST_NAMED)}."
    else:
        if top is not duel:
            text = f"{'the' if duel else 'The'} data cannot tell {top.first} from {top.second}: "
            text += f"the first leads by {_margin(top, cohort)}."
        else:
            text = f"{top.first} leads, but no model wins."
        if unstated := [one for one in beaten if one is not duel]:
            text += f" {top.first} beats {unstated[0].second} by {_margin(unstated[0], cohort)}"
            others = listing((one.second for one in unstated[1:]), MOST_NAMED)
            text += f", and also {others}." if unstated[1:] else "."
    # The best mean can rest on a few subjects, while a rank test favours another model.
    for one in [one for one in rivals if one.second == top.first and one.significant][:1]:
        if one is not duel:
            text += f" But {one.first} beats {top.first} by {_margin(one, cohort)}."
    return f"Overall, {text}" if duel else text


def _marked_once(lines: Sequence[str], labels: Iterable[str]) -> list[str]:
    """Keep the mark of a model that has a pool only where the model is first named."""
    text = "\0".join(lines)
    for label in (one for one in labels if POOL_MARK in one):
        first, *later = re.split(rf"(?<![^\s\0]){re.escape(label)}", text)
        text = first + label + unmarked(label).join(later) if later else first
    return text.split("\0")


def _compared(family: Sequence[Tested], kinds: Mapping[str, str], cohort: Cohort | None) -> _Answer:
    """Put a family of tests into words. `kinds` holds the contenders, best first."""
    top, sides = family[0], set(best_of_each_kind(kinds))
    duel = next((one for one in family if {one.first, one.second} == sides), None)
    overall = _outcome(family, kinds, cohort, duel)
    for label in [one for one in (top.first, top.second) if kinds.get(one) == MIXED][:1]:
        overall += f" {label} mixes networks and classical models."
    if len(family) > 1 and not math.isnan(top.corrected_p):
        overall += " P-values are corrected for multiple comparisons."
    stated = [top] if duel is None else [duel, top]
    return _Answer(
        _marked_once([overall] if duel is None else [_duel(duel, kinds, cohort), overall], kinds),
        [name for one in stated for name in (one.first, one.second)],
        [(one.first, one.second) for one in stated],
    )


def _size_warning(family: Sequence[Comparison], unit: str) -> str:
    fewest = min(family[0].difference.sizes)
    if fewest < 2:
        return " A test needs at least two subjects or sessions."
    if fewest < FEWEST_FOR_RANK_TESTS and any(one.significant for one in family):
        return f" With so few {unit}s, take a win as provisional."
    return ""


def _cohort_answer(cohort: Cohort, comparisons: Sequence[Comparison]) -> _Answer:
    if comparisons:
        answer = _compared(comparisons, cohort.kinds, cohort)
        answer.lines[-1] += _size_warning(comparisons, cohort.unit)
        return answer
    if not cohort.contenders:
        text = "No model can win: every score is a control's or an optimistic one."
        return _Answer([text], [], [])
    (model,) = cohort.contenders
    scores = cohort.scores[model].dropna().to_numpy()
    mean = mean_of(scores, cohort.bounds)
    evidence = _evidence(mean, math.nan, counted(len(scores), cohort.unit))
    chance = "" if math.isnan(cohort.chance) else f", where chance is {cohort.chance:.2f}"
    text = (
        f"{model} scores {_number(mean.value)} {cohort.metric_name} {evidence}{chance}; "
        "there is no other model to compare it with."
    )
    return _Answer([text], [model], [])


def cohort_verdict(cohort: Cohort, comparisons: Sequence[Comparison]) -> str:
    return " ".join(_cohort_answer(cohort, comparisons).lines)


def _separately(cohorts: Sequence[Cohort]) -> _Answer:
    merged = over_tasks(cohorts)
    each = {one: _cohort_answer(one, compare_models(one)) for one in merged[:MOST_NAMED]}
    if len(cohorts) == 1:
        return each[merged[0]]
    lines = [f"On {cohort.name}: {' '.join(answer.lines)}" for cohort, answer in each.items()]
    if len(merged) > 1:
        lines.insert(0, "These scores differ in dataset, task or metric, so they stay apart.")
    if rest := len(merged[MOST_NAMED:]):
        lines.append(f"The report has {rest} more.")
    return _Answer(
        lines,
        [name for answer in each.values() for name in answer.named],
        [pair for answer in each.values() for pair in answer.pairs],
    )


def verdict(cohorts: Sequence[Cohort], combined: Sequence[Combined], *more: str) -> str:
    """Return the verdict, from the meta-analysis if there is one, and else from each dataset.

    Each finding has a line, and so has each of `more`. Any caveats follow an empty line.
    """
    if not cohorts:
        return "There is no verdict, because nothing was scored."
    answer = _compared(combined, best_first(cohorts), None) if combined else _separately(cohorts)
    blocks = [*answer.lines, *more], caveats(cohorts, answer.named, answer.pairs)
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)
