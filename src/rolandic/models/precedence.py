"""Parses a user's options into a `ModelConfig`, and decides which value takes precedence.

Nothing here needs torch, unless the config names code of the user's.
"""

import inspect
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, get_args

from rolandic.common.errors import UserError, listing, literal
from rolandic.common.settings import Given, Layer, Origin, Origins, keys_in, values_in
from rolandic.common.user_code import given_factory, load_factory
from rolandic.data.layout import Goal
from rolandic.models.config import (
    FAMILIES,
    FINE_TUNING,
    NETWORK_FAMILIES,
    ModelConfig,
    TransferOptions,
    family_class,
    keys_below,
    own_decoder_class,
)
from rolandic.models.networks.defaults import (
    USUAL_STEP,
    class_defaults,
    over_defaults,
    trajectory_defaults,
    with_tasks_step,
    without_unsuited,
)
from rolandic.models.own_config import keywords_of, takes_any_keyword, values_of
from rolandic.models.recipe import Recipe
from rolandic.models.selection.grid import at_point, origins_at, points_of

_LENGTHS = ("max_epochs", "max_steps")
_PRETRAINING = {
    "max_steps": 2000,
    "lr": 2e-3,
    "batch_size": 32,
    "scheduler": "cosine",
    "warmup": 0.1,
    "stopping": "none",
}
# These recipe keys shape a network's weights, so all stages of its life share them.
_SHAPING = ("crop", "n_models")
# Pretraining takes these from the model's recipe, whose other keys concern the fine-tuning alone.
_IN_BOTH_STAGES = (
    *("optimizer", "weight_decay", "loss", "label_smoothing", "class_weights", "augment"),
    *("terms", "features", "batch", *_SHAPING),
)
# In a `_target_` config, these go to a constructor that names them, and are ours otherwise.
_USUAL_KEYWORDS = ("terms", "features", "batch", "scale", "select")
# These stand beside a user's module, in the options of the family `torch_module`.
_AROUND_A_MODULE = ("band", "weights", "scale")
_BLOCKS = ("filter_bank", "pooling")
_PIPELINES = ("sklearn_pipeline", "moabb_pipeline")


class _Around(NamedTuple):
    """The inputs to a model's config that come from outside the model's own options."""

    run: Layer  # the `recipe.*` options
    origins: Origins
    shared: Layer  # the options that an ensemble hands to its members
    goal: Goal | None  # of a new fit
    step: float


def parse_model(
    name: str,
    values: Mapping[str, Any],
    run: Layer | None = None,
    origins: Origins | None = None,
    *,
    goal: Goal | None = None,
    step: float = USUAL_STEP,
) -> ModelConfig:
    """Parse a model's config, in which an ensemble's members are spelled out as configs.

    `run` contains the `recipe.*` options, which apply to every network. If `goal` is given, the
    defaults for a new fit are added; a stored config already lists them. `step` is the time in
    seconds between the windows of a trajectory.
    """
    around = _Around(run or {}, origins or Origins(), {}, goal, step)
    return _parsed(name, f"model.{name}", values, around)


def continued(base: ModelConfig, run: Layer, chosen: ModelConfig | None) -> ModelConfig:
    """Return a saved model's config for further fits, with the recipe that the user now wants.

    `run` holds the `recipe.*` options, and `chosen` is the user's config of the same model.
    """
    if chosen and chosen.settings:
        return chosen.in_every_setting(partial(continued, base, run))
    own = {k: v for k, v in chosen.given.items() if v.origin} if chosen else {}
    named = {member.name: member for member in chosen.members} if chosen else {}
    members = tuple(continued(one, run, named.get(one.name)) for one in base.members)
    wanted = _layered(run, _stage(own, "recipe")) if base.recipe else {}
    saved = base.transfer.as_json() | base.as_dict("classes")
    saved |= saved.get("recipe", {}) | {"members": [one.name for one in base.members]}
    if "members" in own:
        own["members"] = own["members"]._replace(value=list(named))
    fixed = {k: v for k, v in own.items() if "." not in k and k not in FINE_TUNING}
    renewed = _for_a_new_fit(base, fixed)
    saved |= values_in(renewed)
    fixed |= {key: wanted.pop(key) for key in _SHAPING if key in wanted}
    agreeing = {k: v for k, v in fixed.items() if (v.value or None) == (saved.get(k) or None)}
    for key, given in fixed.items():
        if given.origin is Origin.COMMAND and key not in agreeing:
            raise UserError(
                f"{listing(sorted(given.keys))} cannot change {key}: the base model's weights "
                f"were trained with {key}={literal(saved.get(key))}.",
                "Leave the option out, or train a new base model with it.",
            )
    options = {**base.options, **values_in(renewed)}
    config = replace(base, options=options, members=members, given=agreeing, is_saved=True)
    if base.recipe is None:
        return config
    before = _recipe_as_chosen(base)
    if "optimizer" in wanted and base.recipe.is_adam and base.recipe.lr == Recipe().lr:
        before.pop("lr", None)  # it is Adam's own, which another optimiser must not inherit
    recipe = _layered(_defaults(before), wanted)
    tuning = _defaults({key: getattr(base.transfer, key) for key in FINE_TUNING})
    tuning = _with_even_batches(tuning | {k: own[k] for k in FINE_TUNING if k in own}, recipe)
    return replace(
        config.with_transfer(**values_in(tuning)),
        recipe=Recipe.parse(values_in(recipe), "recipe"),
        given=agreeing | tuning | _prefixed("recipe", recipe),
    )


