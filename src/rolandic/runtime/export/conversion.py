"""From a saved model to one ONNX file that is checked against torch."""

from pathlib import Path

import onnx

from rolandic.common.outputs import require_free_file
from rolandic.common.storage import write_bytes
from rolandic.runtime.export.checked_graph import checked_graph
from rolandic.runtime.export.onnx_file import OnnxGraph, sealed_bytes
from rolandic.runtime.model_folder import files_of, read_folder

_STILL_USABLE = "Nothing was written. The saved folder still works with `predict` and `stream`."


def export(folder: Path, out: Path, *, overwrite: bool = False) -> float:
    """Write the file, and return its largest difference from torch."""
    manifest, engine = read_folder(folder)
    if isinstance(engine, OnnxGraph):  # checked when it was saved
        assert manifest.graph is not None
        graph, difference = engine.content, manifest.graph.difference
    else:
        graph, difference = checked_graph(engine, manifest, _STILL_USABLE)
    content = sealed_bytes(
        onnx.ModelProto.FromString(graph), manifest.anonymous().changed(graph=None)
    )
    # Another model's export may be all that is left of that model.
    require_free_file(
        out,
        "this model's export",
        lambda file: file.stat().st_size == len(content) and file.read_bytes() == content,
        overwrite=overwrite,
        inputs=files_of(folder),
    )
    write_bytes(out, content)
    return difference
