"""`hydra/sweeper=optuna`: Optuna proposes settings, and is told how each one scored.

The study that proposes them always starts empty, in memory. So a restarted search asks for the same
trials and finds them done, and no stored score from other subjects can steer it.
"""

import logging
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import optuna
from hydra.utils import get_class
from omegaconf import DictConfig, OmegaConf
from pydantic import Field

from rolandic.cli.overrides import MOST_VALUES
from rolandic.cli.search_space import SearchSpace
from rolandic.common.errors import UserError
from rolandic.common.settings import Settings

log = logging.getLogger(__name__)

Evaluate = Callable[[Sequence[Mapping[str, Any]]], Sequence[float]]


class SweeperOptions(Settings):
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
        self._options = options = SweeperOptions.parse(own, "hydra.sweeper")
        if options.study_name and not options.storage:
            raise UserError(
                "hydra.sweeper.study_name names a study in a database, but there is none.",
                "Add hydra.sweeper.storage=sqlite:///search.db, or leave the name out.",
            )
        optuna.logging.set_verbosity(optuna.logging.ERROR)
        self._space, self.n_trials = SearchSpace(swept), options.n_trials
        keywords = dict(options.sampler)
        if keywords.get("seed") is None:
            keywords["seed"] = seed
        if str(keywords.get("_target_")).endswith("GridSampler"):
            keywords["search_space"] = grid = self._space.grid()
            self.n_trials = min(self.n_trials, math.prod(map(len, grid.values())))
        self._sampler = _sampler(keywords)

    def run(self, evaluate: Evaluate, out: Path) -> None:
        """Try every setting. `evaluate` scores several at a time, and higher is better."""
        stored = self._stored_study(out) if self._options.storage else None
        recorded = [_identity(trial) for trial in stored.trials] if stored else []
        study = optuna.create_study(sampler=self._sampler, direction="maximize")
        for first in range(0, self.n_trials, self._options.n_jobs):
            size = min(self._options.n_jobs, self.n_trials - first)
            trials = [study.ask(self._space.distributions) for _ in range(size)]
            scores = evaluate([self._space.setting(trial.params) for trial in trials])
            for trial, score in zip(trials, scores, strict=True):
                trial.set_user_attr("trial", trial.number + 1)  # as search.csv counts
                _tell(study, trial, score)
            for finished in study.get_trials(deepcopy=False)[first:]:
                if stored and _identity(finished) not in recorded:
                    stored.add_trial(finished)

    def _stored_study(self, out: Path) -> optuna.Study:
        """Open the study that gets a copy of each trial, as for Optuna's dashboard."""
        name = self._options.study_name or out.resolve().name
        out.mkdir(parents=True, exist_ok=True)  # the database may lie in it
        try:
            study = optuna.create_study(
                storage=self._options.storage,
                study_name=name,
                direction="maximize",
                load_if_exists=True,
            )
        except Exception as error:  # each database's driver has its own errors
            raise UserError(
                f"hydra.sweeper.storage cannot be opened: {str(error).splitlines()[0]}",
                "Give a database URL such as sqlite:///search.db, in a folder that exists.",
            ) from None
        has_other_space = any(t.distributions != self._space.distributions for t in study.trials)
        if has_other_space or study.directions != [optuna.study.StudyDirection.MAXIMIZE]:
            raise UserError(
                f"the study '{name}' in hydra.sweeper.storage holds another search.",
                "Choose a new hydra.sweeper.study_name.",
            )
        return study


def _sampler(config: Mapping[str, Any]) -> optuna.samplers.BaseSampler:
    keywords = dict(config)
    target = str(keywords.pop("_target_", None))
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


def _identity(trial: optuna.trial.FrozenTrial) -> tuple[object, ...]:
    return trial.user_attrs.get("trial"), trial.params, trial.values
