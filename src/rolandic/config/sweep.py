"""The points of a sweep: every combination of the swept values, and of the `sweep` list."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from rolandic.common.errors import UserError, listing, literal
from rolandic.common.text import flattened, shared_key
from rolandic.config.composer import Composer, Config
from rolandic.config.datasets import chooses_data, dataset_keys, names_in_sweep
from rolandic.config.models import after_its_file, describes_a_model, free_name, read_models
from rolandic.config.options import Benchmark
from rolandic.config.presets import as_names, is_config_file

MOST_VALUES = 10_000  # in a range, in a grid, and among a search's trials

Point = Mapping[str, Any]  # the value of each swept option


@dataclass(frozen=True)
class FormerPoint:
    """A point of the run that is repeated, whose options the command's own override."""

    config: Config | None = None  # without one, the command's options override the defaults
    swept: Point = field(default_factory=dict)
    unnamed: frozenset[str] = frozenset()
    model_names: Mapping[str, str] = field(default_factory=dict)
    scored: tuple[str, ...] = ()  # its models' names


def points_of(
    composer: Composer, fixed: Mapping[str, Any], grid: Sequence[Point], start: Config | None = None
) -> list[Point]:
    """Combine each grid point with each listed setting. The command line takes precedence."""
    listed = _listed(composer.config({**fixed, **grid[0]}, start).get("sweep"))
    free = [{k: v for k, v in one.items() if k not in {**fixed, **grid[0]}} for one in listed]
    settings = list({literal(one): one for one in free}.values())
    check_sweep_size(len(grid) * len(settings), [*grid[0], *settings[0]])
    return [{**point, **setting} for point in grid for setting in settings]


def configs_at(
    composer: Composer, fixed: Mapping[str, Any], points: Sequence[Point]
) -> list[Config]:
    return _with_own_options([composer.config({**fixed, **point}) for point in points], points)


def _with_own_options(configs: list[Config], points: Sequence[Point]) -> list[Config]:
    # Where `model` itself is swept, one model's options mean nothing at the others' points.
    chosen = {name for one in configs for name in _chosen_models(one)}
    datasets = [dataset_keys(point.get("dataset")) for point in points]
    for config, own in zip(configs, datasets, strict=True):
        config.pop("sweep", None)
        for key in set().union(*datasets) - own.keys():  # and the same goes for `dataset`
            if isinstance(config["dataset"].get(key), Mapping):
                del config["dataset"][key]
        for name in chosen - _chosen_models(config):
            config["model"].pop(name, None)
    return configs


def benchmarks_at(
    composer: Composer,
    fixed: Mapping[str, Any],
    points: Sequence[Point],
    former: Sequence[FormerPoint] = (FormerPoint(),),
) -> list[Benchmark]:
    """Return each point on top of each `former` one.

    A listed setting is named by how it differs from the first.
    """
    former = _still_swept(former, [*fixed, *points[0]])
    check_sweep_size(len(former) * len(points), [*former[0].swept, *points[0]])
    first = _listed(composer.config({**fixed, **points[0]}, former[0].config).get("sweep"))[0]
    pairs = list(product(former, points))
    swept = [{**start.swept, **point} for start, point in pairs]
    configs = [composer.config({**fixed, **point}, start.config) for start, point in pairs]
    benchmarks = []
    for config, values, (start, point) in zip(
        _with_own_options(configs, swept), swept, pairs, strict=True
    ):
        same = {key for key in point if key in first and point[key] == first[key]}
        benchmark = Benchmark.parse(config, values)
        unnamed = start.unnamed | same
        benchmarks.append(replace(benchmark, unnamed=unnamed, model_names=start.model_names))
    return _with_distinct_names(benchmarks, [point for _, point in pairs])


