"""Writes, checks and runs an ONNX file that contains its own manifest, all without torch."""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

import onnx
import onnxruntime
from google.protobuf.message import DecodeError, Message
from onnx import numpy_helper

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, raise_unless_damage
from rolandic.deploy.manifest import (
    RESTORE_IT,
    Manifest,
    StreamingManifest,
    not_a_model,
    parse_manifest,
    verify,
)

METADATA_KEY, INPUT = "rolandic", "windows"
# A streaming graph contains the plain graph, from INPUT to DECODED. The names of all its other
# parts start with STREAMING_PART.
STREAMING_PART, DECODED = "streaming/", "decoded"
# The graph in a model's folder may also output features. An export leaves those parts out.
FEATURES, _FEATURES_PART = "features", "for_features/"
_ONLY_FATAL_LOGS = 4


def session_of(content: bytes) -> onnxruntime.InferenceSession:
    """Start a graph on one thread, since a window is small and acquisition needs a free core."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = _ONLY_FATAL_LOGS
    return onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])


class OnnxGraph:
    """Runs a graph whose input is a window. `content` is the graph without its features output."""

    def __init__(self, content: bytes) -> None:
        self.content, self._with_features = content, None
        model = onnx.ModelProto.FromString(content)
        if [one.name for one in model.graph.output[1:]] == [_FEATURES_PART + FEATURES]:
            self.content, self._with_features = _one_output(model, features=False), content
        self._session = session_of(self.content)

    def answer(self, windows: Array) -> Array:
        predictions: Array = self._session.run(None, {INPUT: windows})[0]
        return predictions

    def features(self, windows: Array) -> Array:
        features: Array = self._features_session.run(None, {INPUT: windows})[0]
        return features

    @cached_property
    def _features_session(self) -> onnxruntime.InferenceSession:
        if self._with_features is None:
            raise UserError(
                "this graph gives no features.",
                "An export has no features, so load the model's folder instead. A folder has no "
                "features if rolandic 0.2 saved it, or if they could not be exported.",
            )
        model = onnx.ModelProto.FromString(self._with_features)
        return session_of(_one_output(model, features=True))

    def fits(self, manifest: Manifest) -> bool:
        inputs, outputs = self._session.get_inputs(), self._session.get_outputs()
        window = (INPUT, "tensor(float)", [len(manifest.channels), manifest.n_times])
        takes = [(one.name, one.type, one.shape[1:]) for one in inputs] == [window]
        return takes and [one.shape[1:] for one in outputs] == [[len(manifest.outputs)]]


def read_onnx(path: Path) -> tuple[Manifest, OnnxGraph]:
    content = path.read_bytes()
    model = _parsed(content, path)
    text = {entry.key: entry.value for entry in model.metadata_props}.get(METADATA_KEY)
    if text is None:
        raise not_a_model(path, f"it has no manifest under the metadata key '{METADATA_KEY}'")
    manifest = parse_manifest(text, path)
    _require_self_contained(model, path)
    verify(text, _without_metadata(model), path)
    if isinstance(manifest, StreamingManifest):
        content = _from_the_window_on(model, manifest)
    return manifest, _started(content, manifest, path)


def open_graph(content: bytes, manifest: Manifest, path: Path) -> OnnxGraph:
    """Check and start the graph that a model's folder contains in place of code."""
    _require_self_contained(_parsed(content, path), path)
    return _started(content, manifest, path)


def sealed_bytes(model: onnx.ModelProto, manifest: Manifest) -> bytes:
    """Return the file's content: the graph, with the manifest and their digest in its metadata."""
    sealed = manifest.sealed(_without_metadata(model))
    onnx.helper.set_model_props(model, {METADATA_KEY: sealed.text()})
    return bytes(model.SerializeToString(deterministic=True))


def all_parts(message: Message) -> Iterator[Message]:
    """Yield a protobuf message and all the messages nested in it."""
    yield message
    for field, value in message.ListFields():
        if field.message_type is not None:
            for part in [value] if isinstance(value, Message) else value:
                yield from all_parts(part)


