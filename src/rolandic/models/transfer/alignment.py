"""Whitening by a person's mean covariance, which makes people's trials comparable."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from rolandic.common.arrays import Indices
from rolandic.data.trials import Trials
from rolandic.models.covariance import POWER_FLOOR, identity_like, mean_eigenvalue, on_eigenvalues

SHRINKAGE = 0.02  # keeps a flat channel from being amplified without bound
_FEWEST_IN_A_SESSION = 8
_SESSION = ["subject", "session"]


def mean_covariance(signals: Tensor) -> Tensor:
    """Return the covariance (bands, chans, chans) of signals (trials, bands, samples, chans)."""
    rows = signals.transpose(0, 1).flatten(1, 2)
    return (rows.mT @ rows).double() / rows.shape[1]


def level(covariances: Tensor) -> Tensor:
    """Return the mean power of a channel, (..., 1, 1)."""
    return mean_eigenvalue(covariances) + POWER_FLOOR


def shrunk(covariances: Tensor, shrinkage: float) -> Tensor:
    """Move covariances part of the way to a multiple of the identity, so that they invert."""
    sphere = level(covariances) * identity_like(covariances)
    return (1 - shrinkage) * covariances + shrinkage * sphere


def euclidean_alignment(covariances: Tensor, shrinkage: float) -> Tensor:
    """Return the symmetric inverse root, under which each channel keeps its place on the scalp."""
    return on_eigenvalues(torch.rsqrt, shrunk(covariances, shrinkage))


def typical_covariance(covariances: Tensor) -> Tensor:
    """Return the mean of several covariances, in which each counts equally whatever its power."""
    levels = level(covariances)
    return (covariances / levels).mean(dim=0) * levels.log().mean(dim=0).exp()


def channel_link(covariance: Tensor, kept: Sequence[int], shrinkage: float) -> Tensor:
    """Return the matrix that best estimates all aligned channels from the aligned `kept` ones."""
    rows = list(kept)
    link = euclidean_alignment(covariance, shrinkage) @ shrunk(covariance, shrinkage)[..., rows]
    return link @ euclidean_alignment(covariance[..., rows, :][..., rows], shrinkage)


def reference_covariance(covariances: Tensor) -> Tensor:
    """Return the covariance that aligns these trials' covariances (He and Wu, 2020).

    Every trial counts equally whatever its power, and the median trial has unit power after
    alignment.
    """
    shape = (covariances / level(covariances)).mean(dim=0)
    alignment = euclidean_alignment(shape, SHRINKAGE)
    return shape * level(alignment @ covariances @ alignment).median(dim=0).values


class Sessions(NamedTuple):
    """The sessions of some training trials, and of any unlabelled ones that follow those."""

    references: Tensor  # the covariance that aligns each
    numbers: Indices  # of each trial's session
    unlabelled: dict[tuple[str, str], int]  # the numbers of the latter, by subject and session

    @property
    def to_decode(self) -> list[int]:
        """The sessions that will be decoded: the unlabelled ones if there are any, or else all."""
        return sorted(set(self.unlabelled.values())) or list(range(len(self.references)))

    @property
    def typical(self) -> Tensor:
        return typical_covariance(self.references[self.to_decode])


def sessions_of(
    covariances: Tensor, trials: Trials, rows: Indices, unlabelled: Trials | None = None
) -> Sessions:
    """Return the sessions among `rows` and `unlabelled`, whose `covariances` these are.

    A subject's sessions are aligned together if one of them is short or is known to lack a class.
    Whitening such a session by its own mean would remove the difference between the classes.
    """
    meta = trials.meta.iloc[rows][_SESSION].assign(target=trials.targets[rows])
    n_classes = meta["target"].nunique()
    if unlabelled:
        others = unlabelled.meta[_SESSION].assign(target=-1)
        meta = pd.concat([meta, others], ignore_index=True) if len(rows) else others
    targets = meta.groupby(_SESSION, dropna=False)["target"]
    whole = (targets.transform("nunique") == n_classes) | (targets.transform("min") < 0)
    sound = whole & (targets.transform("size") >= _FEWEST_IN_A_SESSION)
    apart = sound.groupby(meta["subject"]).transform("all")
    keys = [meta["subject"], meta["session"].astype(str).where(apart, "")]
    numbers = meta.groupby(keys, sort=False).ngroup().to_numpy()
    each = [reference_covariance(covariances[numbers == n]) for n in range(numbers.max() + 1)]
    named = meta[_SESSION].iloc[len(rows) :].astype(str).itertuples(index=False, name=None)
    return Sessions(torch.stack(each), numbers, dict(zip(named, numbers[len(rows) :], strict=True)))
