"""The order in which training trials are seen."""

import json
from collections.abc import Iterator

import numpy as np
from torch.utils.data import DistributedSampler

from rolandic.common.arrays import Indices
from rolandic.data.trials import Trials

_RUN = 4  # trials of one person and class that stay together, to give each other pieces


def in_order(rows: Indices, size: int) -> list[Indices]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


class Batches(DistributedSampler[Indices]):
    """Each epoch's batches of rows, shuffled anew. Every process takes its own share of them."""

    def __init__(self, trials: Trials, rows: Indices, size: int, seed: int) -> None:
        super().__init__(rows, num_replicas=1, rank=0, seed=seed)  # type: ignore[arg-type]
        self.rows, self.size, self._targets = rows, size, trials.targets
        self.people: Indices = trials.meta["subject"].factorize()[0]
        self.keeps_donors_together = False
        self._random = np.random.default_rng([seed, 1])

    def __len__(self) -> int:
        return -(-self._n_trials() // self.size)

    def __iter__(self) -> Iterator[Indices]:  # type: ignore[override]
        shuffled = self._random.permutation(self.rows)
        if self.keeps_donors_together and self.people.any():
            shuffled = self._in_runs(shuffled)
        if self.num_replicas > 1:
            share = max(1, len(shuffled) // self.num_replicas)
            shuffled = np.roll(shuffled, -self.rank * share)
        yield from in_order(shuffled[: self._n_trials()], self.size)

    def state(self) -> str:
        return json.dumps(self._random.bit_generator.state)

    def resume(self, state: str) -> None:
        self._random.bit_generator.state = json.loads(state)

    def _n_trials(self) -> int:
        count = max(1, len(self.rows) // self.num_replicas)
        # A last batch of one would break a norm across trials; that trial sits this epoch out.
        return count - (count > self.size and count % self.size == 1)

    def _in_runs(self, shuffled: Indices) -> Indices:
        groups = self.people[shuffled] * (self._targets.max() + 1) + self._targets[shuffled]
        order = np.argsort(groups, kind="stable")
        place = np.arange(len(order)) - groups[order].searchsorted(groups[order])
        runs = np.cumsum(place % _RUN == 0) - 1
        turns = self._random.permutation(runs[-1] + 1)[runs]
        return shuffled[order[np.argsort(turns, kind="stable")]]
