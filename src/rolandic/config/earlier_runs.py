"""The options of a run from release 0.1 or 0.2, which kept only its config.yaml.

That file has the first point's options, every point's models, and each point's swept values.
"""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Origins
from rolandic.config.composer import Composer, Config
from rolandic.config.models import with_members_spelled
from rolandic.config.presets import GROUPS, as_names
from rolandic.config.sweep import FormerPoint
from rolandic.models.config import NETWORK_FAMILIES, RETIRED_FAMILIES
from rolandic.models.stored_config import migrated_recipe
from rolandic.results.run_folder import Run

log = logging.getLogger(__name__)


def points_of_release(run: Run, config: Mapping[str, Any], composer: Composer) -> list[FormerPoint]:
    """Return the run's points. `config` is its own, with the paths as they are seen from here."""
    values = {k: v for k, v in config.items() if k not in ("out", "dry_run", "logger", "sweep")}
    values["preprocess"] = {"after_cue": 0.0, **values["preprocess"]}  # as the windows then began
    retired = [name for name, one in values["model"].items() if _is_retired(one)]
    others = {name: one for name, one in values["model"].items() if name not in retired}
    models = {name: _model(one) for name, one in with_members_spelled(others).items()}
    if retired:
        log.warning(
            "%s is left out, since that release's fbcnet_transfer can no longer be trained. Use "
            "--add to score the current one.",
            listing(retired),
        )
    if not run.table("search").empty:
        log.warning("the search itself was not stored, so only its best setting is scored again.")
        values["dataset"] = {**values["dataset"], "subjects": [*run.results["subject"].unique()]}
        values["search"] = {"subjects": None}
    swept = config.get("sweep") or [{}]
    if groups := sorted(GROUPS.keys() & swept[0].keys() - {"model"}):
        log.warning(
            "only the first choice of %s was stored; the others use the current presets.",
            listing(groups),
        )
    points = []
    for point in swept:
        own = {k: v for k, v in models.items() if _is_chosen(k, point)}
        start = Config(values | {"model": own}, Origins({"model": list(own)}))
        typed = {
            _in_long_form(key, own): value
            for key, value in point.items()
            if _applies(key, own) and (key not in GROUPS or value != swept[0][key])
        }
        if "preprocess" in typed:  # another preset replaces the group, and must start alike
            typed = {**typed, "preprocess.after_cue": values["preprocess"]["after_cue"]}
        if own:
            points.append(FormerPoint(composer.config(typed, start), point, scored=tuple(own)))
    if not points:
        raise UserError(f"{run.name} has no model that can still be trained.", "Start a new run.")
    return points


def _model(config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the model's config without the defaults for classes, which that release lacked."""
    if config.get("family") == "ensemble":
        return {**config, "members": [_model(one) for one in config["members"]]}
    if config.get("family") not in NETWORK_FAMILIES and "_target_" not in config:
        return dict(config)
    recipe = migrated_recipe(config.get("recipe") or {})
    return migrated_recipe(config) | {"recipe": recipe, "class_defaults": False}


def _is_retired(model: Any) -> bool:
    """Return whether a model or ensemble member is of a family that is no longer trained."""
    if not isinstance(model, Mapping):
        return model in RETIRED_FAMILIES
    return any(map(_is_retired, [model.get("family"), *model.get("members", ())]))


def _is_chosen(name: str, point: Mapping[str, Any]) -> bool:
    return "model" not in point or name in [Path(one).stem for one in as_names(point["model"])]


def _applies(key: str, models: Mapping[str, Any]) -> bool:
    group, _, rest = key.partition(".")
    return group != "model" or rest.partition(".")[0] in models


def _in_long_form(key: str, models: Mapping[str, Any]) -> str:
    """Return the key of a user's network's keyword under `options`, where it was stored."""
    match key.split("."):
        case ["model", name, keyword] if keyword in (models[name].get("options") or {}):
            return f"model.{name}.options.{keyword}"
    return key
