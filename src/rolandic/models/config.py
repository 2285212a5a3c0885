"""A model's options as a typed tree, and the one place that decides which value wins.

Nothing here needs torch, so a finished sweep is planned without it.
"""

import inspect
import json
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, get_args

from pydantic import Field, PositiveFloat

from rolandic.common.code_digest import FITS, our_code, users_code
from rolandic.common.errors import UserError, listing, literal
from rolandic.common.settings import Given, Layer, Origin, Origins, Settings, keys_in, values_in
from rolandic.common.storage import digest, file_digest
from rolandic.common.user_code import Registry, given_factory, load_factory
from rolandic.data.layout import Goal, Layout
from rolandic.models.own_config import (
    CODE_KEYS,
    by_content,
    keywords_of,
    parameters_of,
    values_of,
    weight_files,
    with_code,
)
from rolandic.models.recipe import Recipe

if TYPE_CHECKING:
    from rolandic.models.decoder import Decoder

_NETWORKS = {
    "braindecode": "rolandic.models.networks.braindecode:Braindecode",
    "eegnet": "rolandic.models.networks.eegnet:EEGNet",
    "fbcnet": "rolandic.models.networks.fbcnet:FBCNet",
    "torch_module": "rolandic.models.networks.foreign:TorchModule",
}
_OTHERS = {
    "csp": "rolandic.models.csp.csp:Csp",
    "cspb": "rolandic.models.csp.csp:Cspb",
    "ensemble": "rolandic.models.ensemble:Ensemble",
    "fbcnet_transfer": "rolandic.models.transfer.former_fbcnet:FormerFBCNetTransfer",
    "fbcsp": "rolandic.models.csp.filter_bank:Fbcsp",
    "moabb_pipeline": "rolandic.models.pipelines:MoabbPipeline",
    "plane": "rolandic.models.regression.plane:PlaneRegression",
    "pls": "rolandic.models.regression.pls:Pls",
    "sklearn_pipeline": "rolandic.models.pipelines:SklearnPipeline",
    "tangent": "rolandic.models.riemann:TangentSpace",
    "tangent_transfer": "rolandic.models.riemann:TangentTransfer",
    "trcsp": "rolandic.models.csp.filter_bank:Trcsp",
    "two_stage_pls": "rolandic.models.regression.pls:TwoStagePls",
}
FAMILIES = Registry("model family", _NETWORKS | _OTHERS, group="rolandic.models")
# These open and calibrate what earlier releases stored, and no new model is made of them.
RETIRED_FAMILIES = ("fbcnet_transfer",)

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
_USUAL_KEYWORDS = ("terms", "features", "batch", "scale")
# These stand beside a user's module, in the options of the family `torch_module`.
_AROUND_A_MODULE = ("band", "weights", "scale")
_BLOCKS = ("filter_bank", "pooling")
_FINE_TUNING = ("steps_per_trial", "even_batches")


class BaseLayout(Settings):
    """The window that a base was built for. `init` writes it into a model's config."""

    channels: tuple[str, ...] = Field(min_length=1, max_length=4096)
    shared: tuple[str, ...] = Field(min_length=1, max_length=4096)  # those that are recorded
    sfreq: PositiveFloat
    n_times: int = Field(ge=1, le=2**17)


class TransferOptions(Settings):
    """The options that any model takes beside its own."""

    align: bool | None = Field(
        default=None,
        description="Euclidean alignment, for classes: each person and session is whitened by the "
        "mean covariance of its training trials.",
    )
    pretrain: bool | None = Field(
        default=None,
        description="Learn from the pool, then from the person. Networks and `tangent_lr` take "
        "it, and `false` keeps a preset from its pool.",
    )
    pretraining: dict[str, Any] = Field(
        default_factory=dict,
        description="A network's recipe keys for learning from the pool. Without them, that takes "
        "2,000 steps of 32 trials at 0.002 on a cosine schedule.",
    )
    steps_per_trial: PositiveFloat | None = Field(
        default=None,
        description="The length of a network's fine-tuning where its recipe gives none, held "
        "between 50 and 600 steps. Without a base it takes twice as many, between 400 "
        "and 2,000.",
    )
    even_batches: bool | None = Field(
        default=None,
        description="Under `steps_per_trial`, adjust the batch size so that all batches are about "
        "equally large. That is done unless you choose a `batch_size`.",
    )
    resample: PositiveFloat | None = Field(
        default=None,
        description="The highest rate, in Hz, at which the model reads a window. "
        "`tangent_transfer` refuses it.",
    )
    mirror_average: bool = Field(
        default=False,
        description="Decide between left and right from a trial and its mirror image, where the "
        "classes and the montage have that symmetry. `tangent_transfer` refuses it.",
    )
    base_layout: BaseLayout | None = Field(
        default=None, description="The window that a base was built for; `init` fills this in."
    )