def outside_parts(model: onnx.ModelProto) -> str | None:
    """Return why the graph is not self-contained, or None if it is."""
    for part in all_parts(model):
        if isinstance(part, onnx.TensorProto) and (part.external_data or part.data_location):
            return "it refers to external data in other files"
        if isinstance(part, onnx.NodeProto) and part.domain not in ("", "ai.onnx"):
            return f"it uses operators from outside the ONNX standard, such as {part.op_type}"
    return None


def floats(name: str, shape: Sequence[str | int | None] | None) -> onnx.ValueInfoProto:
    return onnx.helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)


def rename_values(graph: onnx.GraphProto, names: dict[str, str]) -> None:
    """Rename the inputs and outputs of the graph's nodes, including those of nested graphs."""
    for node in graph.node:
        for ends in (node.input, node.output):
            ends[:] = [names.get(name, name) for name in ends]
        for attribute in node.attribute:
            rename_values(attribute.g, names)


def joined_with_features(model: onnx.ModelProto, features: onnx.ModelProto) -> bytes:
    """Return one graph that outputs predictions and features. Shared weights are stored once."""

    def value(weight: onnx.TensorProto) -> tuple[object, ...]:
        return weight.data_type, *weight.dims, numpy_helper.to_array(weight).tobytes()

    whole = copy.deepcopy(model)
    graph, added = whole.graph, features.graph
    known = {value(weight): weight.name for weight in graph.initializer}
    names = {name: _FEATURES_PART + name for node in added.node for name in node.output if name}
    for weight in added.initializer:
        names[weight.name] = known.get(value(weight), _FEATURES_PART + weight.name)
        weight.name = names[weight.name]
    rename_values(added, names)
    for number, node in enumerate(added.node):
        node.name = f"{_FEATURES_PART}{number}"
    added.output[0].name = _FEATURES_PART + FEATURES
    graph.node.extend(added.node)
    graph.initializer.extend(one for one in added.initializer if _is_for_features(one))
    graph.output.extend(added.output)
    return bytes(whole.SerializeToString(deterministic=True))


def _is_for_features(part: onnx.NodeProto | onnx.TensorProto) -> bool:
    return bool(part.name.startswith(_FEATURES_PART))


def _one_output(model: onnx.ModelProto, *, features: bool) -> bytes:
    """Return the graph of the features alone, or that of the answer alone."""
    graph = model.graph
    nodes = [node for node in graph.node if _is_for_features(node) == features]
    weights = [one for one in graph.initializer if features or not _is_for_features(one)]
    output = graph.output[1 if features else 0]
    graph.CopyFrom(onnx.helper.make_graph(nodes, graph.name, graph.input, [output], weights))
    return bytes(model.SerializeToString(deterministic=True))


def _from_the_window_on(model: onnx.ModelProto, manifest: Manifest) -> bytes:
    """Extract the plain graph from a streaming graph, for use with any rate, step or cue."""
    nodes, weights = (
        [part for part in parts if not part.name.startswith(STREAMING_PART)]
        for parts in (model.graph.node, model.graph.initializer)
    )
    windows = floats(INPUT, ["batch", len(manifest.channels), manifest.n_times])
    answers = floats(DECODED, ["batch", len(manifest.outputs)])
    model.graph.CopyFrom(onnx.helper.make_graph(nodes, "plain", [windows], [answers], weights))
    return bytes(model.SerializeToString())


def _without_metadata(model: onnx.ModelProto) -> bytes:
    model.ClearField("metadata_props")
    return bytes(model.SerializeToString(deterministic=True))


def _parsed(content: bytes, path: Path) -> onnx.ModelProto:
    try:
        return onnx.ModelProto.FromString(content)
    except DecodeError:
        raise not_a_model(path, "it is truncated or damaged, or is not an ONNX file") from None


def _require_self_contained(model: onnx.ModelProto, path: Path) -> None:
    if reason := outside_parts(model):
        raise not_a_model(path, reason)


def _started(content: bytes, manifest: Manifest, path: Path) -> OnnxGraph:
    try:
        graph = OnnxGraph(content)
    except Exception as error:  # onnxruntime's errors share no base class
        raise_unless_damage(error)
        raise UserError(f"onnxruntime cannot run {path}: {error}", RESTORE_IT) from None
    if not graph.fits(manifest):
        raise UserError(f"the graph in {path} does not fit its manifest.", RESTORE_IT)
    return graph
