"""The unit of work: one dataset, task, subject, model, protocol and seed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from rolandic.common.storage import digest
from rolandic.data.loader import TrialLoader
from rolandic.evaluation.protocols import Protocol
from rolandic.models.code import model_code
from rolandic.training.logs import Logs
from rolandic.training.options import TrainerOptions
from rolandic.transfer.saved_base import SavedBase

ADAPTED = "adapted"  # the variant; among a unit's tables, its own are named `adapted:results`, ...


@dataclass(frozen=True)
class Unit:
    """Plain data, so that it can be planned without torch and sent to another machine."""

    title: str  # for the progress log; no part of the key
    loader: TrialLoader
    subject: str
    model: str
    model_config: Mapping[str, Any]
    protocol: Protocol
    seed: int
    data_key: str  # of the subject's trials
    pool: Mapping[str, str] = field(default_factory=dict)  # the data keys of all that it may use
    metric: str | None = None
    permutations: int = 0
    trainer: TrainerOptions = field(default_factory=TrainerOptions)
    searching: bool = False  # under chronological: score inside the first half
    save_folds: bool = False
    base: SavedBase | None = None  # `init`, from which every fit starts
    logs: Logs | None = None  # with folders from the run's own; no part of the key

    @cached_property
    def key(self) -> str:
        """A digest of everything that the result depends on, and of nothing else."""
        trainer = self.trainer.as_json()
        return digest(
            {
                "data": self.data_key,
                "shuffle": self.loader.task.shuffle,
                "accept": [risk for risk in self.loader.accept if risk in ("drift", "eyes")],
                "pool": list(self.pool.items()),
                "model": dict(self.model_config),
                "code": model_code({**self.model_config, "trainer": trainer}),
                "protocol": self.protocol.as_json(),
                "seed": self.seed,
                "metric": self.metric,
                "permutations": self.permutations,
                "trainer": trainer,
                "save_folds": self.save_folds,
                "base": self.base and self.base.digest,
                "searching": self.searching,
            }
        )
