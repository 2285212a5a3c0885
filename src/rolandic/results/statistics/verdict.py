"""Write the verdict: which model is better, by how much, and on what evidence."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from rolandic.common.errors import listing
from rolandic.results.statistics.caveats import caveats
from rolandic.results.statistics.cohorts import POOL_MARK, Cohort, over_tasks, unmarked
from rolandic.results.statistics.comparisons import (
    Comparison,
    best_of_each_kind,
    compare_models,
    meta_analysis,
)
from rolandic.results.statistics.differences import (
    ALPHA,
    FEWEST_FOR_RANK_TESTS,
    FEWEST_UNITS,
    IntervalEstimate,
    mean_of,
)
from rolandic.results.statistics.labels import MIXED
from rolandic.results.statistics.sweeps import Effect, influences

_MOST_NAMED, _MOST_OPTIONS, _MOST_LINES = 3, 6, 12


@dataclass(frozen=True)
class _Answer:
    lines: list[str]
    named: list[str]  # the labels that the lines mention
    stated: Sequence[Comparison] = ()


def verdict(cohorts: Sequence[Cohort], pooled: Cohort | None, *more: str) -> str:
    """Return the verdict, from the `pooled` datasets if there are any, and else from each.

    Each finding has a line, and so has each of `more`. Any caveats follow an empty line.
    """
    if not cohorts:
        return "There is no verdict, because nothing was scored."
    judged = [pooled] if pooled else over_tasks(cohorts)
    answers = {cohort: _answer(cohort) for cohort in judged[:_MOST_NAMED]}
    lines = []
    if len(judged) > 1:
        lines.append(
            "These scores differ in dataset, task or metric, so they are compared separately."
        )
    for cohort, answer in answers.items():
        if len(cohorts) > 1 and not pooled:
            lines.append(f"On {cohort.name}:")
        lines += [*answer.lines, *_seeds(cohort, answer.named)]
    if rest := len(judged[_MOST_NAMED:]):
        lines.append(f"The report has {rest} more.")
    named = [label for answer in answers.values() for label in answer.named]
    pairs = [(one.first, one.second) for answer in answers.values() for one in answer.stated]
    blocks = [*lines, *more], caveats(cohorts, named, pairs)
    return "\n\n".join("\n".join(block) for block in blocks if block)


def cohort_verdict(cohort: Cohort) -> list[str]:
    return _answer(cohort).lines


def options_verdict(cohorts: Sequence[Cohort], options: Sequence[str]) -> Iterator[str]:
    """Say which swept options mattered. With a reference, the verdict keeps to its tests."""
    if not options or not cohorts or cohorts[0].reference:
        return
    pooled = meta_analysis(cohorts)
    judged = [pooled] if pooled else over_tasks(cohorts)
    for cohort in [one for one in judged[:_MOST_NAMED] if len(one.contenders) > 1]:
        yield from _options(cohort, options, f" on {cohort.name}" if len(judged) > 1 else "")


def correction(cohort: Cohort) -> str:
    """Name the family of tests between a cohort's models, or nothing if it is a single test."""
    count = compare_models(cohort)[0].difference.n_tests // cohort.n_families
    if count < 2:
        return ""
    if not cohort.references:
        return f"{count} pairs of models"
    settings = "the settings of " if len(cohort.references) > 1 else ""
    return f"{count} tests of {settings}{cohort.reference} against the others"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _answer(cohort: Cohort) -> _Answer:
    lines = []
    if cohort.reference and not cohort.references:
        lines.append(f"The reference, {cohort.reference}, has no score to compare.")
    if not (family := compare_models(cohort)):
        return _Answer([*lines, _alone(cohort)], cohort.contenders[:1])
    found, stated = (_against_reference if cohort.references else _among_all)(cohort, family)
    named = list(dict.fromkeys(label for one in stated for label in (one.first, one.second)))
    if mixed := [one for one in named if cohort.kinds[one] == MIXED]:
        found.append(f"{mixed[0]} mixes networks and classical models.")
    found += [*too_few(cohort, stated), *_corrections(cohort, family[0])]
    lines += _marked_once(found, cohort.contenders)
    return _Answer(lines, named, stated)


def _alone(cohort: Cohort) -> str:
    if not cohort.contenders:
        return (
            "No model can be ranked: every score belongs to a control or to a variant that has "
            "seen the test trials."
        )
    scores = cohort.scores[model := cohort.contenders[0]].dropna().to_numpy()
    mean = mean_of(scores, cohort.bounds)
    evidence = _evidence(mean, math.nan, counted(len(scores), cohort.unit))
    chance = "" if math.isnan(cohort.chance) else f", where chance is {cohort.chance:.2f}"
    return (
        f"{model} scores {_number(mean.value)} {cohort.metric_name} {evidence}{chance}; "
        "there is no other model to compare it with."
    )


