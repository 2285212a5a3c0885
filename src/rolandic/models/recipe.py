"""The `recipe.*` options, which say how a network is trained. Nothing here needs torch."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    model_serializer,
    model_validator,
)

from rolandic.common.errors import UserError
from rolandic.common.settings import OneOrMore, Settings, Texts
from rolandic.data.layout import Goal
from rolandic.models.own_config import name_of, with_given_code

# The report looks for this phrase in a run's notes, also in run folders of earlier releases.
OWN_TRAINING = "trains by its own"

# patience, max_epochs and refit_epochs that suit each family's cost.
_EPOCHS = {"fbcnet": (200, 1500, 600), "eegnet": (100, 500, 200)}
_OTHER_EPOCHS = (30, 200, 100)
# A trajectory gives thousands of overlapping windows, so one epoch is many steps.
_EPOCHS_FOR_COORDINATES = {"torch_module": _OTHER_EPOCHS, "scalogram_net": (6, 30, 6)}
_OTHER_EPOCHS_FOR_COORDINATES = (3, 15, 3)
# A training that nothing else ends takes the usual epochs, within these limits.
_USUAL_EPOCHS, _FEWEST_EPOCHS, _FEWEST_STEPS, _MOST_STEPS = 64, 4, 800, 4000
_OF_EARLY_STOPPING = ("stopping", "patience", "refit_epochs", "validation_share")
# The schedulers that decay to zero, with the keywords that give each a length of its own.
_ANNEALING = {
    "cosine": (),
    "cosineannealinglr": ("T_max",),
    "onecyclelr": ("total_steps", "epochs", "steps_per_epoch"),
}
USUAL_RATE = 1e-3  # of Adam and AdamW, which is known without torch
READ_WHOLE_WINDOWS = ("augment", "terms")
_NEED_CLASSES = ("recombine", "mirror")
# We build each part ourselves, once its other arguments are known.
_HYDRAS_OWN = ("_partial_", "_convert_", "_recursive_")

BatchPart = Literal["windows", "targets", "subjects", "sessions"]


class Named(Settings):
    """A choice with keywords: `SGD`, `{name: SGD, momentum: 0.9}` or `{_target_: my.py:Mine}`."""

    name: str  # of a `_target_`, its class or function
    target: str | None = None
    keywords: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _from_name_and_keywords(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"name": value}
        value = with_given_code(value)
        if not (isinstance(value, Mapping) and {"name", "_target_"} & set(value)):
            raise ValueError("must be a name, or a mapping with `name` or `_target_`")
        keywords = {key: item for key, item in value.items() if key not in _HYDRAS_OWN}
        own = {key: keywords.pop(key) for key in cls._own_keys() if key in keywords}
        if (target := keywords.pop("_target_", None)) is None:
            return {"name": keywords.pop("name", None), "keywords": keywords, **own}
        return {"name": name_of(str(target)), "target": target, "keywords": keywords, **own}

    @model_serializer
    def _as_typed(self) -> str | dict[str, Any]:
        own = {key: getattr(self, key) for key in self._own_keys()}
        keywords = {key: value for key, value in own.items() if value is not None} | self.keywords
        if self.target:
            return {"_target_": self.target, **keywords}
        return {"name": self.name, **keywords} if keywords else self.name

    @classmethod
    def _own_keys(cls) -> list[str]:
        """Return the fields that a subclass adds, which are not passed on as keywords."""
        return [key for key in cls.model_fields if key not in Named.model_fields]

    @property
    def plain_name(self) -> str:
        """Its name in lower case. A `_target_` has none, so it never passes for one of ours."""
        # braindecode has a name of its own for `recombine`, and a version that mixes people.
        plain = self.name.casefold().replace("segmentationreconstruction", "recombine")
        return "" if self.target else plain

    @property
    def torch_name(self) -> str:
        """Its name in lower case and without underscores, unless it is the user's own code."""
        is_torchs = self.target is None or self.target.startswith("torch.optim")
        return self.name.casefold().replace("_", "") if is_torchs else ""


class TermChoice(Named):
    """A loss that is added to the main one, as in `{name: dann, weight: 0.1}`."""

    weight: NonNegativeFloat | None = None


def _no_switch(value: object) -> object:
    if value is True:  # which would be read as one epoch
        raise ValueError("must be a number, such as 0.25 for the last quarter of the epochs")
    return value or 0


def _null_as(word: object) -> BeforeValidator:
    return BeforeValidator(lambda value: word if value is None else value)


