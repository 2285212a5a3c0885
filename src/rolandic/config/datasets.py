"""Read the choices of `dataset`, which are presets or the user's files, and name them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from rolandic.common.errors import UserError, listing, literal
from rolandic.common.text import distinct_tail, folded, shared_key
from rolandic.config.presets import as_names, is_config_file, preset, preset_files, read_config_file
from rolandic.data.task import Task
from rolandic.data.tasks.class_task import ClassTask

# Changing one of these selects other recordings. Other options change how they are read.
_CHOOSING_DATA = ("dataset", "dataset.root", "dataset.name", "dataset.seed")
_WITH_ALIASES = "left_right_both_feet"  # the task whose labels are all synonyms of their classes


class DatasetChoice(NamedTuple):
    """One chosen dataset: a preset, and the options that the user's file changes."""

    preset: str  # that it starts from
    options: Mapping[str, Any] = {}  # from its file
    is_whole: bool = False  # no preset has its reader, so the options stand alone

    @classmethod
    def read(cls, choice: str, key: str, folders: Sequence[Path]) -> Self:
        """Read a choice. A file starts from the preset or reader that its `source` names."""
        if not is_config_file(choice):
            return cls(choice)
        content = read_config_file(path := Path(choice).expanduser())
        if isinstance(content, Mapping) and "dataset" in content:
            if others := [name for name in content if name != "dataset"]:
                raise UserError(
                    f"{path} also sets {listing(others)}, but a dataset's file may contain only "
                    "the dataset's options.",
                    "Give those in the command, or in an experiment.",
                )
            content = content["dataset"]
        if not isinstance(content, Mapping):
            raise UserError(f"{path} describes no dataset.", "Give it a `source` and a `root`.")
        options = {str(name): value for name, value in content.items()}
        root = path.parent / str(options.get("root"))
        if options.get("root") and root.exists():
            options["root"] = str(root)
        source = str(options.pop("source", "files"))
        presets = {name: preset("dataset", name) for name in preset_files("dataset")}
        alike = [name for name, own in presets.items() if own.get("source") == source]
        if source not in preset_files("dataset", folders) and not alike:
            return cls("files", {"source": source, "name": key, **options}, is_whole=True)
        start = source if source in preset_files("dataset", folders) else alike[0]
        if presets.get(start, {}).get("name") == source:  # which names a reader, and no dataset
            options.setdefault("name", key)
        return cls(start, options)


def dataset_keys(choice: Any) -> dict[str, str]:
    """Return each chosen preset or file by the key under which its options go."""
    names = as_names(choice)
    tails = _distinct_tails(list(filter(is_config_file, names)))
    keys = [re.sub(r"[^\w-]+", "_", tails.get(name, name)) for name in names]
    for key, count in Counter(keys).items():
        if count > 1 or (key == "subjects" and len(keys) > 1):
            raise UserError(
                f"dataset={literal(names)} has datasets that the name {key} does not distinguish.",
                "Describe each in a file with a name of its own, as in 'dataset=[a.yaml,b.yaml]'.",
            )
    return dict(zip(keys, names, strict=True))


def _distinct_tails(paths: Sequence[str]) -> dict[str, str]:
    """Return a name for each path, from the fewest last parts that distinguish it."""
    parts = {path: Path(path).expanduser().absolute().parts[1:] for path in paths}
    tails = {path: distinct_tail(own, parts.values()) or own for path, own in parts.items()}
    return {path: re.sub(r"(?i)\.ya?ml$", "", "-".join(tail)) for path, tail in tails.items()}


def listed_in(experiment: Any) -> list[str]:
    """Return the datasets in an experiment's `defaults`, if it lists several."""
    defaults = experiment.get("defaults") if isinstance(experiment, Mapping) else None
    entries = (one for one in defaults or () if isinstance(one, Mapping))
    lists = (as_names(one.get("override /dataset")) for one in entries)
    return next((names for names in lists if len(names) > 1), [])


def chooses_data(key: str) -> bool:
    """Return whether sweeping this option gives datasets, rather than settings of a model."""
    return shared_key(key) in _CHOOSING_DATA


def names_in_sweep(names: Sequence[str], points: Sequence[Mapping[str, Any]]) -> list[str]:
    """Return each dataset's name, with the swept values that tell it from others of that name.

    `points` holds, for each, the values that have chosen it, by keys such as `dataset.root`.
    """
    distinct = []
    for name, point in zip(names, points, strict=True):
        namesakes = [one for other, one in zip(names, points, strict=True) if other == name]
        words = [name]
        for key in sorted(point):
            values = [str(one.get(key)) for one in namesakes]
            if len(set(values)) == 1:
                continue
            if key == "dataset.seed":
                words.append(f"seed{point[key]}")
            else:
                stands_alone = words == [name] and (key == "dataset" or len(set(names)) == 1)
                tail = _distinct_tails(values)[str(point[key])]
                words = [tail] if stands_alone else [*words, tail]
        distinct.append("-".join(words))
    return distinct


def synonyms_of(name: str) -> list[str]:
    """Return the known names of the same class, such as `left_hand` for `left`."""
    groups = preset("task", _WITH_ALIASES)["classes"].values()
    return next((list(group) for group in groups if folded(name) in group), [])


def with_aliases(task: Task) -> Task:
    """Return the task with its labels' known synonyms, so that `left` matches `left_hand`."""
    if not isinstance(task, ClassTask):
        return task
    classes = {name: list(labels) for name, labels in task.classes.items()}
    for synonyms in preset("task", _WITH_ALIASES)["classes"].values():
        users = [own for own in classes.values() if set(map(folded, own)) & set(synonyms)]
        if len(users) == 1:
            users[0] += [label for label in synonyms if label not in map(folded, users[0])]
    return task.changed(classes={name: tuple(labels) for name, labels in classes.items()})
