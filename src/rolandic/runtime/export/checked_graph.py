"""A module's ONNX graph, from the first exporter whose graph answers as torch does."""

import re
from typing import NamedTuple

import numpy as np
from scipy import signal

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.runtime.export.exporters import EXPORTERS, onnx_graph
from rolandic.runtime.export.onnx_file import OnnxGraph, outside_parts
from rolandic.runtime.inference_module import InferenceModule
from rolandic.runtime.manifest import Manifest
from rolandic.signal.filters import apply_filter

TOLERANCE = 1e-4
_PROBE_MICROVOLTS = np.geomspace(3, 100, 12)
# As the two exporters and onnxruntime name what they lack.
_OPERATION = re.compile(
    r"(?:operator|ONNX function found for) (?:<OpOverload\(op=)?'?(?:aten|prims?)(?:::|\.)(\w+)"
    r"|Could not find an implementation for (\w+)"
)


class CheckedGraph(NamedTuple):
    content: bytes
    difference: float  # the largest from torch


def checked_graph(inference: InferenceModule, manifest: Manifest, remedy: str) -> CheckedGraph:
    """Return the first graph that answers as torch does, or raise a UserError that says why not."""
    probes, name = _probe_windows(inference, manifest), manifest.model.name
    expected = inference.answer(probes)
    errors: list[Exception] = []
    differences: list[float] = []
    for exporter in EXPORTERS:
        try:
            model = onnx_graph(exporter, inference, probes[:2])
            if reason := outside_parts(model):
                raise ValueError(reason)
            graph = OnnxGraph(content := model.SerializeToString(deterministic=True))
            # Other batch sizes than the example's show that it is free.
            found = np.concatenate([graph.answer(probes[:1]), graph.answer(probes[1:])])
            difference, agree = _compared(found, expected, manifest)
        except Exception as error:  # neither torch nor onnxruntime has one type for these
            errors.append(error)
            continue
        if agree:
            return CheckedGraph(content, difference)
        differences.append(difference)
        if len(differences) > 1:  # so it is not the batch size, and slower ways would not help
            break
    if differences and np.isnan(differences).all():
        raise UserError(
            f"{name} or its ONNX graph answers NaN on noise, so the graph cannot be checked. "
            "Look for zero divided by zero, which ONNX also makes of atan2(0, 0).",
            remedy,
        )
    if differences:
        raise UserError(
            f"the ONNX graph of {name} differs from torch (by {np.nanmin(differences):.2g}; at "
            f"most {TOLERANCE:g} is allowed, and 1 % in a log-probability). A graph cannot follow "
            "a branch on values, NumPy code, randomness, or statistics across the batch.",
            remedy,
        )
    raise UserError(f"{name} does not export: {_obstacle(errors)}", remedy)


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


def _compared(exported: Array, expected: Array, manifest: Manifest) -> tuple[float, bool]:
    """Return the largest difference, and whether the two agree."""
    if exported.shape != expected.shape:
        raise ValueError("its graph is tied to one batch size")
    # Coordinates may be in any unit, so large ones are held to the tolerance relatively.
    difference = float(np.max(np.abs(exported - expected) / np.abs(expected).max(0).clip(min=1)))
    agree = difference <= TOLERANCE
    if agree and manifest.goal == "classes":
        # Noise can drive probabilities to 0 and 1, where only their logarithms show a fault.
        logarithms = np.log(np.clip([exported, expected], 1e-30, None))
        agree = np.allclose(logarithms[0], logarithms[1], rtol=0.01, atol=0.01)
    return difference, agree
