"""The torch module from a window to the predictions, and how it is saved and rebuilt.

Its weights are safetensors. A decoder that no registered family can rebuild is saved as a graph.
"""

import copy
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.common.user_code import as_data_only
from rolandic.deploy.manifest import Manifest
from rolandic.models.config import ModelConfig
from rolandic.models.decoder import Decoder
from rolandic.models.own_config import name_of
from rolandic.models.stored_config import stored_config
from rolandic.models.transfer.features import features_of
from rolandic.models.transfer.front_end import mirror_as_before

_DECODER, _CLEANING = "decoder.", "cleaning"
_SPARE_BYTES = 2**28
_FACTORIES = (
    *(torch.empty, torch.zeros, torch.ones, torch.full, torch.eye),
    *(torch.rand, torch.randn, torch.arange, torch.linspace),
)

SAVED_AS_A_GRAPH = (
    "Your own network is saved as an ONNX graph, so that loading it runs no code. Rewrite the step "
    "that does not export. `rolandic benchmark` needs no graph, and runs the network unchanged."
)


class InferenceModule(nn.Module):
    """Maps (batch, channels, times) in microvolts to class probabilities or coordinates."""

    cleaning: Tensor | None

    def __init__(self, decoder: Decoder, cleaning: Array | Tensor | None) -> None:
        super().__init__()
        self.decoder = decoder
        matrix = None if cleaning is None else torch.asarray(cleaning, copy=True).float()
        self.register_buffer(_CLEANING, matrix)
        self.eval()

    def forward(self, windows: Tensor) -> Tensor:
        scores = self.decoder(self._cleaned(windows))
        predictions = scores.softmax(dim=1) if self.decoder.layout.goal == "classes" else scores
        return predictions.float()

    @torch.no_grad()
    def answer(self, windows: Array) -> Array:
        return self(torch.tensor(windows)).numpy()

    def embed(self, windows: Tensor) -> Tensor:
        """Return the input of the decoder's last layer."""
        return features_of(self.decoder, self._cleaned(windows)).float()

    @torch.no_grad()
    def features(self, windows: Array) -> Array:
        return self.embed(torch.tensor(windows)).numpy()

    def scoring_module(self) -> nn.Module:
        """Return a copy of the decoder, preceded by its cleaning matrix if it has one."""
        decoder = copy.deepcopy(self.decoder)
        if self.cleaning is None:
            return decoder
        n_out, n_in = self.cleaning.shape
        cleaning = nn.utils.skip_init(nn.Conv1d, n_in, n_out, 1, bias=False)
        cleaning.weight = nn.Parameter(self.cleaning[..., None].clone(), requires_grad=False)
        return nn.Sequential(OrderedDict(cleaning=cleaning, decoder=decoder)).eval()

    def weights(self) -> bytes:
        # safetensors takes neither views nor tensors that share memory.
        state = self.state_dict().items()
        tensors = {name: value for name, value in state if isinstance(value, Tensor)}
        return safetensors.torch.save({k: v.contiguous().clone() for k, v in tensors.items()})

    def _cleaned(self, windows: Tensor) -> Tensor:
        return windows if self.cleaning is None else self.cleaning @ windows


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
            # On the meta device, `torch.eye` would take a second of imports.
            make: Callable[..., Tensor] = torch.empty if func is torch.eye else func
            sizes = (args[0], args[-1]) if func is torch.eye else args
            self.left -= make(*sizes, **{**kwargs, "device": "meta"}).nbytes
            if self.left < 0:
                raise ValueError("its options ask for far more memory than its weights need")
        return func(*args, **kwargs)


def require_savable_families(model: ModelConfig) -> None:
    """Refuse a model that could never be saved, before any time is spent on training it."""
    for leaf in model.leaves:
        require_savable(leaf.name, leaf.decoder_class)


def require_savable(name: str, kind: type[Decoder]) -> None:
    if not kind.can_be_saved():
        raise UserError(
            f"{name} cannot be saved: rebuilding it would run code that its config names, and "
            "only a torch network can be kept as a graph.",
            "Choose another model; `rolandic list model` shows them.",
        )


def rebuild(manifest: Manifest, weights: bytes) -> InferenceModule:
    """Rebuild a module from its manifest and the bytes that its `weights()` returned."""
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
    if manifest.format_version < 3:
        mirror_as_before(decoder)
    decoder.restore({name.removeprefix(_DECODER): value for name, value in state.items()})
    return InferenceModule(decoder, cleaning)


def needs_graph(decoder: Decoder) -> bool:
    """Return whether rebuilding the decoder from its config would need the user's code or files."""
    return bool(_own_parts(decoder)) or decoder.config.family == ModelConfig.family


def require_exportable(untrained: Decoder, manifest: Manifest) -> None:
    """Refuse an untrained decoder that must be saved as a graph but cannot be exported."""
    # Only networks can run before they are fitted. Each architecture is checked once, however many
    # seeds it has.
    designs = {(type(part), part.architecture_name): part for part in _own_parts(untrained)}
    for part in designs.values():
        from rolandic.deploy.export import checked_graph

        require_savable(manifest.model.name, type(part))
        if part.trains_in_steps:
            checked_graph(InferenceModule(part, None), manifest, SAVED_AS_A_GRAPH, features=False)


def without_paths(config: Any, key: str = "") -> Any:
    """Return the config for people to read, with the names of classes and files but no paths."""
    if isinstance(config, Mapping):
        return {
            "class" if name in ("factory", "_target_") else str(name): without_paths(value, name)
            for name, value in config.items()
        }
    if isinstance(config, list | tuple):
        return [without_paths(item) for item in config]
    if config is None or isinstance(config, int | float):
        return config
    if not isinstance(config, str | PurePath):
        return getattr(config, "__name__", type(config).__name__)
    if key in ("factory", "_target_"):
        return name_of(str(config))
    return PurePath(config).name if PurePath(config).is_absolute() else str(config)


def _own_parts(decoder: Decoder) -> list[Decoder]:
    return [part for part in decoder.decoders() if not part.savable]
