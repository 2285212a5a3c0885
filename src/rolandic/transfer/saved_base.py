"""A saved model to start from, as plain data that can be sent to another machine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from rolandic.data.layout import Layout

Labels = Mapping[str, Sequence[str]]  # each class, and its labels in the files


@dataclass(frozen=True, eq=False)
class SavedBase:
    name: str
    config: Mapping[str, Any]  # the saved one, with the user's recipe and code
    layout: Layout
    weights: bytes = field(repr=False)  # safetensors, the decoder's under `decoder.`
    digest: str
    labels: Labels
    new_labels: Labels  # of the task that it is to serve
    history: Mapping[str, Any] = field(default_factory=dict, repr=False)  # as a manifest holds it
