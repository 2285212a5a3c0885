"""Early stop and reset (Mane et al., 2021), for one fold.

Stage 1 trains until the validation part stops improving. The reset returns to its best weights and
Adam state. Stage 2 trains on all trials, until the former validation trials are fitted as well as
the others were at the end of stage 1.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split
from rolandic.models.network import Recipe
from rolandic.training.learner import Learner, Snapshot, prefixed, under
from rolandic.training.validation_part import set_aside

_CURVE = ("stage", "train_loss", "train_accuracy", "validation_loss", "validation_accuracy")


class Quality(NamedTuple):
    loss: float
    accuracy: float  # NaN for coordinates

    @property
    def merit(self) -> float:
        return -self.loss if math.isnan(self.accuracy) else self.accuracy


def quality(scores: Array, targets: Array) -> Quality:
    """Cross-entropy and accuracy for labels (trials,); the mean squared error for coordinates."""
    if not np.isfinite(scores).all():
        raise UserError(
            "training diverged: the network's loss is no longer a finite number.",
            "Lower the model's lr, and check with `rolandic inspect` that the data is sound.",
        )
    scores, n_trials = scores.astype(float), len(targets)
    if targets.ndim == 2:
        return Quality(float(np.mean((scores - targets) ** 2)), math.nan)
    losses = np.logaddexp.reduce(scores, axis=1) - scores[np.arange(n_trials), targets]
    n_correct = np.count_nonzero(scores.argmax(axis=1) == targets)
    return Quality(float(losses.sum()) / n_trials, float(n_correct) / n_trials)


@dataclass
class Progress:
    stage: int = 1
    epoch: int = 0  # within the stage
    best_epoch: int = 0
    best_merit: float = -math.inf
    loss_to_reach: float = 0.0
    done: bool = False
    curve: list[tuple[float, ...]] = field(default_factory=list)


class TwoStages:
    """All randomness comes from the split's seed, so no other fold can affect this one."""

    def __init__(self, learner: Learner, recipe: Recipe, trials: Trials, split: Split) -> None:
        self.learner, self.recipe = learner, recipe
        self.training, self.validation = set_aside(trials, split, recipe.validation_share)
        self.everything = np.sort(split.train)
        # Apart, so that the batches are the same however much noise a learner draws.
        self.order, self.noise = (np.random.default_rng([split.seed, use]) for use in (1, 2))
        self.progress = Progress()
        self.best: Snapshot = {}

    @property
    def epochs(self) -> int:
        return len(self.progress.curve)

    def run_epoch(self) -> None:
        progress = self.progress
        trained = self._learn(self.training if progress.stage == 1 else self.everything)
        validated = self._evaluate(self.validation)
        progress.epoch += 1
        progress.curve.append((progress.stage, *trained, *validated))
        if progress.stage == 2:
            reached = validated.loss <= progress.loss_to_reach
            progress.done = reached or progress.epoch >= self.recipe.refit_epochs
            return
        if validated.merit > progress.best_merit:
            progress.best_epoch, progress.best_merit = progress.epoch, validated.merit
            self.best = self.learner.snapshot()
        last_epoch = min(progress.best_epoch + self.recipe.patience, self.recipe.max_epochs)
        if progress.epoch >= last_epoch:
            self._reset()

    def curve(self) -> pd.DataFrame:
        table = pd.DataFrame(self.progress.curve, columns=list(_CURVE))
        table.insert(0, "epoch", np.arange(1, len(table) + 1))
        return table

    def state(self) -> tuple[dict[str, Any], Snapshot]:
        """All that `resume` needs, as JSON data and arrays."""
        generators = [self.order.bit_generator.state, self.noise.bit_generator.state]
        facts = {"progress": vars(self.progress), "generators": generators}
        return facts, prefixed("now", self.learner.snapshot()) | prefixed("best", self.best)

    def resume(self, facts: Mapping[str, Any], arrays: Mapping[str, Array]) -> None:
        self.progress = Progress(**facts["progress"])
        self.order.bit_generator.state, self.noise.bit_generator.state = facts["generators"]
        self.best = under("best", arrays)
        self.learner.restore(under("now", arrays))

    def _reset(self) -> None:
        progress = self.progress
        progress.loss_to_reach = self._evaluate(self.training).loss
        self.learner.restore(self.best)
        self.best = {}
        progress.stage, progress.epoch, progress.done = 2, 0, self.recipe.refit_epochs == 0

    def _batches(self, rows: Indices) -> list[Indices]:
        size = self.recipe.batch_size
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _learn(self, rows: Indices) -> Quality:
        shuffled, size = self.order.permutation(rows), self.recipe.batch_size
        if len(rows) > size and len(rows) % size == 1:
            # A last batch of one would break a norm across trials; that trial sits this epoch out.
            shuffled = shuffled[:-1]
        scores = self.learner.learn(self._batches(shuffled), self.noise)
        return quality(scores, self.learner.targets[shuffled])

    def _evaluate(self, rows: Indices) -> Quality:
        return quality(self.learner.score(self._batches(rows)), self.learner.targets[rows])
