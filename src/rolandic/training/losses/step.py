"""The `Step` that a term gets for each batch. It is the same in both training loops."""

import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from torch import Tensor, nn

from rolandic.common.errors import UserError

WITHOUT_UNLABELLED = (
    "`step.unlabelled` is None in every row except MODEL:unlabelled. Make the term handle None, "
    "or score only that row with protocol.unlabelled=only."
)


class Passes(typing.Protocol):
    """Gives a term access to the network and its inputs, which a loop may fetch lazily."""

    @property
    def network(self) -> nn.Module: ...

    @property
    def windows(self) -> Tensor: ...

    @property
    def unlabelled(self) -> Tensor | None: ...

    def run(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Return their scores and features, and leave the running statistics as they were.

        A term thus acts through its gradient alone, and the weight 0 switches it off.
        """


@dataclass
class TorchPasses:
    network: nn.Module
    windows: Tensor
    _unlabelled: Tensor | None
    _run: Callable[[Tensor], tuple[Tensor, Tensor]]
    read_unlabelled: bool = False

    @property
    def unlabelled(self) -> Tensor | None:
        self.read_unlabelled = self._unlabelled is not None
        return self._unlabelled

    def run(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        before = [(buffer, buffer.clone()) for buffer in _statistics(self.network)]
        outputs = self._run(windows)
        for buffer, value in before:
            buffer.data.copy_(value)  # which autograd does not count as a change
        return outputs


def _statistics(network: nn.Module) -> list[Tensor]:
    """Return the buffers that are saved, and so may have been learned."""
    state = network.state_dict(keep_vars=True).values()
    return [one for one in state if isinstance(one, Tensor) and not isinstance(one, nn.Parameter)]


class BeyondKernelsError(Exception):
    """Raised when a loss or a term needs something that the compiled kernels cannot do."""


@dataclass(frozen=True)
class Step:
    """One batch of a training, as a term gets it. The term returns one number to be minimised.

    Attributes
    ----------
    targets : torch.Tensor
        The classes `(batch,)`, or standardised coordinates `(batch, n_outputs)`. Under `mixup`,
        each is the class with the larger share.
    logits : torch.Tensor
        The network's output, `(batch, n_outputs)`.
    features : torch.Tensor
        The input of the network's last layer, or the output of the layer that the option `features`
        names, `(batch, n_features)`.
    subjects : torch.Tensor
        Each trial's subject, `(batch,)`, as a number from 0 to `n_subjects - 1`.
    sessions : torch.Tensor
        Each trial's session, as a number from 0 to `n_sessions - 1`. No two subjects share a
        number.
    progress : float
        The progress of training, which rises from 0 to 1. With early stopping, it reaches 1 after
        `patience` epochs.
    """

    targets: Tensor
    logits: Tensor
    features: Tensor
    subjects: Tensor
    sessions: Tensor
    progress: float
    _passes: Passes = field(repr=False)
    _on_host: Mapping[str, Tensor] = field(default_factory=dict, repr=False)

    @property
    def windows(self) -> Tensor:
        """The batch `(batch, n_chans, n_times)`, after the network's band-pass and augmentation."""
        return self._passes.windows

    @property
    def unlabelled(self) -> Tensor | None:
        """A batch of test windows in the same form, or None outside `protocol.unlabelled`."""
        return self._passes.unlabelled

    @property
    def network(self) -> nn.Module:
        """The network, for a term on its weights. Using it switches to Lightning's slower loop."""
        return self._passes.network

    def on_host(self, name: str) -> Tensor:
        """Return `subjects` or `sessions` on the CPU, without waiting for the GPU."""
        numbers: Tensor = self._on_host.get(name, getattr(self, name))
        return numbers.cpu()

    def embed(self, windows: Tensor) -> Tensor:
        """Return the features of other windows, without updating the running statistics."""
        return self._run(windows)[1]

    def predict(self, windows: Tensor) -> Tensor:
        """Return the logits of other windows, without updating the running statistics."""
        return self._run(windows)[0]

    def _run(self, windows: Tensor | None) -> tuple[Tensor, Tensor]:
        if windows is None:
            raise UserError("it passes None to the network instead of windows.", WITHOUT_UNLABELLED)
        return self._passes.run(windows)
