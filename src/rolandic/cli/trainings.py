"""Carry out one `rolandic train` command: a single model, or one for each setting of a sweep."""

import logging
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rolandic.cli.console import messages, output
from rolandic.cli.hydra_options import sweep_config
from rolandic.cli.launchers import hydra_launch
from rolandic.cli.overrides import Overrides
from rolandic.cli.progress import TerminalProgress
from rolandic.common.errors import UserError
from rolandic.common.frozen_code import advice_on_copies
from rolandic.config.composer import Composer
from rolandic.config.options import TrainingRun
from rolandic.config.sweep import configs_at, points_of
from rolandic.deploy.manifest import Manifest
from rolandic.workflows.from_run import Order, order_from_run, require_no_model
from rolandic.workflows.repeat import FirstRun

log = logging.getLogger(__name__)

_SOME_MODELS_FAILED = 1


class Trainings:
    """Turns a command's options into trainings, runs them and prints the saved models."""

    def __init__(
        self, composer: Composer, overrides: Overrides, folder: Path | None, pick: str | None
    ) -> None:
        self.multirun, self.launch = overrides.multirun, None
        if self.multirun:
            self.launch = hydra_launch(composer, sweep_config(composer, overrides).launcher)
        fixed, grid = overrides.fixed, overrides.grid()
        if first := None if folder is None else FirstRun.open(folder):
            require_no_model(first, {**fixed, **grid[0]})
        self.points = points_of(composer, fixed, grid)
        if len(self.points) > 1 and not self.multirun:
            raise UserError(
                f"the config lists {len(self.points)} settings under `sweep`.",
                "Add -m to train a model for each. `rolandic benchmark` compares them, and "
                "`rolandic train --from ITS_OUT` then trains the best.",
            )
        if first is None:
            self.orders = list(map(Order, configs_at(composer, fixed, self.points)))
            return
        self.orders = [
            order_from_run(first, pick, composer, {**fixed, **point}) for point in self.points
        ]
        for name in dict.fromkeys(order.choice.pipeline for order in self.orders if order.choice):
            log.info("Taking %s from %s.", name, folder)

    def first_point(self) -> Mapping[str, Any]:
        """Return the resolved config of the first point."""
        return TrainingRun.parse(self.orders[0].config).checked().resolved

    def run(self) -> int:
        return self._several() if self.multirun else self._single()

    def _single(self) -> int:
        from rolandic.workflows.train_sweep import train_order

        progress = TerminalProgress()
        with progress.stage("training", None):
            out, manifest = train_order(self.orders[0], progress.working)
        _print_model(out, manifest)
        _print_next(out, manifest)
        return 0

    def _several(self) -> int:
        from rolandic.workflows.train_sweep import train_points

        outcomes = train_points(self.orders, self.points, self.launch, TerminalProgress())
        saved = {out: one for out, one in outcomes.items() if isinstance(one, Manifest)}
        for out, outcome in outcomes.items():
            if isinstance(outcome, Manifest):
                _print_model(out, outcome)
            else:
                messages.print(f"failed: {out}: {outcome}", style="red", soft_wrap=True)
        reasons = " ".join(str(one) for out, one in outcomes.items() if out not in saved)
        if advice := advice_on_copies(reasons):
            messages.print(advice, soft_wrap=True)
        if saved:
            _print_next(*next(iter(saved.items())))
        return _SOME_MODELS_FAILED if len(saved) < len(outcomes) else 0


def _print_model(out: Path, manifest: Manifest) -> None:
    from rolandic.deploy.model_card import describe_estimate
    from rolandic.evaluation.commands.detector import describe_rates

    lines = [f"Saved {manifest.model.name} in {out}."]
    if manifest.training.estimate is not None:
        lines.append(f"Cross-validated: {describe_estimate(manifest.training.estimate)}.")
    if manifest.commands is not None and manifest.commands.expected:
        lines.append(f"Commands: {describe_rates(manifest.commands.expected)}.")
    output.print("\n".join(lines), soft_wrap=True)


def _print_next(out: Path, manifest: Manifest) -> None:
    from rolandic.deploy.model_card import SIMULATED

    if manifest.training.simulated:
        output.print(SIMULATED, soft_wrap=True)
    flags = "--out decoded.csv" if manifest.commands is None else "--commands --out decoded.csv"
    output.print(
        f"Next: rolandic predict {shlex.quote(str(out))} RECORDING {flags}", soft_wrap=True
    )
