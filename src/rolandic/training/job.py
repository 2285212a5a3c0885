"""What goes into a fit and what comes out, whichever way the model learns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rolandic.data.splitting.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.models.decoder import Decoder, Pool, Split
from rolandic.models.network import Network
from rolandic.training.logs import Logs
from rolandic.training.options import TrainerOptions


@dataclass(frozen=True)
class FitJob:
    """Several fits of one model on parts of the same trials."""

    build: Callable[[], Decoder]  # a new unfitted decoder; draws on torch's global generator
    trials: Trials
    splits: Sequence[Split]
    trainer: TrainerOptions = field(default_factory=TrainerOptions)
    pool: Pool | None = None
    checkpoint: Path | None = None  # a file in which to save progress, and to resume from
    on_progress: Callable[[str], None] = lambda status: None
    logs: Logs | None = None


def own_part(trials: Trials, split: Split) -> tuple[Trials, Split]:
    """The split's trials alone, and the split in their numbering. No test trial is left in them."""
    rows = np.sort(split.train)
    own = replace(trials.take(rows), fingerprint=None)
    validation = None if split.validation is None else rows.searchsorted(split.validation)
    renumbered = Split(rows.searchsorted(split.train), split.seed, validation)
    return Overlap.of(trials).pass_on(rows, own), renumbered


@dataclass(frozen=True)
class Fit:
    decoder: Decoder  # on the CPU, in eval mode
    seconds: float  # this fit's share of the job's wall time
    epochs: int = 0  # in both stages
    validation_score: float | None = None  # higher is better; set where the split has validation
    # epoch, stage (1 or 2), train_loss, train_accuracy, validation_loss, validation_accuracy
    curve: pd.DataFrame | None = None


@dataclass(frozen=True)
class Fits:
    fits: list[Fit]  # one for each split
    shared: Any = None  # what a closed-form decoder prepared


class Trained(NamedTuple):
    """What a loop hands back for one network."""

    weights: dict[str, Any]  # its `state_dict`
    curve: list[tuple[float, ...]]
    best_score: float  # on the validation part, in stage 1


class NetworkRun(NamedTuple):
    """One network to train: a fold, or one of a fold's seeds."""

    name: str
    network: Network
    split: Split
