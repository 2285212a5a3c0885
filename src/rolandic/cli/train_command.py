"""`rolandic train`."""

import shlex
from collections.abc import Sequence

from rich.text import Text

from rolandic.cli.console import messages, output
from rolandic.cli.hydra_app import compose_command


def main(argv: Sequence[str]) -> int:
    config = compose_command("train", argv)

    from rolandic.runtime.model_card import SIMULATED, describe_estimate
    from rolandic.workflows.train import train

    with messages.status("") as status:
        out, manifest = train(config, lambda progress: status.update(Text(progress)))
    training = manifest.training
    lines = [f"Saved {manifest.model.name} in {out}."]
    if training.estimate is not None:
        lines.append(f"Cross-validated: {describe_estimate(training.estimate)}.")
    lines += [SIMULATED] * training.simulated
    lines.append(f"Next: rolandic predict {shlex.quote(str(out))} RECORDING --out decoded.csv")
    output.print("\n".join(lines), soft_wrap=True)
    return 0
