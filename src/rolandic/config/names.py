"""Telling apart the models and datasets that go by one name, so that each gets its own rows."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rolandic.common.errors import literal
from rolandic.config.models import read_models
from rolandic.config.presets import as_names, is_config_file

if TYPE_CHECKING:
    from rolandic.config.options import Benchmark


def from_files(files: Mapping[Path, Mapping[str, Any]], presets: Sequence[str]) -> dict[str, Any]:
    """Return the models of several files. A name that is taken twice gets its folder's as well."""
    counts = Counter([*presets, *(name for models in files.values() for name in models)])
    named: dict[str, Any] = {}
    for file, models in files.items():
        for name, config in models.items():
            own = name if counts[name] == 1 else _free(_after_its_file(name, file), counts, named)
            named[own] = config
    return named


def told_apart(benchmarks: "Sequence[Benchmark]") -> "list[Benchmark]":
    """Return a sweep's points, renamed where two choices of `model` or `dataset` share a name."""
    points = list(benchmarks)
    choices = [(one.dataset_name, literal(one.swept.get("dataset"))) for one in points]
    for at, (name, choice) in enumerate(choices):
        if any(other == name and its != choice for other, its in choices):
            points[at] = replace(points[at], dataset_name=str(points[at].swept["dataset"]))

    sources = [{name: _source(name, one) for name in one.models} for one in points]
    taken: dict[str, None] = dict.fromkeys(name for own in sources for name in own)
    renamed: dict[tuple[str, Path | None], str] = {}
    for at, own in enumerate(sources):
        for name, file in own.items():
            clashes = any(other.get(name, file) != file for other in sources)
            if clashes and file and (name, file) not in renamed:
                renamed[name, file] = _free(_after_its_file(name, file), taken)
                taken[renamed[name, file]] = None
        names = {name: renamed[name, file] for name, file in own.items() if (name, file) in renamed}
        points[at] = replace(points[at], model_names=names)
    return points


def _source(name: str, benchmark: "Benchmark") -> Path | None:
    """Return the swept file that a model comes from, if it comes from one."""
    chosen = as_names(benchmark.swept.get("model"))
    files = [Path(one).expanduser().resolve() for one in chosen if is_config_file(one)]
    own = [file for file in files if name in read_models(file)]
    return None if name in chosen or not own else own[0]


def _after_its_file(name: str, file: Path) -> str:
    return f"{file.parent.name if file.stem == name else file.stem}_{name}".replace(".", "_")


def _free(name: str, *taken: Mapping[str, Any]) -> str:
    names = (name, *(f"{name}_{number}" for number in range(2, sum(map(len, taken)) + 3)))
    return next(one for one in names if not any(one in some for some in taken))
