"""The torch module from an amplifier's window to the answer, and its weights as safetensors."""

from collections.abc import Callable, Sequence
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.common.user_code import as_data_only
from rolandic.models.decoder import Decoder
from rolandic.models.stored_config import stored_config
from rolandic.runtime.manifest import Manifest

_DECODER, _CLEANING = "decoder.", "cleaning"
_SPARE_BYTES = 2**28
_FACTORIES = (
    *(torch.empty, torch.zeros, torch.ones, torch.full, torch.eye),
    *(torch.rand, torch.randn, torch.arange, torch.linspace),
)


class InferenceModule(nn.Module):
    """(batch, channels, times) in microvolts -> class probabilities or coordinates."""

    cleaning: Tensor | None

    def __init__(self, decoder: Decoder, cleaning: Array | Tensor | None) -> None:
        super().__init__()
        self.decoder = decoder
        matrix = None if cleaning is None else torch.asarray(cleaning, copy=True).float()
        self.register_buffer(_CLEANING, matrix)
        self.eval()

    def forward(self, windows: Tensor) -> Tensor:
        scores = self.decoder(windows if self.cleaning is None else self.cleaning @ windows)
        predictions = scores.softmax(dim=1) if self.decoder.layout.goal == "classes" else scores
        return predictions.float()

    @torch.no_grad()
    def answer(self, windows: Array) -> Array:
        return self(torch.tensor(windows)).numpy()

    def weights(self) -> bytes:
        # safetensors takes neither views nor tensors that share memory.
        state = self.state_dict().items()
        tensors = {name: value for name, value in state if isinstance(value, Tensor)}
        return safetensors.torch.save({k: v.contiguous().clone() for k, v in tensors.items()})


class _Budget(TorchFunctionMode):
    """Stops a constructor before it creates tensors far larger than the weights that fill them."""

    def __init__(self, n_bytes: int) -> None:
        super().__init__()
        self.left = n_bytes

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _FACTORIES:
            self.left -= func(*args, **{**kwargs, "device": "meta"}).nbytes
            if self.left < 0:
                raise ValueError("its options ask for far more memory than its weights fill")
        return func(*args, **kwargs)


def require_savable(name: str, kind: type[Decoder]) -> None:
    if not kind.can_be_saved():
        raise UserError(
            f"{name} cannot be saved: rebuilding it would run code that its config names, and "
            "only a torch network can be kept as a graph.",
            "Choose another model; `rolandic list model` shows them.",
        )


def rebuild(manifest: Manifest, weights: bytes) -> InferenceModule:
    """Return the module whose `weights()` these are."""
    spec = manifest.model
    state = safetensors.torch.load(weights)
    cleaning = state.pop(_CLEANING, None)
    # Initial weights are drawn and thrown away, which must not disturb the caller's generator.
    with (
        as_data_only(),
        torch.random.fork_rng(devices=[]),
        _Budget(4 * len(weights) + _SPARE_BYTES),
    ):
        decoder = stored_config(spec.name, spec.config).build(manifest.layout)
    decoder.restore({name.removeprefix(_DECODER): value for name, value in state.items()})
    return InferenceModule(decoder, cleaning)
