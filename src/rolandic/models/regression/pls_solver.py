"""Partial least squares from cross-products: Dayal and MacGregor's second kernel algorithm."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.models.regression.cross_products import CrossProducts, TrainingRows

_INNER_FOLDS = 3
_INNER_GAP = 20  # rows: twice as many as share samples with a window, at the default step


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
        blocks = np.array_split(rows, _INNER_FOLDS)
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
