"""Reads and writes a model's folder: its manifest, weights, model card and, if needed, a graph.

Our Lightning checkpoints are read like such a folder.
"""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rolandic.common.disclosure import with_short_paths
from rolandic.common.errors import UserError, listing, override, raise_unless_damage
from rolandic.common.shipped import model_path
from rolandic.common.storage import write_bytes, write_text
from rolandic.deploy.checkpoint_file import is_checkpoint, read_checkpoint
from rolandic.deploy.manifest import (
    FORMAT,
    RESTORE_IT,
    Manifest,
    StoredGraph,
    TrainingHistory,
    not_a_model,
    parse_manifest,
    verify,
)
from rolandic.deploy.model_card import model_card
from rolandic.models.own_config import MANIFEST, values_of

if TYPE_CHECKING:
    from rolandic.deploy.inference_module import InferenceModule
    from rolandic.deploy.onnx_file import OnnxGraph
    from rolandic.models.decoder import Decoder

CARD = "model_card.md"
_ANY_WEIGHTS = f"weights-{'[0-9a-f]' * 12}.safetensors"
_ANY_GRAPH = f"graph-{'[0-9a-f]' * 12}.onnx"
# An export at each epoch would take too long, so a checkpoint only says that it needs a graph.
_GRAPH_NOT_MADE = StoredGraph(sha256="0" * 64, difference=0)


def files_of(model: Path) -> list[Path]:
    """Return the files that a saved model or an export consists of."""
    model = model_path(model)
    return [model / MANIFEST, model / CARD, *_payloads(model)] if model.is_dir() else [model]


def check_destination(folder: Path, *, overwrite: bool, in_python: bool = False) -> None:
    """Refuse a folder that contains other files, or a model unless `overwrite` is set."""
    another = f"{folder}-2"
    elsewhere = f"Choose a new folder, such as {another if in_python else override('out', another)}"
    if not folder.exists():
        return
    if not folder.is_dir():
        raise UserError(
            f"{'folder' if in_python else 'out'} is {folder}, which is a file.", f"{elsewhere}."
        )
    manifest, weights = folder / MANIFEST, _payloads(folder)
    if manifest.is_file() and (weights or FORMAT.encode() in manifest.read_bytes()):
        if not overwrite:
            raise UserError(
                f"{folder} already holds a model.",
                f"{elsewhere}, or add overwrite={True if in_python else 'true'} to replace it.",
            )
    elif others := [path.name for path in set(folder.glob("[!.]*")) - weights]:
        raise UserError(
            f"{folder} is not a saved model and holds other files: {listing(sorted(others), 5)}.",
            f"{elsewhere}.",
        )


def write_folder(folder: Path, manifest: Manifest, inference: "InferenceModule") -> Manifest:
    """Save a model. Its files have unique names, so writing the manifest swaps it in atomically."""
    manifest, graph = _with_graph(manifest, inference)
    return _write(folder, _with_short_paths(manifest), inference.weights(), graph)


def checkpoint_manifest(manifest: Manifest, decoder: "Decoder") -> str:
    """Return the manifest's JSON as it is stored in a Lightning checkpoint."""
    from rolandic.deploy.inference_module import needs_graph

    note = "These weights come from a Lightning checkpoint, so training may not have finished."
    training = manifest.training.changed(notes=(*manifest.training.notes, note))
    described = _with_architecture(manifest.changed(training=training), decoder)
    graph = _GRAPH_NOT_MADE if needs_graph(decoder) else None
    return _with_short_paths(described).changed(graph=graph).model_dump_json()


def copy_for_others(folder: Path, copy: Path) -> None:
    """Copy a model without its subjects' names. The copy keeps their recordings' fingerprints."""
    manifest, weights = read_weights(folder)
    graph = _graph_path(folder, manifest).read_bytes() if manifest.graph else None
    known = manifest.training.history or TrainingHistory(complete=False)
    anonymous = manifest.anonymous()
    history = known.changed(people=(), digests=(), complete=known.complete and not known.digests)
    training = anonymous.training.changed(history=history)
    _write(copy, anonymous.changed(training=training), weights, graph)


def read_weights(folder: Path) -> tuple[Manifest, bytes]:
    """Return the manifest and the safetensors of a saved model, after verifying their checksum."""
    if is_checkpoint(folder := model_path(folder)):
        return read_checkpoint(folder)
    if folder.is_file():
        raise UserError(
            f"{folder} is a file.", "Give the `out` folder of `rolandic train`, or a .ckpt file."
        )
    if not (folder / MANIFEST).is_file():
        reason = f"it holds no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise not_a_model(folder, reason)
    text = (folder / MANIFEST).read_bytes()
    manifest = parse_manifest(text, folder)
    path = _weights_path(folder, manifest)
    if not path.is_file():
        raise UserError(f"{folder} is damaged: its weights, {path.name}, are missing.", RESTORE_IT)
    weights = path.read_bytes()
    verify(text, weights, folder)
    return manifest, weights