class Recipe(Settings):
    """How a network is trained. The defaults are the preset `paper`."""

    optimizer: Named = Field(
        default=Named(name="Adam"),
        description="The optimiser: a name in `torch.optim` or a `_target_`, with any keywords.",
    )
    lr: PositiveFloat | None = Field(
        default=None,
        description="The learning rate. With a schedule, this is its peak. If it is not set, the "
        "optimiser's own default applies.",
    )
    weight_decay: NonNegativeFloat | None = Field(
        default=None,
        description="The weight decay. If it is not set, the optimiser's own default applies.",
    )
    scheduler: Annotated[Named, _null_as("constant")] = Field(
        default=Named(name="constant"),
        description="The learning-rate schedule: `constant`, `cosine`, a name in "
        "`torch.optim.lr_scheduler`, or a `_target_`.",
    )
    warmup: NonNegativeFloat = Field(
        default=0.0,
        description="The warm-up, during which the learning rate rises to `lr`. A value below 1 "
        "is a share of all steps, and any other value is a number of steps.",
    )
    stopping: Annotated[Literal["two_stage", "early", "none"], _null_as("none")] = Field(
        default="two_stage",
        description="How training ends. `early` stops when the validation score no longer "
        "improves, and keeps the best weights. `two_stage` does the same, and then trains further "
        "on the training and validation trials together. `none` trains for the whole length and "
        "keeps the last weights. The default changes to `none` if the schedule depends on the "
        "training's length, or if the model is your own LightningModule.",
    )
    max_epochs: PositiveInt | None = Field(
        default=None,
        description="The length of training in epochs. With `two_stage`, it limits the first "
        "stage.",
    )
    max_steps: PositiveInt | None = Field(
        default=None,
        description="The length of training in optimiser steps, as an alternative to `max_epochs`.",
    )
    patience: PositiveInt | None = Field(
        default=None,
        description="Early stopping ends the first stage after this many epochs without a better "
        "validation score.",
    )
    refit_epochs: NonNegativeInt | None = Field(
        default=None, description="The largest number of epochs in the second stage of `two_stage`."
    )
    validation_share: float = Field(
        default=0.2,
        gt=0,
        lt=1,
        description="The share of the training trials that is set aside as the validation set for "
        "early stopping.",
    )
    batch_size: PositiveInt = Field(
        default=16, description="The number of trials in a batch, on each device."
    )
    loss: Named | None = Field(
        default=None,
        description="The main loss: a name in `torch.nn`, a `_target_`, or `none` to train on the "
        "`terms` alone. The default is cross-entropy for classes and the mean squared error for "
        "coordinates.",
    )
    terms: Annotated[tuple[TermChoice, ...], OneOrMore, _null_as(())] = Field(
        default=(),
        description="Losses that are added to the main one, each with a `weight`: `center`, "
        "`dann`, `coral`, `mcc`, `contrastive`, or a `_target_`.",
    )
    features: str | None = Field(
        default=None,
        description="The name of the layer whose output the terms get as features. By default, "
        "they get the input of the last layer.",
    )
    batch: Annotated[tuple[BatchPart, ...], OneOrMore] = Field(
        default=("windows", "targets"),
        min_length=1,
        description="What each batch contains, and in which order, for your own LightningModule.",
    )
    label_smoothing: float = Field(
        default=0.0,
        ge=0,
        lt=1,
        description="The share of each label that is spread over all classes.",
    )
    class_weights: Literal["balanced"] | tuple[PositiveFloat, ...] | None = Field(
        default=None,
        description="Class weights for the loss: `balanced`, or one weight for each class in the "
        "task's order.",
    )
    augment: Annotated[tuple[Named, ...], OneOrMore, _null_as(())] = Field(
        default=(),
        description="The augmentations, by name: `recombine`, `mirror`, `mixup`, or any of "
        "braindecode's transforms.",
    )
    crop: PositiveFloat | None = Field(
        default=None,
        description="Train on random crops of this many seconds. A prediction is then the mean "
        "over several crops of the window.",
    )
    average: Annotated[NonNegativeFloat, BeforeValidator(_no_switch)] = Field(
        default=0.0,
        description="Average the weights over the last epochs. A value below 1 is a share of the "
        "epochs, and any other value is a number of epochs.",
    )
    n_models: int = Field(
        default=1,
        ge=1,
        le=64,
        description="Train this many networks with different seeds, and average their outputs.",
    )
    freeze: Annotated[Texts, _null_as(())] = Field(
        default=(),
        description="The names of the layers to freeze. Their weights and running statistics do "
        "not change during training.",
    )

    @model_validator(mode="after")
    def _with_implied_defaults(self) -> Self:
        if self.lr is None and self.is_adam:
            self._assume(lr=USUAL_RATE)
        if self.spans_the_training and not any(map(self.is_chosen, _OF_EARLY_STOPPING)):
            self._assume(stopping="none")
        return self

    def _assume(self, **defaults: Any) -> None:
        """Fill in default values without marking them as chosen by the user."""
        vars(self).update(defaults)
        self.model_fields_set.difference_update(defaults)

    def is_chosen(self, key: str) -> bool:
        """Return whether the user or a preset has given this key a value."""
        return key in self.model_fields_set and getattr(self, key) is not None

    def with_defaults(self, family: str, goal: Goal) -> Self:
        """Return the recipe with the family's epochs for early stopping, where it has none."""
        if self.stopping == "none":
            return self
        usual = _EPOCHS.get(family, _OTHER_EPOCHS)
        if goal == "coordinates":
            usual = _EPOCHS_FOR_COORDINATES.get(family, _OTHER_EPOCHS_FOR_COORDINATES)
        defaults = dict(zip(("patience", "max_epochs", "refit_epochs"), usual, strict=True))
        if self.max_steps or self.spans_the_training:  # no training is meant to reach that limit
            del defaults["max_epochs"]
        recipe = self.changed()
        recipe._assume(**{k: v for k, v in defaults.items() if getattr(self, k) is None})
        return recipe

    def stopping_on_request(self) -> Self:
        """Return the recipe without early stopping and its limit, unless that was chosen."""
        if self.is_chosen("stopping"):
            return self
        asked = self.max_epochs if self.is_chosen("max_epochs") else None
        return self.changed(stopping="none", max_epochs=asked)

    def with_length(self, steps_an_epoch: int, cap: int | None) -> Self:
        """Return the recipe with `max_epochs` and `refit_epochs` as numbers up to `cap`."""
        steps = self.max_steps
        if not (steps or self.max_epochs):
            steps = min(_USUAL_EPOCHS * steps_an_epoch, _MOST_STEPS)
            steps = max(steps, _FEWEST_STEPS, _FEWEST_EPOCHS * steps_an_epoch)
        limits = (self.max_epochs, steps and math.ceil(steps / steps_an_epoch), cap)
        refit = (self.refit_epochs or 0) if self.stopping == "two_stage" else 0
        return self.changed(
            max_epochs=min(limit for limit in limits if limit),
            max_steps=steps,
            refit_epochs=min(refit, cap or refit),
        )

    @property
    def names_library_parts(self) -> bool:
        """Whether it names parts that can only be checked by building them."""
        usual = {
            ("Adam", "AdamW"): (self.optimizer,),
            ("constant", "cosine"): (self.scheduler,),
            ("recombine", "mirror", "mixup"): self.augment,
        }
        return bool(self.loss or self.terms) or any(
            choice.keywords or choice.target or choice.name not in names
            for names, chosen in usual.items()
            for choice in chosen
        )

    @property
    def learns_from_terms_alone(self) -> bool:
        return self.loss is not None and self.loss.plain_name == "none"

    @property
    def reads_whole_windows(self) -> bool:
        """Whether a step needs the windows themselves, so that they can share no computation."""
        return any(getattr(self, key) for key in READ_WHOLE_WINDOWS)

    @property
    def is_adam(self) -> bool:
        return self.optimizer.torch_name in ("adam", "adamw")

    @property
    def anneals(self) -> bool:
        """Whether the schedule decays to zero over the training's length."""
        own_length = _ANNEALING.get(self.scheduler.torch_name)
        return own_length is not None and not self.scheduler.keywords.keys() & own_length

    @property
    def spans_the_training(self) -> bool:
        """Whether its schedule depends on the training's length."""
        return self.anneals or 0 < self.warmup < 1

    @property
    def has_length(self) -> bool:
        return bool(self.max_epochs or self.max_steps)

    @property
    def held_out_share(self) -> float:
        """The share of the training trials that is set aside for early stopping."""
        return 0.0 if self.stopping == "none" else self.validation_share

    def unread(self) -> set[str]:
        """Return the keys that have no effect, given the values of the other keys."""
        unread: dict[str, set[str]] = {
            "two_stage": set(),
            "early": {"refit_epochs"},
            "none": {"patience", "refit_epochs", "validation_share"},
        }
        of_the_loss = {"label_smoothing", "class_weights"} if self.learns_from_terms_alone else ()
        of_the_terms = () if self.terms else {"features"}
        among_keywords = self.optimizer.keywords.keys() & {"lr", "weight_decay"}
        return unread[self.stopping].union(of_the_loss, of_the_terms, among_keywords)

    def in_use(self) -> dict[str, Any]:
        """Return the keys that are read, as plain data."""
        rare = set() if self.is_chosen("batch") else {"batch"}  # most networks have no use for it
        return self.model_dump(mode="json", exclude=self.unread() | rare)

    def chosen(self) -> dict[str, Any]:
        """Return the keys that were set and are read, as plain data."""
        return self.model_dump(mode="json", exclude_unset=True, exclude=self.unread())

    def require_goal(self, goal: Goal) -> None:
        unfit = [key for key in ("label_smoothing", "class_weights", "crop") if getattr(self, key)]
        unfit += [f"augment={one.name}" for one in self.augment if one.plain_name in _NEED_CLASSES]
        if goal == "coordinates" and unfit:
            raise UserError(
                f"recipe.{unfit[0]} has a meaning only for classes, and this task has coordinates.",
                "Leave it out.",
            )
