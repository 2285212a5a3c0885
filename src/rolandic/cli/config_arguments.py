"""The arguments that the three Hydra commands share."""

import argparse
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from rolandic.cli.main import COMMANDS
from rolandic.common.errors import UserError
from rolandic.config.presets import CONFIGS, default_groups, preset_files

if TYPE_CHECKING:
    from rolandic.config.composer import Config

EXAMPLES = {
    "benchmark": (
        "",
        "dataset=physionet_mi 'dataset.subjects=[1,2,3]' 'model=[fbcnet,csp_lda]' out=runs/first",
        "dataset=files dataset.root=my_recordings 'task.classes=[hand,elbow]'",
        "-m model=fbcnet model.fbcnet.n_filters=2,4,8 seed=0,1,2 out=runs/filters",
        "experiment=within_limb",
    ),
    "train": (
        "model=fbcnet out=checkpoints/first",
        "dataset=files dataset.root=my_recordings 'task.classes=[hand,elbow]' out=checkpoints/s01",
    ),
    "analyze": ("", "dataset=physionet_mi 'dataset.subjects=[1,2,3]' out=runs/physiology"),
}


def _epilog(command: str) -> str:
    # Only our own presets are named: a search of the installed packages would slow the help.
    groups = [
        textwrap.fill(
            ", ".join(preset_files(group, [CONFIGS])),
            98,
            initial_indent=f"  {group:<12}",
            subsequent_indent=" " * 14,
        )
        for group in default_groups(command)
    ]
    examples = [f"  rolandic {command} {example}".rstrip() for example in EXAMPLES[command]]
    return "\n".join(
        ["groups (`rolandic list` describes each choice):", *groups, "", "examples:", *examples]
    )


def command_parser(command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"rolandic {command}",
        description=COMMANDS[command].capitalize().replace("ersp", "ERSP") + ".",
        epilog=_epilog(command),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "overrides", nargs="*", metavar="key=value", help="choose from a group, or set an option"
    )
    parser.add_argument(
        "-c", "--cfg", choices=["job", "hydra"], help="print every option and its value, then stop"
    )
    parser.add_argument(
        "-cd", "--config-dir", type=Path, metavar="DIR", help="a folder of your own configs"
    )
    return parser


def parse_arguments(parser: argparse.ArgumentParser, argv: Sequence[str]) -> argparse.Namespace:
    """Parse a command line. `--key=value`, as wandb's agent writes it, stands for `key=value`."""
    flags = set(re.findall(r"--[\w-]+", parser.format_help()))
    words = [
        word[2:] if re.match(r"--[\w./+]+=", word) and word.split("=")[0] not in flags else word
        for word in argv
    ]
    return parser.parse_intermixed_args(words)


def show_config(resolved: Mapping[str, Any]) -> None:
    print(yaml.safe_dump(dict(resolved), sort_keys=False, allow_unicode=True), end="")


def compose_command(
    command: str, argv: Sequence[str], resolved: "Callable[[Config], Mapping[str, Any]]" = dict
) -> "Config":
    """Return the config of a command that does not sweep. `--cfg job` shows it `resolved`."""
    arguments = parse_arguments(command_parser(command), argv)

    from rolandic.cli.hydra_options import check_hydra_options
    from rolandic.cli.overrides import parse_overrides
    from rolandic.config.composer import composing

    overrides = parse_overrides(arguments.overrides)
    with composing(command, arguments.config_dir) as composer:
        check_hydra_options(composer, overrides)
        if arguments.cfg == "hydra":
            raise UserError(f"{command} has no launcher or sweeper to show.", "Use --cfg job.")
        config = composer.config(overrides.fixed)
    if arguments.cfg:
        show_config(resolved(config))
        raise SystemExit(0)
    return config