def read_folder(folder: Path) -> tuple[Manifest, "InferenceModule | OnnxGraph"]:
    """Return the manifest and the module or graph, after running it on one test window."""
    manifest, weights = read_weights(folder)
    engine: InferenceModule | OnnxGraph | None = None
    if manifest.graph is not None:
        engine = _read_graph(folder, manifest)
    try:
        if engine is None:
            from rolandic.deploy.inference_module import rebuild

            engine = rebuild(manifest, weights)
        window = np.random.default_rng(0).normal(size=(1, len(manifest.channels), manifest.n_times))
        if engine.answer(window.astype(np.float32)).shape != (1, len(manifest.outputs)):
            raise ValueError("its weights and its manifest differ in the number of outputs")
    except Exception as error:  # options that do not fit the weights fail in many ways
        raise_unless_damage(error)
        cause = error.cause if isinstance(error, UserError) else " ".join(str(error).split())[:300]
        raise UserError(
            f"{folder} cannot be rebuilt: {cause}",
            f"It was saved by rolandic {manifest.rolandic_version}. {RESTORE_IT}",
        ) from None
    return manifest, engine


def _weights_path(folder: Path, manifest: Manifest) -> Path:
    return folder / f"weights-{manifest.digest[:12]}.safetensors"


def _graph_path(folder: Path, manifest: Manifest) -> Path:
    return folder / f"graph-{manifest.digest[:12]}.onnx"


def _payloads(folder: Path) -> set[Path]:
    return {*folder.glob(_ANY_WEIGHTS), *folder.glob(_ANY_GRAPH)}


def _write(folder: Path, manifest: Manifest, weights: bytes, graph: bytes | None) -> Manifest:
    sealed = manifest.sealed(weights)
    files = {_weights_path(folder, sealed): weights}
    files |= {_graph_path(folder, sealed): graph} if graph else {}
    for path, content in files.items():
        write_bytes(path, content)
    write_text(folder / MANIFEST, sealed.text())
    write_text(folder / CARD, model_card(sealed))
    for former in _payloads(folder) - set(files):
        former.unlink()
    return sealed


def _with_short_paths(manifest: Manifest) -> Manifest:
    model = manifest.model.changed(config=with_short_paths(manifest.model.config))
    training = manifest.training.changed(notes=tuple(with_short_paths(manifest.training.notes)))
    return manifest.changed(model=model, training=training)


def _with_architecture(manifest: Manifest, decoder: "Decoder") -> Manifest:
    """Name the decoder's networks, and leave out the paths to any code of the user's."""
    from rolandic.deploy.inference_module import needs_graph, without_paths

    spec = manifest.model.changed(architecture=decoder.architecture_name)
    if needs_graph(decoder) or any(values_of(spec.config, "_target_")):
        spec = spec.changed(config=without_paths(spec.config))
    return manifest.changed(model=spec, graph=None)


def _with_graph(manifest: Manifest, inference: "InferenceModule") -> tuple[Manifest, bytes | None]:
    from rolandic.deploy.inference_module import SAVED_AS_A_GRAPH, needs_graph

    manifest = _with_architecture(manifest, inference.decoder)
    if not needs_graph(inference.decoder):
        return manifest, None
    from rolandic.deploy.export import checked_graph

    content, difference = checked_graph(inference, manifest, SAVED_AS_A_GRAPH)
    stored = StoredGraph(sha256=hashlib.sha256(content).hexdigest(), difference=difference)
    return manifest.changed(graph=stored), content


def _read_graph(folder: Path, manifest: Manifest) -> "OnnxGraph":
    from rolandic.deploy.onnx_file import open_graph

    if is_checkpoint(folder):
        raise UserError(
            f"{folder} contains the weights of your own network, but neither its code nor its "
            "graph.",
            "Save it as a model first: add ckpt_path=FILE to the `rolandic train` command that "
            "wrote it, or call rolandic.save on the module.",
        )
    if not (path := _graph_path(folder, manifest)).is_file():
        raise UserError(f"{folder} is damaged: its graph, {path.name}, is missing.", RESTORE_IT)
    content = path.read_bytes()
    if manifest.graph is None or hashlib.sha256(content).hexdigest() != manifest.graph.sha256:
        raise UserError(
            f"{path} was edited, truncated or damaged after it was saved: its checksum differs.",
            RESTORE_IT,
        )
    return open_graph(content, manifest, path)
