"""What the decoders that learn by gradient have in common."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, TypeVar

import torch
from pydantic import Field
from torch import Tensor

from rolandic.common.arrays import Array
from rolandic.data.layout import Goal, Layout
from rolandic.models.decoder import Decoder
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band

Auto = Literal["auto"]
Count = Annotated[int, Field(ge=1, le=512)]  # bounded, because a saved model may set it
Share = Annotated[float, Field(gt=0, lt=1)]
Value = TypeVar("Value")


def by_goal(layout: Layout, option: Value | Auto, classes: Value, coordinates: Value) -> Value:
    """The option's value, where `auto` stands for one that suits the task."""
    if isinstance(option, str):
        return classes if layout.goal == "classes" else coordinates
    return option


def own_band(layout: Layout, option: Band | Auto | None) -> Band | None:
    """The band of a network on raw signals. ECoG's slow waves would drown its high gamma."""
    return by_goal(layout, option, (4.0, 40.0), (8.0, min(200.0, 0.45 * layout.sfreq)))


class Network(Decoder):
    """A decoder trained by gradient. A subclass defines `scores`.

    Parameters
    ----------
    layout : Layout
        What the windows and the outputs are like.
    band : (float, float), optional
        A zero-phase band-pass in front of `scores`. Training applies it once to each trial.
    """

    goals: ClassVar[tuple[Goal, ...]] = ("classes", "coordinates")
    kind = "network"
    can_pretrain = True
    target_mean: Tensor
    target_scale: Tensor

    def __init__(self, layout: Layout, *, band: Band | None = None) -> None:
        super().__init__(layout)
        self.band, self.own_filter = band, BandPass(layout, band)
        self.max_norms: dict[str, float] = {}  # a weight's name: the longest that its rows may be
        self.crop_starts: Sequence[int] = ()  # where `core` reads, if it reads less than all
        if layout.goal == "coordinates":
            self.register_buffer("target_mean", torch.zeros(layout.n_outputs))
            self.register_buffer("target_scale", torch.ones(layout.n_outputs))

    def scores(self, windows: Tensor) -> Tensor:
        """Windows that have passed `own_filter` -> logits, or standardised coordinates."""
        raise NotImplementedError

    def scores_and_features(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Return `scores`, and the features (batch, features) that the last layer made them from.

        The last layer is the last one with weights that runs.
        """
        inputs: list[Tensor] = []
        layers = [layer for layer in self.modules() if list(layer.parameters(recurse=False))]
        hooks = [
            layer.register_forward_pre_hook(lambda _, given: inputs.append(given[0]))
            for layer in layers
        ]
        try:
            scores = self.scores(windows)
        finally:
            for hook in hooks:
                hook.remove()
        return scores, (inputs[-1] if inputs else scores).flatten(1)

    def forward(self, windows: Tensor) -> Tensor:
        scores = self.scores(self.own_filter(windows))
        if self.layout.goal == "classes":
            return scores
        return scores * self.target_scale + self.target_mean

    @property
    def members(self) -> list["Network"]:
        """The networks that are trained apart, and whose mean this one is."""
        return [self]

    @property
    def core(self) -> "Network":
        """The network that a training batch goes through."""
        return self

    @property
    def own_training(self) -> Any:
        """The LightningModule inside, if it has steps and optimisers of its own."""
        return None

    @torch.no_grad()
    def constrain(self) -> None:
        """Apply the max-norms. Training calls this after each step, so `forward` exports."""
        for network in self._networks():
            for name, longest in network.max_norms.items():
                network.get_parameter(name).renorm_(p=2, dim=0, maxnorm=longest)

    @property
    def has_target_scale(self) -> bool:
        if self.layout.goal == "classes":
            return True
        return bool(self.target_mean.any() or (self.target_scale != 1).any())

    def fit_target_scale(self, targets: Array) -> None:
        """Take the scale of the coordinates from these training targets."""
        for network in self._networks() if self.layout.goal == "coordinates" else ():
            spread = torch.from_numpy(targets.std(axis=0, dtype=float))
            network.target_mean.copy_(torch.from_numpy(targets.mean(axis=0, dtype=float)))
            network.target_scale.copy_(spread.where(spread > 0, 1.0))

    def standardised(self, targets: Array) -> Array:
        """Targets as `scores` should match them."""
        if self.layout.goal == "classes":
            return targets.astype("int64")
        mean, scale = (
            part.cpu().double().numpy() for part in (self.target_mean, self.target_scale)
        )
        return ((targets - mean) / scale).astype("float32")

    def _networks(self) -> list["Network"]:
        return [part for part in self.modules() if isinstance(part, Network)]
