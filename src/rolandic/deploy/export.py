"""Exports a saved model to ONNX, using the first exporter whose graph agrees with torch.

torch has two exporters, and each is tried for a whole batch and for one window at a time.
Operations that they cannot export as written are first replaced by equivalent operations.
"""

import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from scipy import signal
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from rolandic import __version__
from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.deploy.export_files import as_written, write_export
from rolandic.deploy.inference_module import InferenceModule
from rolandic.deploy.made_up_signal import made_up_signal
from rolandic.deploy.manifest import Manifest
from rolandic.deploy.model_folder import files_of, read_folder
from rolandic.deploy.onnx_file import (
    FEATURES,
    INPUT,
    OnnxGraph,
    all_parts,
    floats,
    joined_with_features,
    outside_parts,
    rename_values,
)
from rolandic.deploy.pretrained import Window, opened_for
from rolandic.signal.filters import apply_filter

_Exporter = Callable[[nn.Module, Tensor, str], onnx.ModelProto]

_OPSET = 18
TOLERANCE = 1e-4
_FEATURE_TOLERANCE = 1e-3  # of a window's largest feature
_PROBE_MICROVOLTS = np.geomspace(3, 100, 12)
# Matches the errors in which the two exporters and onnxruntime name an unsupported operation.
_OPERATION = re.compile(
    r"(?:operator|ONNX function found for) (?:<OpOverload\(op=)?'?(?:aten|prims?)(?:::|\.)(\w+)"
    r"|Could not find an implementation for (\w+)"
)
STILL_USABLE = "Nothing was written. The saved folder still works with `predict` and `stream`."


def export(
    folder: Path,
    out: Path,
    *,
    channels: Sequence[str] | None = None,
    sfreq: float | None = None,
    window: Window | None = None,
    overwrite: bool = False,
) -> float:
    """Write the file and its manifest, and return the graph's largest difference from torch."""
    manifest, engine = opened_for(*read_folder(folder), channels, sfreq, window)
    graph, difference = plain_graph(manifest, engine)
    signal = made_up_signal(manifest, graph.answer, manifest.n_times)
    windows = as_written(signal.last_window()[None])
    test = {"windows": windows, "answers": graph.answer(windows.astype(np.float32))}
    model = onnx.ModelProto.FromString(graph.content)
    write_export(out, model, manifest, test, overwrite=overwrite, inputs=files_of(folder))
    return difference


def plain_graph(manifest: Manifest, engine: InferenceModule | OnnxGraph) -> tuple[OnnxGraph, float]:
    """Return the graph from a window to the outputs, and its largest difference from torch."""
    if isinstance(engine, OnnxGraph):  # checked when it was saved
        assert manifest.graph is not None
        return engine, manifest.graph.difference
    content, difference = checked_graph(engine, manifest, STILL_USABLE, features=False)
    return OnnxGraph(content), difference


def checked_graph(
    module: InferenceModule, manifest: Manifest, remedy: str, *, features: bool = True
) -> tuple[bytes, float]:
    """Return the first graph that agrees with torch, and its largest difference from torch.

    If no graph agrees, a UserError says why. With `features`, the graph also outputs the features,
    provided that they can be exported.
    """
    probes, name = _probe_windows(module, manifest), manifest.model.name
    expected = module.answer(probes)
    errors: list[Exception] = []
    differences: list[float] = []
    for exporter in EXPORTERS:
        try:
            model = _onnx_graph(exporter, module, probes[:2], manifest.answer_name, expected)
            if reason := outside_parts(model):
                raise ValueError(reason)
            graph = OnnxGraph(content := model.SerializeToString(deterministic=True))
            # Batch sizes that differ from the example's show that the graph accepts any size.
            found = np.concatenate([graph.answer(probes[:1]), graph.answer(probes[1:])])
            difference, agree = compared(found, expected, manifest)
        except Exception as error:  # neither torch nor onnxruntime has one type for these
            errors.append(error)
            continue
        if agree:
            whole = _with_features(model, exporter, module, probes) if features else None
            return whole or content, difference
        differences.append(difference)
        if len(differences) > 1:  # the batch size is not the cause, so slower ways would not help
            break
    if differences and np.isnan(differences).all():
        raise UserError(
            f"{name} or its ONNX graph outputs NaN on noise, so the graph cannot be checked. Look "
            "for a division of zero by zero. In ONNX, atan2(0, 0) is such a division too.",
            remedy,
        )
    if differences:
        raise UserError(
            f"the ONNX graph of {name} differs from torch (by {np.nanmin(differences):.2g}; at "
            f"most {TOLERANCE:g} is allowed, and 1 % in a log-probability). A graph cannot "
            "reproduce a branch that depends on a tensor's values, NumPy code, randomness, or "
            "statistics across the batch.",
            remedy,
        )
    raise UserError(f"{name} does not export: {_obstacle(errors)}", remedy)


