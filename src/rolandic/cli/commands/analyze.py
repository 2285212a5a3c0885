"""`rolandic analyze`."""

from collections.abc import Mapping, Sequence
from typing import Any

from rolandic.cli.config_arguments import compose_command
from rolandic.cli.console import output


def _resolved(config: Any) -> Mapping[str, Any]:
    from rolandic.workflows.analyze import plan_study

    return {"out": config["out"], **plan_study(config)[1]}


def main(argv: Sequence[str]) -> int:
    config = compose_command("analyze", argv, _resolved)

    # Imported only now, so that --help answers at once.
    from rolandic.common.csv_files import read_csv
    from rolandic.workflows.analyze import analyze

    page = analyze(config)
    output.print(f"Wrote {page}, with the numbers beside it as CSV.", soft_wrap=True)
    return 0 if read_csv(page.with_name("failures.csv")).empty else 1
