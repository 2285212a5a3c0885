"""Writes the two files of an export: NAME.onnx, and its manifest as NAME.json.

JavaScript runtimes cannot read a graph's metadata, so the JSON file repeats it. That file also
contains what a program needs to check its own code: the channels' other names, and a test input
with the expected outputs.
"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.common.storage import require_free_file, write_bytes, write_text
from rolandic.data.channels import other_names
from rolandic.deploy.manifest import Manifest
from rolandic.deploy.onnx_file import METADATA_KEY, sealed_bytes

EXPORT_VERSION = 1  # of the keys that NAME.json adds, and of the graphs' inputs and outputs
_DECIMALS = 2  # of a microvolt


def manifest_path(out: Path) -> Path:
    """Return the JSON file that belongs to an exported graph."""
    return out.with_name(f"{out.stem if out.suffix.lower() == '.onnx' else out.name}.json")


def as_written(microvolts: Array) -> Array:
    """Round a test input to keep its JSON short. Compute the expected outputs after rounding."""
    return microvolts.astype(np.float64).round(_DECIMALS)


def write_export(
    out: Path,
    model: onnx.ModelProto,
    manifest: Manifest,
    test: Mapping[str, Any],
    *,
    overwrite: bool,
    inputs: Sequence[Path],
) -> None:
    """Write both files, or neither if one of them would replace a file with other content."""
    content = sealed_bytes(model, manifest.anonymous().changed(graph=None))
    (sealed,) = (entry.value for entry in model.metadata_props if entry.key == METADATA_KEY)
    fields = json.loads(sealed) | {
        "export_version": EXPORT_VERSION,
        "other_names": _other_names(manifest),
    }
    # Another model's export may be all that is left of that model.
    require_free_file(
        out,
        "this model's export with these options",
        lambda file: file.stat().st_size == len(content) and file.read_bytes() == content,
        overwrite=overwrite,
        inputs=inputs,
    )
    beside = manifest_path(out)
    is_input = beside.exists() and any(file.exists() and beside.samefile(file) for file in inputs)
    if beside.is_dir() or is_input:
        what = "is a folder" if beside.is_dir() else "belongs to the saved model"
        raise UserError(
            f"the manifest would go to {beside}, which {what}.", "Choose another --out."
        )
    require_free_file(
        beside,
        f"the manifest that goes with {out.name}",
        lambda file: _without_test(file) == fields,
        overwrite=overwrite,
    )
    write_bytes(out, content)
    write_text(beside, _text(fields | {"test": test}))


def _other_names(manifest: Manifest) -> dict[str, list[str]]:
    # The contacts of an implanted grid may have the names of scalp electrodes by coincidence.
    on_scalp, taken = not manifest.training.implanted, set(manifest.channels)
    return {
        name: [other for other in other_names(name) if on_scalp and other not in taken]
        for name in manifest.channels
    }


def _without_test(file: Path) -> dict[str, Any] | None:
    """Return a JSON file's fields except the test, whose last digits depend on the processor."""
    try:
        fields = json.loads(file.read_bytes())
    except (ValueError, RecursionError):
        return None
    if not isinstance(fields, dict):
        return None
    return {key: value for key, value in fields.items() if key != "test"}


def _text(fields: Mapping[str, Any]) -> str:
    """Return JSON with a line for each key. Indenting every number would double its size."""
    lines = (
        f' "{key}": {json.dumps(value, allow_nan=False, default=np.ndarray.tolist)}'
        for key, value in fields.items()
    )
    return "{\n" + ",\n".join(lines) + "\n}\n"
