"""Other ways to say the same, for modules that torch cannot export as they are written."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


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


class Rewritten(nn.Module):
    """The module, with equal operations in place of some that ONNX lacks."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module, self.training = module, module.training

    def forward(self, windows: Tensor) -> Tensor:
        with _Substitutes():
            answers: Tensor = self.module(windows)
        return answers


def for_any_batch(model: onnx.ModelProto) -> onnx.ModelProto:
    """Make a graph for one window loop over a batch, since tracing often freezes its size."""
    graph = model.graph
    (one,), (answer,) = graph.input, graph.output
    window = [size.dim_value for size in one.type.tensor_type.shape.dim[1:]]

    def described(name: str, shape: Sequence[str | int] | None) -> onnx.ValueInfoProto:
        return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, shape)

    inner = {name: f"scan.{name}" for name in (one.name, answer.name)}
    _rename(graph, inner)
    nodes = [
        helper.make_node("Unsqueeze", ["scan.row", "scan.axis"], [inner[one.name]]),
        *graph.node,
        helper.make_node("Squeeze", [inner[answer.name], "scan.axis"], ["scan.answer"]),
    ]
    body = helper.make_graph(
        nodes,
        "one_window",
        [described("scan.row", window)],
        [described("scan.answer", [None])],  # type: ignore[list-item]
        [*graph.initializer, numpy_helper.from_array(np.zeros(1, np.int64), "scan.axis")],
    )
    scan = helper.make_node("Scan", [one.name], [answer.name], body=body, num_scan_inputs=1)
    ends = [described(one.name, ["batch", *window])], [described(answer.name, None)]
    model.graph.CopyFrom(helper.make_graph([scan], graph.name, *ends))
    return model


def _rename(graph: onnx.GraphProto, names: dict[str, str]) -> None:
    for node in graph.node:
        for ends in (node.input, node.output):
            ends[:] = [names.get(name, name) for name in ends]
        for attribute in node.attribute:
            _rename(attribute.g, names)
