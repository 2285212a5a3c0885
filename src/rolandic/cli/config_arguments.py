"""The arguments that the three Hydra commands share."""

import argparse
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from rolandic.common.errors import UserError, unknown
from rolandic.common.frozen_code import advice_on_copies, frozen
from rolandic.config.presets import CONFIGS, default_groups, preset_files

if TYPE_CHECKING:
    from rolandic.cli.overrides import Overrides
    from rolandic.config.composer import Composer, Config

_DESCRIPTIONS = {
    "benchmark": "Train and score models on a dataset, and write the scores and a report to a run "
    "folder. The protocol decides how trials are split into training and test sets. Without "
    "options, simulated data is used. If a run is interrupted, the same command resumes it.",
    "train": "Fit one model on all of the chosen trials, estimate its score by cross-validation, "
    "and save it for `predict`, `export` and `stream`.",
    "analyze": "Show the physiology of a dataset in an HTML report: event-related spectral "
    "perturbation (ERSP), spectra and scalp maps.",
}
EXAMPLES = {
    "benchmark": (
        "",
        "dataset=physionet_mi 'dataset.subjects=[1,2,3]' 'model=[fbcnet,csp_lda]' out=runs/first",
        "dataset=files dataset.root=my_recordings 'task.classes=[hand,elbow]'",
        "-m model=fbcnet model.fbcnet.n_filters=2,4,8 seed=0,1,2 out=runs/filters",
        "--from runs/filters --add tangent_lr out=runs/second",
        "experiment=fbcnet_ablation dataset=physionet_mi 'dataset.subjects=[1,2,3]'",
    ),
    "train": (
        "model=fbcnet out=checkpoints/first",
        "dataset=files dataset.root=my_recordings 'task.classes=[hand,elbow]' out=checkpoints/s01",
        "-m --from runs/filters dataset.subjects=1,2 out=checkpoints/best",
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
        [
            "config groups (choose with GROUP=NAME; `rolandic list` describes each choice):",
            *groups,
            "",
            "examples:",
            *examples,
        ]
    )


def command_parser(command: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=f"rolandic {command}",
        description=textwrap.fill(_DESCRIPTIONS[command], 78),
        epilog=_epilog(command),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="key=value",
        help="choose from a config group (dataset=physionet_mi), or set an option (seed=1)",
    )
    parser.add_argument(
        "-c",
        "--cfg",
        choices=["job", "hydra", "all"],
        help="print every option and its value, then stop",
    )
    parser.add_argument("-p", "--package", metavar="KEY", help="with --cfg, print only that part")
    parser.add_argument(
        "--resolve", action="store_true", help="with --cfg, also fill in ${...} in Hydra's options"
    )
    parser.set_defaults(multirun=False)
    if command != "analyze":
        parser.add_argument(
            "-m",
            "--multirun",
            action="store_true",
            help="run a sweep over every combination of comma-separated values, such as seed=0,1",
        )
    parser.add_argument(
        "-cd", "--config-dir", type=Path, metavar="DIR", help="a folder of your own configs"
    )
    return parser


def parse_arguments(parser: argparse.ArgumentParser, argv: Sequence[str]) -> argparse.Namespace:
    """Parse a command line. `--key=value`, which wandb's agent writes, means `key=value`."""
    flags = set(re.findall(r"--[\w-]+", parser.format_help()))
    words = [
        word[2:] if re.match(r"--[\w./+]+=", word) and word.split("=")[0] not in flags else word
        for word in argv
    ]
    arguments, others = parser.parse_known_intermixed_args(words)
    if others:
        flag, value, *_ = *words[words.index(others[0]) :], "VALUE"
        hint = f". If it is an option, write {flag[2:]}={value}" if flag.startswith("--") else ""
        parser.error(f"unrecognized arguments: {others[0]}{hint}")
    if (arguments.resolve or arguments.package) and not arguments.cfg:
        flag = "--resolve" if arguments.resolve else "--package"
        raise UserError(f"{flag} changes only what --cfg prints.", "Add --cfg job.")
    return arguments


@contextmanager
def command_options(
    command: str, arguments: argparse.Namespace
) -> Iterator[tuple["Composer", "Overrides"]]:
    """Start Hydra for a command, and yield its composer with the command line's options."""
    # Imported only now, so that --help answers at once.
    from rolandic.cli.hydra_options import check_hydra_options
    from rolandic.cli.overrides import parse_overrides
    from rolandic.config.composer import composing

    overrides = parse_overrides(
        arguments.overrides, multirun=arguments.multirun, sweeps_subjects=command == "train"
    )
    with frozen(), composing(command, arguments.config_dir) as composer:
        check_hydra_options(composer, overrides)
        try:
            yield composer, overrides
        except (UserError, FileNotFoundError) as error:
            if advice := advice_on_copies(str(error)):
                raise UserError(getattr(error, "cause", f"{error}."), advice) from None
            raise


def compose_command(command: str, argv: Sequence[str]) -> "Config":
    """Return the config that a command line without a sweep gives."""
    arguments = parse_arguments(command_parser(command), argv)
    with command_options(command, arguments) as (composer, overrides):
        return composer.config(overrides.fixed)


def show_config(
    arguments: argparse.Namespace,
    composer: "Composer",
    overrides: "Overrides",
    job: Mapping[str, Any],
) -> int:
    """Print the part of the config that `--cfg` and `--package` ask for."""
    from rolandic.cli.hydra_options import as_shown

    shown: Any = {} if arguments.cfg == "hydra" else dict(job)
    if arguments.cfg != "job":
        shown = {"hydra": as_shown(composer, overrides, resolve=arguments.resolve), **shown}
    for name in arguments.package.split(".") if arguments.package else ():
        if not isinstance(shown, Mapping) or name not in shown:
            raise unknown("key in --package", name, shown if isinstance(shown, Mapping) else ())
        shown = shown[name]
    text = yaml.safe_dump(shown, sort_keys=False, allow_unicode=True)
    print(text.removesuffix("...\n"), end="")
    return 0
