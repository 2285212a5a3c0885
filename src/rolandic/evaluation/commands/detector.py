"""Turns a decoder's evidence into commands, and scores them against the person's attempts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field
from scipy.special import expit

from rolandic.common.arrays import Array, Indices
from rolandic.data.layout import Layout
from rolandic.data.tasks.self_paced_task import Attempts, CommandOptions
from rolandic.evaluation.commands.idle import IdleScores, carried_evidence, log_odds

HIT, REPEAT, FALSE = "hit", "repeat", "false"
_THRESHOLDS = 200


class CommandRule(CommandOptions):
    """The command options with their chosen threshold, as a saved model stores them."""

    threshold: float = Field(ge=0, le=1)  # a movement's probability
    # hit_rate, false_per_minute, latency, attempts and idle_minutes, on held-out training signal
    expected: dict[str, float] = Field(default_factory=dict)
    # From format 3 on, these are the model's scores on its idle training windows, and the scores
    # expected on other idle windows of the same day.
    learned_idle: IdleScores | None = None
    idle: IdleScores | None = None

    def carried_to(self, learned_idle: IdleScores) -> Self:
        """Return the rule for another fit, which has these scores on its idle training windows."""
        assert self.idle is not None
        assert self.learned_idle is not None
        return self.changed(
            threshold=float(carried_evidence(self.threshold, self.learned_idle, learned_idle)),
            idle=self.idle.carried(self.learned_idle, learned_idle),
            learned_idle=learned_idle,
        )


class Command(NamedTuple):
    end: int  # samples from the start of the recording to the decision
    target: int  # into the outputs


class CommandDetector:
    """Gives a command once a movement's evidence has stayed above the threshold for the dwell.

    The next command needs the pause to be over, and the evidence to have fallen below the
    threshold. If a window is missing because its signal was broken, the dwell starts again.
    """

    def __init__(self, rule: CommandRule, layout: Layout) -> None:
        self._threshold = rule.threshold
        self._dwell, self._pause = (round(time * layout.sfreq) for time in (rule.dwell, rule.pause))
        # Windows that share no sample may have a seam between them.
        self._stride = min(max(1, round(rule.step * layout.sfreq)), layout.n_times - 1)
        self._above_since = [math.inf] * (layout.n_outputs - 1)
        self._has_fallen = [True] * (layout.n_outputs - 1)
        self._last_window = self._last_command = -math.inf

    def push(self, end: int, evidence: Sequence[float]) -> Command | None:
        """Take the next whole window, which ends at the sample `end`."""
        follows, self._last_window = end - self._last_window <= self._stride, end
        ready = []
        for movement, value in enumerate(evidence):
            if value <= self._threshold:
                self._above_since[movement], self._has_fallen[movement] = math.inf, True
                continue
            since = min(self._above_since[movement], end) if follows else end
            self._above_since[movement] = since
            if self._has_fallen[movement] and end - since >= self._dwell:
                ready.append(movement)
        if not ready or end - self._last_command < self._pause:
            return None
        self._last_command = end
        self._has_fallen = [value <= self._threshold for value in evidence]
        return Command(end, 1 + max(ready, key=evidence.__getitem__))


def detect(rule: CommandRule, layout: Layout, ends: Indices, evidence: Array) -> list[Command]:
    """Return the commands of one recording, from its evidence (windows, movements)."""
    above = (evidence > rule.threshold).any(axis=1)
    # After one window below the threshold, further ones change nothing.
    telling = above | np.roll(above, 1)
    detector = CommandDetector(rule, layout)
    found = map(detector.push, ends[telling].tolist(), evidence[telling].tolist())
    return [command for command in found if command is not None]


class ScoredCommand(NamedTuple):
    command: Command
    kind: str  # a repeat is a further command of the right class in an attempt already caught
    latency: float  # of a hit, in seconds from its cue


@dataclass(frozen=True)
class Evidence:
    """A decoder's evidence for each movement along one recording, or along a part of it."""

    ends: Indices
    values: Array  # (windows, movements)
    attempts: Attempts
    layout: Layout
    options: CommandOptions

    @cached_property
    def spans(self) -> Array:
        """(attempts, 2): the first and last sample at which a command is a hit."""
        return self.attempts.cues[:, None] + np.array(self.options.attempt) * self.layout.sfreq

    def _within(self, ends: Indices) -> Array:
        return (self.spans[:, 0] <= ends[:, None]) & (ends[:, None] <= self.spans[:, 1])

    @cached_property
    def exposure(self) -> tuple[int, float]:
        """The number of attempts with any decoded window, and the minutes decoded outside them."""
        within, sfreq = self._within(self.ends), self.layout.sfreq
        step = max(1, round(self.options.step * sfreq)) / sfreq
        return int(within.any(axis=0).sum()), float((~within.any(axis=1)).sum() * step / 60)

    def outcomes(self, threshold: float) -> list[ScoredCommand]:
        rule = CommandRule.model_validate(vars(self.options) | {"threshold": threshold})
        commands = detect(rule, self.layout, self.ends, self.values)
        (cues, targets, _), outcomes = self.attempts, []
        caught = np.zeros(len(cues), bool)
        inside = self._within(np.array([one.end for one in commands], np.int64))
        for command, within in zip(commands, inside, strict=True):
            right = within & (targets == command.target)
            if len(open_attempts := np.flatnonzero(right & ~caught)):
                caught[open_attempts[0]] = True
                latency = (command.end - cues[open_attempts[0]]) / self.layout.sfreq
                outcomes.append(ScoredCommand(command, HIT, float(latency)))
            else:
                outcomes.append(ScoredCommand(command, REPEAT if right.any() else FALSE, math.nan))
        return outcomes


