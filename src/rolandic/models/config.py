"""A model's options as a typed tree, and the families that they can name.

Nothing here needs torch, so a finished sweep is planned without it.
"""

import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, PositiveFloat

from rolandic.common.code_digest import FITS, our_code, users_code
from rolandic.common.errors import UserError, listing
from rolandic.common.settings import Given, Layer, Settings, keys_in
from rolandic.common.storage import digest, file_digest
from rolandic.common.user_code import Registry, load_factory
from rolandic.data.layout import Goal, Layout
from rolandic.models.own_config import (
    CODE_KEYS,
    by_content,
    values_of,
    weight_files,
    with_code,
)
from rolandic.models.recipe import Recipe
from rolandic.models.selection.grid import INNER_FOLDS, Point, as_columns

if TYPE_CHECKING:
    from rolandic.models.decoder import Decoder

NETWORK_FAMILIES = {
    "braindecode": "rolandic.models.networks.braindecode:Braindecode",
    "eegnet": "rolandic.models.networks.eegnet:EEGNet",
    "fbcnet": "rolandic.models.networks.fbcnet:FBCNet",
    "scalogram_net": "rolandic.models.regression.scalogram_net:ScalogramNet",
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
FAMILIES = Registry("model family", NETWORK_FAMILIES | _OTHERS, group="rolandic.models")
# These open and calibrate what earlier releases stored, and no new model is made of them.
RETIRED_FAMILIES = ("fbcnet_transfer",)

FINE_TUNING = ("steps_per_trial", "even_batches")


class BaseLayout(Settings):
    """The input that a base model was built for. `init` writes it into a model's config."""

    channels: tuple[str, ...] = Field(min_length=1, max_length=4096)
    # The channels that the recording also has.
    shared: tuple[str, ...] = Field(min_length=1, max_length=4096)
    sfreq: PositiveFloat
    n_times: int = Field(ge=1, le=2**17)
    # If this is set, the base model keeps its own window length. A longer window is cut, and a
    # shorter one of at least this many seconds is padded with its mirror image.
    shortest: PositiveFloat | None = None
    # Seconds into the window at which reading starts.
    start: float = Field(default=0, ge=0, le=3600)


class TransferOptions(Settings):
    """The options that any model takes beside its own."""

    align: bool | None = Field(
        default=None,
        description="Apply Euclidean alignment: each subject's session is whitened by the mean "
        "covariance of its training trials. It works only for classes.",
    )
    pretrain: bool | None = Field(
        default=None,
        description="Pretrain on the pool (the other subjects), and then fine-tune on the "
        "subject. Networks and `tangent_lr` support this. `false` turns pretraining off in a "
        "preset that has it.",
    )
    pretraining: dict[str, Any] = Field(
        default_factory=dict,
        description="The recipe keys for a network's pretraining. By default, pretraining takes "
        "2,000 steps of 32 trials, with a learning rate of 0.002 and a cosine schedule.",
    )
    steps_per_trial: PositiveFloat | None = Field(
        default=None,
        description="The number of fine-tuning steps for each training trial. It applies only if "
        "the recipe gives no length and does not stop early. The total is limited to between 50 "
        "and 600 steps. Without a base model, the network takes twice as many steps, limited to "
        "between 400 and 2,000.",
    )
    even_batches: bool | None = Field(
        default=None,
        description="With `steps_per_trial`, adjust the batch size so that all batches are about "
        "equally large. This is the default unless you choose a `batch_size`.",
    )
    resample: PositiveFloat | None = Field(
        default=None,
        description="The highest sampling rate, in Hz, at which the model reads a window. Faster "
        "data is resampled to it. `tangent_transfer` does not support this option.",
    )
    mirror_average: bool = Field(
        default=False,
        description="Average the predictions for a trial and for its left-right mirror image. It "
        "applies only if both the classes and the montage are symmetric. `tangent_transfer` does "
        "not support this option.",
    )
    base_layout: BaseLayout | None = Field(
        default=None,
        description="The channels, sampling rate and window that a base model was built for. "
        "`init` fills this in.",
    )


@dataclass(frozen=True)
class ModelConfig:
    """The options that say which model is built and how it is fitted."""

    name: str = ""
    family: str = "torch_module"
    options: Mapping[str, Any] = field(default_factory=dict)  # the family's own keywords
    transfer: TransferOptions = field(default_factory=TransferOptions)
    recipe: Recipe | None = None  # of a model that learns by gradient
    pretraining: Recipe | None = None  # likewise
    members: tuple["ModelConfig", ...] = ()  # of an ensemble
    # With `select`, this lists each setting's values and config. The fields above then describe the
    # first setting.
    settings: tuple[tuple[Point, "ModelConfig"], ...] = ()
    # The earlier fits that a recalibrated model keeps, each with the layout of its input.
    earlier: tuple[tuple[Layout, "ModelConfig"], ...] = ()
    # The values above with their origins, under such names as `n_filters` and `recipe.lr`.
    given: Layer = field(default_factory=dict, repr=False, compare=False)
    is_saved: bool = False  # it comes from a saved model, so its input is fixed

    def build(self, layout: Layout) -> "Decoder":
        """Return an unfitted decoder. Its first weights come from torch's global generator."""
        from rolandic.models.registry import build_decoder

        return build_decoder(self, layout)

    def __deepcopy__(self, memo: object) -> Self:
        return self  # it never changes, and every fold copies its decoder

    @property
    def own_class(self) -> "type[Decoder] | None":
        """The user's subclass of Decoder, if its `factory` names one."""
        return own_decoder_class(self.family, self.options.get("factory"))

    @property
    def decoder_class(self) -> "type[Decoder]":
        return self.own_class or family_class(self.family)

    @property
    def leaves(self) -> list["ModelConfig"]:
        """The model itself, or all the models within an ensemble, in each of their settings."""
        parts = self._in_each_setting or self.members
        return [leaf for one in parts for leaf in one.leaves] if parts else [self]

    @property
    def select(self) -> Any:
        """The grid as it was given, if there is one."""
        return self.given["select"].value if self.settings else None

    @property
    def selects(self) -> bool:
        """Whether the model, or a member of its ensemble, has a `select` grid."""
        return bool(self.settings) or any(member.selects for member in self.members)

    @property
    def selection_cost(self) -> str | None:
        """A sentence on how much time `select` adds to each fit."""
        if not (count := len(self.settings)):
            each = ((one.name, one.selection_cost) for one in self.members)
            return " ".join(f"its member {name}: {cost}" for name, cost in each if cost) or None
        return (
            f"select tries {count} settings on {INNER_FOLDS} inner folds. Each fit therefore "
            f"needs {count * INNER_FOLDS} smaller fits first, and takes about {2 * count + 1} "
            "times as long."
        )

    def keys_selected(self, group: str) -> set[str]:
        """Return the options that its grids choose, as keys under the model's own `group`."""
        keys = {f"{group}.{key}" for point, _ in self.settings for key in point}
        return keys.union(*(one.keys_selected(f"{group}.{one.name}") for one in self.members))

    def selecting(self, settings: Sequence[tuple[Point, "ModelConfig"]], select: Given) -> Self:
        """Return the model that chooses among these settings, of which this is the first."""
        return replace(self, settings=tuple(settings), given={"select": select})

    def in_every_setting(self, change: Callable[["ModelConfig"], "ModelConfig"]) -> "ModelConfig":
        """Return the config with the same change applied to each of its settings."""
        if not self.settings:
            return change(self)
        settings = [(point, change(config)) for point, config in self.settings]
        return settings[0][1].selecting(settings, self.given["select"])

    @property
    def takes_recipe(self) -> bool:
        return any(leaf.recipe for leaf in self.leaves)

    @property
    def stops_early(self) -> bool:
        each = self._in_each_setting or [self]
        return any(one.recipe and one.recipe.held_out_share for one in each)

    @property
    def uses_pool(self) -> bool:
        """Whether it learns from other subjects where a protocol offers them."""
        if self.members or self.settings:
            return any(leaf.uses_pool for leaf in self.leaves)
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
        if self.members or self.settings:
            return any(leaf.reads_unlabelled for leaf in self.leaves)
        has_terms = bool(self.recipe and self.recipe.terms) or self.is_self_supervised
        return has_terms or self.decoder_class.aligns_with(self.transfer)

    @property
    def has_choices(self) -> bool:
        """Whether the fit chooses a hyperparameter, such as a band, on inner folds."""
        return bool(self.settings) or self.decoder_class.has_choices(self.options)

    @property
    def starting_weights(self) -> list[str]:
        """The files and folders of the given weights that it starts from."""
        sources = (
            one.options.get("weights") for one in self.leaves if one.family in NETWORK_FAMILIES
        )
        return [str(source) for source in sources if source and isinstance(source, str | Path)]

    @property
    def names_files(self) -> bool:
        """Whether building it takes the user's own code or given weights."""
        options = [leaf.options for leaf in self.leaves]
        return bool(self.starting_weights) or any(values_of(options, *CODE_KEYS))

    @cached_property
    def key(self) -> str:
        """A digest of the options, code and given weights, wherever their files lie."""
        if self.settings:
            return digest(
                [[as_columns(by_content(point)), one.key] for point, one in self.settings]
            )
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
        if self.settings:
            each = [one.as_dict(goal, unused) for one in self._in_each_setting]
            return _in_common(each) | {"select": self.select}
        config = {"family": self.family, **self.options}
        config |= self.transfer.model_dump(mode="json", exclude_defaults=True)
        if self.members:
            config["members"] = [
                {"name": one.name, **one.as_dict(goal, keys_below(one.name, unused))}
                for one in self.members
            ]
        if self.transfer.pretrain and self.pretraining:
            config["pretraining"] = self.pretraining.with_defaults(self.family, goal).in_use()
        if self.recipe:
            recipe = self.recipe.with_defaults(self.family, goal).in_use()
            config["recipe"] = {k: v for k, v in recipe.items() if f"recipe.{k}" not in unused}
            if self.sets_its_own_length:
                config["recipe"]["max_epochs"] = None
        if self.earlier:
            config["earlier"] = [
                {"layout": layout.as_json(), **one.as_dict(goal)} for layout, one in self.earlier
            ]
        return config

    def keys_read(self, *, pool: bool, unused: Collection[str] = ()) -> set[str]:
        """Return the user's option keys whose values the fits use.

        `pool` says whether the protocol offers a pool. `unused` names the options that the built
        decoder ignores.
        """
        if self.settings:
            each = (one.keys_read(pool=pool, unused=unused) for one in self._in_each_setting)
            return keys_in(self.given.values()).union(*each)
        unread = set(unused)
        for stage, recipe in (("recipe", self.recipe), ("pretraining", self.pretraining)):
            unread |= {f"{stage}.{key}" for key in recipe.unread()} if recipe else set()
        if not ((pool and self.transfer.pretrain) or self.is_self_supervised):
            unread |= {name for name in self.given if name.startswith("pretraining.")}
        if self.recipe and not (pool or self.is_self_supervised):
            unread.add("pretrain")
        if not self.sets_its_own_length:
            unread |= set(FINE_TUNING)
        keys = keys_in(given for name, given in self.given.items() if name not in unread)
        for member in self.members:
            keys |= member.keys_read(pool=pool, unused=keys_below(member.name, unused))
        return keys

    def keys_given(self) -> set[str]:
        """Return all of the user's option keys that gave it a value, whether used or not."""
        parts = self._in_each_setting or self.members
        return keys_in(self.given.values()).union(*(one.keys_given() for one in parts))

    def with_transfer(self, **changes: Any) -> "ModelConfig":
        return self.in_every_setting(
            lambda one: replace(one, transfer=one.transfer.changed(**changes))
        )

    def for_pretraining(self) -> "ModelConfig":
        """Return the config of the stage that learns from the pool, which has no fine-tuning."""
        plain = self.with_transfer(steps_per_trial=None, even_batches=None, mirror_average=False)
        return replace(plain, recipe=self.pretraining)

    def with_code_of(self, chosen: "ModelConfig") -> "ModelConfig":
        """Return this saved config with the user's code and files, whose paths are never saved."""
        if self.members:
            theirs = [*chosen.members, *self.members[len(chosen.members) :]]
            return replace(self, members=tuple(map(ModelConfig.with_code_of, self.members, theirs)))
        if named := next(values_of(self.options, *CODE_KEYS), None):
            raise UserError(
                f"the saved config of {self.name} names the code {named}, which a saved model may "
                "not do."
            )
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
                f"the base model was trained with {listing(sorted(missing))}, but a saved model "
                "holds no code.",
                "Name that code again, with the same options as when the base model was trained.",
            )
        return replace(self, options=options, recipe=chosen.recipe and self.recipe)

    @property
    def sets_its_own_length(self) -> bool:
        """Whether `steps_per_trial` gives the length, since nothing else ends the training."""
        recipe = self.recipe
        is_open = recipe is not None and not recipe.has_length and recipe.stopping == "none"
        return is_open and bool(self.transfer.steps_per_trial)

    @property
    def _in_each_setting(self) -> list["ModelConfig"]:
        return [config for _, config in self.settings]


def family_class(family: str) -> "type[Decoder]":
    from rolandic.models.decoder import Decoder

    kind: type[Decoder] = FAMILIES.load(family, Decoder)
    return kind


def own_decoder_class(family: str, factory: object) -> "type[Decoder] | None":
    """Return the class that a network's factory names, if that is a decoder in its own right."""
    if family not in NETWORK_FAMILIES or not isinstance(factory, str):
        return None
    from rolandic.models.decoder import Decoder

    kind = load_factory(factory)
    return kind if isinstance(kind, type) and issubclass(kind, Decoder) else None


def keys_below(group: str, keys: Iterable[str]) -> list[str]:
    return [key.removeprefix(f"{group}.") for key in keys if key.startswith(f"{group}.")]


def _in_common(configs: Sequence[Any]) -> dict[str, Any]:
    """Return the values on which these configs agree, also within their groups and members."""
    common = {}
    for key, first in configs[0].items():
        values = [config.get(key, ...) for config in configs]
        if all(value == first for value in values):
            common[key] = first
        elif all(isinstance(value, Mapping) for value in values):
            common[key] = _in_common(values)
        elif key == "members":
            common[key] = [_in_common(each) for each in zip(*values, strict=True)]
    return common
