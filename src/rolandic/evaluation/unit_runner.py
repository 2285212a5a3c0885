"""Computing a unit: its trials, its folds, and its rows of the run's tables."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rolandic.analysis.metrics import chance_accuracy, headline_metric, measure
from rolandic.analysis.model_tables import Tables
from rolandic.common.errors import UserError
from rolandic.common.storage import digest
from rolandic.data.cohort import PERSON, CohortLoader
from rolandic.data.loader import shuffled
from rolandic.data.overlap import SPLITTING_COLUMNS, effective_trials
from rolandic.data.preprocessing.eyes import (
    EYES_REMOVED,
    eye_groups,
    without_own_eyes,
)
from rolandic.data.trials import Trials, concatenate
from rolandic.evaluation.adapted import with_adaptation
from rolandic.evaluation.importance import importance_table
from rolandic.evaluation.protocols import Block
from rolandic.evaluation.scoring import (
    Scored,
    TestedFold,
    check_training_sets,
    count_parameters,
    cross_validate,
    learning_curve,
    split_of,
)
from rolandic.evaluation.unit import Unit
from rolandic.evaluation.variants import ADAPTED
from rolandic.models.decoder import ScoredFold
from rolandic.models.pool import Pool
from rolandic.training.checkpoints import CheckpointPlan, Describe
from rolandic.training.fit import FitContext, OnProgress
from rolandic.training.progress import Progress

# Saves a fold's model with these further fields of its manifest, and returns its folder.
SaveFold = Callable[[Trials, TestedFold, dict[str, Any]], str]


class CheckedUnit(NamedTuple):
    notes: list[str]
    unused: set[str]  # the model's options that have no effect on these trials


class UnitRunner:
    """Runs units. It caches the last loaded trials, so that consecutive units share features."""

    def __init__(self) -> None:
        self._held: tuple[Hashable, Trials] | None = None
        self._cohorts: dict[str, tuple[CohortLoader, dict[Hashable, Any]]] = {}
        self._fits: dict[str, dict[Hashable, Any]] = {}  # of the last unit that shares them

    def check(self, unit: Unit) -> CheckedUnit:
        """Raise any error that would stop the unit, without fitting anything."""
        trials = self._trials(unit)
        context = FitContext(unit.model, unit.seed, unit.trainer, self._pool(unit), unit.base)
        headline_metric(unit.metric, trials.layout)
        decoder, name = context.build(trials.layout), unit.model.name
        notes = self._twin_notes(unit)
        if unit.protocol.pool and not (decoder.uses_pool or unit.base):
            notes.append(f"{name} does not use the pool of other subjects.")
        for block in _blocks(self._in_cohort(unit), trials):
            check_training_sets(block, decoder)
            notes += [*block.notes, *block.trials.notes]
            if eye_groups(block.trials, [block.folds[0].train])[0][0] is not None:
                notes.append(EYES_REMOVED)
            first = split_of(block, block.folds[0], block.trials, unit.seed)
            notes += [f"{name}: {note}" for note in context.check_fit(decoder, block.trials, first)]
        return CheckedUnit(list(dict.fromkeys(notes)), decoder.unused_options())

    def run(
        self,
        unit: Unit,
        on_progress: OnProgress = lambda status: None,
        save_fold: SaveFold | None = None,
        progress: Path | None = None,
        describe: Describe | None = None,
    ) -> Tables:
        """Return the unit's rows of each table, without the columns that name the unit.

        `progress` is the folder from which an interrupted unit resumes. It is created when there is
        something to save. `describe` gives the model description for the Lightning checkpoints that
        callbacks write.
        """
        notes = self.check(unit).notes
        trials, fitted = self._trials(unit), self._in_cohort(unit)
        metric = headline_metric(unit.metric, trials.layout)
        context = FitContext(
            unit.model,
            unit.seed,
            unit.trainer,
            self._pool(unit),
            unit.base,
            folder=unit.logs.folder if unit.logs else None,
            progress=Progress(progress, unit.key) if progress else None,
            checkpoints=CheckpointPlan(describe),
            on_progress=on_progress,
        )
        parts: list[Tables] = []
        once = partial(self._once, unit)
        for number, block in enumerate(_blocks(fitted, trials), 1):
            logs = unit.logs and unit.logs.within("session", block.session or "all", number)
            scored = once(number, partial(cross_validate, block, replace(context, logs=logs)))
            if unit.shares_fits:
                block, scored = block.testing(unit.subject), _by_subject(scored)[unit.subject]
            parts += _block_tables(unit, block, scored, context, metric, save_fold)
        tables = _stacked([{"notes": pd.DataFrame({"note": notes})}, *parts])
        tables["notes"] = tables["notes"][["note"]].drop_duplicates()
        own_sessions = trials.meta.loc[trials.meta["subject"] == unit.subject, "session"]
        for name in [name for name in tables if name.rpartition(":")[2] in ("results", "folds")]:
            tables[name] = tables[name].assign(
                n_sessions=own_sessions.nunique(), uses_pool=bool(context.pool or unit.base)
            )
        if unit.permutations:
            p_values = _permutation_p(fitted, trials, context, tables["results"], metric, once)
            tables["results"]["permutation_p"] = p_values
        if trials.positions:
            rows = [(name, x, y) for name, (x, y) in trials.positions.items()]
            tables["positions"] = pd.DataFrame(rows, columns=["channel", "x", "y"])
        return tables

    def _once(self, unit: Unit, name: Hashable, compute: Callable[[], Any]) -> Any:
        """Compute something for the first of the units that share their fits, and keep it."""
        self._fits = {unit.fit_key: self._fits.get(unit.fit_key, {})}
        if not unit.shares_fits:
            return compute()
        if name not in (kept := self._fits[unit.fit_key]):
            kept[name] = compute()
        return kept[name]

    def _trials(self, unit: Unit) -> Trials:
        everyone = unit.protocol.scope == "cohort"
        by_fold = unit.protocol.cleans_by_fold(unit.loader)
        key = (
            None if everyone else (unit.subject, unit.data_key),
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
        """Return the unit with a loader that gives the pool's channels and rate."""
        if not unit.pool:
            return unit
        return replace(unit, loader=self._cohort(unit)[0].loaders[unit.subject])

    def _twin_notes(self, unit: Unit) -> list[str]:
        if not unit.pool:
            return []
        cohort, notes = self._cohort(unit)[0], []
        for twin in cohort.twins(unit.subject):
            is_copy = cohort.originals[twin] == cohort.originals[unit.subject]
            relation = "has a copy of a recording of" if is_copy else "is the same person as"
            notes.append(
                f"Subject {twin} {relation} subject {unit.subject}, so neither is used for "
                "training when the other is tested."
            )
        return notes

    def _cohort(self, unit: Unit) -> tuple[CohortLoader, dict[Hashable, Any]]:
        shuffle = unit.loader.seed if unit.loader.task.shuffle else None
        key = digest([list(unit.pool.items()), shuffle, unit.seed, unit.loader.accept])
        if key not in self._cohorts:
            cohort = CohortLoader.of(unit.loader, list(unit.pool), skip_broken=True)
            self._cohorts = {key: (cohort, {})}
        if len(set(self._cohorts[key][0].people.values())) < 2:
            option = f"protocol={unit.protocol.name}"
            if unit.protocol.pool and not unit.protocol.pools_by_default():
                option = "protocol.pool"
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


