"""Compares covariances with a reference, and finds the matrix that aligns a signal to it."""

from collections.abc import Callable

import numpy as np

from rolandic.common.arrays import Array

_STEPS_TO_THE_MEAN = 3
_STEPS_TO_THE_GAINS = 4
_AVERAGED = 0.1  # what is left of the channels' shared power under an average reference, at most


def on_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function, such as the logarithm, to symmetric matrices (..., n, n)."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray((vectors * function(values)[..., None, :]) @ vectors.swapaxes(-1, -2))


def inverse_root(matrix: Array) -> Array:
    return on_eigenvalues(lambda values: values**-0.5, matrix)


def beyond_chance(change: Array, chance: float) -> float:
    """Return the James-Stein shrinkage factor of a change, given its squared size by chance."""
    return max(0.0, 1 - chance / max(float(np.sum(change**2)), 1e-12))


class TangentPlane:
    """The tangent space at one covariance, in which any other is a change from that one."""

    def __init__(self, covariance: Array) -> None:
        self.covariance = covariance
        self.root, self.whitener = on_eigenvalues(np.sqrt, covariance), inverse_root(covariance)
        self._inverse = self.whitener @ self.whitener

    def change_to(self, covariances: Array) -> Array:
        return on_eigenvalues(np.log, self.whitener @ covariances @ self.whitener)

    def after(self, change: Array) -> Array:
        return np.asarray(self.root @ on_eigenvalues(np.exp, change) @ self.root)

    def undoing(self, change: Array, chance: float) -> Array:
        """Return the matrix on the channels that undoes a change, as far as it is beyond chance.

        The channels' gains are corrected first, since even one window estimates them well.
        """
        today = self.after(change)
        gains = self._gains(today)
        of_gains = self._extents(self.covariance / np.outer(gains, gains))
        # They span 2 / (n + 1) of the directions, in which EEG varies about twice as much as usual.
        gains = gains ** beyond_chance(of_gains, chance * min(1, 4 / (len(gains) + 1)))
        rest = on_eigenvalues(
            lambda ratios: ratios ** beyond_chance(np.log(ratios), chance),
            self.whitener @ (today * np.outer(gains, gains)) @ self.whitener,
        )
        # Of all the matrices that would do, the symmetric one moves the channels least.
        middle = inverse_root(self.covariance @ rest @ self.covariance)
        return np.asarray(self.root @ middle @ self.root * gains)

    def beyond_gains(self, change: Array, chance: float) -> float:
        """Return the shrinkage factor of the part of a change that gains do not explain."""
        gains = self._gains(today := self.after(change))
        return beyond_chance(self._extents(today * np.outer(gains, gains)), chance)

    def is_averaged(self, today: Array) -> bool:
        """Return whether an average reference has removed what the channels used to share."""
        return _shared_share(today) < _AVERAGED * _shared_share(self.covariance)

    def _extents(self, covariance: Array) -> Array:
        """Return the eigenvalues of the change to a covariance, which give its size cheaply."""
        return np.log(np.linalg.eigvalsh(self.whitener @ covariance @ self.whitener))

    def _gains(self, today: Array) -> Array:
        """Return the factors on the channels that make `today` most likely, by Newton's method."""
        if self.is_averaged(today):  # which no gains can explain
            return np.ones(len(today))
        products, identity = self._inverse * today, np.eye(len(today))
        gains = np.sqrt(self.covariance.diagonal() / today.diagonal())
        for _ in range(_STEPS_TO_THE_GAINS):
            scaled = products * np.outer(gains, gains)
            step = np.linalg.solve(scaled + identity, 1 - scaled.sum(axis=1))
            gains = gains * np.exp(step.clip(-1, 1))
        return np.asarray(gains)


def _shared_share(covariance: Array) -> float:
    """Return the share of the power that lies in the channels' mean."""
    return float(covariance.sum() / covariance.trace() / len(covariance))


def mean_covariance(covariances: Array, weights: Array | None = None) -> Array:
    """Return the Riemannian mean of covariances (windows, chans, chans)."""
    mean = np.average(covariances, 0, weights)
    for _ in range(_STEPS_TO_THE_MEAN):
        plane = TangentPlane(mean)
        mean = plane.after(np.average(plane.change_to(covariances), 0, weights))
    return np.asarray(mean)
