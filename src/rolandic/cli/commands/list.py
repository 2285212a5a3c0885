"""`rolandic list`."""

import argparse
import json
from collections.abc import Sequence

from rolandic.common.errors import unknown
from rolandic.common.shipped import SHIPPED, checkpoint_folder
from rolandic.config.presets import GROUPS, preset_files, summary
from rolandic.models.own_config import MANIFEST

_CHECKPOINTS = "checkpoints"
_LISTS = (*GROUPS, _CHECKPOINTS)


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rolandic list",
        description="List the choices of each config group and the pretrained checkpoints, with a "
        "short description of each.",
    )
    parser.add_argument("group", nargs="?", help=f"one of {', '.join(_LISTS)} (default: all)")
    return parser


def main(argv: Sequence[str]) -> int:
    wanted = make_parser().parse_args(argv).group
    if wanted is not None and wanted not in _LISTS:
        raise unknown("group", wanted, _LISTS)
    for group in [wanted] if wanted else _LISTS:
        if group == _CHECKPOINTS:
            title, summaries = "init=", _checkpoints()
        else:
            title = f"{group}="
            summaries = {name: summary(path) for name, path in preset_files(group).items()}
        width = max(map(len, summaries), default=0)
        print(title)
        for name, text in summaries.items():
            print(f"  {name:<{width}}  {text}")
    return 0


def _checkpoints() -> dict[str, str]:
    """Return each checkpoint's summary.

    The manifests are read as plain JSON, because validating them needs a second of imports.
    """
    files = {name: checkpoint_folder(name) / MANIFEST for name in SHIPPED}
    return {
        name: json.loads(file.read_bytes())["pretrained"]["summary"] for name, file in files.items()
    }
