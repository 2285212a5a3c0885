"""`hydra/sweeper=optuna` parses the search space and runs Optuna's ask-and-tell loop on it."""

import logging
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import optuna
from hydra.core.override_parser.types import IntervalSweep, RangeSweep
from hydra.utils import get_class
from omegaconf import DictConfig, OmegaConf
from optuna import distributions
from pydantic import Field

from rolandic.cli.overrides import MOST_VALUES, alternatives, check_grid_size, parse_sweep
from rolandic.common.errors import UserError, literal
from rolandic.common.settings import Settings
from rolandic.common.watchdog import watchdog_of

log = logging.getLogger(__name__)

_Evaluate = Callable[[Sequence[Mapping[str, Any]]], Sequence[float]]


class _SweeperOptions(Settings):
    """The keys of `configs/hydra/sweeper/optuna.yaml` that describe the search itself."""

    sampler: dict[str, Any]
    n_trials: int = Field(ge=1, le=MOST_VALUES)
    n_jobs: int = Field(ge=1)
    storage: str | None
    study_name: str | None


class OptunaSweeper:
    """A search whose options are checked as it is built, before any work starts."""

    def __init__(self, config: DictConfig, swept: Mapping[str, str], seed: int) -> None:
        given: Any = OmegaConf.to_container(config, resolve=True)
        own = {k: v for k, v in given.items() if k not in ("_target_", "params", "direction")}
        self._options = options = _SweeperOptions.parse(own, "hydra.sweeper")
        if options.study_name and not options.storage:
            raise UserError(
                "hydra.sweeper.study_name is set, but there is no database to store the study in.",
                "Add hydra.sweeper.storage=sqlite:///search.db, or leave the name out.",
            )
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._space, self.n_trials = SearchSpace(swept), options.n_trials
        keywords = dict(options.sampler)
        target = str(keywords.pop("_target_", None))
        if keywords.get("seed") is None:
            keywords["seed"] = seed
        if target.endswith("GridSampler"):
            keywords["search_space"] = grid = self._space.grid()
            self.n_trials = min(self.n_trials, math.prod(map(len, grid.values())))
        self._sampler = _sampler(target, keywords)

    def run(self, evaluate: _Evaluate, out: Path) -> None:
        """Try every setting. `evaluate` scores several at a time, and higher is better."""
        stored, recorded = self._stored_study(out) if self._options.storage else (None, [])
        study = optuna.create_study(sampler=self._sampler, direction="maximize")
        for first in range(0, self.n_trials, self._options.n_jobs):
            size = min(self._options.n_jobs, self.n_trials - first)
            trials = [study.ask(self._space.distributions) for _ in range(size)]
            scores = evaluate([self._space.setting(trial.params) for trial in trials])
            for trial, score in zip(trials, scores, strict=True):
                trial.set_user_attr("trial", trial.number + 1)  # as search.csv counts
                _tell(study, trial, score)
            for finished in study.get_trials(deepcopy=False)[first:]:
                is_new = _identity(finished) not in recorded
                if stored and is_new and not _copy(finished, stored):
                    stored = None

    def _stored_study(self, out: Path) -> tuple[optuna.Study, list[object]]:
        """Open the study in the database, and return it with the trials that it already has."""
        name = self._options.study_name or out.resolve().name
        out.mkdir(parents=True, exist_ok=True)  # the database may lie in it
        try:
            study = optuna.create_study(
                storage=self._options.storage,
                study_name=name,
                direction="maximize",
                load_if_exists=True,
            )
            trials, directions = study.trials, study.directions
        except Exception as error:  # each database's driver has its own errors
            raise UserError(
                f"hydra.sweeper.storage cannot be opened: {_reason(error)}",
                "Give a database URL such as sqlite:///search.db, in a writable folder.",
            ) from None
        has_other_space = any(t.distributions != self._space.distributions for t in trials)
        if has_other_space or directions != [optuna.study.StudyDirection.MAXIMIZE]:
            raise UserError(
                f"the study '{name}' in hydra.sweeper.storage belongs to another search.",
                "Choose a new hydra.sweeper.study_name.",
            )
        return study, list(map(_identity, trials))


