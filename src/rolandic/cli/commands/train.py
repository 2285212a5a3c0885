"""`rolandic train`."""

import shlex
from collections.abc import Sequence

from rolandic.cli.config_arguments import compose_command
from rolandic.cli.console import output


def main(argv: Sequence[str]) -> int:
    config = compose_command("train", argv)

    from rolandic.cli.progress import TerminalProgress
    from rolandic.evaluation.commands.scores import describe_rates
    from rolandic.runtime.model_card import SIMULATED, describe_estimate
    from rolandic.workflows.train.run import train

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
