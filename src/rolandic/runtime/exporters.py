"""torch's two ways to an ONNX graph."""

import io
import logging
import warnings
from collections.abc import Callable

import onnx
import torch
from torch import Tensor

from rolandic import __version__
from rolandic.common.arrays import Array
from rolandic.runtime.onnx_file import INPUT, all_parts
from rolandic.runtime.pipeline import Pipeline

Exporter = Callable[[Pipeline, Tensor, str], onnx.ModelProto]
_OPSET = 18


def _traced(pipeline: Pipeline, example: Tensor, output: str) -> onnx.ModelProto:
    file = io.BytesIO()
    torch.onnx.export(
        pipeline,
        (example,),
        file,  # type: ignore[arg-type]
        dynamo=False,
        opset_version=_OPSET,
        input_names=[INPUT],
        output_names=[output],
        dynamic_axes={INPUT: {0: "batch"}},
    )
    return onnx.ModelProto.FromString(file.getvalue())


def _captured(pipeline: Pipeline, example: Tensor, output: str) -> onnx.ModelProto:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    program = torch.onnx.export(
        pipeline,
        (example,),
        dynamo=True,
        opset_version=_OPSET,
        input_names=[INPUT],
        output_names=[output],
        dynamic_shapes=({0: "batch"},),
        verbose=False,
    )
    assert program is not None
    return program.model_proto


# The tracer is ten times faster, and suits our own models. Some of braindecode's need the other.
EXPORTERS: tuple[Exporter, ...] = (_traced, _captured)


def onnx_graph(exporter: Exporter, pipeline: Pipeline, example: Array) -> onnx.ModelProto:
    """The graph, free of the paths and stack traces that exporters leave in it."""
    layout = pipeline.decoder.layout
    output = "probabilities" if layout.goal == "classes" else "coordinates"
    # The warnings are about what might not generalise, which `export` goes on to test.
    with warnings.catch_warnings(action="ignore"), torch.no_grad():
        model = exporter(pipeline, torch.from_numpy(example), output)
    for part in all_parts(model):
        for field in {"doc_string", "metadata_props"} & set(part.DESCRIPTOR.fields_by_name):
            part.ClearField(field)
    model.producer_name, model.producer_version = "rolandic", __version__
    # The tracer loses track of the number of outputs after a reshape.
    shape: list[str | int] = ["batch", layout.n_outputs]
    model.graph.output[0].CopyFrom(
        onnx.helper.make_tensor_value_info(output, onnx.TensorProto.FLOAT, shape)
    )
    return model
