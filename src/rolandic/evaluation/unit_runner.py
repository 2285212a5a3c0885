"""Check and compute units."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rolandic.common.errors import UserError
from rolandic.common.storage import digest
from rolandic.data.loader import Cohort, shuffled
from rolandic.data.trials import Trials, concatenate
from rolandic.evaluation.learning_curve import learning_curve
from rolandic.evaluation.metrics import headline_metric
from rolandic.evaluation.scoring import Contestant, check_training_sets, cross_validate
from rolandic.evaluation.splitters import Block, blocks, search_block
from rolandic.evaluation.tables import Tables, session_tables
from rolandic.evaluation.unit import Unit
from rolandic.models.decoder import Pool
from rolandic.training.lightning import make_trainer


class UnitRunner:
    """Keeps the last trials that it loaded, so that neighbouring units share their features."""

    def __init__(self) -> None:
        self._held: tuple[Hashable, Trials] | None = None
        self._cohorts: dict[str, tuple[Cohort, dict[Hashable, Any]]] = {}
        self._checked_trainers: set[str] = set()

    def check(self, unit: Unit) -> list[str]:
        """Raise what would stop the unit, without fitting. Returns the notes known so far."""
        if (trainer := digest(unit.trainer.as_json())) not in self._checked_trainers:
            make_trainer(unit.trainer)
            self._checked_trainers.add(trainer)
        trials = self._trials(unit)
        headline_metric(unit.metric, trials.layout)
        decoder = Contestant(unit.model, unit.model_config).build(trials.layout)
        for block in _blocks(unit, trials):
            check_training_sets(block, decoder, unit.model)
        return [*trials.notes, *(f"{unit.model}: {note}" for note in decoder.notes)]

    def run(self, unit: Unit, on_progress: Callable[[str], None] = lambda status: None) -> Tables:
        """The unit's rows of each table, without the columns that name the unit."""
        self.check(unit)
        trials = self._trials(unit)
        metric = headline_metric(unit.metric, trials.layout)
        contestant = Contestant(
            unit.model,
            unit.model_config,
            unit.seed,
            unit.trainer,
            self._pool(unit),
            unit.protocol.selection == "optimistic",
            on_progress,
        )
        parts = [
            part
            for block in _blocks(unit, trials)
            for part in _block_tables(unit, block, contestant, metric)
        ]
        tables = _stacked([{"notes": pd.DataFrame({"note": list(trials.notes)})}, *parts])
        tables["notes"] = tables["notes"][["note"]].drop_duplicates()
        own_sessions = trials.meta.loc[trials.meta["subject"] == unit.subject, "session"]
        for name in ("results", "folds"):
            tables[name] = tables[name].assign(
                n_sessions=own_sessions.nunique(), uses_pool=contestant.pool is not None
            )
        if unit.permutations:
            p_values = _permutation_p(unit, trials, contestant, tables["results"], metric)
            tables["results"]["permutation_p"] = p_values
        if trials.positions:
            rows = [(name, x, y) for name, (x, y) in trials.positions.items()]
            tables["positions"] = pd.DataFrame(rows, columns=["channel", "x", "y"])
        return tables

    def _trials(self, unit: Unit) -> Trials:
        everyone = unit.protocol.name == "cross_subject"
        key = (
            None if everyone else unit.data_key,
            tuple(unit.pool.items()),
            unit.loader.seed if unit.loader.task.shuffle else None,
        )
        if unit.pool and unit.subject not in self._cohort(unit)[0].loaders:
            unit.loader.load(unit.subject)  # raises the reason why it was left out
        if self._held is None or self._held[0] != key:
            self._held = None
            if not unit.pool:
                trials = unit.loader.load(unit.subject)
            else:
                cohort = self._cohort(unit)[0]
                trials = concatenate(cohort.load_all()) if everyone else cohort.load(unit.subject)
            self._held = key, trials
        return self._held[1]

    def _cohort(self, unit: Unit) -> tuple[Cohort, dict[Hashable, Any]]:
        key = digest([list(unit.pool.items()), unit.loader.task.shuffle, unit.seed])
        if key not in self._cohorts:
            cohort = unit.loader.cohort(list(unit.pool), skip_broken=True)
            self._cohorts = {key: (cohort, {})}
        if len(self._cohorts[key][0].loaders) < 2:
            raise UserError(
                f"protocol={unit.protocol.name} needs at least two usable subjects.",
                "Add subjects with dataset.subjects, or use protocol=within_session.",
            )
        return self._cohorts[key]

    def _pool(self, unit: Unit) -> Pool | None:
        if unit.protocol.name != "transfer" or not unit.pool:
            return None
        cohort, memo = self._cohort(unit)

        def load(subject: str) -> Trials:
            if subject == unit.subject:
                raise ValueError("a subject is never in its own pool")
            # A shuffle is a control on the scored subject; the pool keeps its labels.
            loader = cohort.loaders[subject]
            return replace(loader, task=loader.task.changed(shuffle=False)).load(subject)

        return Pool(tuple(cohort.loaders), unit.subject, load, unit.seed, memo)


def _blocks(unit: Unit, trials: Trials) -> Iterator[Block]:
    if unit.searching:
        return iter([search_block(unit.protocol, trials, unit.subject, unit.seed)])
    return blocks(unit.protocol, trials, unit.subject, unit.seed)


def _block_tables(
    unit: Unit, block: Block, contestant: Contestant, metric: str
) -> Iterator[Tables]:
    scored = cross_validate(block, contestant)
    template = contestant.build(block.trials.layout)
    sizes = unit.protocol.calibration_trials
    if sizes:
        yield {"learning_curve": learning_curve(block, contestant, sizes, metric)}
    for session, folds in scored.by_session().items():
        tables = session_tables(scored, folds, metric, template)
        notes = [f"{unit.model}: {note}" for fold in folds for note in fold.fit.decoder.notes]
        tables["notes"] = pd.DataFrame({"note": notes})
        if sizes:
            whole = tables["results"][["samples", "score"]]
            tables["learning_curve"] = whole.rename(columns={"samples": "calibration_trials"})
        for table in tables.values():
            if "session" not in table:
                table.insert(0, "session", session)
        yield tables


def _stacked(parts: Sequence[Tables]) -> Tables:
    names = dict.fromkeys(name for part in parts for name in part)
    return {
        name: pd.concat(
            [part[name] for part in parts if name in part and len(part[name])]
            or [next(part[name] for part in parts if name in part)],
            ignore_index=True,
        )
        for name in names
    }


def _permutation_p(
    unit: Unit, trials: Trials, contestant: Contestant, results: pd.DataFrame, metric: str
) -> list[float]:
    """For each row of `results`: how often the whole procedure does as well on shuffled targets."""
    sign = -1 if metric == "rmse" else 1
    observed = sign * results["score"].to_numpy()
    as_good = np.zeros(len(results))
    quiet = replace(contestant, on_progress=lambda status: None)
    for draw in range(unit.permutations):
        contestant.on_progress(f"permutation {draw + 1}/{unit.permutations}")
        permuted = shuffled(trials, unit.loader.task, np.random.default_rng([unit.seed, draw]))
        scores = []
        for block in _blocks(unit, permuted):
            scored = cross_validate(block, quiet)
            scores += [scored.metrics(folds)[metric] for folds in scored.by_session().values()]
        as_good += ~(sign * np.array(scores) < observed - 1e-12)
    return list((as_good + 1) / (unit.permutations + 1))