def _for_a_new_fit(base: ModelConfig, chosen: Layer) -> Layer:
    """Return the command-line options that may change because the model is fitted from scratch."""
    if base.recipe or base.members or base.uses_pool:
        return {}
    return {key: given for key, given in _typed(chosen).items() if key in base.options}


def _recipe_as_chosen(base: ModelConfig) -> dict[str, Any]:
    """Return the saved recipe without the default epochs, which suit only early stopping."""
    usual = [Recipe().with_defaults(base.family, goal).max_epochs for goal in get_args(Goal)]
    chosen = base.recipe.chosen() if base.recipe else {}
    if base.stops_early and chosen.get("max_epochs") in usual:
        del chosen["max_epochs"]
    return chosen


def _parsed(name: str, group: str, values: Mapping[str, Any], around: _Around) -> ModelConfig:
    """Return the model's config or, under `select`, one that holds a config for each setting."""
    own, family = around.origins.layer(group, values), str(values.get("family"))
    keywords = _constructor_keys(own) if "_target_" in own else _traits(family)[1]
    names = ["select", *(["param_grid"] if family == "moabb_pipeline" else [])]
    grids = {key: own[key] for key in names if key in own and key not in keywords}
    rest = {key: value for key, value in values.items() if key not in grids}
    key = next((key for key, grid in grids.items() if grid.value), None)
    if key is None:
        return _one_setting(name, group, rest, around)
    settings = []
    for point in points_of(grids[key].value, f"{group}.{key}"):
        as_typed = around._replace(origins=origins_at(around.origins, group, rest, point))
        settings.append((point, _one_setting(name, group, at_point(rest, point, group), as_typed)))
    return settings[0][1].selecting(settings, grids[key])


