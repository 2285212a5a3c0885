"""Reads our Lightning checkpoints as saved models. torch is imported only when one is opened."""

from pathlib import Path
from typing import TYPE_CHECKING

from rolandic.common.errors import UserError
from rolandic.deploy.manifest import Manifest, parse_manifest

if TYPE_CHECKING:
    from rolandic.deploy.inference_module import InferenceModule
    from rolandic.training.checkpoints import Surroundings


def is_checkpoint(path: Path) -> bool:
    return path.suffix.lower() == ".ckpt" and not path.is_dir()


def surroundings_of(manifest: str, inference: "InferenceModule") -> "Surroundings":
    """Return what a Lightning checkpoint must store beside the weights of the module's decoder."""
    from torch import Tensor

    from rolandic.training.checkpoints import Surroundings

    state = {k: v for k, v in inference.state_dict().items() if isinstance(v, Tensor)}
    return Surroundings(manifest, frozenset(state), {}, "").around("decoder", state)


def read_checkpoint(path: Path) -> tuple[Manifest, bytes]:
    """Return the manifest and the safetensors that the model's folder would contain."""
    import safetensors.torch

    from rolandic.training.checkpoints import read_record

    record = read_record(path)
    if record.manifest is None:
        cause, remedy = record.why_no_model
        raise UserError(f"{path} cannot serve as a model: {cause}", remedy)
    # safetensors takes neither views nor tensors that share memory.
    tensors = {name: value.contiguous().clone() for name, value in record.tensors.items()}
    weights = safetensors.torch.save(tensors)
    return parse_manifest(record.manifest, path).sealed(weights), weights
