"""Transfers the statistics of a training day to a later day that has a few labelled trials."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rolandic.common.arrays import Array
from rolandic.signal.adaptation import ReferenceStatistics
from rolandic.signal.realignment import TangentPlane, inverse_root, mean_covariance


def class_weights(labels: Array, shares: Array) -> Array:
    """Return a weight for each trial, under which the classes have these shares."""
    weights = shares[labels] / np.bincount(labels)[labels]
    return np.asarray(weights / weights.sum())


@dataclass(frozen=True)
class LaterDay:
    """A training day's statistics, and the transform that aligns a later day to them."""

    before: ReferenceStatistics  # on the channels and classes that both days have
    picks: list[int]  # those channels among today's
    transform: Array  # (today's channels, the same): makes today's signal like that day's

    @classmethod
    def of(
        cls,
        day: ReferenceStatistics,
        channels: Sequence[int],
        classes: Sequence[int],
        picks: Sequence[int],
        n_chans: int,
    ) -> Self:
        """Restrict a training day to the `channels` and `classes` that the later day also has."""
        size, n_classes = len(day.covariance), len(day.logit_centre)
        day = _seen_through(np.eye(size)[list(channels)], day)
        centre = np.array(day.logit_centre)[list(classes)]
        changes = day.class_changes
        day = _changed(
            day,
            scatter=day.scatter * (len(channels) / size) ** 2,
            class_changes=[changes[at] for at in classes] if len(changes) == n_classes else changes,
            class_shares=day.class_shares and [day.class_shares[at] for at in classes],
            logit_centre=(centre - centre.mean()).tolist(),
        )
        return cls(day, list(picks), np.eye(n_chans))

    @staticmethod
    def link(day: ReferenceStatistics, channels: Sequence[int]) -> Array:
        """Return the matrix that best estimates all of a day's channels from these."""
        rows = np.array(day.covariance)[list(channels)]
        return np.asarray(np.linalg.solve(rows[:, list(channels)], rows).T)

    def meeting(self, covariances: Array, labels: Array, worth: float) -> Self:
        """Return a copy whose transform is fitted on trials with `worth` effective samples."""
        plane, weights = TangentPlane(np.array(self.before.covariance)), self.weights(labels)
        change = plane.change_to(mean_covariance(covariances, weights))
        chance = self.before.scatter * (weights @ weights) * len(labels) / min(worth, len(labels))
        transform = np.eye(len(self.transform))
        transform[np.ix_(self.picks, self.picks)] = plane.undoing(change, chance)
        return replace(self, transform=transform)

    def scaled(self, factor: float) -> Self:
        """Return a copy for logits that are multiplied by `factor`."""
        centre = tuple(factor * one for one in self.before.logit_centre)
        return replace(self, before=self.before.changed(logit_centre=centre))

    def weights(self, labels: Array) -> Array:
        """Return a weight for each trial, under which the classes have that day's shares."""
        return class_weights(labels, np.array(self.before.class_shares or np.bincount(labels)))

    def joined(self, today: ReferenceStatistics) -> ReferenceStatistics:
        """Return today's statistics, with the earlier day's where a few trials are too few."""
        if len(self.picks) < len(self.transform) or today.band != self.before.band:
            return today
        back = np.linalg.inv(self.transform)[:, self.picks]
        carried = _seen_through(back, self.before)
        kept = {"covariance", "class_changes", "class_shares", "logit_centre"}
        return today.changed(**carried.model_dump(include=kept))


def _seen_through(matrix: Array, day: ReferenceStatistics) -> ReferenceStatistics:
    """Return the statistics that `matrix @ windows` would have given, to first order."""
    root = matrix @ TangentPlane(np.array(day.covariance)).root
    covariance = root @ root.T
    turn = inverse_root(covariance) @ root
    changes = np.round(turn @ np.array(day.class_changes) @ turn.T, 5)
    return _changed(
        day, cleaning=None, covariance=covariance.tolist(), class_changes=changes.tolist()
    )


def _changed(day: ReferenceStatistics, **changes: object) -> ReferenceStatistics:
    return ReferenceStatistics.model_validate(day.as_json() | changes)
