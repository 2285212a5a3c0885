"""Tab completion, by Hydra's `-sc install=SHELL` and `-sc query=SHELL`."""

import importlib
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from rolandic.cli.main import COMMANDS
from rolandic.common.errors import UserError
from rolandic.common.shipped import SHIPPED
from rolandic.config.presets import GROUPS, default_groups, preset_files

_COMPOSING = ("benchmark", "train", "analyze")
# Bash starts a new word after = and :, so the text up to there is removed from each completion.
_BASH = """\
_rolandic() {
    local line=${COMP_LINE:0:$COMP_POINT} IFS=$'\\n'
    local word=${line##* }
    local before=${word%"${word##*[=:]}"}
    COMPREPLY=($(COMP_LINE=$line "${COMP_WORDS[0]}" -sc query=bash 2>/dev/null))
    COMPREPLY=("${COMPREPLY[@]#"$before"}")
    if [[ ${#COMPREPLY[@]} == 1 && ${COMPREPLY[0]} != *[=./] ]]; then COMPREPLY[0]+=" "; fi
}
complete -o nospace -o default -F _rolandic rolandic"""
_ZSH = """\
_rolandic() {
    local found=(${(f)"$(COMP_LINE=${words[1,CURRENT]} ${words[1]} -sc query=zsh 2>/dev/null)"})
    (( $#found )) || { compset -P '*='; _files; return; }
    compadd -Q -S '' -- ${(M)found:#*[=./]}
    compadd -Q -- ${found:#*[=./]}
}
compdef _rolandic rolandic"""
_FISH = "complete -c rolandic -a '(env COMP_LINE=(commandline -cp) rolandic -sc query=fish)'"
_SCRIPTS = {
    "install": {"bash": _BASH, "zsh": _ZSH, "fish": _FISH},
    "uninstall": {
        "bash": "complete -r rolandic",
        "zsh": "compdef -d rolandic",
        "fish": "complete -e -c rolandic",
    },
}


def main(request: str) -> int:
    action, _, shell = request.partition("=")
    if shell not in _SCRIPTS["install"] or action not in (*_SCRIPTS, "query"):
        raise UserError(
            f"--shell-completion does not understand '{request}'.",
            'Switch it on with eval "$(rolandic -sc install=bash)", or with zsh or fish.',
        )
    if action == "query":
        print(*completions(os.environ.get("COMP_LINE", "")), sep="\n")
    else:
        print(_SCRIPTS[action][shell])
    return 0


def completions(line: str) -> list[str]:
    """Return the completions of a command line's last word. Paths are left to the shell."""
    *words, word = [one.strip("'\"") for one in re.split(r"\s+", line.lstrip())][1:] or [""]
    if not words:
        choices = list(COMMANDS)
    elif words[0] not in COMMANDS:
        choices = []
    elif word.startswith("-"):
        module = importlib.import_module(f"rolandic.cli.commands.{words[0]}")
        choices = re.findall(r"(?<![\w-])--[a-z][\w-]*", module.make_parser().format_help())
    elif words[-1] == "--add":
        choices = list(preset_files("model"))
    elif words[0] in _COMPOSING and words[-1] not in ("--from", "--config-dir", "-cd"):
        choices = list(_options(words[0], words[1:], word))
    else:
        choices = []
    return sorted({choice for choice in choices if choice.startswith(word)})


def _options(command: str, words: Sequence[str], word: str) -> Iterator[str]:
    written, equals, typed = word.partition("=")
    key = written.lstrip("~+")
    prefix = written.removesuffix(key)
    flags = (at for at, one in enumerate(words[:-1]) if one in ("--config-dir", "-cd"))
    own = [Path(words[at + 1]).expanduser() for at in flags]
    if equals:
        done = word[: len(word) - len(re.split(r"[\[,]", typed)[-1])]
        yield from (done + choice for choice in _values(command, words, key, own))
        return
    groups = [*default_groups(command), *(("hydra/launcher", "hydra/sweeper") if key else ())]
    yield from (f"{prefix}{group}=" for group in groups)
    *path, _ = key.split(".")
    for name, value in _within(_tree(command, words, own), path).items():
        yield prefix + ".".join([*path, name]) + ("." if isinstance(value, Mapping) else "=")


def _values(command: str, words: Sequence[str], key: str, own: Sequence[Path]) -> list[str]:
    if key == "hydra/launcher":
        return ["basic", "joblib", "submitit_local", "submitit_slurm"]
    if key == "hydra/sweeper":
        return ["basic", "optuna"]
    if key == "init":
        return list(SHIPPED)
    if key in GROUPS:
        return [*preset_files(key), *(preset_files(key, own) if own else ())]
    *path, name = key.split(".")
    value = _within(_tree(command, words, own), path).get(name)
    return ["true", "false"] if isinstance(value, bool) else []


def _tree(command: str, words: Sequence[str], own: Sequence[Path]) -> dict[str, Any]:
    """Return the options of the groups chosen so far, including defaults that no file lists."""
    from rolandic.config.composer import compose_config
    from rolandic.data.preprocessing.options import Preprocess
    from rolandic.models.recipe import Recipe
    from rolandic.training.options import TrainerOptions

    chosen: dict[str, Any] = {}
    for key, _, text in (word.partition("=") for word in words):
        if key in GROUPS:
            names = text.strip("[]").split(",")
            chosen[key] = names if GROUPS[key] == "several" or key == "dataset" else names[0]
    try:
        tree = dict(compose_config(command, chosen, own[-1] if own else None))
    except UserError:  # a choice that is misspelt, or that still lacks an option
        tree = dict(compose_config(command, {}))
    for group, kind in ("recipe", Recipe), ("preprocess", Preprocess), ("trainer", TrainerOptions):
        if group in default_groups(command):
            tree[group] = kind().as_json() | (tree.get(group) or {})
    return tree


def _within(tree: Any, path: Sequence[str]) -> Mapping[str, Any]:
    for name in path:
        tree = tree.get(name) if isinstance(tree, Mapping) else None
    return tree if isinstance(tree, Mapping) else {}
