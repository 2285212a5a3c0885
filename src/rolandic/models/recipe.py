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

# patience, max_epochs and refit_epochs that suit each family's cost.
_EPOCHS = {"fbcnet": (200, 1500, 600), "eegnet": (100, 500, 200)}
_OTHER_EPOCHS = (30, 200, 100)
# A trajectory gives thousands of overlapping windows, so one epoch is many steps.
_EPOCHS_FOR_COORDINATES = (3, 15, 3)
# A training that nothing else ends takes the usual epochs, within these limits.
_USUAL_EPOCHS, _FEWEST_EPOCHS, _FEWEST_STEPS, _MOST_STEPS = 64, 4, 800, 4000
_NEED_CLASSES = ("recombine", "mirror")


class Named(Settings):
    """A choice with keywords: `SGD`, or `{name: SGD, momentum: 0.9}`."""

    name: str
    keywords: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="before")
    @classmethod
    def _from_name_and_keywords(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"name": value}
        is_whole = isinstance(value, Mapping) and isinstance(value.get("keywords", {}), Mapping)
        if not is_whole or "name" not in value:
            raise ValueError("must be a name, or a mapping with `name` and its keywords")
        others = {key: item for key, item in value.items() if key not in cls.model_fields}
        return {"name": value["name"], "keywords": {**value.get("keywords", {}), **others}}

    @model_serializer
    def _as_typed(self) -> str | dict[str, Any]:
        return {"name": self.name, **self.keywords} if self.keywords else self.name

    @property
    def plain_name(self) -> str:
        """braindecode has a name of its own for `recombine`, and a version that mixes people."""
        return self.name.casefold().replace("segmentationreconstruction", "recombine")


def _no_switch(value: object) -> object:
    if value is True:  # which would be read as one epoch
        raise ValueError("must be a number, such as 0.25 for the last quarter of the epochs")
    return value or 0


def _null_as(word: object) -> BeforeValidator:
    return BeforeValidator(lambda value: word if value is None else value)


class Recipe(Settings):
    """How a network is trained. The defaults are the preset `paper`."""

    optimizer: Named = Field(
        default=Named(name="Adam"), description="A name in `torch.optim`, with its keywords."
    )
    lr: PositiveFloat = Field(
        default=1e-3, description="The learning rate, at the schedule's peak."
    )
    weight_decay: NonNegativeFloat | None = Field(
        default=None, description="Without it, the optimiser's own default applies."
    )
    scheduler: Annotated[Named, _null_as("constant")] = Field(
        default=Named(name="constant"),
        description="`constant`, `cosine`, or a name in `torch.optim.lr_scheduler`.",
    )
    warmup: NonNegativeFloat = Field(
        default=0.0,
        description="The share of the steps, or from 1 on their number, in which `lr` rises.",
    )
    stopping: Annotated[Literal["two_stage", "early", "none"], _null_as("none")] = Field(
        default="two_stage",
        description="`two_stage` stops early, resets and trains on; `early` keeps the best "
        "weights; `none` has no validation part and keeps the last.",
    )
    max_epochs: PositiveInt | None = Field(
        default=None, description="The length in epochs; under `two_stage`, of the first stage."
    )
    max_steps: PositiveInt | None = Field(default=None, description="The same length in steps.")
    patience: PositiveInt | None = Field(
        default=None, description="The epochs without a new best after which the first stage ends."
    )
    refit_epochs: NonNegativeInt | None = Field(
        default=None, description="The most epochs that the second stage may take."
    )
    validation_share: float = Field(
        default=0.2,
        gt=0,
        lt=1,
        description="The part of the training trials that early stopping watches.",
    )
    batch_size: PositiveInt = Field(default=16, description="The trials in a step, on each device.")
    loss: Named | None = Field(
        default=None,
        description="A loss in `torch.nn`; without it, cross-entropy or the squared error.",
    )
    label_smoothing: float = Field(
        default=0.0,
        ge=0,
        lt=1,
        description="The share of each label that is spread over all classes.",
    )
    class_weights: Literal["balanced"] | tuple[PositiveFloat, ...] | None = Field(
        default=None, description="`balanced`, or a weight for each class in the task's order."
    )
    augment: Annotated[tuple[Named, ...], OneOrMore, _null_as(())] = Field(
        default=(),
        description="`recombine`, `mirror`, `mixup` and braindecode's transforms, by name.",
    )
    crop: PositiveFloat | None = Field(
        default=None,
        description="Train on random crops of this many seconds, and decide from their mean.",
    )
    average: Annotated[NonNegativeFloat, BeforeValidator(_no_switch)] = Field(
        default=0.0,
        description="Average the weights over this many last epochs or, below 1, over this share "
        "of them.",
    )
    n_models: int = Field(
        default=1,
        ge=1,
        le=64,
        description="Train this many seeds, whose mean score is the decoder's.",
    )
    freeze: Annotated[Texts, _null_as(())] = Field(
        default=(), description="The layers whose weights stay as they are, by name."
    )

    def with_defaults(self, family: str, goal: Goal) -> Self:
        """Return the recipe with the family's epochs for early stopping, where it has none."""
        if self.stopping == "none":
            return self
        usual = _EPOCHS.get(family, _OTHER_EPOCHS)
        if goal == "coordinates" and family != "torch_module":
            usual = _EPOCHS_FOR_COORDINATES
        defaults = dict(zip(("patience", "max_epochs", "refit_epochs"), usual, strict=True))
        if self.max_steps:
            del defaults["max_epochs"]
        return self.changed(**{k: v for k, v in defaults.items() if getattr(self, k) is None})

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
        """Whether only building its parts can tell that they exist and fit."""
        usual = {
            ("Adam", "AdamW"): (self.optimizer,),
            ("constant", "cosine"): (self.scheduler,),
            ("recombine", "mirror", "mixup"): self.augment,
        }
        return self.loss is not None or any(
            choice.keywords or choice.name not in names
            for names, chosen in usual.items()
            for choice in chosen
        )

    @property
    def has_length(self) -> bool:
        return bool(self.max_epochs or self.max_steps)

    @property
    def held_out_share(self) -> float:
        """The share of the training trials that is set aside for early stopping."""
        return 0.0 if self.stopping == "none" else self.validation_share

    def unread(self) -> set[str]:
        """Return the keys that this way of stopping never reads."""
        return {
            "two_stage": set(),
            "early": {"refit_epochs"},
            "none": {"patience", "refit_epochs", "validation_share"},
        }[self.stopping]

    def in_use(self) -> dict[str, Any]:
        """Return the keys that are read, as plain data."""
        return self.model_dump(mode="json", exclude=self.unread())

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
