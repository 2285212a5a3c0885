"""Running torch on several cores, so that the result does not depend on how many there are."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

from rolandic.common.arrays import Indices
from rolandic.common.threads import map_in_threads
from rolandic.data.windows import Windows
from rolandic.models.networks.devices import HOST, full_precision

_VALUES_IN_A_BATCH = 2**19


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread_each() -> Iterator[None]:
    """Limit torch and BLAS to one thread, so that folds run in parallel and are reproducible.

    Full precision is also set here, once for all folds. The setting is global, so a fold that ended
    would otherwise undo it for the others.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1), full_precision(HOST):
            yield
    finally:
        torch.set_num_threads(before)


@torch.no_grad()
def in_batches(
    function: Callable[[Tensor], Tensor],
    windows: Windows,
    rows: Indices | None = None,
) -> Tensor:
    """Apply `function` to some or all windows, a few at a time to bound the memory."""
    chosen = np.arange(len(windows)) if rows is None else rows
    size = max(1, _VALUES_IN_A_BATCH // windows[chosen[:1]].size)

    @torch.no_grad()
    def compute(start: int) -> Tensor:
        return function(torch.from_numpy(windows[chosen[start : start + size]]))

    def fill(start: int) -> None:
        result[start : start + size] = compute(start)

    first = compute(0)
    result = first.new_empty(len(chosen), *first.shape[1:])
    result[:size] = first
    map_in_threads(fill, range(size, len(chosen), size))
    return result
