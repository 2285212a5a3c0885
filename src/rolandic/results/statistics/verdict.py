"""The verdict in words: which model wins, and what a reader must know before believing it."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from rolandic.common.errors import listing
from rolandic.data.preprocessing.options import CUE_SECONDS
from rolandic.results.statistics.cohorts import (
    CLASSICAL,
    MIXED,
    NETWORK,
    POOL_MARK,
    Cohort,
    on_cohort,
    over_tasks,
    unmarked,
)
from rolandic.results.statistics.comparisons import (
    Combined,
    Comparison,
    best_first,
    best_of_each_kind,
    compare_models,
)
from rolandic.results.statistics.controls import telling_cues
from rolandic.results.statistics.differences import FEWEST_FOR_RANK_TESTS, IntervalEstimate, mean_of
from rolandic.results.statistics.sweeps import Effect, influences

_MOST_NAMED, _MOST_OPTIONS = 3, 6
_NOUNS = {NETWORK: "network", CLASSICAL: "classical model"}

_Pair = tuple[str, str]
_Tested = Comparison | Combined


def verdict(cohorts: Sequence[Cohort], combined: Sequence[Combined], *more: str) -> str:
    """Return the verdict, from the meta-analysis if there is one, and else from each dataset.

    Each finding has a line, and so has each of `more`. Any caveats follow an empty line.
    """
    if not cohorts:
        return "There is no verdict, because nothing was scored."
    answer = _compared(combined, best_first(cohorts), None) if combined else _separately(cohorts)
    blocks = [*answer.lines, *more], _caveats(cohorts, answer.named, answer.pairs)
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def cohort_verdict(cohort: Cohort, comparisons: Sequence[Comparison]) -> str:
    return " ".join(_cohort_answer(cohort, comparisons).lines)


def options_verdict(cohorts: Sequence[Cohort], options: Sequence[str]) -> Iterator[str]:
    """Say which swept options mattered and by how much, and which did not."""
    for cohort in cohorts[:_MOST_NAMED]:
        found, where = influences(cohort, options), on_cohort(cohort, cohorts)
        found = [one for one in found if min(one.comparison.difference.sizes) > 1]  # or untested
        several = len({one.effect.where.get("model") for one in found}) > 1

        def name(effect: Effect, several: bool = several) -> str:
            model = unmarked(effect.where.get("model", ""))
            return f"{model}'s {effect.short_name}" if several and model else effect.short_name

        for one in [one for one in found if one.comparison.significant][:_MOST_OPTIONS]:
            test, margin = one.comparison, _margin(one.comparison, one.effect.cohort)
            lead = f"{test.first} beats {test.second} by {margin}."
            yield f"{name(one.effect)} matters{where}: {lead}"
        if rest := [one for one in found if not one.comparison.significant]:
            test, margin = rest[0].comparison, _margin(rest[0].comparison, rest[0].effect.cohort)
            names = listing((name(one.effect) for one in rest), _MOST_OPTIONS)
            lead = f"{test.first} leads {test.second} by {margin}."
            if len(rest) == 1:
                yield f"{names} makes no significant difference{where}: {lead}"
            else:
                yield (
                    f"These options make no significant difference{where}: {names}. "
                    f"The largest gap is in {name(rest[0].effect)}, where {lead}"
                )


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


@dataclass(frozen=True)
class _Answer:
    lines: list[str]
    named: list[str]  # the labels that it puts forward
    pairs: list[_Pair]  # and those that it compares


def _separately(cohorts: Sequence[Cohort]) -> _Answer:
    merged = over_tasks(cohorts)
    each = {one: _cohort_answer(one, compare_models(one)) for one in merged[:_MOST_NAMED]}
    if len(cohorts) == 1:
        return each[merged[0]]
    lines = [f"On {cohort.name}: {' '.join(answer.lines)}" for cohort, answer in each.items()]
    if len(merged) > 1:
        lines.insert(0, "These scores differ in dataset, task or metric, so they stay apart.")
    if rest := len(merged[_MOST_NAMED:]):
        lines.append(f"The report has {rest} more.")
    return _Answer(
        lines,
        [name for answer in each.values() for name in answer.named],
        [pair for answer in each.values() for pair in answer.pairs],
    )


def _cohort_answer(cohort: Cohort, comparisons: Sequence[Comparison]) -> _Answer:
    if comparisons:
        answer = _compared(comparisons, cohort.kinds, cohort)
        answer.lines[-1] += _size_warning(comparisons, cohort.unit)
        return answer
    if not cohort.contenders:
        text = "No model can win: every score is a control's, or has seen the test trials."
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


def _size_warning(family: Sequence[Comparison], unit: str) -> str:
    fewest = min(family[0].difference.sizes)
    if fewest < 2:
        return " A test needs at least two subjects or sessions."
    if fewest < FEWEST_FOR_RANK_TESTS and any(one.significant for one in family):
        return f" With so few {unit}s, take a win as provisional."
    return ""


def _compared(
    family: Sequence[_Tested], kinds: Mapping[str, str], cohort: Cohort | None
) -> _Answer:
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


def _duel(one: _Tested, kinds: Mapping[str, str], cohort: Cohort | None) -> str:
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
    family: Sequence[_Tested],
    contenders: Iterable[str],
    cohort: Cohort | None,
    duel: _Tested | None,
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
            text += f" It also beats {listing((one.second for one in beaten), _MOST_NAMED)}."
        if unbeaten:
            text += f" It is not shown to beat {listing(unbeaten, _MOST_NAMED)}."
    else:
        if top is not duel:
            text = f"{'the' if duel else 'The'} data cannot tell {top.first} from {top.second}: "
            text += f"the first leads by {_margin(top, cohort)}."
        else:
            text = f"{top.first} leads, but no model wins."
        if unstated := [one for one in beaten if one is not duel]:
            text += f" {top.first} beats {unstated[0].second} by {_margin(unstated[0], cohort)}"
            others = listing((one.second for one in unstated[1:]), _MOST_NAMED)
            text += f", and also {others}." if unstated[1:] else "."
    # The best mean can rest on a few subjects, while a rank test favours another model.
    for one in [one for one in rivals if one.second == top.first and one.significant][:1]:
        if one is not duel:
            text += f" But {one.first} beats {top.first} by {_margin(one, cohort)}."
    return f"Overall, {text}" if duel else text


def _margin(one: _Tested, cohort: Cohort | None) -> str:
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


def _evidence(estimate: IntervalEstimate, p: float, units: str, caveat: str = "") -> str:
    parts = [units]
    if not math.isnan(p):
        parts.insert(0, _p_text(p))
    if math.isfinite(estimate.low):
        parts.insert(0, f"95 % interval {_number(estimate.low)} to {_number(estimate.high)}")
    return f"({', '.join(parts)}{f'; {caveat}' if caveat else ''})"


def _number(value: float) -> str:
    """Format with three decimals, or with four where an interval's end would look like zero."""
    return f"{value:.4f}" if 0 < abs(value) < 0.0005 else f"{value:z.3f}"