def _with_features(
    model: onnx.ModelProto, exporter: _Exporter, module: InferenceModule, probes: Array
) -> bytes | None:
    """Return the graph with the features as a second output, or None if they differ from torch."""
    for way in EXPORTERS[EXPORTERS.index(exporter) :][:2]:
        with suppress(Exception):  # the saved model works without features
            expected = module.features(probes)
            part = _onnx_graph(way, _Features(module), probes[:2], FEATURES, expected)
            graph = OnnxGraph(content := joined_with_features(model, part))
            found = np.concatenate([graph.features(probes[:1]), graph.features(probes[1:])])
            errors, sizes = (np.abs(one).max(axis=1) for one in (found - expected, expected))
            if (errors <= _FEATURE_TOLERANCE * sizes).all() and not outside_parts(part):
                return content
    return None


def _obstacle(errors: list[Exception]) -> str:
    """Return why the export failed. The last exporter knows most operations, so it is preferred."""
    for error in reversed(errors):
        if found := _OPERATION.search(str(error)):
            tracers = _OPERATION.search(str(errors[0]))
            names = dict.fromkeys(one[1] or one[2] for one in (found, tracers) if one)
            return f"ONNX lacks the operation {' or '.join(names)}."
    return str(errors[0]).strip().partition("\n")[0].partition("[Caused by")[0].strip()[:300]


def _probe_windows(inference: InferenceModule, manifest: Manifest) -> Array:
    """Return noise with the spectrum and amplitudes of brain signals, filtered like them."""
    layout, cleaning = inference.decoder.layout, inference.cleaning
    n_chans = layout.n_chans if cleaning is None else cleaning.shape[1]
    shape = (len(_PROBE_MICROVOLTS), n_chans, layout.n_times)
    white = np.random.default_rng(0).normal(size=shape)
    noise = signal.lfilter([0.44], [1, -0.9], white) * _PROBE_MICROVOLTS[:, None, None]
    rows = noise.reshape(-1, layout.n_times)
    return apply_filter(rows, manifest.filter.cascade, zero_phase=False).reshape(shape)


def compared(exported: Array, expected: Array, manifest: Manifest) -> tuple[float, bool]:
    """Return the largest difference, and whether the two agree."""
    if exported.shape != expected.shape:
        raise ValueError("its graph is tied to one batch size")
    # Coordinates may be in any unit, so the tolerance is relative for large values.
    difference = float(np.max(np.abs(exported - expected) / np.abs(expected).max(0).clip(min=1)))
    agree = difference <= TOLERANCE
    if agree and manifest.goal == "classes":
        # Noise can drive probabilities to 0 and 1, where only their logarithms show a fault.
        logarithms = np.log(np.clip([exported, expected], 1e-30, None))
        agree = np.allclose(logarithms[0], logarithms[1], rtol=0.01, atol=0.01)
    return difference, agree


def _onnx_graph(
    exporter: _Exporter, module: nn.Module, example: Array, output: str, expected: Array
) -> onnx.ModelProto:
    model = exporter(_Rewritten(module), torch.tensor(example), output)
    model.producer_name, model.producer_version = "rolandic", __version__
    # The tracer loses track of the number of outputs after a reshape.
    model.graph.output[0].CopyFrom(floats(output, ["batch", expected.shape[1]]))
    return model


def _without_notes(model: onnx.ModelProto) -> onnx.ModelProto:
    """Remove the paths and stack traces that exporters leave in a graph."""
    for part in all_parts(model):
        for field in {"doc_string", "metadata_props"} & set(part.DESCRIPTOR.fields_by_name):
            part.ClearField(field)
    return model


@contextmanager
def _silenced() -> Iterator[None]:
    """Suppress all output, since a failing exporter prints its whole graph, partly from C++."""
    sys.stdout.flush()
    with ExitStack() as stack, open(os.devnull, "w") as nowhere:  # noqa: PTH123
        with suppress(OSError):
            stack.callback(os.close, kept := os.dup(1))
            stack.callback(os.dup2, kept, 1)
            os.dup2(nowhere.fileno(), 1)
        # The warnings are about what might not generalise, which the caller goes on to test.
        with (
            warnings.catch_warnings(action="ignore"),
            redirect_stdout(io.StringIO()),
            redirect_stderr(io.StringIO()),
        ):
            yield


def _torch_export(
    module: nn.Module, inputs: Mapping[str, Tensor], outputs: Sequence[str], **way: Any
) -> Any:
    way |= {"input_names": list(inputs), "output_names": list(outputs), "opset_version": _OPSET}
    with _silenced(), torch.no_grad():
        return torch.onnx.export(module, tuple(inputs.values()), **way)


