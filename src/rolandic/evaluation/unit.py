"""The unit of work: one dataset, task, subject, model, protocol and seed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from rolandic.common.storage import digest
from rolandic.data.datasets import dataset_of
from rolandic.data.loader import TrialLoader
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.variants import PLAIN, Variant
from rolandic.models.config import ModelConfig
from rolandic.models.own_config import by_content
from rolandic.training.logs import Logs
from rolandic.training.options import TrainerOptions

if TYPE_CHECKING:
    from rolandic.models.transfer.saved_base import SavedBase


@dataclass(frozen=True)
class Unit:
    """A unit as plain data, which can be planned without torch and sent to another machine."""

    title: str  # for the progress log; no part of the key
    loader: TrialLoader
    subject: str
    model: ModelConfig
    protocol: Protocol
    seed: int
    data_key: str  # of the subject's trials
    pool: Mapping[str, str] = field(default_factory=dict)  # the data keys of all that it may use
    variant: Variant = PLAIN
    metric: str | None = None
    permutations: int = 0
    trainer: TrainerOptions = field(default_factory=TrainerOptions)
    searching: bool = False  # it scores the protocol's `search_block`
    save_folds: bool = False
    explains: bool = False  # it adds the table `importance`
    base: "SavedBase | None" = None  # `init`, from which every fit starts
    logs: Logs | None = None  # with folders from the run's own; no part of the key

    @cached_property
    def key(self) -> str:
        """A digest of everything that the result depends on, and of nothing else."""
        return f"{self.scores_key}-explained" if self.explains else self.scores_key

    @cached_property
    def scores_key(self) -> str:
        """The key that it has without `explain`, which changes none of its other tables."""
        return digest([self.fit_key, self.subject, self.data_key])

    @property
    def held_out(self) -> str:
        """The held-out subject, or their whole dataset if one fit scores all of its subjects."""
        return dataset_of(self.subject) if self.shares_fits else self.subject

    @property
    def shares_fits(self) -> bool:
        return self.protocol.holds_out_datasets

    @cached_property
    def split_seed(self) -> int | None:
        """The seed of its folds, learning curve and shuffled labels; None if it draws none."""
        protocol = self.protocol
        shuffles_labels = self.loader.task.shuffle or self.permutations
        draws = protocol.shuffles() or protocol.calibration_trials or shuffles_labels
        return protocol.split_seed(self.seed) if draws else None

    @cached_property
    def fit_key(self) -> str:
        """A digest of all that the fits depend on. Units with the same one share their fits."""
        read = {"name", "pool", "adapt", "calibration_trials", *self.protocol.reads}
        protocol = self.protocol.model_dump(mode="json", include=read)
        return digest(
            {
                "data": [self.held_out, None if self.pool else self.data_key],
                "shuffle": self.loader.task.shuffle,
                "accept": [risk for risk in self.loader.accept if risk in ("drift", "eyes")],
                "pool": list(self.pool.items()),
                "model": self.model.key,
                "protocol": by_content(protocol),
                "chooses_on_test": self.variant.chooses_on_test,
                "shows_test_windows": self.variant.shows_test_windows,
                "seed": self.seed,
                "split_seed": self.split_seed,
                "metric": self.metric,
                "permutations": self.permutations,
                "trainer": self.model.takes_recipe and self.trainer.key,
                "save_folds": self.save_folds,
                "base": self.base and self.base.digest,
                "searching": self.searching,
            }
        )
