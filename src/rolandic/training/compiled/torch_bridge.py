"""The way from a torch network to its kernels.

`compile_networks` serves the compiled loop. `KernelScores` makes the kernels an autograd function,
for training loops that work on the torch module.
"""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.data.windows import Windows
from rolandic.models.network import Network
from rolandic.models.networks.blocks import HOOKS
from rolandic.models.networks.eegnet import EEGNet
from rolandic.models.networks.fbcnet import FBCNet
from rolandic.models.window_filter import BandPass
from rolandic.training.compiled.eegnet import compiled_eegnets
from rolandic.training.compiled.fbcnet import compiled_fbcnets
from rolandic.training.compiled.inputs import Inputs, batch_of
from rolandic.training.compiled.network import NO_GRADIENT, NORMS, CompiledNetwork

_COMPILERS: dict[type, Callable[..., Sequence[CompiledNetwork]]] = {
    FBCNet: compiled_fbcnets,
    EEGNet: compiled_eegnets,
}


def has_kernels(network: Network) -> bool:
    """Return whether the network has kernels. A subclass has none, as it may compute otherwise."""
    return type(network) in _COMPILERS and network.is_as_shipped


def compile_networks(
    networks: Sequence[Network], windows: Windows, batch_size: int, own_filter: BandPass
) -> list[CompiledNetwork]:
    """Compile networks of one design, which then share the unfiltered `windows`.

    The windows may be longer than the networks' own. `own_filter` is for their full length.
    """
    first = networks[0]
    inputs = Inputs(windows, own_filter, first.layout.n_times)
    return list(_COMPILERS[type(first)](networks, inputs, min(batch_size, len(windows))))


class KernelScores:
    """Computes `network.scores` on the network's current weights, by the kernels.

    Wherever the kernels would not give the same result, the torch module computes it.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._layers = list(network.modules())[1:]
        self._norms = [layer for layer in self._layers if isinstance(layer, NORMS)]
        self._settings = self._current_settings()
        self._compiled: CompiledNetwork | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_compiled": None}

    def __call__(self, windows: Tensor) -> Tensor:
        outputs = self._by_kernels(windows, with_features=False)
        return outputs[0] if outputs else self.network.scores(windows)

    def scores_and_features(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Return what `network.scores_and_features` does. Gradients flow back through both."""
        outputs = self._by_kernels(windows, with_features=True)
        return outputs or self.network.scores_and_features(windows)

    def _by_kernels(self, windows: Tensor, *, with_features: bool) -> Any:
        """Return the tuple of outputs, or None if the kernels cannot compute it."""
        network = self.network
        learned = dict(network.named_parameters())
        if not self._suits(windows, list(learned.values())):
            return None
        if self._compiled is None:
            (self._compiled,) = compile_networks([network], np.empty(0), 0, network.own_filter)
        tensors = dict(chain(learned.items(), network.named_buffers()))
        step = _Step(self._compiled, tensors, list(learned))
        outputs = _Function.apply(step, with_features, windows, *learned.values())
        if network.training:
            for name, value in self._compiled.named(self._compiled.values).items():
                if name not in learned:
                    # As in torch's own norms, an earlier pass that read it can still go backward.
                    tensors[name].data.copy_(value)
            for norm in self._norms:
                norm.get_buffer("num_batches_tracked").add_(1)
        return outputs

    def _current_settings(self) -> list[object]:
        """Return the layers and settings that a compiled network reads only once."""
        layers = list(self.network.modules())[1:]
        norms = [(n.momentum, n.eps, n.track_running_stats) for n in layers if isinstance(n, NORMS)]
        return [*layers, *norms, *(layer.p for layer in layers if isinstance(layer, nn.Dropout))]

    def _suits(self, windows: Tensor, parameters: list[Tensor]) -> bool:
        """Return whether the kernels would compute what the module does for these windows."""
        training, layout = self.network.training, self.network.layout
        tracks = torch.is_grad_enabled()
        return (
            windows.shape[1:] == (layout.n_chans, layout.n_times)
            and len(windows) > 0
            and all(t.is_cpu and t.dtype == torch.float32 for t in (windows, *parameters))
            and not torch.is_autocast_enabled("cpu")
            and not (torch.jit.is_tracing() or torch.compiler.is_compiling())
            and not (tracks and windows.requires_grad)
            and (training or not (tracks and any(p.requires_grad for p in parameters)))
            and all(layer.training == training for layer in self._layers)
            and not any(getattr(layer, hooks) for layer in self._layers for hooks in HOOKS)
            and self._current_settings() == self._settings
        )


class _Step:
    """One forward pass. It is repeated if a later pass has overwritten its working arrays."""

    def __init__(
        self, compiled: CompiledNetwork, tensors: dict[str, Tensor], learned: list[str]
    ) -> None:
        self.compiled, self.learned, self.training = compiled, learned, compiled.network.training
        self.values = compiled.flat(
            {name: tensor.detach().numpy() for name, tensor in tensors.items()}
        )
        drops = self.training and getattr(compiled.network, "dropout", 0.0) > 0
        self.seed = int(torch.randint(2**62, ())) if drops else 0

    def forward(self, windows: Tensor) -> Array:
        self.compiled.values[:] = self.values
        batch = batch_of(windows.detach().numpy())
        noise = np.random.default_rng(self.seed) if self.training else None
        scores = self.compiled.forward_batch(batch, noise)
        self.batch = self.compiled.scratch.batch
        return scores

    def backward(
        self, windows: Tensor, upstream: Tensor, by_features: Tensor | None = None
    ) -> list[Tensor]:
        compiled = self.compiled
        if compiled.scratch.batch is not self.batch:
            self.forward(windows)
        compiled.gradient[:] = 0
        direct = (
            NO_GRADIENT if by_features is None else compiled.arrange_features(by_features.numpy())
        )
        compiled.backward(np.ascontiguousarray(upstream.numpy()), direct)
        compiled.scratch.batch = None  # the backward pass writes over what it reads
        gradients = compiled.named(compiled.gradient)
        return [gradients[name] for name in self.learned]


class _Function(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, step: _Step, with_features: bool, windows: Tensor, *parameters: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.step = step
        ctx.save_for_backward(windows)
        scores = torch.from_numpy(step.forward(windows))
        if with_features:
            return scores, torch.from_numpy(step.compiled.features(len(windows)))
        return (scores,)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *by_outputs: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.step.backward(*ctx.saved_tensors, *by_outputs)