def score_tables(scored: Scored, folds: Sequence[TestedFold], metric: str) -> Tables:
    return {
        "results": pd.DataFrame([_result_row(scored, folds, metric)]),
        "folds": pd.DataFrame([_fold_row(scored, fold, metric) for fold in folds]),
        "predictions": _predictions(scored, folds),
    }


def session_tables(scored: Scored, folds: Sequence[TestedFold], metric: str) -> Tables:
    """Return the results, folds, predictions and curves, and whatever tables the model adds."""
    tables = score_tables(scored, folds, metric)
    curves = [f.fit.curve.assign(fold=f.number) for f in folds if f.fit.curve is not None]
    if curves:
        tables["curves"] = pd.concat(curves, ignore_index=True)
    explained = [ScoredFold(fold.fit.decoder, fold.train, fold.test) for fold in folds]
    return tables | scored.decoder.tables(scored.trials, explained, scored.shared)


def _blocks(unit: Unit, trials: Trials) -> Iterator[Block]:
    request = trials, unit.subject, unit.seed, unit.loader
    protocol, variant = unit.protocol, unit.variant
    blocks = [protocol.search_block(*request)] if unit.searching else protocol.blocks(*request)
    allowed = {key: getattr(variant, key) for key in ("chooses_on_test", "shows_test_windows")}
    return (replace(block, **allowed) for block in blocks)