def traced_graph(
    module: nn.Module, inputs: Mapping[str, Tensor], outputs: Sequence[str], **way: Any
) -> onnx.ModelProto:
    """Return the graph of what the module does to these inputs, as torch's tracer records it."""
    file = io.BytesIO()
    _torch_export(module, inputs, outputs, f=file, dynamo=False, **way)
    return _without_notes(onnx.ModelProto.FromString(file.getvalue()))


def _traced(module: nn.Module, example: Tensor, output: str) -> onnx.ModelProto:
    free = {INPUT: {0: "batch"}} if len(example) > 1 else None
    return traced_graph(module, {INPUT: example}, [output], dynamic_axes=free)


def _captured(module: nn.Module, example: Tensor, output: str) -> onnx.ModelProto:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    free = ({0: "batch"},) if len(example) > 1 else None
    made = _torch_export(
        module, {INPUT: example}, [output], dynamo=True, dynamic_shapes=free, verbose=False
    )
    return _without_notes(made.model_proto)


def _singly(exporter: _Exporter) -> _Exporter:
    return lambda module, example, output: _for_any_batch(exporter(module, example[:1], output))


# The tracer is ten times faster, and the first way suits our own models.
EXPORTERS: tuple[_Exporter, ...] = (_traced, _singly(_traced), _captured, _singly(_captured))


def _for_any_batch(model: onnx.ModelProto) -> onnx.ModelProto:
    """Make a graph for one window loop over a batch, since tracing often freezes its size."""
    graph = model.graph
    (one,), (answer,) = graph.input, graph.output
    window = [size.dim_value for size in one.type.tensor_type.shape.dim[1:]]
    inner = {name: f"scan.{name}" for name in (one.name, answer.name)}
    rename_values(graph, inner)
    nodes = [
        helper.make_node("Unsqueeze", ["scan.row", "scan.axis"], [inner[one.name]]),
        *graph.node,
        helper.make_node("Squeeze", [inner[answer.name], "scan.axis"], ["scan.answer"]),
    ]
    body = helper.make_graph(
        nodes,
        "one_window",
        [floats("scan.row", window)],
        [floats("scan.answer", [None])],
        [*graph.initializer, numpy_helper.from_array(np.zeros(1, np.int64), "scan.axis")],
    )
    scan = helper.make_node("Scan", [one.name], [answer.name], body=body, num_scan_inputs=1)
    ends = [floats(one.name, ["batch", *window])], [floats(answer.name, None)]
    model.graph.CopyFrom(helper.make_graph([scan], graph.name, *ends))
    return model


class _Features(nn.Module):
    def __init__(self, inference: InferenceModule) -> None:
        super().__init__()
        self.module, self.training = inference, inference.training

    def forward(self, windows: Tensor) -> Tensor:
        return self.module.embed(windows)


class _Rewritten(nn.Module):
    """Runs a module with equivalent operations in place of some that ONNX lacks."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module, self.training = module, module.training

    def forward(self, windows: Tensor) -> Tensor:
        with _Substitutes():
            answers: Tensor = self.module(windows)
        return answers


class _Substitutes(TorchFunctionMode):
    """Replaces what ONNX lacks. Any such mode also turns torch's fused transformer layers off."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in (torch.renorm, Tensor.renorm):
            return _renorm(*args, **kwargs)
        convolves = func in (torch.conv1d, torch.conv2d, torch.conv3d) and len(args) == 7
        if convolves and isinstance(args[4], str) and args[4] == "same" and np.max(args[5]) > 1:
            return _padded_by_hand(func, args)
        return func(*args, **kwargs)


def _renorm(input: Tensor, p: float, dim: int, maxnorm: float) -> Tensor:
    others = [axis for axis in range(input.dim()) if axis != dim % input.dim()]
    norms = input.abs().pow(p).sum(others, keepdim=True).pow(1 / p)
    return input * torch.where(norms > maxnorm, maxnorm / (norms + 1e-7), 1.0)


def _padded_by_hand(convolve: Callable[..., Tensor], arguments: Sequence[Any]) -> Tensor:
    """Pad and then convolve, since onnxruntime has no `same` padding for a dilated kernel."""
    signal, weight, bias, stride, _, dilation, groups = arguments
    spans = np.multiply([int(size) - 1 for size in weight.shape[2:]], dilation).tolist()
    sides = [side for span in reversed(spans) for side in (span // 2, span - span // 2)]
    return convolve(nn.functional.pad(signal, sides), weight, bias, stride, 0, dilation, groups)
