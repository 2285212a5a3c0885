"""What the decoders that learn by gradient have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal, TypeVar

import torch
from pydantic import Field
from torch import Tensor

from rolandic.common.arrays import Array
from rolandic.data.layout import Goal, Layout
from rolandic.models.decoder import Decoder
from rolandic.signal.filters import Band

Auto = Literal["auto"]
Count = Annotated[int, Field(ge=1, le=512)]  # bounded, because a saved model may set it
Share = Annotated[float, Field(gt=0, lt=1)]
Value = TypeVar("Value")

# A trajectory gives thousands of overlapping windows, so one epoch is many steps.
_EPOCHS_FOR_COORDINATES = (3, 15, 3)


def by_goal(layout: Layout, option: Value | Auto, classes: Value, coordinates: Value) -> Value:
    """The option's value, where `auto` stands for one that suits the task."""
    if isinstance(option, str):
        return classes if layout.goal == "classes" else coordinates
    return option


def own_band(layout: Layout, option: Band | Auto | None) -> Band | None:
    """The band of a network on raw signals. ECoG's slow waves would drown its high gamma."""
    return by_goal(layout, option, (4.0, 40.0), (8.0, min(200.0, 0.45 * layout.sfreq)))


@dataclass(frozen=True)
class Recipe:
    """How a network is trained: Adam, in two stages with a reset between them."""

    lr: float
    batch_size: int
    patience: int  # stage 1 ends this many epochs after its best...
    max_epochs: int  # ...or after this many in all
    refit_epochs: int  # the most that stage 2 may take
    validation_share: float


def epoch_limits(
    layout: Layout, options: Sequence[int | Auto], for_classes: Sequence[int]
) -> list[int]:
    """A recipe's patience, max_epochs and refit_epochs."""
    choices = zip(options, for_classes, _EPOCHS_FOR_COORDINATES, strict=True)
    return [by_goal(layout, *choice) for choice in choices]


class Network(Decoder):
    """A decoder trained by gradient. A subclass defines `scores`."""

    goals: ClassVar[tuple[Goal, ...]] = ("classes", "coordinates")
    target_mean: Tensor
    target_scale: Tensor

    def __init__(self, layout: Layout, recipe: Recipe) -> None:
        super().__init__(layout)
        self.recipe = recipe
        self.max_norms: dict[str, float] = {}  # a weight's name: the longest that its rows may be
        if layout.goal == "coordinates":
            self.register_buffer("target_mean", torch.zeros(layout.n_outputs))
            self.register_buffer("target_scale", torch.ones(layout.n_outputs))

    def scores(self, windows: Tensor) -> Tensor:
        """What the loss sees: logits, or standardised coordinates."""
        raise NotImplementedError

    def forward(self, windows: Tensor) -> Tensor:
        scores = self.scores(windows)
        if self.layout.goal == "classes":
            return scores
        return scores * self.target_scale + self.target_mean

    @torch.no_grad()
    def constrain(self) -> None:
        """Apply the max-norms. Training calls this after each step, so `forward` exports."""
        for name, longest in self.max_norms.items():
            self.get_parameter(name).renorm_(p=2, dim=0, maxnorm=longest)

    def calibrate(self, targets: Array) -> None:
        """Take the scale of the coordinates from these training targets."""
        if self.layout.goal == "coordinates":
            spread = torch.from_numpy(targets.std(axis=0, dtype=float))
            self.target_mean.copy_(torch.from_numpy(targets.mean(axis=0, dtype=float)))
            self.target_scale.copy_(spread.where(spread > 0, 1.0))

    def standardised(self, targets: Array) -> Array:
        """Targets as `scores` should match them."""
        if self.layout.goal == "classes":
            return targets.astype("int64")
        mean, scale = (
            part.cpu().double().numpy() for part in (self.target_mean, self.target_scale)
        )
        return ((targets - mean) / scale).astype("float32")