def _p_text(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}" if p < 0.1 else f"p = {p:.2f}"


def _marked_once(lines: Sequence[str], labels: Iterable[str]) -> list[str]:
    """Keep the mark of a model that has a pool only where the model is first named."""
    text = "\0".join(lines)
    for label in (one for one in labels if POOL_MARK in one):
        first, *later = re.split(rf"(?<![^\s\0]){re.escape(label)}", text)
        text = first + label + unmarked(label).join(later) if later else first
    return text.split("\0")


def _caveats(cohorts: Sequence[Cohort], named: Sequence[str], pairs: Sequence[_Pair]) -> list[str]:
    """Return the caveats on a verdict that names the labels `named` and compares `pairs`."""
    rows = pd.concat([cohort.rows for cohort in cohorts])
    rows = rows[rows["variant"] == ""]
    return [
        *_epoch_limits(rows, named),
        *dict.fromkeys(text for pair in pairs for text in _one_sided_pool(rows, pair)),
        *dict.fromkeys(
            text for one in cohorts for pair in pairs for text in _unequal_conditions(one, pair)
        ),
        *_chosen_settings(rows, named),
        *_cue_warning(cohorts),
        *_simulated(cohorts),
    ]


def _epoch_limits(rows: pd.DataFrame, named: Sequence[str]) -> Iterator[str]:
    fits = rows.groupby("label", sort=False).agg(
        cut=("fits_at_limit", "sum"), of=("fits", "sum"), limit=("epoch_limit", "max")
    )
    fits = fits[fits["cut"] > 0]
    if fits.empty:
        return
    first, *others = dict.fromkeys([*(one for one in named if one in fits.index), *fits.index])
    cut, total, limit = fits.loc[first]
    text = (
        f"{unmarked(first)} stopped at its epoch limit ({limit:.0f}) in {cut:.0f} of {total:.0f} "
        "fits, and may score higher with more epochs."
    )
    if len(others) > 2:
        text += f" {len(others)} other models or settings reached theirs too."
    elif others:
        text += f" The same goes for {' and '.join(map(unmarked, others))}."
    yield text


