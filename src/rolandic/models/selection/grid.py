"""The option `select`: a grid of a model's options, and the settings that it spans.

Nothing here needs torch.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from rolandic.common.disclosure import with_short_paths
from rolandic.common.errors import UserError, literal
from rolandic.common.settings import Origins
from rolandic.common.text import flattened

INNER_FOLDS = 3
MOST_SETTINGS = 1000
# These say which model it is, and a run compares models by itself.
_NO_OPTIONS = ("family", "members", "select", "param_grid")

Point = dict[str, Any]  # one value for each of a grid's dotted keys


def points_of(select: Any, where: str) -> list[Point]:
    """Return every setting of a grid, or of a list of grids, in scikit-learn's order."""
    grids = [_checked(one, where) for one in (select if isinstance(select, list) else [select])]
    count = sum(math.prod(map(len, grid.values())) for grid in grids)
    if count > MOST_SETTINGS:
        raise UserError(
            f"{where} spans {count} settings, and the limit is {MOST_SETTINGS}.",
            "Give fewer values, or search with hydra/sweeper=optuna.",
        )
    points = [
        dict(zip(grid, values, strict=True)) for grid in grids for values in product(*grid.values())
    ]
    return list({repr(point): point for point in points}.values())


def at_point(values: Mapping[str, Any], point: Point, where: str) -> dict[str, Any]:
    """Return a model's config with the values of one setting."""
    config: Any = values
    for key, value in point.items():
        config = _with_value(config, key.split("."), value, f"{where}.{key}")
    return dict(config)


def origins_at(origins: Origins, group: str, values: Mapping[str, Any], point: Point) -> Origins:
    """Return the origins as if one setting had been typed for the model that has these values."""
    typed = {f"{group}.{option}": value for option, value in point.items()}
    if both := sorted(typed.keys() & (origins.typed.keys() - origins.inherited)):
        raise UserError(f"{both[0]} is set, and also chosen by select.", "Leave one of them out.")
    in_files = {key for key, _ in flattened(values, f"{group}.") if key not in origins.typed}
    return replace(
        origins, typed={**origins.typed, **typed}, overridden=origins.overridden | in_files
    )


def as_columns(point: Point) -> dict[str, str | float]:
    """Return a setting as a table shows it: numbers as numbers, and all else as it is typed."""

    def shown(value: Any) -> str | float:
        is_plain = isinstance(value, str | int | float) and not isinstance(value, bool)
        return value if is_plain else literal(value)

    return {key: shown(value) for key, value in with_short_paths(point).items()}


def _checked(grid: Any, where: str) -> dict[str, list[Any]]:
    example = f"Give each option a list of values, as in '{where}={{lr:[0.001,0.01]}}'."
    if not isinstance(grid, Mapping):
        raise UserError(f"{where} is {literal(grid)}, which is not a grid of options.", example)
    options = dict(sorted(flattened(grid)))
    for key, values in options.items():
        if key.rpartition(".")[2] in _NO_OPTIONS:
            raise UserError(
                f"{where} cannot choose {key}.", "Compare the models side by side, in model=[A,B]."
            )
        if not isinstance(values, list | tuple) or not values:
            raise UserError(
                f"{where}.{key} is {literal(values)}, but it must be a list of at least one value.",
                example,
            )
    return {key: list(values) for key, values in options.items()}


def _with_value(node: Any, path: list[str], value: Any, where: str) -> Any:
    if not path:
        return value
    key, *rest = path
    if isinstance(node, str):  # such as an optimiser, whose keywords go beside its name
        node = {"name": node}
    if isinstance(node, list | tuple) and key.isdigit() and int(key) < len(node):
        changed = _with_value(node[int(key)], rest, value, where)
        return [*node[: int(key)], changed, *node[int(key) + 1 :]]
    if not isinstance(node := {} if node is None else node, Mapping) or key.isdigit():
        raise UserError(
            f"{where} names a part of an option, but the model's config has no such part.",
            "List complete values of that option instead.",
        )
    members = node.get("members") if node.get("family") == "ensemble" else None
    if rest and key in (names := [member["name"] for member in members or ()]):
        return _with_value(node, ["members", str(names.index(key)), *rest], value, where)
    return {**node, key: _with_value(node.get(key), rest, value, where)}
