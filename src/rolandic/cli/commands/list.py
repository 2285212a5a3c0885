"""`rolandic list`."""

import argparse
from collections.abc import Sequence

from rolandic.common.errors import unknown
from rolandic.config.presets import GROUPS, preset_files, summary


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic list", description="List the choices of each config group, a line each."
    )
    parser.add_argument("group", nargs="?", help=f"one of {', '.join(GROUPS)} (default: all)")
    return parser


def main(argv: Sequence[str]) -> int:
    wanted = make_parser().parse_args(argv).group
    if wanted is not None and wanted not in GROUPS:
        raise unknown("group", wanted, GROUPS)
    for group in [wanted] if wanted else GROUPS:
        files = preset_files(group)
        width = max(map(len, files), default=0)
        print(f"{group}=")
        for name, path in files.items():
            print(f"  {name:<{width}}  {summary(path)}")
    return 0