@dataclass(frozen=True)
class ModelConfig:
    """Everything that says which model is built and how it is fitted."""

    name: str = ""
    family: str = "torch_module"
    options: Mapping[str, Any] = field(default_factory=dict)  # the family's own keywords
    transfer: TransferOptions = field(default_factory=TransferOptions)
    recipe: Recipe | None = None  # of a model that learns by gradient
    pretraining: Recipe | None = None  # likewise
    members: tuple["ModelConfig", ...] = ()  # of an ensemble
    # The values above with their origins, under such names as `n_filters` and `recipe.lr`.
    given: Layer = field(default_factory=dict, repr=False, compare=False)
    is_saved: bool = False  # whether a saved model gave it, whose input is settled for good

    def build(self, layout: Layout) -> "Decoder":
        """Return an unfitted decoder. Its first weights come from torch's global generator."""
        from rolandic.models.registry import build_decoder

        return build_decoder(self, layout)

    def __deepcopy__(self, memo: object) -> Self:
        return self  # it never changes, and every fold copies its decoder

    @property
    def own_class(self) -> "type[Decoder] | None":
        """The user's subclass of Decoder, if its `factory` names one."""
        return _decoder_class(self.family, self.options.get("factory"))

    @property
    def decoder_class(self) -> "type[Decoder]":
        return self.own_class or family_class(self.family)

    @property
    def leaves(self) -> list["ModelConfig"]:
        """The model itself or, for an ensemble, all the models within it."""
        return [leaf for member in self.members for leaf in member.leaves] or [self]

    @property
    def takes_recipe(self) -> bool:
        return any(leaf.recipe for leaf in self.leaves)

    @property
    def stops_early(self) -> bool:
        return bool(self.recipe and self.recipe.held_out_share)

    @property
    def uses_pool(self) -> bool:
        """Whether it learns from other subjects where a protocol offers them."""
        if self.members:
            return any(member.uses_pool for member in self.members)
        pretrain = self.transfer.pretrain
        return self.decoder_class.uses_pool if pretrain is None else pretrain

    @property
    def is_self_supervised(self) -> bool:
        """Whether it pretrains by its terms alone, which needs no pool."""
        stage = self.pretraining
        return bool(self.transfer.pretrain and stage and stage.learns_from_terms_alone)

    @property
    def reads_unlabelled(self) -> bool:
        """Whether it has an alignment or terms, which can use windows that have no label."""
        if self.members:
            return any(member.reads_unlabelled for member in self.members)
        has_terms = bool(self.recipe and self.recipe.terms) or self.is_self_supervised
        return has_terms or self.decoder_class.aligns_with(self.transfer)

    @property
    def has_choices(self) -> bool:
        """Whether its fit chooses something, such as a band, on inner folds."""
        return self.decoder_class.has_choices(self.options)

    @property
    def starting_weights(self) -> list[str]:
        """The files and folders of the given weights that it starts from."""
        sources = (one.options.get("weights") for one in self.leaves if one.family in _NETWORKS)
        return [str(source) for source in sources if source and isinstance(source, str | Path)]

    @property
    def names_files(self) -> bool:
        """Whether building it takes the user's own code or given weights."""
        options = [leaf.options for leaf in self.leaves]
        return bool(self.starting_weights) or any(values_of(options, *CODE_KEYS))

    @cached_property
    def key(self) -> str:
        """A digest of the options, code and given weights, wherever their files lie."""
        options = dict(self.options)
        if not self.members and (sources := self.starting_weights):
            options["weights"] = [file_digest(one) for one in weight_files(sources[0]) if one]
        return digest(
            [
                self.family,
                our_code(*FITS),
                users_code(FAMILIES.module(self.family)),
                json.dumps(by_content(options), sort_keys=True, default=repr),
                self.transfer.model_dump(mode="json", exclude={"pretraining"}),
                self.recipe and by_content(self.recipe.in_use()),
                self.transfer.pretrain
                and self.pretraining
                and by_content(self.pretraining.in_use()),
                # A user's LightningModule keeps its own default for a key that nobody has chosen.
                self.names_files and self.recipe and sorted(self.recipe.chosen()),
                [[member.name, member.key] for member in self.members],
            ]
        )

    def as_dict(self, goal: Goal, unused: Collection[str] = ()) -> dict[str, Any]:
        """Return every value that a fit uses, as plain data in the form of a model file.

        The recipe leaves out the keys that the built decoder has found `unused`.
        """
        config = {"family": self.family, **self.options}
        config |= self.transfer.model_dump(mode="json", exclude_defaults=True)
        if self.members:
            config["members"] = [
                {"name": one.name, **one.as_dict(goal, _below(one.name, unused))}
                for one in self.members
            ]
        if self.transfer.pretrain and self.pretraining:
            config["pretraining"] = self.pretraining.with_defaults(self.family, goal).in_use()
        if self.recipe:
            recipe = self.recipe.with_defaults(self.family, goal).in_use()
            config["recipe"] = {k: v for k, v in recipe.items() if f"recipe.{k}" not in unused}
            if self._sets_its_own_length:
                config["recipe"]["max_epochs"] = None
        return config

    def keys_read(self, *, pool: bool, unused: Collection[str] = ()) -> set[str]:
        """Return the user's keys that stand behind a value which the fits read.

        `pool` says whether one is on offer, and `unused` names options that nothing else reads.
        """
        unread = set(unused)
        for stage, recipe in (("recipe", self.recipe), ("pretraining", self.pretraining)):
            unread |= {f"{stage}.{key}" for key in recipe.unread()} if recipe else set()
        if not ((pool and self.transfer.pretrain) or self.is_self_supervised):
            unread |= {name for name in self.given if name.startswith("pretraining.")}
        if self.recipe and not (pool or self.is_self_supervised):
            unread.add("pretrain")
        if not self._sets_its_own_length:
            unread |= set(_FINE_TUNING)
        keys = keys_in(given for name, given in self.given.items() if name not in unread)
        for member in self.members:
            keys |= member.keys_read(pool=pool, unused=_below(member.name, unused))
        return keys

    def keys_given(self) -> set[str]:
        """Return the user's keys that stand behind any of its values, read or not."""
        return keys_in(self.given.values()).union(*(one.keys_given() for one in self.members))

    def with_transfer(self, **changes: Any) -> Self:
        return replace(self, transfer=self.transfer.changed(**changes))

    def for_pretraining(self) -> Self:
        """Return the config of the stage that learns from the pool, which has no fine-tuning."""
        plain = self.with_transfer(steps_per_trial=None, even_batches=None, mirror_average=False)
        return replace(plain, recipe=self.pretraining)

    def with_code_of(self, chosen: "ModelConfig") -> "ModelConfig":
        """Return a saved config with the user's own code and files, which none ever names."""
        if self.members:
            theirs = [*chosen.members, *self.members[len(chosen.members) :]]
            return replace(self, members=tuple(map(ModelConfig.with_code_of, self.members, theirs)))
        if named := next(values_of(self.options, *CODE_KEYS), None):
            raise UserError(f"the saved config of {self.name} names the code {named}.")
        if not chosen.names_files:
            return self
        if chosen.decoder_class is family_class("torch_module"):
            kept = {key: self.options[key] for key in ("band", "scale") if key in self.options}
            return replace(self, family=chosen.family, options={**chosen.options, **kept})
        options = with_code(self.options, chosen.options)
        missing = set(values_of(self.options, "class")) if chosen.family != self.family else set()
        for key, value in self.options.items():
            if not options.get("factory" if key == "class" else key):
                missing |= set(values_of({key: value}, "class"))
        if missing:
            raise UserError(
                f"the base was trained with {listing(sorted(missing))}, but holds no code.",
                "Name that again as when it was trained.",
            )
        return replace(self, options=options, recipe=chosen.recipe and self.recipe)

    def continued(self, run: Layer, chosen: "ModelConfig | None") -> "ModelConfig":
        """Return a saved model's config for further fits, with the recipe that the user now wants.

        `run` holds the `recipe.*` options, and `chosen` is the user's config of the same model.
        """
        own = {k: v for k, v in chosen.given.items() if v.origin} if chosen else {}
        named = {member.name: member for member in chosen.members} if chosen else {}
        members = tuple(one.continued(run, named.get(one.name)) for one in self.members)
        wanted = _layered(run, _stage(own, "recipe")) if self.recipe else {}
        saved = self.transfer.as_json() | self.as_dict("classes")
        saved |= saved.get("recipe", {}) | {"members": [one.name for one in self.members]}
        if "members" in own:
            own["members"] = own["members"]._replace(value=list(named))
        fixed = {k: v for k, v in own.items() if "." not in k and k not in _FINE_TUNING}
        fixed |= {key: wanted.pop(key) for key in _SHAPING if key in wanted}
        agreeing = {k: v for k, v in fixed.items() if (v.value or None) == (saved.get(k) or None)}
        for key, given in fixed.items():
            if given.origin is Origin.COMMAND and key not in agreeing:
                raise UserError(
                    f"{listing(sorted(given.keys))} cannot change {key}: the weights of the base "
                    f"were trained with {key}={literal(saved.get(key))}.",
                    "Leave it out, or train a new base with it.",
                )
        config = replace(self, members=members, given=agreeing, is_saved=True)
        if self.recipe is None:
            return config
        before = self._recipe_as_chosen()
        if "optimizer" in wanted and self.recipe.is_adam and self.recipe.lr == Recipe().lr:
            before.pop("lr", None)  # it is Adam's own, which another optimiser must not inherit
        recipe = _layered(_defaults(before), wanted)
        tuning = _defaults({key: getattr(self.transfer, key) for key in _FINE_TUNING})
        tuning = _with_even_batches(tuning | {k: own[k] for k in _FINE_TUNING if k in own}, recipe)
        return replace(
            config.with_transfer(**values_in(tuning)),
            recipe=Recipe.parse(values_in(recipe), "recipe"),
            given=agreeing | tuning | _prefixed("recipe", recipe),
        )

    @property
    def _sets_its_own_length(self) -> bool:
        return bool(self.transfer.steps_per_trial and self.recipe and not self.recipe.has_length)

    def _recipe_as_chosen(self) -> dict[str, Any]:
        """A saved recipe spells out the family's usual epochs, which suit only its own stopping."""
        usual = [Recipe().with_defaults(self.family, goal).max_epochs for goal in get_args(Goal)]
        chosen = self.recipe.chosen() if self.recipe else {}
        if self.stops_early and chosen.get("max_epochs") in usual:
            del chosen["max_epochs"]
        return chosen


