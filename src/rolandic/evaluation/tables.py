"""A scored session as the rows of the run's tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from rolandic.analysis.model_tables import Tables
from rolandic.common.storage import digest
from rolandic.data.cohort import PERSON
from rolandic.data.overlap import SPLITTING_COLUMNS, effective_trials
from rolandic.evaluation.metrics import chance_accuracy, measure
from rolandic.evaluation.scoring import Scored, TestedFold
from rolandic.models.decoder import ScoredFold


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
    row["tmin"], row["tmax"] = round(layout.tmin, 3), round(layout.tmax, 3)
    if "day" in meta:
        row["day"] = float(meta["day"].iloc[folds[0].test[0]])
    # Equal for two models that were tested on the same trials in the same folds.
    runs, onsets = meta["run"].to_numpy(), meta["onset"].to_numpy().round(1)
    labelled = layout.goal == "classes"
    row["split"] = digest(
        [
            [runs[f.test].tolist(), onsets[f.test].tolist(), targets[f.test].tolist() * labelled]
            for f in folds
        ]
    )[:12]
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
