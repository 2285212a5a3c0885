"""The threshold of one session: the stored one, a given one, or one renewed by an opening rest."""

import logging
import math

import numpy as np
from scipy.special import expit, softmax

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.layout import Layout
from rolandic.evaluation.commands.detector import CommandRule
from rolandic.evaluation.commands.idle import (
    LEAST_PROBABILITY,
    IdleScores,
    against_idle,
    evidence_of,
    log_odds,
)

log = logging.getLogger(__name__)

_SHORTEST_REST, _WINDOWS_IN_A_REST = 10.0, 5  # in seconds, and in windows that do not overlap
_USUAL_REST = 30.0

# A short rest is a small sample, and people are calmer in it than between attempts.
_FALL_OF_A_CALM_REST = 0.5  # spreads, by which the level may fall without moving the threshold
_CHANCE_IN_THE_SPREAD = 0.3  # of its logarithm; a change of this size is half believed
_LARGEST_CHANGE_OF_SPREAD = 5.0
_SPREAD_IT_MISSES = 1.15  # a factor, since half a minute holds none of the slow swings

_WATCHED_SECONDS = 60.0  # after which a stored threshold is compared with the session
_LOWER_QUARTILE = -0.67  # of normal scores, in spreads. Attempts hardly move it.
_FAR = 1.5  # spreads


class SessionThreshold:
    """Turns a session's probabilities into the evidence that is compared with the threshold.

    The first `rest` seconds give no evidence. Afterwards, each movement's log odds are shifted and
    scaled, so that the rest period has the level and spread of the training day. For one movement,
    that is the same as moving the threshold. For several movements, it also removes a bias towards
    one of them.
    """

    def __init__(
        self,
        rule: CommandRule,
        layout: Layout,
        *,
        rest: float | None = None,
        threshold: float | None = None,
    ) -> None:
        if rest is not None and threshold is not None:
            raise UserError(
                "--rest finds a threshold and --threshold sets one, so they cannot be combined.",
                "Leave out one of them.",
            )
        if rest is not None:
            _require_usable_rest(rule, rest)
        self.rule = rule if threshold is None else rule.changed(threshold=threshold)
        self.rest, self._layout, self._is_given = rest or 0.0, layout, threshold is not None
        self.is_resting = rest is not None
        self._is_watching = rest is None and threshold is None and rule.idle is not None
        self._opening: list[Array] = []
        # Today's log odds are `_offset` plus `_factor` times those of the training day.
        self._offset, self._factor = np.zeros(layout.n_outputs - 1), np.ones(layout.n_outputs - 1)

    def push(self, end: int, probabilities: Array) -> Array | None:
        """Take the next window, which ends at the sample `end`. Return None during the rest."""
        if self.is_resting and end > self.rest * self._layout.sfreq:
            self.end_rest()
        if self.is_resting or self._is_watching:
            self._opening.append(probabilities)
        if self._is_watching and len(self._opening) * self.rule.step >= _WATCHED_SECONDS:
            self._compare_with_training()
        return None if self.is_resting else self.evidence(probabilities)

    def evidence(self, probabilities: Array) -> Array:
        """Return one window's evidence for each movement."""
        if not self.rest:
            return evidence_of(probabilities)
        moved = (against_idle(probabilities) - self._offset) / self._factor
        return np.asarray(softmax(np.append(0.0, moved))[1:])

    def end_rest(self) -> None:
        """Renew the threshold from the windows that have come."""
        usable = len(self._opening) * self.rule.step
        if usable < (self.rest - self.rule.window) / 2:
            raise UserError(
                f"only {usable:.0f} s of the {self.rest:g} s of rest could be decoded. The "
                "remaining signal is flat, missing or unlike the training signal.",
                "Check the cap and start again, or give a --rest that contains more usable signal.",
            )
        stored, answers = self.rule.idle, np.array(self._opening)
        assert stored is not None
        today = IdleScores.of(answers)
        level, spread = np.array(stored.level[:-1]), np.array(stored.spread[:-1])
        shift = today.level[:-1] - level
        if (np.abs(shift) > _FAR * spread).any():
            _check_saturation(answers)
        change = _SPREAD_IT_MISSES * np.divide(today.spread[:-1], spread)
        change = np.log(change.clip(1 / _LARGEST_CHANGE_OF_SPREAD, _LARGEST_CHANGE_OF_SPREAD))
        self._factor = np.exp(change**3 / (change**2 + _CHANCE_IN_THE_SPREAD**2))
        shift -= shift.clip(-_FALL_OF_A_CALM_REST * self._factor * spread, 0)
        self._offset = level + shift - self._factor * level
        self.is_resting, self._opening = False, []

    def require_no_attempt(self, cue: float, movement: str | None) -> None:
        """Refuse a cue, `cue` seconds into the session, whose attempt overlaps the rest."""
        start, stop = cue + min(0, self.rule.attempt[0]), cue + self.rule.attempt[1]
        if self.rest and movement in self._layout.outputs[1:] and start < self.rest and stop > 0:
            shorter = (
                f"Give --rest {math.floor(start)}, or open"
                if start >= _shortest(self.rule)
                else "Open"
            )
            raise UserError(
                f"the {self.rest:g} s of rest hold an attempt: {movement} is cued at {cue:.1f} s.",
                f"{shorter} the session with a longer rest.",
            )

    def too_long(self, seconds: float) -> UserError:
        """Return the error for a rest that is at least as long as the session's `seconds`."""
        return UserError(
            f"--rest is {self.rest:g} s, but the signal ends after {seconds:.4g} s.",
            "Give only the opening seconds, in which the person rests.",
        )

    @property
    def thresholds(self) -> Array:
        """The probability that each movement needs today, where only the idle state competes."""
        if not self.rest:
            return np.full(len(self._offset), self.rule.threshold)
        return np.asarray(expit(self._offset + self._factor * log_odds(self.rule.threshold)))

    def describe(self) -> str:
        """Return a sentence on which threshold is used."""
        stored = _with_enough_digits(self.rule.threshold)
        if self.is_resting:
            return f"The {self.rest:g} s of rest have not ended, so there is no threshold yet."
        if self._is_given:
            return f"The threshold is {stored}, as given."
        if not self.rest:
            advice = " On a later day, renew it with --rest SECONDS." if self.rule.idle else ""
            return f"The threshold is {stored}, as stored in training.{advice}"
        each = [_with_enough_digits(one) for one in self.thresholds]
        if len(each) > 1:
            names = self._layout.outputs[1:]
            each = [f"{one} for {name}" for one, name in zip(each, names, strict=True)]
        return (
            f"The threshold is {listing(each)}, as renewed by {self.rest:g} s of rest "
            f"(stored: {stored})."
        )

    def _compare_with_training(self) -> None:
        """Raise an error if the stored threshold clearly does not suit this session."""
        stored, strongest = self.rule.idle, evidence_of(np.array(self._opening)).max(axis=1)
        assert stored is not None
        self._is_watching, self._opening = False, []
        level = float(np.quantile(log_odds(strongest), 0.25)) - _LOWER_QUARTILE * stored.spread[-1]
        if abs(level - stored.level[-1]) > _FAR * stored.spread[-1]:
            is_higher = level > stored.level[-1]
            side, harm = (
                ("above", "give false commands") if is_higher else ("below", "miss attempts")
            )
            raise UserError(
                f"this session's scores lie far {side} the idle scores of the training day, so the "
                f"stored threshold would {harm}.",
                "Open the session with a rest, and add --rest "
                f"{max(_USUAL_REST, _shortest(self.rule)):g}. To keep the stored threshold all the "
                f"same, give --threshold {_with_enough_digits(self.rule.threshold)}.",
            )