def family_class(family: str) -> "type[Decoder]":
    from rolandic.models.decoder import Decoder

    kind: type[Decoder] = FAMILIES.load(family, Decoder)
    return kind


def parse_model(
    name: str,
    values: Mapping[str, Any],
    run: Layer | None = None,
    origins: Origins | None = None,
) -> ModelConfig:
    """Parse a model's config, in which an ensemble's members are spelled out as configs.

    `run` holds the `recipe.*` options, which are for every network.
    """
    return _parsed(name, f"model.{name}", values, run or {}, origins or Origins(), {})


def _parsed(
    name: str, group: str, values: Mapping[str, Any], run: Layer, origins: Origins, shared: Layer
) -> ModelConfig:
    """`shared` holds the options that an ensemble hands to its members."""
    own = origins.layer(group, values)
    short_form = "_target_" in own
    family = "torch_module" if short_form else str(values.get("family"))
    takes_recipe, keywords = _traits(family)
    own_class = None
    with suppress(UserError):  # building it says what is wrong
        own_class = _decoder_class(family, values.get("_target_", values.get("factory")))
    if own_class:
        family, takes_recipe = _family_of(own_class), own_class.takes_recipe
    if short_form:
        keywords = _constructors_own(own)

    def take(keys: Iterable[str]) -> Layer:
        """A keyword of the family stays its own."""
        return {key: own.pop(key) for key in keys if key in own and key not in keywords}

    def block(key: str) -> Layer:
        content = values_in(take([key])).get(key) or {}
        if not isinstance(content, Mapping):
            raise UserError(f"{group}.{key} is a group of options.", f"Set {group}.{key}.lr, say.")
        return origins.layer(f"{group}.{key}", content)

    chosen_by = {"family": own.pop("family")} if "family" in own else {}
    if "pretrain" in shared and not (own_class or family_class(family)).takes_pretrain():
        shared = {key: given for key, given in shared.items() if key != "pretrain"}
    pretraining = block("pretraining")
    transfer = take(TransferOptions.model_fields)
    transfer = transfer | shared | _typed(transfer)
    if not takes_recipe and (tuning := _for_networks(transfer, pretraining)):
        raise UserError(f"{group}.{tuning} is an option of networks.", "Leave it out.")

    config = ModelConfig(name, family)
    if family == "ensemble":
        chosen_by["members"] = own.pop("members", Given(()))
        members = [
            _parsed(member, f"{group}.{member}", options, run, origins, _set_only(transfer))
            for member, options in _named_members(chosen_by["members"].value, group)
        ]
        config, transfer = replace(config, members=tuple(members)), {}
    elif takes_recipe:
        defaults, flat = block("recipe"), take(Recipe.model_fields)
        # The command wins over every file. Among equals the more specific choice wins, except
        # that a model's `recipe` block only holds its defaults.
        recipe = _layered(defaults, run, flat, _typed(run), _typed(defaults), _typed(flat))
        config = _with_recipes(config, group, recipe, pretraining)
        transfer = _with_even_batches(transfer, recipe)
        if config.pretraining and config.pretraining.learns_from_terms_alone:
            transfer = {"pretrain": Given(True)} | _set_only(transfer)
    if own_class:
        own = _as_a_familys(own)
    elif short_form:
        own = _in_long_form(own, keywords)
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
    """Return whether the family takes a recipe, and those of its keywords that ours may hide."""
    if family in FAMILIES.built_in:
        return family in _NETWORKS, ()
    kind = family_class(family)
    return kind.takes_recipe, set(inspect.signature(kind).parameters) - {"recipe"}