def _against_reference(
    cohort: Cohort, family: Sequence[Comparison]
) -> tuple[list[str], list[Comparison]]:
    """Return a line for each other model, and the comparisons that are stated in full."""
    reference, stated = cohort.references[0], list(family[:_MOST_LINES])
    lines = [_sentence(one, cohort) for one in stated] + _in_brief(family[_MOST_LINES:])
    apart = [one for one in cohort.contenders if not cohort.shared_datasets(reference, one)]
    if apart:
        lines.append(f"{reference} shares no dataset with {listing(apart, _MOST_NAMED)}.")
    return lines, stated


def _among_all(cohort: Cohort, family: Sequence[Comparison]) -> tuple[list[str], list[Comparison]]:
    """Return the lines and full comparisons for the leader and the best model of each kind."""
    top, sides = family[0], set(best_of_each_kind(cohort.kinds))
    duels = [one for one in family[1:] if {one.first, one.second} == sides]
    rivals = [
        one.led_by(top.first)
        for one in family[1:]
        if top.first in (one.first, one.second) and one not in duels
    ]
    # Of the leader's other tests, the first that found a difference is stated in full.
    telling = [] if top.significant else [one for one in rivals if one.significant][:1]
    lines = [_sentence(one, cohort) for one in (top, *telling)]
    lines += _in_brief([one for one in rivals if one not in telling])
    for duel in duels:
        lines.append(f"Best network against best classical model: {_sentence(duel, cohort)}")
    return lines, [top, *telling, *duels]


def _in_brief(rivals: Sequence[Comparison]) -> list[str]:
    """Sum up one model's further tests, without their numbers."""
    outcomes: dict[str, list[str]] = {}
    for one in rivals:
        words = "also beats" if one.difference.estimate.value > 0 else "is beaten by"
        words = words if one.significant else "does not differ significantly from"
        words = "cannot be tested against" if math.isnan(one.corrected_p) else words
        outcomes.setdefault(f"{one.first} {words}", []).append(one.second)
    return [f"{start} {listing(others, _MOST_OPTIONS)}." for start, others in outcomes.items()]


def _sentence(one: Comparison, cohort: Cohort) -> str:
    """Say which side is better and by how much, or that they do not differ significantly."""
    led = one.better_first()
    lead, evidence = _lead(led, cohort), _evidence_of(led, cohort)
    if one.significant:
        return f"{led.first} beats {led.second} by {lead} {evidence}."
    outcome = "cannot be tested" if math.isnan(one.corrected_p) else "do not differ significantly"
    gap = "neither leads"
    if led.difference.estimate.value:
        gap = f"{led.first} leads by {lead}, which may be chance"
    return f"{one.first} and {one.second} {outcome}: {gap} {evidence}."


def too_few(cohort: Cohort, stated: Sequence[Comparison]) -> Iterator[str]:
    """Say where the units are too few for a test to succeed, or to be trusted."""
    units, most = f"{cohort.unit}s", max(min(one.difference.sizes) for one in stated)
    # A test that no lead could pass has no interval.
    hopeless = [
        f"{one.first} and {one.second}"
        for one in stated
        if math.isnan(one.difference.estimate.low) and not one.significant
    ]
    if most < FEWEST_UNITS:
        yield (
            f"No test can find a difference with {counted(most, cohort.unit)}. A test needs at "
            f"least {FEWEST_UNITS} subjects, or {FEWEST_UNITS} sessions of one subject."
        )
    elif hopeless:
        yield f"{hopeless[0]} differ in too few {units} for any difference to be significant."
    if any(one.significant and min(one.difference.sizes) < FEWEST_FOR_RANK_TESTS for one in stated):
        yield f"With so few {units}, treat a significant difference as provisional."
    elif FEWEST_UNITS <= most < FEWEST_FOR_RANK_TESTS and not hopeless:
        yield f"With only {most} {units}, even a large difference can go undetected."


def _corrections(cohort: Cohort, top: Comparison) -> Iterator[str]:
    others = "the verdict's other tests" if cohort.n_families > 1 else ""
    families = " and for ".join(filter(None, [correction(cohort), others]))
    if families and min(top.difference.sizes) >= FEWEST_UNITS:
        text = f"The p-values and intervals are corrected for {families}."
        if len(cohort.contenders) > 2 and not cohort.reference:
            text += " To test only one model against the others, name it with the option reference."
        yield text


