"""What the training schedule asks of whatever computes the gradients, and the plain way to."""

from collections.abc import Callable, Mapping, Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.data.trials import Trials
from rolandic.models.network import Network

Snapshot = dict[str, Array]


class Learner(Protocol):
    """One network with its optimiser."""

    targets: Array  # of all trials, as the scores should match them

    def learn(self, batches: Sequence[Indices], random: np.random.Generator) -> Array:
        """Take a step on each batch. Returns the scores that the steps saw, (trials, outputs)."""

    def score(self, batches: Sequence[Indices]) -> Array:
        """Scores in eval mode, (trials, outputs)."""

    def snapshot(self) -> Snapshot:
        """A copy of the weights, the running statistics and the optimiser's state."""

    def restore(self, snapshot: Mapping[str, Array]) -> None: ...

    def state_dict(self) -> Mapping[str, Tensor]:
        """The network's, as trained so far."""


def prefixed(prefix: str, arrays: Mapping[str, Array]) -> Snapshot:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Mapping[str, Array]) -> Snapshot:
    """The inverse of `prefixed`."""
    start = f"{prefix}/"
    return {name[len(start) :]: array for name, array in arrays.items() if name.startswith(start)}


def _to_arrays(tensors: Mapping[str, Tensor]) -> Snapshot:
    # NumPy has no bfloat16.
    widened = {k: v.float() if v.dtype == torch.bfloat16 else v for k, v in tensors.items()}
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in widened.items()}


def _to_tensors(arrays: Mapping[str, Array]) -> dict[str, Tensor]:
    return {name: torch.tensor(array) for name, array in arrays.items()}


class TorchLearner:
    """Autograd and torch's Adam, for any network on any device.

    `descend` takes the optimiser one step down a loss.
    """

    def __init__(
        self,
        network: Network,
        trials: Trials,
        optimiser: torch.optim.Optimizer,
        descend: Callable[[Tensor], None],
    ) -> None:
        self.network, self.windows = network, trials.windows
        self.targets = network.standardised(trials.targets)
        self.optimiser, self.descend = optimiser, descend
        self.loss = nn.CrossEntropyLoss() if trials.layout.goal == "classes" else nn.MSELoss()

    def learn(self, batches: Sequence[Indices], random: np.random.Generator) -> Array:
        # Torch draws its noise from a global generator, which other folds have used since.
        torch.manual_seed(int(random.integers(2**63)))
        self.network.train()
        return np.concatenate([self._step(rows) for rows in batches])

    @torch.no_grad()
    def score(self, batches: Sequence[Indices]) -> Array:
        self.network.eval()
        return np.concatenate([self._scores(rows).cpu().numpy() for rows in batches])

    def snapshot(self) -> Snapshot:
        arrays = prefixed("network", _to_arrays(self.network.state_dict()))
        for index, state in self.optimiser.state_dict()["state"].items():
            arrays |= prefixed(f"adam/{index}", _to_arrays(state))
        return arrays

    def restore(self, snapshot: Mapping[str, Array]) -> None:
        self.network.load_state_dict(_to_tensors(under("network", snapshot)))
        adam = under("adam", snapshot)
        indices = {name.partition("/")[0] for name in adam}
        state = {int(index): _to_tensors(under(index, adam)) for index in indices}
        self.optimiser.load_state_dict(self.optimiser.state_dict() | {"state": state})

    def state_dict(self) -> Mapping[str, Tensor]:
        return self.network.state_dict()

    def _scores(self, rows: Indices) -> Tensor:
        weight = next(self.network.parameters())
        return self.network.scores(torch.from_numpy(self.windows[rows]).to(weight)).float()

    def _step(self, rows: Indices) -> Array:
        scores = self._scores(rows)
        self.descend(self.loss(scores, torch.from_numpy(self.targets[rows]).to(scores.device)))
        self.network.constrain()
        # One Lightning step spans many of these, and autocast would keep its first weights.
        torch.clear_autocast_cache()
        return scores.detach().cpu().numpy()