def _decoder_class(family: str, factory: object) -> "type[Decoder] | None":
    """Return the class that a network's factory names, if that is a decoder in its own right."""
    if family not in _NETWORKS or not isinstance(factory, str):
        return None
    from rolandic.models.decoder import Decoder

    kind = load_factory(factory)
    return kind if isinstance(kind, type) and issubclass(kind, Decoder) else None


def _family_of(kind: type) -> str:
    """A subclass of one of our networks belongs to its family, and so has its recipe's defaults."""
    ours = (family for family in ("fbcnet", "eegnet") if issubclass(kind, family_class(family)))
    return next(ours, "torch_module")


def _constructors_own(own: Layer) -> set[str]:
    """Return the keys of a `_target_` config that go to its constructor, though we know them."""
    nested = {key for key in Recipe.model_fields if key in own}
    nested = {key for key in nested if any(values_of(own[key].value, "_target_"))}
    if not (clashing := nested | own.keys() & {*TransferOptions.model_fields, *_USUAL_KEYWORDS}):
        return set()
    factory = load_factory(own["_target_"].value)
    takes_any = any(one.kind is one.VAR_KEYWORD for one in parameters_of(factory).values())
    return clashing & keywords_of(factory) | (nested - {"terms"} if takes_any else set())


def _named_members(members: Any, group: str) -> list[tuple[str, dict[str, Any]]]:
    if not (members and all(isinstance(member, Mapping) for member in members)):
        raise UserError(f"{group}.members must list some models.")
    configs = [dict(member) for member in members]
    return [(str(config.pop("name", config.get("family"))), config) for config in configs]