def rates(parts: Sequence[Evidence], threshold: float) -> dict[str, float]:
    """Return the rates of hits and false commands, and the hits' median latency, or NaN."""
    outcomes = [one for part in parts for one in part.outcomes(threshold)]
    latencies = [one.latency for one in outcomes if one.kind == HIT]
    n_false = sum(one.kind == FALSE for one in outcomes)
    attempts, minutes = (sum(part.exposure[at] for part in parts) for at in (0, 1))
    return {
        "hit_rate": len(latencies) / attempts if attempts else math.nan,
        "false_per_minute": n_false / minutes if minutes else math.nan,
        "latency": float(np.median(latencies)) if latencies else math.nan,
        "attempts": attempts,
        "idle_minutes": minutes,
    }


def random_hit_rate(
    false_per_minute: Array | float, attempt_seconds: float, n_movements: int
) -> Array:
    """Return the share of attempts that as many random commands would catch."""
    return np.asarray(1 - np.exp(-false_per_minute / 60 * attempt_seconds / n_movements))


def falling_thresholds(parts: Sequence[Evidence], count: int = _THRESHOLDS) -> list[float]:
    """Return candidate thresholds in falling order, starting with one that no window passes.

    They are densest at the top. Each lies between two values of the evidence, so that rounding
    cannot move a window across it.
    """
    strongest = np.concatenate([part.values.max(axis=1) for part in parts])
    levels = np.append(np.unique(strongest), 1.0)
    chosen = np.quantile(strongest, 1 - np.linspace(0, 0.9, count) ** 2, method="lower")
    below = np.unique(np.searchsorted(levels, chosen))[::-1]
    return [float(middle) for middle in (levels[below] + levels[below + 1]) / 2]


def chosen_rule(parts: Sequence[Evidence], idle: IdleScores | None = None) -> CommandRule:
    """Return the rule that catches most attempts without too many false commands.

    The search lowers the threshold until the first one that gives too many false commands. Much
    lower thresholds also give few false commands, but only because the evidence never falls below
    them. `idle` describes the idle windows of these parts.
    """
    options, allowed = parts[0].options, list[tuple[float, dict[str, float]]]()
    wanted, minutes = options.false_per_minute, sum(part.exposure[1] for part in parts)
    # A threshold that stops just short of a false command gives, on new signal, one more than here.
    one_more = 1 / minutes if minutes else math.nan
    for threshold in falling_thresholds(parts):
        found = rates(parts, threshold)
        if found["false_per_minute"] > max(0, wanted - one_more):
            break
        allowed.append((threshold, found))
    threshold, found = max(reversed(allowed), key=lambda pair: pair[1]["hit_rate"])
    if perfect := [pair for pair in allowed if pair[1]["hit_rate"] == 1]:
        # With every attempt caught, further false commands buy nothing: leave room on both sides.
        threshold, found = perfect[len(perfect) // 2]
        one_more /= 2
    false = found["false_per_minute"] + one_more
    if idle is not None and false > wanted > 0:
        threshold = _raised(threshold, idle, false / wanted)
        found, false = rates(parts, threshold), wanted
    found["false_per_minute"] = false
    expected = {name: value for name, value in found.items() if math.isfinite(value)}
    return CommandRule(**vars(options), threshold=threshold, expected=expected, idle=idle)


def _raised(threshold: float, idle: IdleScores, times: float) -> float:
    """Return a threshold that idle scores cross `times` times less often, by Rice's formula.

    It is used when the wanted rate of false commands is too low to be counted in the available
    signal.
    """
    level, spread = idle.level[-1], idle.spread[-1]
    distance = max(0.0, float(log_odds(threshold)) - level)
    return float(expit(level + math.sqrt(distance**2 + 2 * math.log(times) * spread**2)))


def describe_rates(found: dict[str, float]) -> str:
    texts = {
        "hit_rate": "{:.0%} of attempts caught",
        "false_per_minute": "{:.1f} false commands a minute",
        "latency": "a latency of {:.1f} s",
    }
    known = {name: found[name] for name in texts if math.isfinite(found.get(name, math.nan))}
    return ", ".join(texts[name].format(value) for name, value in known.items())
