"""A saved model to start from, carried over to other channels, rates, windows and classes."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import safetensors.torch
import torch

from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.config import ModelConfig
from rolandic.models.decoder import Decoder
from rolandic.models.networks.devices import own_generators
from rolandic.models.transfer.montage import ClassLabels, class_numbers

_decoders: "WeakKeyDictionary[SavedBase, dict[Layout | None, Decoder]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class SavedBase:
    """It is plain data, so that it can be sent to another machine."""

    config: ModelConfig  # the saved one, with the user's recipe and code
    layout: Layout
    weights: bytes = field(repr=False)  # safetensors, the decoder's under `decoder.`
    digest: str
    labels: ClassLabels
    new_labels: ClassLabels  # of the task that it is to serve
    history: Mapping[str, Any] = field(default_factory=dict, repr=False)  # as a manifest holds it

    def restored(self) -> Decoder:
        """Return the decoder as it was saved."""
        built = _decoders.setdefault(self, {})
        if None not in built:
            with torch.random.fork_rng(devices=[]):
                decoder = self.config.build(self.layout)
            state = safetensors.torch.load(self.weights).items()
            try:
                decoder.restore(
                    {k.removeprefix("decoder."): v for k, v in state if k != "cleaning"}
                )
            except RuntimeError as error:
                cause = " ".join(str(error).split())[:300]
                raise UserError(
                    f"the base's weights do not fit {self.config.name}: {cause}",
                    "Give the model file that the base was trained with, and its options.",
                ) from None
            built[None] = decoder
        return built[None]

    def carried_over(self, layout: Layout) -> Decoder:
        """Return an unfitted decoder for `layout` that holds the base."""
        built, before = _decoders.setdefault(self, {}), self.layout
        if layout not in built:
            if layout.goal != before.goal:
                raise UserError(
                    f"the base decodes {before.goal}, but this task has {layout.goal}.",
                    "Choose another base, or train without init.",
                )
            former = self.restored()
            classes = class_numbers(before.outputs, self.labels, layout.outputs, self.new_labels)
            with own_generators(0):  # for the layers that start anew
                built[layout] = former.carried_over(layout, classes)
        return copy.deepcopy(built[layout])
