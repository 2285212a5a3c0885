"""Merge the results of several runs, and give each row the label that it is compared under."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from rolandic.common.errors import UserError, listing, literal, unknown
from rolandic.common.text import flattened, shared_key
from rolandic.evaluation.protocols import Protocol
from rolandic.results.epochs import FIT, fit_lengths
from rolandic.results.run_folder import Run
from rolandic.results.statistics.scales import chance_levels

NETWORK, CLASSICAL, MIXED = "network", "classical", "mixed"  # the `kind` of a model
SEEDS = ("seed", "protocol.seed")  # sweeping these repeats a model, and compares nothing
_NEEDED = ("dataset", "subject", "pipeline", "score")
_SETUP_GROUPS = ("dataset", "task", "preprocess", "protocol", "commands", "accept", "experiment")
# These options are left out of the set-up, since the results have columns for them.
_NO_SETUP = (
    *("dataset", "dataset.subjects", "dataset.n_subjects", "dataset.download", "task"),
    *("protocol", "protocol.name", "protocol.pool", "protocol.selection", "protocol.adapt"),
    *("protocol.calibration_trials", "protocol.seed"),
)
# What a table in MOABB's columns lacks.
_DEFAULTS = {
    **dict.fromkeys(("task", "session", "protocol", "seed", "variant", "kind", "person"), ""),
    **dict.fromkeys(("simulated", "uses_pool"), False),
    **dict.fromkeys(("time", "n_classes", "test_trials"), np.nan),
    **dict.fromkeys(("accuracy", "balanced_accuracy", "chance_accuracy", "r"), np.nan),
    **dict.fromkeys(("channels", "samples", "tmin", "tmax"), np.nan),
    "metric": "score",
}
# These choose what is scored, as in any benchmark, and tune nothing.
_NO_SETTINGS = (*SEEDS, "model", "dataset", "task", "dataset.name", "task.name")
_FOLD_SEED = re.compile(r"(?<=[:,])protocol\.seed=\w+,|[:,]protocol\.seed=\w+\b(?!,)")


def varied_options(run: Run) -> list[str]:
    """Return the swept options that have several values in the results."""
    swept = run.environment.get("swept", ())
    return [name for name in swept if name in run.results and run.results[name].nunique() > 1]


def tuned_options(run: Run) -> list[str]:
    return [name for name in varied_options(run) if name not in _NO_SETTINGS]


def without_fold_seed(pipeline: str) -> str:
    """Return the name that a model's rows share when `protocol.seed` is swept."""
    return _FOLD_SEED.sub("", pipeline)


def require_reference(reference: str, models: Mapping[str, str]) -> None:
    """Refuse a reference that names nothing. `models` has the model of each row that can win."""
    names = dict.fromkeys([*models.values(), *map(without_fold_seed, models)])
    if reference not in names:
        raise unknown("reference", reference, names)


def labelled_results(runs: Sequence[Run]) -> pd.DataFrame:
    """Return the scored rows, with `run`, `source` (the dataset less its task) and `label`.

    Runs share a label only where they score a model with the same options on different data.
    """
    tables = [_completed_results(run) for run in runs if len(run.results)]
    if not tables:
        return pd.DataFrame()
    rows = pd.concat(tables, ignore_index=True)
    rows = rows[np.isfinite(rows["score"])]
    rows = rows.assign(label=rows["pipeline"].map(without_fold_seed))
    other_options = rows.groupby("label")["options"].transform("nunique") > 1
    rows = rows.assign(label=_disambiguated(rows, "run", other_options))
    return rows.assign(label=_disambiguated(rows, "protocol"))


def _disambiguated(rows: pd.DataFrame, by: str, clash: pd.Series | bool = False) -> pd.Series:
    """Return the labels, with `by` added to those that have several values on the same data."""
    several = rows.groupby(["source", "task", "label"])[by].transform("nunique") > 1
    ambiguous = rows["label"].isin(rows.loc[several | clash, "label"])
    return rows["label"].mask(ambiguous, rows["label"] + " [" + rows[by] + "]")