def _seeds(cohort: Cohort, named: Sequence[str]) -> Iterator[str]:
    """Yield a line for each model on how its score varies over seeds and over subjects."""
    over_seeds = cohort.seed_spread[list(dict.fromkeys([*named, *cohort.contenders[:_MOST_NAMED]]))]
    for label, spread in over_seeds[over_seeds > 0].items():
        means = cohort.by_seed[label].dropna()
        span = " to ".join(dict.fromkeys(map(_number, (means.min(), means.max()))))
        spreads = f"SD {spread:.3f} over seeds"
        if (scores := cohort.scores[label]).count() > 1:
            spreads += f", {scores.std():.3f} over {cohort.unit}s"
        yield (
            f"With {len(means)} seeds, {unmarked(label)} scores {span} {cohort.metric_name} "
            f"({spreads})."
        )
    if steady := list(map(unmarked, over_seeds.index[over_seeds == 0])):
        yield f"The mean score is the same with every seed for {listing(steady, _MOST_NAMED)}."


def _options(cohort: Cohort, options: Sequence[str], where: str) -> Iterator[str]:
    found = influences(cohort, options)
    found = [one for one in found if min(one.comparison.difference.sizes) >= FEWEST_UNITS]
    several = len({one.effect.where.get("model") for one in found}) > 1

    def name(effect: Effect) -> str:
        model = unmarked(effect.where.get("model", ""))
        return f"{model}'s {effect.short_name}" if several and model else effect.short_name

    for one in [one for one in found if one.comparison.significant][:_MOST_OPTIONS]:
        yield f"{name(one.effect)} matters{where}: {_sentence(one.comparison, cohort)}"
    if rest := [one for one in found if not one.comparison.significant]:
        names = listing((name(one.effect) for one in rest), _MOST_OPTIONS)
        test = rest[0].comparison
        gap = f"{test.first} leads {test.second} by {_lead(test, cohort)}, which may be chance"
        gap += f" {_evidence_of(test, cohort)}."
        if len(rest) == 1:
            yield f"{names} makes no significant difference{where}: {gap}"
        else:
            yield (
                f"These options make no significant difference{where}: {names}. "
                f"The largest gap is in {name(rest[0].effect)}, where {gap}"
            )


def _lead(one: Comparison, cohort: Cohort) -> str:
    text = f"{_number(one.difference.estimate.value)} {cohort.metric_name}"
    # A rank test's difference is a median, and so is not that of the means in the tables.
    is_mean = _number(one.difference.estimate.value) == _number(one.difference.mean)
    return text if is_mean else f"{text} in a typical {cohort.unit}"


def _evidence_of(one: Comparison, cohort: Cohort) -> str:
    difference, (size, other_size) = one.difference, one.difference.sizes
    units = counted(other_size, cohort.unit)
    if not difference.paired:
        units = f"{size} and {units}"
    if (n_datasets := cohort.rows["source"].nunique()) > 1:
        if {one.first, one.second} <= set(cohort.contenders):
            n_datasets = len(cohort.shared_datasets(one.first, one.second))
        units += f" in {counted(n_datasets, 'dataset')}"
    return _evidence(difference.estimate, one.corrected_p, units, one.caveat)


def _evidence(estimate: IntervalEstimate, p: float, units: str, caveat: str = "") -> str:
    parts = [units]
    if not math.isnan(p):
        parts.insert(0, _p_text(p))
    if math.isfinite(estimate.low):
        parts.insert(0, f"95 % interval {_number(estimate.low)} to {_number(estimate.high)}")
    return f"({', '.join(parts)}{f'; {caveat}' if caveat else ''})"


def _number(value: float) -> str:
    """Format with three decimals, or with more where an interval's end would look like zero."""
    decimals = max(3, -math.floor(math.log10(2 * abs(value)))) if value else 3
    return f"{value:z.{decimals}f}"


def _p_text(p: float) -> str:
    if p < 0.001:
        return "p < 0.001"
    if p < ALPHA:
        return f"p = {min(p, ALPHA - 0.001):.3f}"  # which must not be rounded up to the limit
    return f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def _marked_once(lines: Sequence[str], labels: Iterable[str]) -> list[str]:
    """Keep "(uses other subjects)" only where a model is first named."""
    text = "\0".join(lines)
    for label in (one for one in labels if POOL_MARK in one):
        first, *later = re.split(rf"(?<![^\s\0]){re.escape(label)}", text)
        text = first + label + unmarked(label).join(later) if later else first
    return text.split("\0")
