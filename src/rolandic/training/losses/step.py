"""What a term is handed in each step of a training. It is the same in both loops."""

import typing
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor, nn

from rolandic.common.errors import UserError

WITHOUT_UNLABELLED = (
    "`step.unlabelled` is None in every row but MODEL:unlabelled. Allow for that, or score only "
    "that row with protocol.unlabelled=only."
)


class Passes(typing.Protocol):
    """A loop's way to the network and its inputs, which it may fetch only when a term asks."""

    @property
    def network(self) -> nn.Module: ...

    @property
    def windows(self) -> Tensor: ...

    @property
    def unlabelled(self) -> Tensor | None: ...

    @property
    def run(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """From windows to their scores and features."""


class TorchPasses(NamedTuple):
    network: nn.Module
    windows: Tensor
    unlabelled: Tensor | None
    run: Callable[[Tensor], tuple[Tensor, Tensor]]


class BeyondKernelsError(Exception):
    """A loss or a term asks for what only torch can do. Its text says what that is."""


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
        What its last layer read, or the output of the layer that `features` names,
        `(batch, n_features)`.
    subjects : torch.Tensor
        Whose trials these are, `(batch,)`, as numbers from 0 to below `n_subjects`.
    sessions : torch.Tensor
        Their sessions, as numbers below `n_sessions`. No two subjects share one.
    progress : float
        It rises from 0 to 1 over the training or, under early stopping, over `patience` epochs.
    """

    targets: Tensor
    logits: Tensor
    features: Tensor
    subjects: Tensor
    sessions: Tensor
    progress: float
    _passes: Passes = field(repr=False)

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
        """The network itself, for a term on its weights. That takes Lightning's slower loop."""
        return self._passes.network

    def embed(self, windows: Tensor) -> Tensor:
        """Return the features of other windows, which pass through the network as a batch."""
        return self._run(windows)[1]

    def predict(self, windows: Tensor) -> Tensor:
        """Return the logits of other windows, which pass through the network as a batch."""
        return self._run(windows)[0]

    def _run(self, windows: Tensor | None) -> tuple[Tensor, Tensor]:
        if windows is None:
            raise UserError("it hands the network None for windows.", WITHOUT_UNLABELLED)
        return self._passes.run(windows)
