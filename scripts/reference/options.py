"""options.md: each config group's presets and options, and the commands' flags."""

import inspect
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import yaml

from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.common.settings import Settings
from rolandic.config.options import BenchmarkOptions, SearchOptions, TrainOptions
from rolandic.config.presets import CONFIGS, GROUPS, default_choices, preset, preset_files, summary
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import SOURCES, Source
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.tasks.self_paced_task import CommandOptions
from rolandic.data.tasks.trajectory_task import TrajectoryTask
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.variants import Controls
from rolandic.models.config import FAMILIES, RETIRED_FAMILIES, TransferOptions, family_class
from rolandic.models.recipe import Recipe
from rolandic.training.augmentation import _OURS as AUGMENTATIONS
from rolandic.training.logs import LoggerOptions
from rolandic.training.losses.terms import TERMS
from rolandic.training.options import TrainerOptions

from .docstrings import Undocumented, sections
from .flags import flag_blocks
from .markdown import link, page, paragraph, sentence, table, typed
from .schemas import REQUIRED, Options, of_decoder, of_settings, under

Blocks = Iterator[str]

# The sources of each section. The preset that is named like the first gives the defaults.
_DATASETS = {
    "Your own files": ("files", "bids"),
    "Public EEG": ("moabb", "physionet"),
    "Public ECoG": ("neurotycho", "bciciv4"),
    "Simulated EEG": ("sim_bimanual", "sim_plane", "sim_within_limb"),
    "Simulated ECoG": ("sim_ecog",),
}
_OPENING = """
This page lists every preset and option. With `benchmark`, `train` and `analyze`, `GROUP=NAME`
chooses a preset, `KEY=VALUE` sets an option, and `--cfg job` prints the resulting options. The
first heading of each table is the prefix of its keys. For example, you set `lr` in the table
`recipe.` as `recipe.lr=0.005`. Put quotes around an argument that contains brackets, as in
`'task.window=[0.5,3]'`. A default of `null` means that the option is not set. The other commands
take [flags](#command-line-flags).
"""


def options_page() -> str:
    parts = {
        "Run options": _run_options(),
        "dataset": _datasets(),
        "task": _tasks(),
        "preprocess": _group("preprocess", Preprocess, "These steps run on the continuous signal."),
        "model": _models(),
        "protocol": _group("protocol", Protocol, "[Protocols](../protocols.md) split the trials."),
        "commands": _keys(
            "commands", CommandOptions, "These apply under [`protocol=self_paced`](../commands.md)."
        ),
        "controls": _keys("controls", Controls, "These add checks to a benchmark."),
        "recipe": _recipes(),
        "trainer": _group(
            "trainer", TrainerOptions, "Any other key goes to Lightning's `Trainer` as it is."
        ),
        "callbacks": _choices("callbacks", "Choose one or a list; there are none by default."),
        "logger": _group("logger", LoggerOptions, "Choose one or a list. The keys are wandb's."),
        "search": _keys("search", SearchOptions, "This applies to a [search](../search.md)."),
        "analysis": _keys(
            "analysis",
            AnalysisOptions,
            "These apply to [`analyze`](../physiology.md), and to `physiology=true`.",
        ),
        "experiment": _choices("experiment", "Each sets up one of the [studies](../studies.md)."),
        "Command-line flags": flag_blocks(),
    }
    if lacking := GROUPS.keys() - parts.keys():
        raise Undocumented(f"the groups {lacking} need a section in {__file__}")
    blocks = [paragraph(_OPENING), paragraph(", ".join(map(link, parts)) + ".")]
    for heading, part in parts.items():
        blocks += [f"## {heading}", *part]
    return page("Options", blocks)


def _files(group: str) -> dict[str, Path]:
    """Our own presets, whatever other packages are installed."""
    return preset_files(group, [CONFIGS])


def _summary(group: str, name: str) -> str:
    if not (text := summary(_files(group)[name])):
        raise Undocumented(f"configs/{group}/{name}.yaml needs an opening comment")
    return sentence(text)


def _option_table(prefix: str, options: Options, unset: str = "required") -> str:
    def default(value: Any) -> str:
        return unset if value is REQUIRED else f"`{typed(value)}`"

    rows = [
        (f"`{key}`", default(one.default), sentence(one.meaning)) for key, one in options.items()
    ]
    return table((f"`{prefix}.`" if prefix else "Option", "Default", "Meaning"), rows)