def _by_subject(scored: Scored) -> dict[str, Scored]:
    """Return what was scored of each tested subject."""
    subjects, folds = scored.trials.meta["subject"].to_numpy(), dict[str, list[TestedFold]]()
    for fold in scored.folds:
        for subject in dict.fromkeys(subjects[fold.test]):
            own = subjects[fold.test] == subject
            part = replace(fold, test=fold.test[own], predictions=fold.predictions[own])
            folds.setdefault(subject, []).append(part)
    return {subject: replace(scored, folds=own) for subject, own in folds.items()}


def _block_tables(
    unit: Unit,
    block: Block,
    scored: Scored,
    context: FitContext,
    metric: str,
    save_fold: SaveFold | None,
) -> Iterator[Tables]:
    """Yield the tables of each session that a scored block tests."""
    name = unit.model.name
    extras = unit.protocol.extras(scored, unit.loader, context)
    if sizes := unit.protocol.calibration_trials:
        curve = learning_curve(block, context, scored.decoder, sizes, metric)
        yield {"learning_curve": curve}
        if skipped := sorted(set(sizes) - set(curve["calibration_trials"])):
            note = (
                f"{name}: the learning curve leaves out protocol.calibration_trials={skipped}, "
                "because the model needs more trials than that, or a fold does not have more "
                "training trials than that."
            )
            yield {"notes": pd.DataFrame({"note": [note]})}
    adapts = unit.protocol.adapt and not unit.searching
    adapted = with_adaptation(scored, extras.step) if adapts else None
    for session, folds in scored.by_session().items():
        tables = extras.tables(session_tables(scored, folds, metric), folds[0], adapt=False)
        if adapted:
            own = score_tables(adapted, adapted.by_session()[session], metric)
            own = extras.tables(own, folds[0], adapt=True)
            tables |= {f"{ADAPTED.name}:{key}": table for key, table in own.items()}
        tables["results"]["kind"] = scored.decoder.kind
        notes = [f"{name}: {note}" for fold in folds for note in fold.fit.decoder.notes]
        tables["notes"] = pd.DataFrame({"note": [*scored.trials.notes, *notes]})
        if save_fold:
            tables["folds"]["model_folder"] = [
                save_fold(scored.seen_by(fold)[0], fold, extras.manifest_fields(fold))
                for fold in folds
            ]
        if unit.explains:
            context.on_progress("explaining")
            tables["importance"] = importance_table(scored.trials, folds, unit.seed)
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
    unit: Unit,
    trials: Trials,
    context: FitContext,
    results: pd.DataFrame,
    metric: str,
    once: Callable[[Hashable, Callable[[], Any]], Any],
) -> list[float]:
    """Return, for each row of `results`, how often shuffled targets score as well."""
    sign = -1 if metric == "rmse" else 1
    observed = sign * results["score"].to_numpy()
    as_good = np.zeros(len(results))
    # Of its many fits, only a draw's scores are kept, and none is described as a model.
    quiet = replace(
        context, progress=None, checkpoints=CheckpointPlan(), on_progress=lambda status: None
    )

    def scores_of(draw: int) -> dict[str, list[float]]:
        generator = np.random.default_rng([unit.protocol.split_seed(unit.seed), draw])
        permuted = shuffled(trials, unit.loader.task, generator)
        scores: dict[str, list[float]] = {}
        for block in _blocks(unit, permuted):
            scored = cross_validate(block, quiet)
            each = _by_subject(scored) if unit.shares_fits else {unit.subject: scored}
            for subject, own in each.items():
                found = [float(own.metrics(folds)[metric]) for folds in own.by_session().values()]
                scores.setdefault(subject, []).extend(found)
        return scores

    for draw in range(unit.permutations):
        context.on_progress(f"permutation {draw + 1}/{unit.permutations}")
        kept = partial(context.kept, ["permutation", draw], partial(scores_of, draw))
        scores = once(("permutation", draw), kept)[unit.subject]
        as_good += ~(sign * np.array(scores) < observed - 1e-12)
    return list((as_good + 1) / (unit.permutations + 1))


