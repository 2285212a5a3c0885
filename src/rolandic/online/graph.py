"""Builds the streaming graph, which puts the steps of `LiveDecoder` around a plain graph.

ONNX has no recursion and keeps nothing between calls. But over a chunk of a fixed length, the
resampler and the filters are matrix products, and the caller carries their memory as `state`.
Signals are (times, channels) here, so that a stretch of time is one piece of memory.
"""

import math
from collections.abc import Sequence

import numpy as np
import onnx
import torch
from scipy import signal
from torch import Tensor, nn

from rolandic.deploy.export import traced_graph
from rolandic.deploy.manifest import StreamingManifest
from rolandic.deploy.onnx_file import DECODED, INPUT, STREAMING_PART, floats, rename_values
from rolandic.online.graph_readiness import Likeness, Memory, Shapes, Standstills
from rolandic.signal.filter_matrices import chunk_matrix
from rolandic.signal.filters import StreamingResampler, rate_ratio

SAMPLES, STATE, READY, NEXT_STATE = "samples", "state", "ready", "next_state"
_USABLE = "usable"
_LONGEST_BLOCK = 128  # samples that one product filters; its matrix grows with their square


class _Resampling:
    """`StreamingResampler` on a chunk. `age` counts the model's samples since the last start."""

    def __init__(self, manifest: StreamingManifest) -> None:
        n_chans, self._lag, self._stride = len(manifest.channels), manifest.lag, manifest.stride
        resampler = StreamingResampler(n_chans, manifest.amplifier_sfreq, manifest.sfreq)
        places, weights = resampler.chunk_weights(manifest.stride)
        self._places, self._weights = torch.tensor(places), torch.tensor(weights[:, None])
        self._n_held = places.shape[1] - 1
        self.shapes: Shapes = {"offset": (1, n_chans), "held": (self._n_held, n_chans)}

    def __call__(self, samples: Tensor, age: Tensor, memory: Memory) -> Tensor:
        offset = memory["offset"] = torch.where(age == 0, samples[:1], memory["offset"])
        held = torch.cat([memory["held"] * (age > 0).double(), samples - offset])
        memory["held"] = held[-self._n_held :]
        outputs = (self._weights @ held[self._places]).squeeze(1) + offset
        # The first outputs lie before the signal's start. Its first sample takes their place,
        # since the filters begin as if they had always seen that one.
        first = (self._lag - age).clamp(max=self._stride - 1)
        rows = torch.maximum(torch.tensor(np.arange(self._stride, dtype=float)), first).long()
        return outputs[rows].float().double()  # rounded as it is in `stream`


class _Filtering:
    """`StreamingFilter` on a chunk. In float32, an electrode's offset would swamp its state."""

    def __init__(self, manifest: StreamingManifest) -> None:
        sections, self._lag = manifest.filter.cascade, manifest.lag
        self._order = 2 * len(sections)
        self._steady = torch.tensor(signal.sosfilt_zi(sections).reshape(-1, 1))
        self._sizes = np.diff(
            [*range(0, manifest.stride, _LONGEST_BLOCK), manifest.stride]
        ).tolist()
        self._matrices = {
            size: torch.tensor(chunk_matrix(sections, size)) for size in {*self._sizes}
        }
        self.shapes: Shapes = {"filter": (self._order, len(manifest.channels))}

    def __call__(self, samples: Tensor, age: Tensor, memory: Memory) -> Tensor:
        state = torch.where(age <= self._lag, self._steady * samples[:1], memory["filter"])
        outputs = []
        for size, block in zip(self._sizes, samples.split(self._sizes), strict=True):
            both = self._matrices[size] @ torch.cat([state, block])
            state, output = both.split([self._order, size])
            outputs.append(output)
        memory["filter"] = state
        return torch.cat(outputs)


