"""The models of a run that is repeated: `model=` chooses among them, and `--add` adds to them."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rolandic.common.errors import UserError, literal
from rolandic.config.composer import Composer, Config
from rolandic.config.models import free_name
from rolandic.config.presets import is_config_file
from rolandic.config.sweep import FormerPoint

log = logging.getLogger(__name__)


def with_only(
    points: Sequence[FormerPoint], chosen: Sequence[str], composer: Composer
) -> list[FormerPoint]:
    """Return the points with only the chosen models. The run's own models keep their options."""
    known = {name for one in points for name in _models_of(one)}
    names = {choice: _model_meant(choice, known) for choice in chosen}
    new = [choice for choice, name in names.items() if name is None]
    remaining: dict[str, FormerPoint] = {}
    for point in points:
        assert point.config is not None
        own = [key for name, key in _models_of(point).items() if name in names.values()]
        models = {key: point.config["model"][key] for key in own}
        origins = point.config.origins
        swept = {k: v for k, v in point.swept.items() if _is_for(k, own)}
        origins = origins.without(*(k for k in origins.within("model") if not _is_for(k, own)))
        files = frozenset(key for key in origins.files if _is_for(key, own))
        origins = replace(origins, typed={**origins.typed, "model": own}, files=files)
        if own or new or not chosen:
            config = Config({**point.config, "model": models}, origins)
            renamed = {key: name for key, name in point.model_names.items() if key in own}
            narrowed = FormerPoint(config, swept, point.unnamed & {*swept}, renamed, tuple(own))
            remaining.setdefault(literal(swept), narrowed)
    points = list(remaining.values())
    return with_models(points, composer.config({"model": new})) if new else points


def _model_meant(choice: str, known: Collection[str]) -> str | None:
    """Return the run's model that a name stands for, or a model file that is gone."""
    if is_config_file(choice):
        file = Path(choice).expanduser()
        return file.stem if file.stem in known and not file.is_file() else None
    return choice if choice in known else None


def _models_of(point: FormerPoint) -> dict[str, str]:
    """Return the key of each model in a point's config, by its name in the results."""
    keys = point.config["model"] if point.config else ()
    return {point.model_names.get(key, key): key for key in keys if key in point.scored}


def _is_for(key: str, models: Collection[str]) -> bool:
    """Return whether an option belongs to one of these models, or to no single model."""
    return not key.startswith("model.") or key.split(".")[1] in models


def with_models(points: Sequence[FormerPoint], added: Config) -> list[FormerPoint]:
    """Return the points with the models of `added`. One whose name is taken gets another."""
    models = [one.config["model"] for one in points if one.config]
    taken = {name: None for one in points for name in (*one.scored, *one.model_names.values())}
    new, files = dict[str, Any](), set[str]()
    for name, options in added["model"].items():
        if name in taken and any(own.get(name) == options for own in models):
            raise UserError(f"the run already has the model {name}.", "Leave it out of --add.")
        new[own_name := free_name(name, taken, new)] = options
        if own_name != name:
            log.info("note: the run has a model named %s, so the added one is %s.", name, own_name)
        if f"model.{name}" in added.origins.files:
            files.add(f"model.{own_name}")

    def extended(point: FormerPoint) -> FormerPoint:
        assert point.config is not None
        # Beside `init`, the default models stand in the config without being scored.
        own = {name: one for name, one in point.config["model"].items() if name in point.scored}
        origins = point.config.origins
        typed = {**origins.typed, "model": [*own, *new]}
        origins = replace(origins, typed=typed, files=origins.files | files)
        return replace(point, config=Config({**point.config, "model": own | new}, origins))

    return list(map(extended, points))