def _assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"`{key}={typed(value)}`" for key, value in values.items())


def _differences(own: Options, usual: Options) -> dict[str, Any]:
    return {
        key: one.default
        for key, one in own.items()
        if key in usual and typed(one.default) != typed(usual[key].default)
    }


def _dotted(values: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for key, value in values.items():
        nested = isinstance(value, Mapping)
        flat |= _dotted(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat


def _content(group: str, name: str) -> dict[str, Any]:
    """What a preset chooses and sets, by the keys that would do the same on the command line."""
    text = _files(group)[name].read_text("utf-8")
    content = yaml.safe_load(text) or {}
    choices = {
        key.removeprefix("override /").partition("@")[0]: value
        for entry in content.pop("defaults", ())
        for key, value in entry.items()
    }
    return choices | _dotted(content, "" if "@package _global_" in text else f"{group}.")


def _run_options() -> Blocks:
    benchmark, train = of_settings(BenchmarkOptions), of_settings(TrainOptions)
    yield "`benchmark` and `train` take these, and `analyze` takes `out` and `seed`."
    yield _option_table("", {key: one for key, one in benchmark.items() if key in train})
    for command, own, other in (("benchmark", benchmark, train), ("train", train, benchmark)):
        yield f"Only `{command}` takes:"
        yield _option_table("", {key: one for key, one in own.items() if key not in other})
    yield "Each command starts from these presets, unless the dataset or the task chooses others."
    commands = ("benchmark", "train", "analyze")
    rows = [
        [link(group), *(", ".join(f"`{n}`" for n in default_choices(c, group)) for c in commands)]
        for group in GROUPS
    ]
    yield table(("Group", *(f"`{c}`" for c in commands)), [row for row in rows if any(row[1:])])


def _keys(prefix: str, kind: type[Settings], opening: str) -> Blocks:
    yield paragraph(opening)
    yield _option_table(prefix, of_settings(kind))


def _choices(group: str, opening: str) -> Blocks:
    yield paragraph(opening)
    rows = [
        (f"`{name}`", _summary(group, name), _assignments(_content(group, name)))
        for name in _files(group)
    ]
    yield table((f"`{group}=`", "Description", "Sets"), rows)


def _group(group: str, kind: type[Settings], opening: str) -> Blocks:
    (first,) = default_choices("benchmark", group) or ["paper"]  # a recipe's own defaults
    options = of_settings(kind)
    usual = under(preset(group, first), options)
    rows = []
    for name in dict.fromkeys([first, *_files(group)]):
        values = preset(group, name)
        more = {k: v for k, v in values.items() if k not in options and not isinstance(v, dict)}
        changed = _differences(under(values, options), usual) | more
        changed.pop("name", None)
        rows.append((f"`{name}`", _summary(group, name), _assignments(changed)))
    yield paragraph(f"{opening} The defaults are those of `{first}`.")
    yield table((f"`{group}=`", "Description", "Differs in"), rows)
    yield _option_table(group, usual)


def _recipes() -> Blocks:
    yield from _group(
        "recipe",
        Recipe,
        "A [recipe](../training.md) says how networks are trained. `recipe.KEY` applies to "
        "every network of a run, and `model.NAME.KEY` to one.",
    )
    yield "### Terms"
    yield "Give their keywords as in `'recipe.terms=[{name:dann,weight:0.1,hidden:32}]'`."
    for name, term in TERMS.items():
        defaults = {"weight": getattr(term, "default_weight", 1.0)}
        parameters = inspect.signature(term).parameters.values()
        defaults |= {one.name: one.default for one in parameters if one.default is not one.empty}
        summary, *more = sections(term)[""].split("\n\n")
        yield paragraph(f"`{name}`: {summary} Its defaults are {_assignments(defaults)}.")
        yield from map(paragraph, more)
    yield "### Augmentations"
    yield "Give their keywords as in `'recipe.augment=[{name:mixup,alpha:0.4}]'`."
    for name, kind in AUGMENTATIONS.items():
        yield paragraph(f"`{name}`: {sections(kind)['']}")
        yield _option_table("", of_settings(kind))


def _datasets() -> Blocks:
    if lacking := set(SOURCES.built_in).difference(*_DATASETS.values()):
        raise Undocumented(f"the sources {lacking} need a section in {__file__}")
    yield "### Every dataset"
    common = of_settings(Source)
    yield _option_table("dataset", common, unset="the preset's")
    for heading, sources in _DATASETS.items():
        yield f"### {heading}"
        yield from _dataset_section(sources)


def _dataset_section(sources: tuple[str, ...]) -> Blocks:
    presets = {name: preset("dataset", name) for name in (sources[0], *_files("dataset"))}
    own: dict[str, Options] = {}
    for name, values in presets.items():
        if values["source"] in sources:
            kind = SOURCES.load(values["source"], Source)
            own[name] = under(values, of_settings(kind, without=tuple(Source.model_fields)))
    usual, *_ = own.values()
    usual_task = ("task", *default_choices("benchmark", "task"))
    rows = []
    for name, options in own.items():
        chosen = {
            key: value
            for key, value in _content("dataset", name).items()
            if not key.startswith("dataset.") and (key, value) != usual_task
        }
        changed = _assignments(_differences(options, usual))
        rows.append((f"`{name}`", _summary("dataset", name), changed, _assignments(chosen)))
    yield table(("`dataset=`", "Description", "Differs in", "Also sets"), rows)

    takers = defaultdict(list)
    for name, options in own.items():
        for key, option in options.items():
            takers[key, option.meaning].append(name)
    tables: dict[tuple[str, ...], Options] = defaultdict(dict)
    for (key, _), names in sorted(takers.items(), key=lambda item: item[0][0] != "root"):
        tables[tuple(names)][key] = own[names[0]][key]
    for names, options in sorted(tables.items(), key=lambda item: -len(item[0])):
        if len(names) < len(own):
            yield f"Only for {', '.join(f'`{name}`' for name in names)}:"
        elif len(own) > 1:
            yield f"The defaults are those of `{names[0]}`."
        yield _option_table("dataset", options)


def _tasks() -> Blocks:
    rows = []
    for name in _files("task"):
        classes = preset("task", name).get("classes", {})
        labels = "; ".join(f"`{label}`: {', '.join(events)}" for label, events in classes.items())
        rows.append((f"`{name}`", _summary("task", name), labels))
    yield table(
        ("`task=`", "Description", "Classes, and the event labels that stand for each"), rows
    )
    yield "A task with classes takes:"
    yield _option_table("task", under({"classes": None}, of_settings(ClassTask, without=("name",))))
    yield "`task=trajectory` takes:"
    options = under(preset("task", "trajectory"), of_settings(TrajectoryTask, without=("name",)))
    shared = yaml.safe_load((CONFIGS / "benchmark.yaml").read_text("utf-8"))["task"]
    keys = {key: key if key in shared else f"trajectory.{key}" for key in options}
    yield _option_table("task", {keys[key]: one for key, one in options.items()})


def _models() -> Blocks:
    yield paragraph(
        "Choose one model with `model=NAME`, or several with `'model=[a,b]'`. Besides its own "
        "options, every model takes the [transfer options](#transfer-options), and every network "
        "takes the keys of a [recipe](#recipe). `model.NAME.select` lists values for any of these "
        "options, and each fit then [chooses among them on inner folds](../models.md). "
        "`class_defaults` switches a network's [default training for classes](../training.md) on "
        "or off. For `eegnet`, [those defaults](../networks.md) replace some of the values below."
    )
    firsts: dict[str, tuple[str, Options]] = {}
    for name in _files("model"):
        values = preset("model", name)
        family = values.pop("family")
        options = under(values, of_decoder(family_class(family)))
        first, usual = firsts.setdefault(family, (name, options))
        more = {key: value for key, value in values.items() if key not in options}
        changed = _differences(options, usual) | _dotted(more)
        yield f"### {name}"
        if first == name:
            yield paragraph(_summary("model", name))
            yield _option_table(f"model.{name}", options)
        else:
            yield paragraph(f"{_summary('model', name)} It has the options of {link(first)}.")
        if changed:
            rows = [(f"`{key}`", f"`{typed(value)}`") for key, value in changed.items()]
            yield table((f"`model.{name}.`", "Is set to"), rows)
    for family in sorted(FAMILIES.built_in.keys() - {*firsts, *RETIRED_FAMILIES}):
        kind = family_class(family)
        yield f"### {family}"
        yield paragraph(f"{sections(kind)['']} It has no preset; a model file names it.")
        yield _option_table("model.NAME", of_decoder(kind))
    yield "### Transfer options"
    yield "These let a model [learn from other people](../transfer.md)."
    yield _option_table("model.NAME", of_settings(TransferOptions))