def _check_saturation(answers: Array) -> None:
    """Refuse a rest whose probabilities round to zero, or warn if that spares some movements."""
    is_zero = np.median(answers, axis=0) <= LEAST_PROBABILITY
    cause = "this session is so far from the training day that probabilities round to zero"
    remedy = "Use --adapt, or recalibrate with `rolandic train init=MODEL protocol=self_paced`."
    if is_zero[0] or is_zero[1:].all():
        raise UserError(f"{cause}, and no threshold can separate attempts from rest.", remedy)
    if is_zero.any():
        log.warning(f"A movement may be missed or mistaken, since {cause}. {remedy}")


def _shortest(rule: CommandRule) -> float:
    return max(_SHORTEST_REST, _WINDOWS_IN_A_REST * rule.window)


def _require_usable_rest(rule: CommandRule, rest: float) -> None:
    if rule.idle is None:
        raise UserError(
            "an earlier release saved this model without the idle scores of its training day, so "
            "--rest has nothing to compare the rest with.",
            "Train it again, or give --threshold in place of --rest.",
        )
    if rest < (shortest := _shortest(rule)):
        raise UserError(
            f"--rest is {rest:g} s, which is too short to measure the idle scores.",
            f"Give at least {shortest:g} s, and preferably {3 * shortest:g} s.",
        )


def _with_enough_digits(probability: float) -> str:
    """Return a probability with five digits of its distance from 0, or from 1 if that is nearer."""
    nines = -math.floor(math.log10(max(1 - probability, 1e-12))) - 1
    return f"{probability:.{5 + max(0, nines)}g}"