class _ToWindow(nn.Module):
    """Maps (samples, state) to the newest window, whether it is usable, and the next state."""

    def __init__(self, manifest: StreamingManifest) -> None:
        super().__init__()
        self._manifest, n_chans = manifest, len(manifest.channels)
        self._standstills = Standstills(n_chans, manifest.amplifier_sfreq, manifest.chunk)
        self._stages: list[_Resampling | _Filtering] = []
        if rate_ratio(manifest.amplifier_sfreq, manifest.sfreq) != 1:
            self._stages.append(_Resampling(manifest))
        if manifest.filter.sections:
            self._stages.append(_Filtering(manifest))
        self._likeness = None
        if manifest.checked_signal is not None:
            self._likeness = Likeness(manifest.checked_signal, manifest.n_times)
        self._shapes: Shapes = {"age": (1,), "window": (manifest.n_times, n_chans)}
        for stage in (self._standstills, *self._stages):
            self._shapes |= stage.shapes
        self.sizes = [math.prod(shape) for shape in self._shapes.values()]

    def forward(self, samples: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        manifest = self._manifest
        parts = zip(self._shapes.items(), state.split(self.sizes), strict=True)
        memory = {name: part.reshape(shape) for (name, shape), part in parts}
        age = memory["age"]

        samples, is_dead, is_standing = self._standstills(samples.T, memory)
        samples = samples.double()
        for stage in self._stages:
            samples = stage(samples, age, memory)
        memory["window"] = torch.cat([memory["window"], samples])[-manifest.n_times :]
        window = memory["window"].float().T

        # After a dead chunk everything starts again, as soon as all channels move.
        restarts = is_dead | ((age == 0) & is_standing[0])
        whole = manifest.lag + manifest.n_times
        memory["age"] = (age + manifest.stride).clamp(max=whole) * (~restarts).double()
        is_usable = (memory["age"][0] == whole) & ~is_standing[-1]
        if self._likeness is not None:
            is_usable = is_usable & self._likeness(window)
        next_state = torch.cat([memory[name].double().reshape(-1) for name in self._shapes])
        return window[None], is_usable, next_state


class _ToDecision(nn.Module):
    """Returns the model's output for a usable window, and otherwise equal probabilities or NaN."""

    def __init__(self, manifest: StreamingManifest) -> None:
        super().__init__()
        self._undecided = 1 / len(manifest.outputs) if manifest.goal == "classes" else math.nan

    def forward(self, answers: Tensor, is_usable: Tensor) -> tuple[Tensor, Tensor]:
        is_ready = is_usable & (answers.abs() < math.inf).all()
        return torch.where(is_ready, answers[0], self._undecided), is_ready


def streaming_graph(
    plain: bytes, manifest: StreamingManifest
) -> tuple[onnx.ModelProto, StreamingManifest]:
    """Return the streaming graph around a plain one, and the manifest with its state's size."""
    to_window, n_outputs = _ToWindow(manifest), len(manifest.outputs)
    manifest = manifest.changed(state_size=sum(to_window.sizes))
    samples = torch.zeros(len(manifest.channels), manifest.chunk).float()
    inputs = {SAMPLES: samples, STATE: torch.zeros(manifest.state_size).double()}
    before = _traced_part(to_window, inputs, [INPUT, _USABLE, NEXT_STATE])
    inputs = {DECODED: torch.zeros(1, n_outputs).float(), _USABLE: torch.tensor(True)}
    after = _traced_part(_ToDecision(manifest), inputs, [manifest.answer_name, READY])

    model = onnx.ModelProto.FromString(plain)
    decoder = model.graph
    rename_values(decoder, {decoder.output[0].name: DECODED})
    # The tracer loses track of the sizes, which consumers read from the graph.
    outputs = [
        floats(manifest.answer_name, [n_outputs]),
        onnx.helper.make_tensor_value_info(READY, onnx.TensorProto.BOOL, []),
        onnx.helper.make_value_info(NEXT_STATE, before.input[1].type),
    ]
    nodes = [*before.node, *decoder.node, *after.node]
    weights = [*before.initializer, *decoder.initializer, *after.initializer]
    model.graph.CopyFrom(onnx.helper.make_graph(nodes, "streaming", before.input, outputs, weights))
    return model, manifest


def _traced_part(
    module: nn.Module, inputs: dict[str, Tensor], outputs: Sequence[str]
) -> onnx.GraphProto:
    """Return the module's graph, with inner names that no other part of the whole can have."""
    graph, prefix = traced_graph(module, inputs, outputs).graph, f"{STREAMING_PART}{outputs[0]}/"
    inner = {name for node in graph.node for name in node.output} - set(outputs)
    inner |= {weight.name for weight in graph.initializer}
    rename_values(graph, {name: prefix + name for name in inner})
    for part in (*graph.node, *graph.initializer):
        part.name = prefix + part.name
    return graph
