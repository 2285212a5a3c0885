"""Standardised training rows, summarised by their cross-products."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.data.overlap import Overlap
from rolandic.models.regression.scalogram import Features

_ROWS_AT_ONCE = 4096
_CONSTANT = 1e-6  # a spread this small beside the mean is rounding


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
