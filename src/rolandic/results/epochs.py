"""Find how many epochs each network trained for, and whether it hit an epoch limit."""

from contextlib import suppress

import pandas as pd

from rolandic.common.errors import UserError
from rolandic.data.layout import Goal
from rolandic.models.config import ModelConfig
from rolandic.models.recipe import Recipe
from rolandic.models.stored_config import stored_config
from rolandic.results.run_folder import Run

FIT = ["dataset", "pipeline", "subject", "session", "seed", "fold"]


def goal_of(metric: object) -> Goal:
    return "coordinates" if metric in ("r", "r2", "rmse") else "classes"


def epoch_limit(model: ModelConfig, cap: int | None, goal: Goal) -> int | None:
    """Return the epoch at which a limit cuts the first stage short. `cap` is the trainer's.

    A recipe without early stopping is meant to run to its end, so only `cap` cuts it short.
    """
    # An ensemble's curves are those of its first network.
    network = next((leaf for leaf in model.leaves if leaf.recipe), model)
    recipe = (network.recipe or Recipe()).with_defaults(network.family, goal)
    if recipe.stopping == "none":
        return cap if cap and cap < (recipe.max_epochs or cap + 1) else None
    return min(filter(None, (recipe.max_epochs, cap)), default=None)


def fit_lengths(run: Run) -> pd.DataFrame:
    """Return a row for each curve: `FIT`, `stage 1`, `stage 2`, `limit` and `at limit`."""
    curves = run.table("curves")
    if curves.empty:
        return pd.DataFrame(columns=[*FIT, "stage 1", "stage 2", "limit", "at limit"])
    stages = curves[FIT].assign(**{f"stage {n}": curves["stage"] == n for n in (1, 2)})
    fits = stages.groupby(FIT, sort=False, dropna=False).sum().reset_index()
    fits["limit"] = fits["pipeline"].map(_limits(run)).astype(float)
    fits["at limit"] = fits["stage 1"] == fits["limit"]
    return fits


def _limits(run: Run) -> dict[str, float | None]:
    folds = run.table("folds")
    if "epoch_limit" in folds:
        return dict(folds.groupby("pipeline")["epoch_limit"].first())
    if "model" not in folds:
        return {}
    # A folder of rolandic 0.1 has only its config, which a swept option overrides.
    limits = {}
    for row in folds.drop_duplicates("pipeline").to_dict("records"):
        config = dict(run.config.get("model", {}).get(row["model"], {}))
        if pd.notna(swept := row.get(f"model.{row['model']}.max_epochs")):
            config["max_epochs"] = swept
        cap = row.get("trainer.max_epochs", run.config.get("trainer", {}).get("max_epochs"))
        cap = pd.to_numeric(cap, errors="coerce")
        goal = goal_of(row["metric"])
        with suppress(UserError):  # such as a family whose package is not installed
            model = stored_config(row["model"], config)
            limits[row["pipeline"]] = epoch_limit(model, int(cap) if pd.notna(cap) else None, goal)
    return dict(limits)
