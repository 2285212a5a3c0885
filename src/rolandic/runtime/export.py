"""From a saved model to one ONNX file that is checked against torch."""

from pathlib import Path

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.common.storage import write_bytes
from rolandic.runtime.exporters import EXPORTERS, onnx_graph
from rolandic.runtime.manifest import Manifest
from rolandic.runtime.model_folder import read_folder
from rolandic.runtime.onnx_file import OnnxGraph, sealed_bytes
from rolandic.runtime.pipeline import Pipeline
from rolandic.signal.filters import apply_filter

TOLERANCE = 1e-4
_PROBE_MICROVOLTS = np.geomspace(3, 100, 12)
_STILL_USABLE = "Nothing was written. The saved folder still works with `predict` and `stream`."


def export(folder: Path, out: Path, *, overwrite: bool = False) -> float:
    """Write the file, and return its largest difference from torch."""
    if out.is_dir():
        raise UserError(f"--out is {out}, which is a folder.", "Name a file, such as model.onnx.")
    manifest, pipeline = read_folder(folder)
    probes = _probe_windows(manifest)
    content, exported = _converted(pipeline, manifest, probes)
    difference = _checked_difference(exported, pipeline.answer(probes), manifest)
    if out.exists() and not overwrite and out.read_bytes() not in (b"", content):
        raise UserError(
            f"{out} exists and holds something else.", "Choose another --out, or add --overwrite."
        )
    write_bytes(out, content)
    return difference


def _probe_windows(manifest: Manifest) -> Array:
    """Noise with the falling spectrum and the amplitudes of brain signals, filtered like them."""
    shape = (len(_PROBE_MICROVOLTS), len(manifest.channels), manifest.n_times)
    white = np.random.default_rng(0).normal(size=shape)
    noise = signal.lfilter([0.44], [1, -0.9], white) * _PROBE_MICROVOLTS[:, None, None]
    rows = noise.reshape(-1, manifest.n_times)
    return apply_filter(rows, manifest.filter.cascade, zero_phase=False).reshape(shape)


def _converted(pipeline: Pipeline, manifest: Manifest, probes: Array) -> tuple[bytes, Array]:
    """The file's content from the first exporter that copes, and its answers on the probes."""
    for exporter in EXPORTERS:
        try:
            content = sealed_bytes(onnx_graph(exporter, pipeline, probes[:2]), manifest)
            graph = OnnxGraph(content)
            # Other batch sizes than the example's show that it is free.
            return content, np.concatenate([graph.answer(probes[:1]), graph.answer(probes[1:])])
        except Exception as error:  # neither torch nor onnxruntime has one type for these
            reason = str(error).strip().partition("\n")[0]
    raise UserError(f"{manifest.model.name} does not export: {reason}", _STILL_USABLE)


def _checked_difference(exported: Array, expected: Array, manifest: Manifest) -> float:
    # Coordinates may be in any unit, so large ones are held to the tolerance relatively.
    difference = float(np.max(np.abs(exported - expected) / np.abs(expected).max(0).clip(min=1)))
    agree = difference <= TOLERANCE
    if agree and manifest.goal == "classes":
        # Noise can drive probabilities to 0 and 1, where only their logarithms show a fault.
        logarithms = np.log(np.clip([exported, expected], 1e-30, None))
        agree = np.allclose(logarithms[0], logarithms[1], rtol=0.01, atol=0.01)
    if not agree:
        raise UserError(
            f"the ONNX graph of {manifest.model.name} differs from torch (by {difference:.2g}; "
            f"at most {TOLERANCE:g} is allowed, and 1 % in a log-probability).",
            _STILL_USABLE,
        )
    return difference
