"""Parallel work whose result does not depend on the number of cores.

Work is split by fold or batch, and each piece computes on one thread. Sums then run in the same
order on a laptop, under joblib and on a cluster.
"""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from joblib import cpu_count

Item = TypeVar("Item")
Result = TypeVar("Result")


def available_cores() -> int:
    """Return the cores that this process may use. joblib and Slurm give each job its share."""
    shares = (os.environ.get(name, "") for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"))
    return max(1, min([int(cpu_count()), *(int(share) for share in shares if share.isdigit())]))


def map_in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return `function` of each item, in order. This is faster only if it releases the GIL."""
    todo = list(items)
    workers = min(available_cores(), len(todo))
    if workers <= 1:
        return [function(item) for item in todo]
    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(function, todo))
