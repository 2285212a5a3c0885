"""A saved model to start from, carried over to other channels, rates, windows and classes."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import safetensors.torch
import torch

from rolandic.common.errors import UserError
from rolandic.data.layout import Goal, Layout
from rolandic.models.config import BaseLayout, ModelConfig
from rolandic.models.decoder import ClassNumbers, Decoder
from rolandic.models.networks.devices import own_generators
from rolandic.models.transfer.montage import ClassLabels, class_numbers, require_channels
from rolandic.models.transfer.recalibration import Experience, latest_fit, recalibrating

_decoders: "WeakKeyDictionary[SavedBase, dict[Layout | None, Decoder]]" = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class SavedBase:
    """A saved model to start from, as plain data that can be sent to another machine."""

    config: ModelConfig  # for new fits: the saved one, with the user's recipe and code
    layout: Layout
    weights: bytes = field(repr=False)  # safetensors, the decoder's under `decoder.`
    digest: str
    labels: ClassLabels
    new_labels: ClassLabels  # of the task that it is to serve
    history: Mapping[str, Any] = field(default_factory=dict, repr=False)  # as a manifest holds it
    credit: str = ""  # for its data, which every model that starts from it repeats
    as_saved: ModelConfig | None = None  # where that differs from `config`
    experience: Experience = field(default_factory=Experience, repr=False)

    def restored(self) -> Decoder:
        """Return the decoder as it was saved."""
        built = _decoders.setdefault(self, {})
        if None not in built:
            state = safetensors.torch.load(self.weights).items()
            own = {k.removeprefix("decoder."): v for k, v in state if k != "cleaning"}
            built[None] = self._with_weights(self.as_saved or self.config, own)
        return built[None]

    def carried_over(self, layout: Layout) -> Decoder:
        """Return an unfitted decoder for `layout` that holds what the saved one knows."""
        built = _decoders.setdefault(self, {})
        if layout not in built:
            self.require_goal(layout.goal)
            with own_generators(0):  # for the layers that start anew
                built[layout] = self._for_new_fits(layout, self.numbers_of(layout.outputs))
        return copy.deepcopy(built[layout])

    def require_goal(self, goal: Goal) -> None:
        if goal != self.layout.goal:
            raise UserError(
                f"the base model decodes {self.layout.goal}, but this task has {goal}.",
                "Choose another base model, or train without init.",
            )

    def numbers_of(self, outputs: Sequence[str]) -> ClassNumbers:
        """Return the saved model's number for each of the new task's classes that it knows."""
        return class_numbers(self.layout.outputs, self.labels, outputs, self.new_labels)

    def _for_new_fits(self, layout: Layout, classes: ClassNumbers) -> Decoder:
        """Return the decoder to fit: it fine-tunes a base model, or recalibrates any other."""
        saved = self.restored()
        if not (latest := latest_fit(saved)).base_channels:
            require_channels(saved.layout.channels, layout, "the saved model")
            return recalibrating(saved, self.experience, self._anew(layout), classes)
        new = self._with_weights(self.config, latest.state_dict()).carried_over(layout, classes)
        if not self.experience.is_of_one_person:
            return new
        if self.experience.of_another:
            new.notes.append(
                "The saved model is another subject's, so training only starts from the saved "
                "weights and does not recalibrate it."
            )
            return new
        try:
            return recalibrating(saved, self.experience, new, classes)
        except UserError as error:
            new.notes.append(
                "Training only starts from the saved weights and does not recalibrate the model, "
                f"since {error.cause}"
            )
            return new

    def _anew(self, layout: Layout) -> Decoder:
        """Return the unfitted model on the channels that it knows. An ensemble reads them all."""
        known = tuple(name for name in layout.channels if name in self.layout.channels)
        read = BaseLayout(channels=known, shared=known, sfreq=layout.sfreq, n_times=layout.n_times)
        reads_all = known == layout.channels or self.config.members
        return self.config.with_transfer(base_layout=None if reads_all else read).build(layout)

    def _with_weights(self, config: ModelConfig, state: Mapping[str, torch.Tensor]) -> Decoder:
        with torch.random.fork_rng(devices=[]):
            decoder = config.build(self.layout)
        try:
            decoder.restore(state)
        except RuntimeError as error:
            cause = " ".join(str(error).split())[:300]
            raise UserError(
                f"the base model's weights do not fit {config.name}: {cause}",
                "Give the model file and the options that the base model was trained with.",
            ) from None
        return decoder.eval()
