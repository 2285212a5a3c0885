"""The unit of work: one dataset, task, subject, model, protocol and seed."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from rolandic.common.storage import digest, file_digest
from rolandic.common.user_code import source_file
from rolandic.data.loader import TrialLoader
from rolandic.evaluation.protocols import Protocol
from rolandic.training.options import TrainerOptions

# Raise this when the same options and trials would give other results.
RESULT_VERSION = 1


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

    @cached_property
    def key(self) -> str:
        """A digest of everything that the result depends on, and of nothing else."""
        factory = self.model_config.get("factory")
        return digest(
            {
                "version": RESULT_VERSION,
                "data": self.data_key,
                "shuffle": self.loader.task.shuffle,
                "pool": list(self.pool.items()),
                "model": dict(self.model_config),
                "code": file_digest(source_file(str(factory))) if factory else None,
                "protocol": self.protocol.as_json(),
                "seed": self.seed,
                "metric": self.metric,
                "permutations": self.permutations,
                "trainer": self.trainer.as_json(),
                "searching": self.searching,
            }
        )
