"""The two fits behind a saved model: the folds of its estimate, and the fit on all trials."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from rolandic import __version__
from rolandic.common.storage import digest, write_text
from rolandic.data.layout import Layout
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.scoring import Contestant
from rolandic.models.decoder import Decoder, Split
from rolandic.runtime.manifest import Estimate
from rolandic.training.fit import fit_decoders
from rolandic.training.job import Fit, FitJob
from rolandic.training.options import TrainerOptions
from rolandic.workflows.estimate import estimate_score
from rolandic.workflows.training_plan import Plan

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class _Planned(Contestant):
    plan: Plan

    def build(self, layout: Layout) -> Decoder:
        return self.plan.build()


@dataclass(frozen=True)
class Fitting:
    """Both fits keep their progress in `folder`, so that the same command resumes."""

    plan: Plan
    trainer: TrainerOptions
    seed: int
    folder: Path
    on_progress: Callable[[str], None]

    def estimate(self, protocol: Protocol) -> Estimate:
        plan = self.plan
        options = [self.seed, self.trainer.as_json(), protocol.as_json()]
        kept = self.folder / f"estimate-{digest([__version__, plan.key, options])}.json"
        with suppress(OSError, ValidationError):
            estimate = Estimate.model_validate_json(kept.read_bytes())
            log.info("Resuming: the cross-validation had finished.")
            return estimate
        contestant = _Planned(
            plan.name,
            plan.model_config,
            self.seed,
            self.trainer,
            plan.pool,
            on_progress=self._begin("cross-validating"),
            checkpoint=self.folder / "folds.safetensors",
            plan=plan,
        )
        estimate = estimate_score(plan.trials, contestant, protocol)
        write_text(kept, estimate.model_dump_json())
        return estimate

    def final(self) -> Fit:
        plan, checkpoint = self.plan, self.folder / "final.safetensors"
        splits = [Split(np.arange(len(plan.trials)), self.seed)]
        report = self._begin("fitting")
        job = FitJob(plan.build, plan.trials, splits, self.trainer, plan.pool, checkpoint, report)
        return fit_decoders(job).fits[0]

    def _begin(self, stage: str) -> Callable[[str], None]:
        unit = "trials" if self.plan.trials.layout.goal == "classes" else "windows"
        log.info(f"{stage.capitalize()} {self.plan.name} on {len(self.plan.trials)} {unit}.")
        self.on_progress(stage)
        return lambda status: self.on_progress(f"{stage}: {status}")