def _still_swept(former: Sequence[FormerPoint], typed: Sequence[str]) -> list[FormerPoint]:
    """Return the points that remain once the typed options have replaced swept ones."""
    replaced = tuple(f"{key.lstrip('~')}." for key in typed)
    points: dict[str, FormerPoint] = {}
    for one in former:
        swept = {k: v for k, v in one.swept.items() if not f"{k}.".startswith(replaced)}
        names = one.model_names if "model" in swept else {}
        own = replace(one, swept=swept, unnamed=one.unnamed.intersection(swept), model_names=names)
        points.setdefault(literal(swept), own)
    return list(points.values())


def check_sweep_size(size: int, keys: Sequence[str]) -> None:
    if size > MOST_VALUES:
        raise UserError(
            f"sweeping {listing(keys)} gives {size:,} settings; the limit is {MOST_VALUES:,}.",
            "Sweep fewer values, or let hydra/sweeper=optuna sample among them.",
        )


def _listed(settings: Any) -> list[Point]:
    """Return the settings of `sweep`, each filled up from the first."""
    if not settings:
        return [{}]
    if not isinstance(settings, list) or not all(isinstance(one, Mapping) for one in settings):
        raise UserError(
            "sweep is a list of settings, each a mapping from options to values.",
            "Write it as in 'sweep=[{recipe.lr:0.001,seed:0},{recipe.lr:0.01}]'.",
        )
    first, *others = (dict(flattened(one)) for one in settings)
    if new := [key for one in others for key in one if key not in first]:
        raise UserError(
            f"a setting in `sweep` changes {new[0]}, which the first one does not give.",
            f"Add {new[0]} to the first setting, which the others start from.",
        )
    return [first, *(first | one for one in others)]


def _chosen_models(config: Mapping[str, Any]) -> set[str]:
    models = config.get("model") or {}
    return {name for name, own in models.items() if describes_a_model(own)}


def _with_distinct_names(
    benchmarks: Sequence[Benchmark], typed: Sequence[Point]
) -> list[Benchmark]:
    """Return a sweep's points, renamed where two choices of `model` or `dataset` share a name."""
    points = list(benchmarks)
    places = [(at, key) for at, one in enumerate(points) for key in one.source.datasets]
    names = names_in_sweep(
        [points[at].dataset_names[key] for at, key in places],
        [_choosing(points[at], key) for at, key in places],
    )
    for (at, key), name in zip(places, names, strict=True):
        points[at] = replace(points[at], dataset_names={**points[at].dataset_names, key: name})

    sources = [
        {name: _source(name, point) for name in one.models}
        for one, point in zip(points, typed, strict=True)
    ]
    taken: dict[str, None] = dict.fromkeys(name for own in sources for name in own)
    renamed: dict[tuple[str, Path | None], str] = {}
    for at, own in enumerate(sources):
        for name, file in own.items():
            clashes = any(other.get(name, file) != file for other in sources)
            if clashes and file and (name, file) not in renamed:
                renamed[name, file] = free_name(after_its_file(name, file), taken)
                taken[renamed[name, file]] = None
        own_names = {
            name: renamed[name, file] for name, file in own.items() if (name, file) in renamed
        }
        points[at] = replace(points[at], model_names=own_names or points[at].model_names)
    return points


def _choosing(benchmark: Benchmark, dataset: str) -> dict[str, Any]:
    """Return the swept values that have chosen one of a point's datasets, by their shared keys."""
    choices = dataset_keys(benchmark.swept.get("dataset"))
    dataset = dataset or next(iter(choices), "")
    own = {
        shared_key(key): value
        for key, value in benchmark.swept.items()
        if chooses_data(key) and (key.count(".") < 2 or dataset in ("", key.split(".")[1]))
    }
    return own | ({"dataset": choices[dataset]} if choices else {})


def _source(name: str, point: Point) -> Path | None:
    """Return the swept file that a model comes from, if it comes from one."""
    chosen = as_names(point.get("model"))
    files = [Path(one).expanduser().resolve() for one in chosen if is_config_file(one)]
    own = [file for file in files if name in read_models(file)]
    return None if name in chosen or not own else own[0]