def _one_sided_pool(rows: pd.DataFrame, pair: _Pair) -> Iterator[str]:
    sources = {label: rows.loc[rows["label"] == label, "learned_from"].max() for label in pair}
    without, helped = sorted(pair, key=sources.__getitem__)
    if sources[without] or not sources[helped]:
        return
    how = {
        "pool": "also learned from the other subjects' trials",
        "base": "started from a saved model (init)",
    }.get(sources[helped], "learned from the other subjects' trials or a saved model (init)")
    yield (
        f"Only one side had a {sources[helped]}: {unmarked(helped)} {how}, and "
        f"{unmarked(without)} did not."
    )


def _unequal_conditions(cohort: Cohort, pair: _Pair) -> Iterator[str]:
    """Yield a sentence on whatever differs between the two sides besides their models."""
    sides = [cohort.rows[cohort.rows["label"] == label] for label in pair]
    if any(side.empty for side in sides):
        return
    if both := set.intersection(*(set(side["subject"]) for side in sides)):
        sides = [side[side["subject"].isin(both)] for side in sides]
    first, second = map(_conditions, sides)
    keys = [key for key, text in first.items() if second.get(key, text) != text]
    if "protocol" in keys:  # its options then differ as a matter of course
        keys = [key for key in keys if not key.startswith("protocol.")]
    if keys:
        texts = (", ".join(side[key] for key in keys) for side in (first, second))
        each = [f"{unmarked(label)} had {text}" for label, text in zip(pair, texts, strict=True)]
        yield f"The two sides differ in more than the model: {each[0]}, but {each[1]}."


def _conditions(rows: pd.DataFrame) -> dict[str, str]:
    """Describe each thing that is known about how these rows were scored."""

    def span(*columns: str) -> str:
        values = rows[list(columns)].to_numpy(float)
        return " to ".join(dict.fromkeys(f"{end:.4g}" for end in (values.min(), values.max())))

    found = {"protocol": f"protocol={listing(rows['protocol'].unique())}"}
    if rows["channels"].notna().all():
        found["channels"] = f"{span('channels')} channels"
    if rows["tmin"].notna().all():
        found["window"] = f"a window of {span('tmin', 'tmax')} s"
    if rows["samples"].notna().all():
        found["samples"] = f"{span('samples')} training trials"
    return found | {key: f"{key}={value}" for key, value in rows["setup"].iloc[0].items()}


def _chosen_settings(rows: pd.DataFrame, named: Sequence[str]) -> Iterator[str]:
    models = rows.drop_duplicates("label").set_index("label")["model"]
    settings = rows.groupby(["model", "source", "task", "metric"])["label"].nunique()
    counts = settings.groupby("model").max()
    tuned = [model for model in dict.fromkeys(models[list(named)]) if counts[model] > 1]
    if tuned:
        best = listing((f"{counts[model]} settings of {model}" for model in tuned), _MOST_NAMED)
        yield (
            f"The best of {best} was chosen on the scores that are reported here, which flatters "
            "it. Confirm it on other subjects."
        )


def _cue_warning(cohorts: Sequence[Cohort]) -> Iterator[str]:
    found = []
    for cohort in filter(_holds_the_cue, cohorts):
        for label, subjects in telling_cues(cohort).items():
            text = f"{label} scores {cohort.scores[label].mean():.3f}"
            if subjects:
                text = f"{label} in subject {listing(subjects, _MOST_NAMED)}"
            found.append(text + on_cohort(cohort, cohorts))
    if found:
        yield (
            f"Warning: the first {CUE_SECONDS} s after the cue alone tell the classes "
            f"({listing(found, _MOST_NAMED)}), so a window that holds them may decode the response "
            "to the cue. The scores marked :late leave them out."
        )


def _holds_the_cue(cohort: Cohort) -> bool:
    """Return whether a model's window may start at the cue. Older runs do not record it."""
    starts = cohort.rows.loc[cohort.rows["variant"] == "", "tmin"]
    return not (starts > CUE_SECONDS - 0.02).all()


def _simulated(cohorts: Sequence[Cohort]) -> Iterator[str]:
    simulated = [cohort.rows["simulated"].any() for cohort in cohorts]
    if any(simulated):
        yield f"{'The' if all(simulated) else 'Some of the'} data is simulated."