def _one_setting(name: str, group: str, values: Mapping[str, Any], around: _Around) -> ModelConfig:
    run, origins, shared, goal, step = around
    own = origins.layer(group, values)
    short_form = "_target_" in own
    family = "torch_module" if short_form else str(values.get("family"))
    takes_recipe, keywords = _traits(family)
    own_class = None
    with suppress(UserError):  # building it says what is wrong
        own_class = own_decoder_class(family, values.get("_target_", values.get("factory")))
    if own_class:
        family, takes_recipe = _family_of(own_class), own_class.takes_recipe
    if short_form:
        keywords = _constructor_keys(own)

    def take(keys: Iterable[str]) -> Layer:
        """Remove and return these options, unless the family's constructor takes them."""
        return {key: own.pop(key) for key in keys if key in own and key not in keywords}

    def block(key: str) -> Layer:
        content = values_in(take([key])).get(key) or {}
        if not isinstance(content, Mapping):
            raise UserError(
                f"{group}.{key} is a group of options.",
                f"Set one of its keys, such as {group}.{key}.lr.",
            )
        return origins.layer(f"{group}.{key}", content)

    usual: Layer = {}
    if goal == "coordinates":
        usual, own = trajectory_defaults(family), with_tasks_step(family, own, step)
    elif goal and takes_recipe:
        usual = class_defaults(family, group, own, keywords, origins)
    chosen_by = take(["class_defaults"] if takes_recipe else [])
    chosen_by |= {"family": own.pop("family")} if "family" in own else {}
    usual_recipe = _defaults(usual.pop("recipe", Given(None)).value or {})
    own = over_defaults(own, usual)

    if "pretrain" in shared and not (own_class or family_class(family)).takes_pretrain():
        shared = {key: given for key, given in shared.items() if key != "pretrain"}
    pretraining = block("pretraining")
    transfer = take(TransferOptions.model_fields)
    transfer = transfer | shared | _typed(transfer)
    if not takes_recipe and (tuning := _for_networks(transfer, pretraining)):
        raise UserError(
            f"{group}.{tuning} is an option of networks, and this model is not a network.",
            "Leave it out.",
        )

    config = ModelConfig(name, family)
    if family == "ensemble":
        chosen_by["members"] = own.pop("members", Given(()))
        within = around._replace(shared=_set_only(transfer))
        members = [
            _parsed(member, f"{group}.{member}", options, within)
            for member, options in _named_members(chosen_by["members"].value, group)
        ]
        config, transfer = replace(config, members=tuple(members)), {}
    elif takes_recipe:
        defaults, flat = block("recipe"), take(Recipe.model_fields)
        # The command line takes precedence over every file. Within one source, the more specific
        # option takes precedence, except that a model's `recipe` block only gives defaults.
        layers = defaults, run, flat, _typed(run), _typed(defaults), _typed(flat)
        recipe = without_unsuited(_layered(usual_recipe, *layers), usual_recipe)
        inherited = {key: one for key, one in _layered(*layers).items() if key in _IN_BOTH_STAGES}
        config = _with_recipes(config, group, recipe, inherited, pretraining)
        transfer = _with_even_batches(transfer, recipe)
        # The model's own `loss=none` reaches that stage too, but does not ask for one.
        stage = config.pretraining
        if "loss" in pretraining and stage and stage.learns_from_terms_alone:
            transfer = {"pretrain": Given(True)} | _set_only(transfer)
    if own_class:
        own = _as_flat_options(own)
    elif short_form:
        own = _in_long_form(own, keywords)
    if family in _PIPELINES:
        own = _with_params(own)
    if family == "fbcnet":
        own |= {key: _with_target(own[key]) for key in _BLOCKS if key in own}
    common = values_in(transfer) | {"pretraining": values_in(pretraining)}
    return replace(
        config,
        options=values_in(own),
        transfer=TransferOptions.parse(common, group),
        given=config.given | chosen_by | own | transfer,
    )


def _traits(family: str) -> tuple[bool, Collection[str]]:
    """Return whether the family takes a recipe, and the keywords of a plugin's constructor."""
    if family in FAMILIES.built_in:
        return family in NETWORK_FAMILIES, ()
    kind = family_class(family)
    return kind.takes_recipe, set(inspect.signature(kind).parameters) - {"recipe"}


def _family_of(kind: type) -> str:
    """Return the family of a user's class, which is its parent's for FBCNet and EEGNet."""
    ours = (family for family in ("fbcnet", "eegnet") if issubclass(kind, family_class(family)))
    return next(ours, "torch_module")


def _constructor_keys(own: Layer) -> set[str]:
    """Return the keys of a `_target_` config that are ours by name, but go to its constructor."""
    nested = {key for key in Recipe.model_fields if key in own}
    nested = {key for key in nested if any(values_of(own[key].value, "_target_"))}
    if not (clashing := nested | own.keys() & {*TransferOptions.model_fields, *_USUAL_KEYWORDS}):
        return set()
    factory = load_factory(own["_target_"].value)
    named = clashing & keywords_of(factory)
    return named | (nested - {"terms"}) if takes_any_keyword(factory) else named


def _named_members(members: Any, group: str) -> list[tuple[str, dict[str, Any]]]:
    if not (members and all(isinstance(member, Mapping) for member in members)):
        raise UserError(f"{group}.members must list some models.")
    configs = [dict(member) for member in members]
    return [(str(config.pop("name", config.get("family"))), config) for config in configs]


def _for_networks(transfer: Layer, pretraining: Layer) -> str | None:
    tuning = (key for key in FINE_TUNING if key in transfer and transfer[key].value)
    return "pretraining" if pretraining else next(tuning, None)


def _with_params(own: Layer) -> Layer:
    """Gather a pipeline's keys of the form STEP__OPTION, as scikit-learn names them."""
    if not (params := {key: given for key, given in own.items() if "__" in key}):
        return own
    before = own.get("params", Given(None))
    values = {**(before.value or {}), **values_in(params)}
    gathered = Given(values, before.origin, frozenset(keys_in([before, *params.values()])))
    return {key: given for key, given in own.items() if key not in params} | {"params": gathered}


