"""The points of a sweep: every combination of the swept values, and of the `sweep` list."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from rolandic.common.errors import UserError, listing, literal
from rolandic.common.text import flattened
from rolandic.config.composer import Composer, Config
from rolandic.config.models import describes_a_model
from rolandic.config.options import Benchmark, told_apart

MOST_VALUES = 10_000  # in a range, in a grid, and among a search's trials

Point = Mapping[str, Any]  # the value of each swept option


def points_of(composer: Composer, fixed: Mapping[str, Any], grid: Sequence[Point]) -> list[Point]:
    """Return each point of the grid with each listed setting. The command's own options win."""
    listed = _listed(composer.config({**fixed, **grid[0]}).get("sweep"))
    free = [{k: v for k, v in one.items() if k not in {**fixed, **grid[0]}} for one in listed]
    settings = list({literal(one): one for one in free}.values())
    require_modest_sweep(len(grid) * len(settings), [*grid[0], *settings[0]])
    return [{**point, **setting} for point in grid for setting in settings]


def configs_at(
    composer: Composer, fixed: Mapping[str, Any], points: Sequence[Point]
) -> list[Config]:
    configs = [composer.config({**fixed, **point}) for point in points]
    # Where `model` itself is swept, one model's options mean nothing at the others' points.
    chosen = {name for one in configs for name in _chosen_models(one)}
    for config in configs:
        config.pop("sweep", None)
        for name in chosen - _chosen_models(config):
            config["model"].pop(name, None)
    return configs


def benchmarks_at(
    composer: Composer, fixed: Mapping[str, Any], points: Sequence[Point]
) -> list[Benchmark]:
    """A listed setting is named by how it differs from the first."""
    first = _listed(composer.config({**fixed, **points[0]}).get("sweep"))[0]
    benchmarks = []
    for config, point in zip(configs_at(composer, fixed, points), points, strict=True):
        same = frozenset(key for key in point if key in first and point[key] == first[key])
        benchmarks.append(replace(Benchmark.parse(config, point), unnamed=same))
    return told_apart(benchmarks)


def require_modest_sweep(size: int, keys: Sequence[str]) -> None:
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
    for key in (key for one in others for key in one if key not in first):
        raise UserError(
            f"a setting in `sweep` changes {key}, which the first one does not give.",
            f"Add {key} to the first setting, which the others start from.",
        )
    return [first, *(first | one for one in others)]


def _chosen_models(config: Mapping[str, Any]) -> set[str]:
    models = config.get("model") or {}
    return {name for name, own in models.items() if describes_a_model(own)}
