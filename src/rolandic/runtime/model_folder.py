"""A saved model on disk: a manifest, safetensors weights and a model card."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rolandic.common.errors import UserError, listing, override
from rolandic.common.storage import write_bytes, write_text
from rolandic.runtime.manifest import (
    FORMAT,
    RESTORE_IT,
    Manifest,
    not_a_model,
    parse_manifest,
    verify,
)
from rolandic.runtime.model_card import model_card

if TYPE_CHECKING:
    from rolandic.runtime.pipeline import Pipeline

MANIFEST, CARD = "manifest.json", "model_card.md"
_ANY_WEIGHTS = f"weights-{'[0-9a-f]' * 12}.safetensors"


def _weights_path(folder: Path, manifest: Manifest) -> Path:
    return folder / f"weights-{manifest.digest[:12]}.safetensors"


def check_destination(folder: Path, *, overwrite: bool) -> None:
    """Refuse to replace a model unasked, or to move in among other files."""
    elsewhere = f"Choose a new folder, such as {override('out', f'{folder}-2')}"
    if not folder.exists():
        return
    if not folder.is_dir():
        raise UserError(f"out is {folder}, which is a file.", f"{elsewhere}.")
    manifest, weights = folder / MANIFEST, set(folder.glob(_ANY_WEIGHTS))
    if manifest.is_file() and (weights or FORMAT.encode() in manifest.read_bytes()):
        if not overwrite:
            raise UserError(
                f"{folder} already holds a model.",
                f"{elsewhere}, or add overwrite=true to replace it.",
            )
    elif others := [path.name for path in set(folder.glob("[!.]*")) - weights]:
        raise UserError(
            f"{folder} is not a saved model and holds other files: {listing(sorted(others), 5)}.",
            f"{elsewhere}.",
        )


def write_folder(folder: Path, manifest: Manifest, pipeline: "Pipeline") -> Manifest:
    """Save a model. Each has its own weights file, so writing the manifest swaps it in at once."""
    weights = pipeline.weights()
    sealed = manifest.sealed(weights)
    write_bytes(_weights_path(folder, sealed), weights)
    write_text(folder / MANIFEST, sealed.text())
    write_text(folder / CARD, model_card(sealed))
    for former in set(folder.glob(_ANY_WEIGHTS)) - {_weights_path(folder, sealed)}:
        former.unlink()
    return sealed


def read_folder(folder: Path) -> tuple[Manifest, "Pipeline"]:
    if folder.is_file():
        raise UserError(f"{folder} is a file.", "This needs the `out` folder of `rolandic train`.")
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
    return manifest, _tried_pipeline(manifest, weights, folder)


def _tried_pipeline(manifest: Manifest, weights: bytes, folder: Path) -> "Pipeline":
    """The pipeline, once it has answered for one window."""
    from rolandic.runtime.pipeline import rebuild

    try:
        pipeline = rebuild(manifest, weights)
        window = np.random.default_rng(0).normal(size=(1, len(manifest.channels), manifest.n_times))
        if pipeline.answer(window.astype(np.float32)).shape != (1, len(manifest.outputs)):
            raise ValueError("its weights give another number of outputs than its manifest")
    except Exception as error:  # options that do not fit the weights fail in many ways
        cause = error.cause if isinstance(error, UserError) else " ".join(str(error).split())[:300]
        raise UserError(
            f"{folder} cannot be rebuilt: {cause}",
            f"It was saved by rolandic {manifest.rolandic_version}. {RESTORE_IT}",
        ) from None
    return pipeline