def _summary(
    scored: Scored, folds: Sequence[TestedFold], metrics: dict[str, float], metric: str
) -> dict[str, Any]:
    trials = scored.trials
    tested = np.unique(np.concatenate([fold.test for fold in folds]))
    row: dict[str, Any] = {
        "score": metrics[metric],
        "metric": metric,
        "time": float(np.mean([fold.fit.seconds for fold in folds])),
        "samples": round(np.mean([len(fold.train) for fold in folds])),
        "channels": trials.layout.n_chans,
        "test_trials": len(tested),
        **metrics,
    }
    if trials.layout.goal == "classes":
        row["effective_trials"] = effective_trials(trials, tested)
        row["chance_accuracy"] = chance_accuracy(trials.targets[tested], row["effective_trials"])
        row["n_classes"] = trials.layout.n_outputs
    return row


def _result_row(scored: Scored, folds: Sequence[TestedFold], metric: str) -> dict[str, Any]:
    meta, targets, layout = scored.trials.meta, scored.trials.targets, scored.trials.layout
    row = _summary(scored, folds, scored.metrics(folds), metric)
    decoder = folds[0].fit.decoder
    row["architecture"] = decoder.architecture_name or decoder.config.family
    parameters = np.mean([count_parameters(fold.fit.decoder) for fold in folds])
    row["parameters"] = round(parameters) if np.isfinite(parameters) else np.nan
    row["tmin"], row["tmax"] = round(layout.tmin, 3), round(layout.tmax, 3)
    if "day" in meta:
        row["day"] = float(meta["day"].iloc[folds[0].test[0]])
    # Equal for two models that were tested on the same trials in the same folds.
    runs, onsets = meta["run"].to_numpy(), meta["onset"].to_numpy().round(1)
    tested = []
    for fold in folds:
        labels = targets[fold.test].tolist() if layout.goal == "classes" else []
        tested.append([runs[fold.test].tolist(), onsets[fold.test].tolist(), labels])
    row["split"] = digest(tested)[:12]
    return row


def _fold_row(scored: Scored, fold: TestedFold, metric: str) -> dict[str, Any]:
    metrics = measure(scored.trials.targets[fold.test], fold.predictions, scored.trials.layout)
    return {
        "fold": fold.number,
        **_summary(scored, [fold], metrics, metric),
        "train_trials": len(fold.train),
        "epochs": fold.fit.epochs,
        "fit_seconds": fold.fit.seconds,
        **{f"selected_{name}": value for name, value in fold.fit.decoder.selected.items()},
    }


def _predictions(scored: Scored, folds: Sequence[TestedFold]) -> pd.DataFrame:
    trials, names = scored.trials, scored.trials.layout.outputs
    rows = np.concatenate([fold.test for fold in folds])
    predictions = np.concatenate([fold.predictions for fold in folds])
    inner = ["subject", "day", PERSON, *SPLITTING_COLUMNS]
    meta = trials.meta.iloc[rows].drop(columns=inner, errors="ignore")
    columns = {"fold": np.concatenate([np.full(len(fold.test), fold.number) for fold in folds])}
    columns |= {name: meta[name].to_numpy() for name in meta}
    if trials.layout.goal == "classes":
        columns["label"] = np.array(names)[trials.targets[rows]]
        columns["prediction"] = np.array(names)[predictions.argmax(axis=1)]
        columns |= {f"p_{name}": predictions[:, index] for index, name in enumerate(names)}
    else:
        for prefix, values in (("true", trials.targets[rows]), ("predicted", predictions)):
            columns |= {f"{prefix}_{name}": values[:, index] for index, name in enumerate(names)}
    return pd.DataFrame(columns)
