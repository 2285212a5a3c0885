"""Check and compute units."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rolandic.common.errors import UserError
from rolandic.common.storage import digest
from rolandic.data.cohort import CohortLoader
from rolandic.data.loader import shuffled
from rolandic.data.preprocessing.eyes import (
    EYES_REMOVED,
    eye_groups,
    without_own_eyes,
)
from rolandic.data.trials import Trials, concatenate
from rolandic.evaluation.block_tables import SaveFold, block_tables
from rolandic.evaluation.blocks import Block
from rolandic.evaluation.idle_options import idle_pool, idle_protocol_options
from rolandic.evaluation.metrics import headline_metric
from rolandic.evaluation.scoring import Pipeline, check_training_sets, cross_validate
from rolandic.evaluation.splitters import SPLITTERS, blocks, cleans_by_fold, search_block
from rolandic.evaluation.tables import Tables
from rolandic.evaluation.unit import Unit
from rolandic.models.decoder import Pool
from rolandic.models.network import Network
from rolandic.training.networks import recipe_notes


class UnitRunner:
    """Keeps the last trials that it loaded, so that neighbouring units share their features."""

    def __init__(self) -> None:
        self._held: tuple[Hashable, Trials] | None = None
        self._cohorts: dict[str, tuple[CohortLoader, dict[Hashable, Any]]] = {}

    def check(self, unit: Unit) -> list[str]:
        """Raise what would stop the unit, without fitting. Returns the notes known so far."""
        trials = self._trials(unit)
        headline_metric(unit.metric, trials.layout)
        decoder = Pipeline(unit.model, unit.model_config, base=unit.base).build(trials.layout)
        if isinstance(decoder, Network):
            decoder.notes += recipe_notes(decoder)
        notes = [*self._twin_notes(unit), *idle_protocol_options(unit.protocol)]
        notes += idle_pool(
            unit.protocol, unit.model, uses_pool=decoder.uses_pool or bool(unit.base)
        )
        for block in _blocks(self._in_cohort(unit), trials):
            check_training_sets(block, decoder, unit.model)
            notes += [*block.notes, *block.trials.notes]
            if eye_groups(block.trials, [block.folds[0].train])[0][0] is not None:
                notes.append(EYES_REMOVED)
        return list(dict.fromkeys([*notes, *(f"{unit.model}: {note}" for note in decoder.notes)]))

    def run(
        self,
        unit: Unit,
        on_progress: Callable[[str], None] = lambda status: None,
        save_fold: SaveFold | None = None,
    ) -> Tables:
        """The unit's rows of each table, without the columns that name the unit."""
        notes = self.check(unit)
        trials, fitted = self._trials(unit), self._in_cohort(unit)
        metric = headline_metric(unit.metric, trials.layout)
        pipeline = Pipeline(
            unit.model,
            unit.model_config,
            unit.seed,
            unit.trainer,
            self._pool(unit),
            unit.protocol.selection == "optimistic",
            on_progress,
            base=unit.base,
        )
        parts: list[Tables] = []
        for number, block in enumerate(_blocks(fitted, trials), 1):
            logs = unit.logs and unit.logs.within("session", block.session or "all", number)
            parts += block_tables(unit, block, replace(pipeline, logs=logs), metric, save_fold)
        tables = _stacked([{"notes": pd.DataFrame({"note": notes})}, *parts])
        tables["notes"] = tables["notes"][["note"]].drop_duplicates()
        own_sessions = trials.meta.loc[trials.meta["subject"] == unit.subject, "session"]
        for name in [name for name in tables if name.rpartition(":")[2] in ("results", "folds")]:
            tables[name] = tables[name].assign(
                n_sessions=own_sessions.nunique(), uses_pool=bool(pipeline.pool or unit.base)
            )
        if unit.permutations:
            p_values = _permutation_p(fitted, trials, pipeline, tables["results"], metric)
            tables["results"]["permutation_p"] = p_values
        if trials.positions:
            rows = [(name, x, y) for name, (x, y) in trials.positions.items()]
            tables["positions"] = pd.DataFrame(rows, columns=["channel", "x", "y"])
        return tables

    def _trials(self, unit: Unit) -> Trials:
        everyone = SPLITTERS[unit.protocol.name].scope == "cohort"
        by_fold = cleans_by_fold(unit.protocol, unit.loader)
        key = (
            None if everyone else unit.data_key,
            by_fold,
            tuple(unit.pool.items()),
            unit.loader.seed if unit.loader.task.shuffle else None,
            unit.loader.accept,
        )
        if unit.pool and unit.subject not in self._cohort(unit)[0].loaders:
            unit.loader.load(unit.subject)  # raises the reason why it was left out
        if self._held is None or self._held[0] != key:
            self._held = None
            if not unit.pool:
                loader = unit.loader.without_cleaning() if by_fold else unit.loader
                trials = loader.load(unit.subject)
            else:
                cohort = self._cohort(unit)[0]
                if by_fold:
                    plain = cohort.loaders[unit.subject].without_cleaning()
                    cohort = replace(cohort, loaders={unit.subject: plain})
                trials = concatenate(cohort.load_all()) if everyone else cohort.load(unit.subject)
            self._held = key, trials
        return self._held[1]

    def _in_cohort(self, unit: Unit) -> Unit:
        """With a loader that gives the pool's channels and rate, for a cleaning by fold."""
        if not unit.pool:
            return unit
        return replace(unit, loader=self._cohort(unit)[0].loaders[unit.subject])

    def _twin_notes(self, unit: Unit) -> list[str]:
        twins = self._cohort(unit)[0].twins(unit.subject) if unit.pool else []
        return [
            f"Subject {twin} holds a recording of subject {unit.subject}, so neither is learned "
            "from when the other is tested."
            for twin in twins
        ]

    def _cohort(self, unit: Unit) -> tuple[CohortLoader, dict[Hashable, Any]]:
        key = digest(
            [list(unit.pool.items()), unit.loader.task.shuffle, unit.seed, unit.loader.accept]
        )
        if key not in self._cohorts:
            cohort = CohortLoader.of(unit.loader, list(unit.pool), skip_broken=True)
            self._cohorts = {key: (cohort, {})}
        if len(set(self._cohorts[key][0].people.values())) < 2:
            pooled = unit.protocol.pool and unit.protocol.name != "transfer"
            option = "protocol.pool" if pooled else f"protocol={unit.protocol.name}"
            raise UserError(
                f"{option} needs at least two usable subjects who share no recording.",
                "Add subjects with dataset.subjects, or use protocol=within_session.",
            )
        return self._cohorts[key]

    def _pool(self, unit: Unit) -> Pool | None:
        if not unit.protocol.pool or not unit.pool:
            return None
        cohort, memo = self._cohort(unit)

        def load(subject: str) -> Trials:
            if subject == unit.subject:
                raise ValueError("a subject is never in its own pool")
            return load_any(subject)

        def load_any(subject: str) -> Trials:
            # A shuffle is a control on the scored subject; the pool keeps its labels.
            loader = cohort.loaders[subject]
            labelled = replace(loader, task=loader.task.changed(shuffle=False))
            return without_own_eyes(labelled.load(subject, on_disk=True))

        twins = cohort.twins(unit.subject)
        subjects = tuple(name for name in cohort.loaders if name not in twins)
        return Pool(subjects, unit.subject, load, unit.seed, memo, load_any)


def _blocks(unit: Unit, trials: Trials) -> Iterator[Block]:
    if unit.searching:
        return iter([search_block(unit.protocol, trials, unit.subject, unit.seed, unit.loader)])
    return blocks(unit.protocol, trials, unit.subject, unit.seed, unit.loader)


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
    unit: Unit, trials: Trials, pipeline: Pipeline, results: pd.DataFrame, metric: str
) -> list[float]:
    """For each row of `results`: how often the whole procedure does as well on shuffled targets."""
    sign = -1 if metric == "rmse" else 1
    observed = sign * results["score"].to_numpy()
    as_good = np.zeros(len(results))
    quiet = replace(pipeline, on_progress=lambda status: None)
    for draw in range(unit.permutations):
        pipeline.on_progress(f"permutation {draw + 1}/{unit.permutations}")
        permuted = shuffled(trials, unit.loader.task, np.random.default_rng([unit.seed, draw]))
        scores = []
        for block in _blocks(unit, permuted):
            scored = cross_validate(block, quiet)
            scores += [scored.metrics(folds)[metric] for folds in scored.by_session().values()]
        as_good += ~(sign * np.array(scores) < observed - 1e-12)
    return list((as_good + 1) / (unit.permutations + 1))
