"""The values that a search may try for each option, as Optuna's distributions."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hydra.core.override_parser.types import IntervalSweep, RangeSweep
from optuna import distributions

from rolandic.cli.overrides import alternatives, parse_sweep, require_modest_grid
from rolandic.common.errors import UserError, literal


@dataclass(frozen=True)
class _Dimension:
    distribution: distributions.BaseDistribution
    values: Mapping[Any, Any] | None  # by Optuna's name for each; None for an interval


class SearchSpace:
    """Built from each option's values as typed, such as `2,4` or `tag(log,interval(0.1,1))`."""

    def __init__(self, swept: Mapping[str, str]) -> None:
        self._dimensions = {key: _dimension(key, text) for key, text in swept.items()}
        self.distributions = {key: one.distribution for key, one in self._dimensions.items()}

    def grid(self) -> dict[str, list[Any]]:
        """Return every value of each option, for a sampler that tries all combinations."""
        grid = {}
        for key, dimension in self._dimensions.items():
            if dimension.values is None:
                raise UserError(
                    f"the grid sampler cannot try every value in the interval of {key}.",
                    "List the values, use range(...), or choose hydra/sweeper/sampler=tpe.",
                )
            grid[key] = list(dimension.values)
        require_modest_grid(grid)
        return grid

    def setting(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options that a trial's parameters stand for."""
        return {
            key: (dimension.values or {}).get(params[key], params[key])
            for key, dimension in self._dimensions.items()
        }


def _dimension(key: str, text: str) -> _Dimension:
    sweep = parse_sweep(key, text)
    if isinstance(sweep, IntervalSweep):
        return _Dimension(_interval(key, text, sweep), None)
    if sweep is not None and "log" in sweep.tags:
        raise UserError(f"{key}={text} has no logarithmic scale.", "Use tag(log,interval(A,B)).")
    values = alternatives(key, text)
    if isinstance(sweep, RangeSweep):
        step, stepped = abs(sweep.step), _numeric(*values, sweep.step)
        if stepped is distributions.FloatDistribution:
            # Optuna would drop the last value if rounding errors put it short of a whole step.
            values = [float(f"{value:.12g}") for value in values]
        return _Dimension(stepped(min(values), max(values), step=step), {v: v for v in values})
    # Optuna stores no lists, so it chooses among texts. Sorting them undoes shuffle(...).
    named = {literal(value): value for value in sorted(values, key=literal)}
    return _Dimension(distributions.CategoricalDistribution(list(named)), named)


def _interval(key: str, text: str, sweep: Any) -> distributions.BaseDistribution:
    is_logarithmic = "log" in sweep.tags
    if not (0 if is_logarithmic else float("-inf")) < sweep.start <= sweep.end < float("inf"):
        raise UserError(
            f"{key}={text} is no interval that can be searched.",
            "Give two finite bounds, the lower one first. With tag(log,...), both are above zero.",
        )
    return _numeric(sweep.start, sweep.end)(sweep.start, sweep.end, log=is_logarithmic)


def _numeric(*numbers: float) -> Any:
    """Return the class of distribution that can hold these numbers."""
    are_whole = all(isinstance(number, int) for number in numbers)
    return distributions.IntDistribution if are_whole else distributions.FloatDistribution
