"""`protocol=self_paced`: commands from a continuous signal, against a learned idle state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rolandic.common.errors import UserError
from rolandic.data.loader import TrialLoader
from rolandic.data.task import Task
from rolandic.data.tasks.self_paced_task import CommandOptions, SelfPacedTask
from rolandic.evaluation.protocols import Block, Extras, Request, hold_out
from rolandic.evaluation.splitters import Holdout

if TYPE_CHECKING:
    from rolandic.data.trials import Trials
    from rolandic.evaluation.estimate import Estimated, EstimateRequest
    from rolandic.evaluation.scoring import Scored
    from rolandic.models.decoder import Decoder
    from rolandic.training.fit import FitContext

_TESTED_SHARE = 0.25  # of the only run
_ONE_RUN = "A subject who has only one run with attempts is tested on the last quarter of that run."


class SelfPaced(Holdout):
    description = (
        "A model of the movements and of idle time is tested on each subject's last run, unless "
        "other runs are named, and is trained on the rest. These scores are for single windows. "
        "The section on self-paced commands shows the hits and false commands that result in use."
    )
    reads = ("n_folds", "test_sessions", "test_runs")
    replaces = ("task.window",)
    groups = ("commands",)
    # With an idle class, accuracy would mostly reflect how much of the signal is idle.
    default_metric = "roc_auc"
    suits_trajectories = False
    is_cued = False
    fits_saved_model_as_a_fold = True

    name: str = "self_paced"

    def split(self, request: Request) -> Block:
        """Test on the last run that holds attempts, and on any that follow it."""
        if self.test_sessions or self.test_runs:
            return super().split(request)
        trials = request.trials
        runs = trials.meta.groupby(["session", "run"], sort=False).ngroup().to_numpy()
        moving = np.flatnonzero(trials.targets > 0)
        notes: tuple[str, ...] = ()
        if runs[moving[0]] < runs[moving[-1]]:
            tested = runs >= runs[moving[-1]]
        else:
            # The cut falls just after an attempt, so that none is split.
            ends = moving[np.append(np.diff(moving) > 1, True)]
            last_trained = ends[max(0, round((1 - _TESTED_SHARE) * len(ends)) - 1)]
            tested, notes = np.arange(len(trials)) > min(last_trained, len(trials) - 2), (_ONE_RUN,)
        block = hold_out(request, [tested])
        return replace(block, notes=(*block.notes, *notes))

    def task(self, options: Mapping[str, Any], config: Mapping[str, Any]) -> Task:
        if options.get("goal", "classes") != "classes":
            raise UserError(
                f"protocol=self_paced gives commands, but the task {options['name']} is a "
                "trajectory.",
                "Choose movements with task.classes, or use protocol=blocked_kfold.",
            )
        if config["preprocess"].get("zero_phase"):
            raise UserError(
                "zero-phase filters need samples from the future, which a command cannot wait for.",
                "Add preprocess.zero_phase=false, which keeps the same band, or use "
                "preprocess=causal.",
            )
        if not isinstance(given := config.get("commands") or {}, Mapping):
            raise UserError(
                "commands is a group of options.",
                "Set one of its keys, such as commands.dwell=0.8.",
            )
        own = {key: value for key, value in options.items() if key != "goal"}
        commands = CommandOptions.parse(given, "commands")
        return SelfPacedTask.parse({**own, "window": None, "commands": commands}, "task")

    def extras(self, scored: "Scored", loader: TrialLoader, context: "FitContext") -> Extras:
        from rolandic.evaluation.commands.threshold import CommandExtras

        return CommandExtras(scored, loader, context, self.n_folds)

    def estimate(self, request: "EstimateRequest") -> "Estimated":
        from rolandic.evaluation.commands.threshold import estimate_commands

        return estimate_commands(request, self.n_folds)

    def without_estimate(self, request: "EstimateRequest") -> dict[str, Any]:
        rule = self.estimate(request).manifest_fields["commands"]
        return {"commands": rule.changed(expected={})}

    def after_last_fit(
        self, fields: Mapping[str, Any], decoder: "Decoder", trials: "Trials"
    ) -> dict[str, Any]:
        from rolandic.evaluation.commands.threshold import saved_rule

        return {"commands": saved_rule(fields["commands"], decoder, trials)}

    def estimate_reads(self, request: "EstimateRequest") -> set[str]:
        return {"protocol", "protocol.name", "protocol.n_folds"}
