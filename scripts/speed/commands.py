"""Whole commands as a user meets them: help, the default benchmark, and a finished sweep again."""

import tempfile
from collections.abc import Iterator

from speed import Row, physionet, run_command


def measure() -> Iterator[Row]:
    waited = min(run_command("--help").seconds for _ in range(3))
    yield Row("`rolandic --help`", f"{waited:.2f} s", "under 1 s", waited < 1, "best of 3")
    with tempfile.TemporaryDirectory() as folder:
        waited = run_command("benchmark", f"out={folder}/default").seconds
        method = "as `scripts/run` sets it up: kernels compiled, no trials cached"
        yield Row("Default benchmark", f"{waited:.0f} s", "under 120 s", waited < 120, method)

        options = (*physionet(2), "model=[fbcnet,csp_lda]", "seed=0,1", f"out={folder}/sweep")
        sweep = ("benchmark", "-m", *options)
        first, again = run_command(*sweep).seconds, run_command(*sweep).seconds
        yield Row(
            "A finished sweep, run again",
            f"{again / first:.1%} of its first time ({again:.1f} against {first:.0f} s)",
            "under 10%",
            again < first / 10,
            "2 PhysioNet subjects x `fbcnet`, `csp_lda` x 2 seeds",
        )
