"""A network's defaults for classes, which suit a few dozen to a few hundred trials.

A preset has its own under `for_classes`. They lie below all that the user gives, and one that only
suits another default goes when that one is replaced. Nothing here needs torch.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress

from rolandic.common.errors import UserError
from rolandic.common.settings import Given, Layer, Origin, Origins, values_in
from rolandic.common.user_code import load_factory
from rolandic.models.own_config import has_own_steps
from rolandic.models.recipe import Recipe

_USUAL_RECIPE = {"scheduler": "cosine", "warmup": 0.1, "max_epochs": 80, "augment": ["recombine"]}
_WITH_A_STUDYS_RECIPE = ("fbcnet",)
_SUIT_THEIR_PART = {"optimizer": ("lr", "weight_decay"), "scheduler": ("warmup", "max_epochs")}
_RATE_PER_HERTZ = 2.5  # of a band's upper edge


def usual_defaults(
    family: str, group: str, own: Layer, keywords: Collection[str], origins: Origins
) -> Layer:
    """Return the defaults of a network whose config has none, unless it says how it is trained.

    `keywords` are those of its keys that go to its constructor.
    """
    if family in _WITH_A_STUDYS_RECIPE or _file_has_recipe(group, own, keywords, origins):
        return {}
    values = values_in(own)
    with suppress(UserError):  # building it says what is wrong
        factory = values.get("_target_", values.get("factory"))
        if isinstance(factory, str) and has_own_steps(load_factory(factory)):
            return {}
    return {"recipe": Given(_USUAL_RECIPE)}


def over_defaults(own: Layer, defaults: Layer) -> Layer:
    """Return a model's options with those defaults that nothing of a stronger origin settles."""
    kept = {k: v for k, v in defaults.items() if own.get(k, Given(None)).origin <= v.origin}
    if "band" in defaults.keys() - kept.keys() and (rate := kept.pop("resample", None)):
        # The rate suits the default band, and must not cut off the one that the user has chosen.
        match own["band"].value, rate.value:
            case [_, int() | float() as highest], int() | float() as usually:
                kept["resample"] = Given(max(usually, _RATE_PER_HERTZ * highest))
    return own | kept


def without_unsuited(recipe: Layer, defaults: Layer) -> Layer:
    """Return the recipe without the defaults that suit only a part that it replaces."""
    unsuited: set[str] = set()
    for part in defaults.keys() & _SUIT_THEIR_PART.keys():
        chosen = recipe[part].value
        if (chosen.get("name") if isinstance(chosen, Mapping) else chosen) != defaults[part].value:
            unsuited |= {k for k in _SUIT_THEIR_PART[part] if recipe.get(k) is defaults.get(k)}
    return {key: given for key, given in recipe.items() if key not in unsuited}


def _file_has_recipe(group: str, own: Layer, keywords: Collection[str], origins: Origins) -> bool:
    """A key that is only typed changes nothing but itself, and so does not count."""
    keys = {key: own[key] for key in Recipe.model_fields if key in own and key not in keywords}
    if isinstance(block := values_in(own).get("recipe"), Mapping):
        keys |= origins.layer(group, {f"recipe.{key}": value for key, value in block.items()})
    return any(
        given.origin is not Origin.COMMAND or f"{group}.{key}" in origins.overridden
        for key, given in keys.items()
    )