class SearchSpace:
    """The distribution of each option, parsed from text such as `2,4` or `interval(0.1,1)`."""

    def __init__(self, swept: Mapping[str, str]) -> None:
        self.distributions: dict[str, distributions.BaseDistribution] = {}
        self._values: dict[str, dict[Any, Any]] = {}
        for key, text in swept.items():
            self.distributions[key], self._values[key] = _dimension(key, text)

    def grid(self) -> dict[str, list[Any]]:
        """Return every value of each option, for a sampler that tries all combinations."""
        grid = {key: list(values) for key, values in self._values.items()}
        if intervals := [key for key, values in grid.items() if not values]:
            raise UserError(
                f"the grid sampler cannot try every value in the interval of {intervals[0]}.",
                "List the values, use range(...), or choose hydra/sweeper/sampler=tpe.",
            )
        check_grid_size(grid)
        return grid

    def setting(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options that a trial's parameters stand for."""
        return {key: values.get(params[key], params[key]) for key, values in self._values.items()}


def _dimension(key: str, text: str) -> tuple[distributions.BaseDistribution, dict[Any, Any]]:
    """Return the distribution, and its values by Optuna's name for each. An interval has none."""
    sweep = parse_sweep(key, text)
    if isinstance(sweep, IntervalSweep):
        return _interval(key, text, sweep), {}
    if sweep is not None and "log" in sweep.tags:
        raise UserError(
            f"{key}={text} cannot have a logarithmic scale.", "Use tag(log,interval(A,B))."
        )
    values = alternatives(key, text)
    if isinstance(sweep, RangeSweep):
        step, stepped = abs(sweep.step), _numeric(*values, sweep.step)
        if stepped is distributions.FloatDistribution:
            # Optuna would drop the last value if rounding errors put it short of a whole step.
            values = [float(f"{value:.12g}") for value in values]
        return stepped(min(values), max(values), step=step), {v: v for v in values}
    # Optuna stores no lists, so it chooses among texts. Sorting them undoes shuffle(...).
    named = {literal(value): value for value in sorted(values, key=literal)}
    return distributions.CategoricalDistribution(list(named)), named


def _interval(key: str, text: str, sweep: Any) -> distributions.BaseDistribution:
    is_logarithmic = "log" in sweep.tags
    if not (0 if is_logarithmic else float("-inf")) < sweep.start <= sweep.end < float("inf"):
        raise UserError(
            f"{key}={text} is not an interval that can be searched.",
            "Give two finite bounds, the lower one first. With tag(log,...), both must be above "
            "zero.",
        )
    return _numeric(sweep.start, sweep.end)(sweep.start, sweep.end, log=is_logarithmic)


def _numeric(*numbers: float) -> Any:
    """Return the class of distribution that can hold these numbers."""
    are_whole = all(isinstance(number, int) for number in numbers)
    return distributions.IntDistribution if are_whole else distributions.FloatDistribution


def _sampler(target: str, keywords: Mapping[str, Any]) -> optuna.samplers.BaseSampler:
    if target.endswith("CmaEsSampler") and find_spec("cmaes") is None:
        raise UserError("this sampler needs cmaes, which is not installed.", "pip install cmaes")
    try:
        with warnings.catch_warnings(record=True, action="always", category=FutureWarning) as said:
            sampler: optuna.samplers.BaseSampler = get_class(target)(**keywords)
    except (ImportError, TypeError, ValueError) as error:
        raise UserError(
            f"hydra.sweeper.sampler: {error}", f"Optuna's manual has the options of {target}."
        ) from None
    for warning in said or ():
        log.warning("hydra.sweeper.sampler: %s", warning.message)
    return sampler


def _tell(study: optuna.Study, trial: optuna.Trial, score: float) -> None:
    try:
        # Optuna cannot take NaN, so a failed setting ranks below all others.
        study.tell(trial, -math.inf if math.isnan(score) else score)
    except RuntimeError as error:
        # After its last point, the grid sampler tries to stop a loop that only `optimize` has.
        if "Study.stop" not in str(error):
            raise


def _copy(trial: optuna.trial.FrozenTrial, stored: optuna.Study) -> bool:
    """Add the trial to the database, and return whether that worked.

    The search continues either way.
    """
    try:
        watchdog_of("optuna").call(lambda: stored.add_trial(trial))
    except Exception as error:  # each database's driver has its own errors
        log.warning(
            "hydra.sweeper.storage failed, but the search continues. Run the same command again to "
            "add the missing trials: %s",
            _reason(error),
        )
        return False
    return True


def _reason(error: Exception) -> str:
    """Return the database's own error message, without the text that Optuna wraps around it."""
    return str(error.__cause__ or error).partition("\n")[0]


def _identity(trial: optuna.trial.FrozenTrial) -> tuple[object, ...]:
    return trial.user_attrs.get("trial"), trial.params, trial.values
