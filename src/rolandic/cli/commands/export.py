"""`rolandic export`."""

import argparse
from collections.abc import Sequence

from rolandic.cli.console import output
from rolandic.cli.model_arguments import path


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic export",
        description="Write a saved model as one self-describing ONNX file, checked against torch.",
    )
    add = parser.add_argument
    add("model", type=path, metavar="MODEL", help="the `out` folder of `train`")
    add("--out", type=path, required=True, metavar="FILE.onnx", help="the file to write")
    add("--overwrite", action="store_true", help="replace a different file")
    return parser


def main(argv: Sequence[str]) -> int:
    arguments = _parser().parse_args(argv)

    from rolandic.deploy.export import export

    difference = export(arguments.model, arguments.out, overwrite=arguments.overwrite)
    size = arguments.out.stat().st_size / 1e6
    output.print(
        f"Wrote {arguments.out} ({size:.2f} MB). Largest difference from torch: {difference:.1e}.",
        soft_wrap=True,
    )
    return 0
