"""Partial least squares from the cross-products of standardised training rows.

The method is Dayal and MacGregor's second kernel algorithm.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple, Self

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.data.overlap import Overlap
from rolandic.models.regression.scalogram import Features
from rolandic.models.selection.grid import INNER_FOLDS

_ROWS_AT_ONCE = 4096
_CONSTANT = 1e-6  # a spread this small beside the mean is rounding

_INNER_GAP = 20  # rows: twice as many as share samples with a window, at the default step


@dataclass(frozen=True)
class CrossProducts:
    """Z'Z for the columns Z = [features, targets, 1]. Those of separate rows add up."""

    matrix: Array
    n_features: int

    def __add__(self, other: Self) -> Self:
        return type(self)(self.matrix + other.matrix, self.n_features)

    @property
    def count(self) -> int:
        return round(float(self.matrix[-1, -1]))

    @property
    def means(self) -> tuple[Array, Array]:
        """The means of the features and of the targets."""
        means = self.matrix[-1, :-1] / max(1, self.count)
        return means[: self.n_features], means[self.n_features :]

    @cached_property
    def centred(self) -> tuple[Array, Array]:
        """X'X (features, features) and X'Y (features, targets) about the means."""
        p = self.n_features
        rows = np.outer(self.means[0], -self.matrix[-1, :-1])
        rows += self.matrix[:p, :-1]
        return rows[:, :p], rows[:, p:]


class TrainingRows:
    """Features and targets, standardised by the given rows and by no others."""

    def __init__(
        self, features: Features, targets: Array, rows: Indices, overlap: Overlap | None = None
    ) -> None:
        self.features, self.targets, self.rows, self.overlap = features, targets, rows, overlap
        self.n_features = features[rows[:1]].shape[1]
        # Measured from the first row, the squares are too small to lose the variance.
        origin = self._raw(rows[:1])[0]
        sums = np.zeros((2, len(origin)))
        for part in row_batches(rows):
            table = self._raw(part)
            table -= origin
            sums[0] += table.sum(axis=0, dtype=np.float64)
            sums[1] += np.einsum("ij,ij->j", table, table, dtype=np.float64)
        offset, square = sums / len(rows)
        spread = np.sqrt(np.maximum(square - offset**2, 0))
        self.mean = (origin + offset).astype(origin.dtype)
        self.scale = np.where(spread > _CONSTANT * abs(self.mean), spread, 1).astype(origin.dtype)
        self.mean[-1] = 0  # the column of ones stays as it is

    def _raw(self, rows: Indices) -> Array:
        features = self.features[rows]
        columns = [features, self.targets[rows], np.ones((len(rows), 1))]
        return np.hstack(columns, dtype=features.dtype)

    def batches(self, rows: Indices) -> Iterator[Array]:
        """Yield the standardised [features, targets, 1] of these rows, a few thousand at a time."""
        for part in row_batches(rows):
            table = self._raw(part)
            table -= self.mean
            table /= self.scale
            yield table

    def products(self, rows: Indices) -> CrossProducts:
        matrix = np.zeros((len(self.mean),) * 2, self.mean.dtype)
        for table in self.batches(rows):
            matrix += table.T @ table
        return CrossProducts(matrix, self.n_features)


def row_batches(rows: Indices, size: int = _ROWS_AT_ONCE) -> list[Indices]:
    return [rows[first : first + size] for first in range(0, len(rows), size)]


class Regression(NamedTuple):
    """A linear map from standardised features to targets in their own units."""

    weight: Array  # (features, targets)
    bias: Array  # (targets,)
    n_components: int


def pls_components(xx: Array, xy: Array, most: int) -> tuple[Array, Array]:
    """Return up to `most` components of centred X'X and X'Y, until only rounding is left to fit.

    The rotations (components, features) turn centred features into scores, and the loadings
    (components, targets) turn scores into centred targets.
    """
    rounding = 100 * np.finfo(xx.dtype).eps
    least_covariance, least_variance = rounding * np.linalg.norm(xy), rounding * xx.diagonal().max()
    rotations, x_loadings = np.empty((2, most, len(xx)), xx.dtype)
    loadings = np.empty((most, xy.shape[1]), xx.dtype)
    residual, done = xy.T.copy(), 0
    while done < most:
        weight = np.linalg.eigh(residual @ residual.T)[1][:, -1] @ residual
        if (covariance := np.linalg.norm(weight)) <= least_covariance:
            break
        weight /= covariance
        rotation = weight - (x_loadings[:done] @ weight) @ rotations[:done]
        image = xx @ rotation
        if (variance := rotation @ image) <= least_variance * (rotation @ rotation):
            break
        rotations[done], x_loadings[done] = rotation, image / variance
        loadings[done] = residual @ rotation / variance
        residual -= np.outer(loadings[done], image)
        done += 1
    return rotations[:done], loadings[:done]


def _components(products: CrossProducts, most: int) -> tuple[Array, Array]:
    rank = min(products.count - 1, products.n_features)
    return pls_components(*products.centred, max(0, min(most, rank)))


def fit_pls(
    data: TrainingRows, rows: Indices, n_components: int | None, max_components: int
) -> tuple[Regression, CrossProducts]:
    """Fit PLS to some of the training rows. Without `n_components`, inner folds choose it."""
    if n_components is None:
        blocks = np.array_split(rows, INNER_FOLDS)
        parts = [data.products(block) for block in blocks]
        n_components = _best_count(data, blocks, parts, max_components)
        products = reduce(add, parts)
    else:
        products = data.products(rows)
    rotations, loadings = _components(products, n_components)
    weight = rotations.T @ loadings
    feature_mean, target_mean = products.means
    mean, scale = data.mean[data.n_features : -1], data.scale[data.n_features : -1]
    bias = (target_mean - feature_mean @ weight) * scale + mean
    return Regression(weight * scale, bias, len(loadings)), products


def _best_count(
    data: TrainingRows, blocks: list[Indices], parts: list[CrossProducts], most: int
) -> int:
    """Return the number of components with the least squared error on held-out blocks."""
    errors = np.zeros(most)
    for index, block in enumerate(blocks):
        others = reduce(add, parts[:index] + parts[index + 1 :])
        rotations, loadings = _components(others, most)
        feature_mean, target_mean = others.means
        # The gap comes out of the held-out block, so that each block's products serve as they are.
        gap = min(_INNER_GAP, len(block) // 4)
        held_out = block[gap : len(block) - gap]
        if data.overlap is not None:
            held_out = data.overlap.apart(held_out, np.setdiff1d(np.concatenate(blocks), block))
        for table in data.batches(held_out):
            scores = rotations @ (table[:, : data.n_features] - feature_mean).T
            residual = table[:, data.n_features : -1] - target_mean
            for count in range(most):
                if count < len(loadings):
                    residual -= np.outer(scores[count], loadings[count])
                errors[count] += np.vdot(residual, residual)
    return int(errors.argmin()) + 1
