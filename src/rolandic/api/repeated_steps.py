"""Which of its trials' earlier steps a model from Python repeats, and whether that is enough."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.config.presets import preset
from rolandic.data.layout import Layout
from rolandic.data.preprocessing.epochs import EarlierSteps, SlowStep
from rolandic.data.preprocessing.options import FILTER_KEYS, Preprocess
from rolandic.signal.adaptation import logits_of
from rolandic.signal.filters import apply_filter

_KEYS = (*FILTER_KEYS, "reference")
# The change in the log odds that does no harm: at least, as a share of their size, and at most.
_LOG_ODDS = (0.08, 0.025, 0.3)
_MOST_IN_COORDINATES = 0.1  # of their spread
_ELECTRODE_OFFSET = 1000.0  # microvolts
_SLOW_STEPS: dict[SlowStep, tuple[str, str]] = {
    "baseline": ("a baseline correction", "Cut the epochs with baseline=None."),
    "detrending": ("detrending", "Cut the epochs with detrend=None."),
    "high-pass": (
        "a high-pass filter that they do not name",
        'Name that Butterworth filter, as in preprocess={"band": [8, 30]}, or fit on unfiltered '
        "trials.",
    ),
}


def stated_steps(given: str | Mapping[str, Any] | None) -> Preprocess | None:
    """What the user says of the filters and the reference."""
    if given is None:
        return None
    options = preset("preprocess", given) if isinstance(given, str) else given
    chosen = Preprocess.parse(options, "preprocess")
    changed = chosen.model_dump(exclude_defaults=True, exclude={"after_cue", "as_moabb"})
    if others := [key for key in changed if key not in _KEYS]:
        raise UserError(
            f"preprocess sets {listing(others)}, but `save` records only filters.",
            f"Give any of {listing(_KEYS)}.",
        )
    if chosen.reference == "average":
        raise UserError(
            "`save` finds the average reference of the model's channels by itself.",
            "Leave `reference` out of preprocess.",
        )
    return chosen


def continuous_filters(
    layout: Layout, steps: EarlierSteps, stated: Preprocess | None
) -> tuple[Preprocess, Preprocess]:
    """The filters that the model will run, and the part of them that only stands in.

    A Butterworth filter stands in for each edge of the trials' band that no known filter explains.
    """
    known, said = stated or Preprocess(), stated.model_fields_set if stated else set()
    if stated is not None and not any(stated.band) and (not said or "band" in said):
        return stated, Preprocess()  # the user says that only the amplifier has filtered
    if steps.loading.filters is not None and "band" not in said:
        own = known.model_dump(include=said & set(FILTER_KEYS))
        known = Preprocess.parse(steps.loading.filters | own, "preprocess")
    (low, high), (known_low, known_high) = layout.passband, known.band
    low = low if low and low > 1.01 * (known_low or 0) else None
    high = high if high and 1.01 * high < (known_high or layout.sfreq / 2) else None
    return known.changed(band=(low or known_low, high or known_high)), Preprocess(band=(low, high))


def unrepeated_steps(
    answer: Callable[[Array], Array], layout: Layout, steps: EarlierSteps, stated: Preprocess | None
) -> Iterator[tuple[str, str]]:
    """Each step without which a recording would get other answers, in words and with a remedy.

    A step in time is tried: it is left out only where the model's answers do not depend on it.
    """
    if steps.rereferenced and not (stated and "reference" in stated.model_fields_set):
        yield (
            "a new reference, which MNE does not name",
            "Keep the recorded reference, or take the average of just the model's channels. If "
            'your recordings have that reference, add preprocess={"reference": "recorded"}.',
        )
    if steps.cleaning:
        yield (
            steps.cleaning,
            "Fit with rolandic.train, which saves its own ICA and removal of the eyes, or fit on "
            "trials without that step.",
        )
    sample, (filters, stand_in) = steps.sample, continuous_filters(layout, steps, stated)
    before, (low, high) = answer(sample), filters.band
    sections = stand_in.sections(layout.sfreq)
    if len(sections) and _differ(before, answer(_filtered_again(sample, sections)), layout):
        yield (
            f"a filter of {low or 0:g}-{high or layout.sfreq / 2:g} Hz of unknown design",
            f'If it was a Butterworth filter, name it, as in preprocess={{"band": {[low, high]}, '
            '"zero_phase": True}, and if the amplifier did the filtering, add preprocess={}. '
            "Otherwise fit on unfiltered trials: the built-in models filter for themselves.",
        )
    for step in steps.slow:
        undone = sample + _slow_waves(sample, step, layout.sfreq, high_passed=bool(low))
        is_named = step == "high-pass" and (low or (stated and not stated.model_fields_set))
        if not is_named and _differ(before, answer(undone), layout):
            yield _SLOW_STEPS[step]


def _filtered_again(sample: Array, sections: Array) -> Array:
    """What a causal filter of their band does to trials, which is about the error of using it."""
    n_times = sample.shape[2]
    rows = np.pad(sample.reshape(-1, n_times), [(0, 0), (n_times, 0)], mode="reflect")
    filtered = apply_filter(rows, sections, zero_phase=False)
    return np.ascontiguousarray(filtered[:, n_times:]).reshape(sample.shape)


def _slow_waves(sample: Array, step: SlowStep, sfreq: float, *, high_passed: bool) -> Array:
    """About what the step has taken out of each trial."""
    random, spread = np.random.default_rng(0), sample.std(axis=2, keepdims=True)
    offset, size = random.normal(size=(2, *spread.shape))
    waves = offset * (spread if high_passed else _ELECTRODE_OFFSET)
    if step == "detrending":
        waves = waves + size * spread * np.linspace(-1, 1, sample.shape[2])
    elif step == "high-pass":
        waves = waves + 2 * size * spread * np.sin(2 * np.pi * np.arange(sample.shape[2]) / sfreq)
    return np.asarray(waves, np.float32)


def _differ(before: Array, after: Array, layout: Layout) -> bool:
    if layout.goal == "coordinates":
        return not (np.abs(after - before).mean(0) <= _MOST_IN_COORDINATES * before.std(0)).all()
    # A fit is sure of its own trials, so only the odds show what a doubtful one would suffer.
    logits, (least, share, most) = logits_of(before), _LOG_ODDS
    allowed = min(least + share * np.ptp(logits, axis=1).mean(), most)
    return not np.ptp(logits_of(after) - logits, axis=1).mean() <= allowed