def _with_recipes(
    config: ModelConfig, group: str, recipe: Layer, inherited: Layer, own: Layer
) -> ModelConfig:
    """Add both recipes. Pretraining has its `own` keys, and others `inherited` from the recipe."""
    pretraining = _layered(inherited, _defaults(_PRETRAINING), own)
    tuning = Recipe.parse(values_in(recipe), group)
    first = Recipe.parse(values_in(pretraining), f"{group}.pretraining")
    if not (first.is_adam or "lr" in own):  # the usual rate suits no other optimiser
        first = first.changed(lr=None)
    for key in _SHAPING:
        if getattr(first, key) != getattr(tuning, key):
            raise UserError(
                f"{group}.pretraining.{key} differs from the model's, but both stages train the "
                "same weights.",
                f"Set {group}.{key}, which applies to both stages.",
            )
    given = _prefixed("recipe", recipe) | _prefixed("pretraining", pretraining)
    return replace(config, recipe=tuning, pretraining=first, given=given)


def _with_even_batches(transfer: Layer, recipe: Layer) -> Layer:
    """Batches are evened out under `steps_per_trial`, unless the user has chosen their size."""
    stated, size = transfer.get("even_batches", Given(None)), recipe.get("batch_size", Given(None))
    is_settled = stated.value is not None and stated.origin >= size.origin
    if is_settled or not transfer.get("steps_per_trial", Given(None)).value:
        return transfer
    return transfer | {"even_batches": Given(size.origin is Origin.DEFAULT)}


def _in_long_form(own: Layer, constructors: Collection[str]) -> Layer:
    """Return the keys of a `_target_` config as the options of the family `torch_module`."""
    around = [key for key in _AROUND_A_MODULE if key not in constructors]
    keywords = {key: given for key, given in own.items() if key not in around}
    factory = keywords.pop("_target_")
    origin = max((given.origin for given in keywords.values()), default=Origin.DEFAULT)
    options = Given(values_in(keywords), origin, frozenset(keys_in(keywords.values())))
    ours = {"band": Given(None), "weights": Given(None)} | {k: own[k] for k in around if k in own}
    return {"factory": factory, "options": options, **ours}


def _as_flat_options(own: Layer) -> Layer:
    """Return the options of a user's Decoder subclass as one flat mapping."""
    own = dict(own)
    if "_target_" in own:
        return {"factory": own.pop("_target_"), **own}
    inner = own.pop("options", Given(None))
    if not isinstance(keywords := inner.value or {}, Mapping):
        raise UserError(
            f"a model's `options` must be a mapping of its factory's keywords, not {inner.value!r}."
        )
    return own | {key: inner._replace(value=value) for key, value in keywords.items()}


def _with_target(block: Given) -> Given:
    """A class from Python gets a `_target_`, so that it counts as the user's code."""
    is_object = callable(block.value)
    return block._replace(value={"_target_": given_factory(block.value)}) if is_object else block


def _layered(*layers: Layer) -> Layer:
    """Merge layers, with later ones taking precedence. Epochs and steps replace each other."""
    merged: Layer = {}
    for layer in layers:
        if any(layer[key].value for key in _LENGTHS if key in layer):
            merged = {key: given for key, given in merged.items() if key not in _LENGTHS}
        merged |= {key: _with_name(key, given, merged) for key, given in layer.items()}
    return merged


def _with_name(key: str, given: Given, below: Layer) -> Given:
    """Put a keyword, such as `optimizer.momentum`, beside the name that a lower layer gives."""
    if not lacks_name(key, given.value):
        return given
    lower = below.get(key, Given(Recipe().as_json()[key]))
    named = lower.value if isinstance(lower.value, Mapping) else {"name": lower.value}
    return Given({**named, **given.value}, given.origin, given.keys | lower.keys)


def lacks_name(key: str, value: Any) -> bool:
    """Whether a recipe's value holds only keywords for its optimiser, scheduler or loss."""
    if key not in ("optimizer", "scheduler", "loss") or not isinstance(value, Mapping):
        return False
    # In `{SGD: {momentum: 0.9}}`, the key is a name in the wrong place and no keyword.
    is_named = "name" in value or "_target_" in value
    return not is_named and not any(isinstance(one, Mapping) for one in value.values())


def _typed(layer: Layer) -> Layer:
    return {key: given for key, given in layer.items() if given.origin is Origin.COMMAND}


def _set_only(layer: Layer) -> Layer:
    return {key: given for key, given in layer.items() if given.value is not None}


def _defaults(values: Mapping[str, Any]) -> Layer:
    return {key: Given(value) for key, value in values.items()}


def _prefixed(stage: str, layer: Layer) -> Layer:
    return {f"{stage}.{key}": given for key, given in layer.items()}


def _stage(layer: Layer, stage: str) -> Layer:
    return {key: layer[f"{stage}.{key}"] for key in keys_below(stage, layer)}