def _completed_results(run: Run) -> pd.DataFrame:
    rows = _checked_results(run)
    rows = rows.assign(**{name: value for name, value in _DEFAULTS.items() if name not in rows})
    texts = [name for name, value in _DEFAULTS.items() if value == ""]
    rows[texts] = rows[texts].astype(object).fillna("")
    rows = rows.astype(dict.fromkeys(("dataset", "task", "subject", "session", "pipeline"), str))
    model = rows.get("model", rows["pipeline"])
    # Without a record of the splits, only one run's rows are known to share them.
    split = rows.get("split", run.name + rows["seed"].astype(str))
    options = {name: str(values) for name, values in run.config.get("model", {}).items()}
    effective = rows.get("effective_trials", rows["test_trials"]).fillna(rows["test_trials"])
    seeds = rows["seed"].astype(str)
    if "protocol.seed" in varied_options(run):
        seeds += ", folds " + rows["protocol.seed"].astype(str)
    rows = rows.assign(model=model, effective_trials=effective, seeds=seeds)
    return rows.assign(
        **chance_levels(rows, run.table("predictions")),
        **_epoch_counts(run, rows),
        kind=rows["kind"].mask(rows["kind"] == "", _former_kinds(run, rows)),
        learned_from=np.where(rows["uses_pool"].eq(True), _other_source(run), ""),
        run=run.name,
        split=split,
        setup=_setups(run, rows),
        options=[options.get(name, "") for name in model],
        source=[
            dataset.removesuffix(f":{task}")
            for dataset, task in zip(rows["dataset"], rows["task"], strict=True)
        ],
    )


def _checked_results(run: Run) -> pd.DataFrame:
    remedy = "Run its benchmark again; finished units are reused."
    if missing := [name for name in _NEEDED if name not in run.results]:
        raise UserError(
            f"results.csv of {run.name} lacks the column(s) {listing(missing)}.", remedy
        )
    try:
        return run.results.astype({"score": float})
    except ValueError:
        cause = f"results.csv of {run.name} has a score that is not a number."
        raise UserError(cause, remedy) from None


def _setups(run: Run, rows: pd.DataFrame) -> list[dict[str, str]]:
    """Return, for each row, the options that say what its model got and how it was scored."""

    def counts(key: str) -> bool:
        return key.partition(".")[0] in _SETUP_GROUPS and shared_key(key) not in _NO_SETUP

    shared = {key: literal(value) for key, value in flattened(run.config) if counts(key)}
    if shared.get("task.window") == "null":
        shared.setdefault("preprocess.after_cue", "0")  # as in runs from before that option
    else:
        shared.pop("preprocess.after_cue", None)
    if version := run.environment.get("versions", {}).get("rolandic"):
        shared["rolandic"] = version  # since defaults differ between releases
    swept = [key for key in run.environment.get("swept", ()) if key in rows and counts(key)]
    own = rows.drop_duplicates("pipeline").set_index("pipeline", drop=False)[swept]
    by_pipeline = {name: shared | row.map(str).to_dict() for name, row in own.iterrows()}
    return [by_pipeline[name] for name in rows["pipeline"]]


def _former_kinds(run: Run, rows: pd.DataFrame) -> pd.Series:
    """Infer the models' kinds for rolandic 0.1, whose networks are those that took epochs."""
    folds, configs = run.table("folds"), run.config.get("model", {})
    if "epochs" not in folds:
        return rows["kind"]
    trained = rows["pipeline"].isin(folds.loc[folds["epochs"] > 0, "pipeline"])
    mixed = [name for name, one in configs.items() if one.get("family") == "fbcnet_transfer"]
    return trained.map({True: NETWORK, False: CLASSICAL}).mask(rows["model"].isin(mixed), MIXED)


def _other_source(run: Run) -> str:
    """Return what the models marked `uses_pool` also learned from: a pool or a saved base."""
    if not run.config.get("init"):
        return "pool"
    protocol = run.config.get("protocol", {})
    pooled = protocol.get("pool", Protocol.named(protocol.get("name")).pools_by_default())
    return "pool or base" if pooled else "base"


def _epoch_counts(run: Run, rows: pd.DataFrame) -> pd.DataFrame:
    """Return each row's number of network fits, how many reached the limit, and that limit."""
    keys = [name for name in FIT if name != "fold"]
    fits = fit_lengths(run).astype({"at limit": float, "limit": float})
    counts = fits.groupby([fits[key].map(str) for key in keys]).agg(
        fits=("limit", "size"), fits_at_limit=("at limit", "sum"), epoch_limit=("limit", "max")
    )
    return counts.reindex(pd.MultiIndex.from_frame(rows[keys].map(str))).set_axis(rows.index)
