"""`rolandic train`."""

import shlex
from collections.abc import Mapping, Sequence
from typing import Any

from rolandic.cli.config_arguments import compose_command
from rolandic.cli.console import output


def _resolved(config: Any) -> Mapping[str, Any]:
    from rolandic.config.options import TrainingRun

    return TrainingRun.parse(config).checked().resolved


def main(argv: Sequence[str]) -> int:
    config = compose_command("train", argv, _resolved)

    from rolandic.cli.run_display import TerminalProgress
    from rolandic.deploy.model_folder import SIMULATED, describe_estimate
    from rolandic.evaluation.commands.detector import describe_rates
    from rolandic.workflows.train import train

    progress = TerminalProgress()
    with progress.stage("training", None):
        out, manifest = train(config, progress.working)
    training = manifest.training
    lines = [f"Saved {manifest.model.name} in {out}."]
    if training.estimate is not None:
        lines.append(f"Cross-validated: {describe_estimate(training.estimate)}.")
    if manifest.commands is not None:
        lines.append(f"Commands: {describe_rates(manifest.commands.expected)}.")
    if training.simulated:
        lines.append(SIMULATED)
    flags = "--out decoded.csv" if manifest.commands is None else "--commands --out decoded.csv"
    lines.append(f"Next: rolandic predict {shlex.quote(str(out))} RECORDING {flags}")
    output.print("\n".join(lines), soft_wrap=True)
    return 0