def _for_networks(transfer: Layer, pretraining: Layer) -> str | None:
    tuning = (key for key in _FINE_TUNING if key in transfer and transfer[key].value)
    return "pretraining" if pretraining else next(tuning, None)


def _with_recipes(config: ModelConfig, group: str, recipe: Layer, own: Layer) -> ModelConfig:
    """`own` holds the model's `pretraining` keys."""
    inherited = {key: given for key, given in recipe.items() if key in _IN_BOTH_STAGES}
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
                f"Set {group}.{key}, which holds for both.",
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


def _as_a_familys(own: Layer) -> Layer:
    """Return the keys for a user's subclass of Decoder, which stand side by side in either form."""
    own = dict(own)
    if "_target_" in own:
        return {"factory": own.pop("_target_"), **own}
    inner = own.pop("options", Given(None))
    if not isinstance(keywords := inner.value or {}, Mapping):
        raise UserError(f"a model's `options` are its factory's keywords, not {inner.value!r}.")
    return own | {key: inner._replace(value=value) for key, value in keywords.items()}


def _with_target(block: Given) -> Given:
    """A class from Python gets a `_target_`, so that it counts as the user's code."""
    is_object = callable(block.value)
    return block._replace(value={"_target_": given_factory(block.value)}) if is_object else block


def _layered(*layers: Layer) -> Layer:
    """Later layers win. A length replaces an earlier one, whether that is in epochs or steps."""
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
    return {key: layer[f"{stage}.{key}"] for key in _below(stage, layer)}


def _below(group: str, keys: Iterable[str]) -> list[str]:
    return [key.removeprefix(f"{group}.") for key in keys if key.startswith(f"{group}.")]
