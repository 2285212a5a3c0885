"""How many of a training's folds run at once under Lightning's loop.

The choice counts layers and operations instead of timing them, because a fold's number of threads
affects its rounding, and results must be reproducible.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch.utils.flop_counter import FlopCounterMode

from rolandic.models.networks.devices import HOST
from rolandic.training.job import NetworkRun, TrainingJob
from rolandic.training.lightning.devices import gpus_to_share, scoring_device

# A worker takes seconds to start, so only a training that lasts this long calls for one.
WORTH_A_WORKER_SECONDS = 4.0
# A step's rough cost on one core: Lightning's own, that of calling each layer, and that of each
# floating-point operation of the forward pass, with its gradients.
_A_STEP, _A_LAYER, _AN_OPERATION = 3e-3, 1e-4, 3e-11
# A job that lasts this many seconds is worth starting a worker for. More threads shorten only the
# arithmetic, so parallel folds pay off much sooner where the time goes into calls.
_LONG_IN_CALLS, _LONG_IN_ARITHMETIC = 8.0, 60.0
# A GPU mostly waits for the host while it takes a step that computes less, so such fits share it.
_SMALL_FOR_A_GPU, _FITS_ON_A_GPU = 2e10 * _AN_OPERATION, 4


class Sharing(NamedTuple):
    width: int  # the fits that run at once
    n_runs: int  # the first ones, which do so
    n_workers: int
    delay: float = 0.0  # seconds before workers start, so that a short training starts none


def shares_of(job: TrainingJob, runs: Sequence[NetworkRun], cores: int) -> Sharing:
    """Return how many folds run at once. A CPU runs only full rounds of folds in parallel."""
    if (width := min(cores, len(runs))) == 1:
        return Sharing(1, 0, 0)
    (calls, arithmetic), n_steps = _seconds_a_step(job, runs[0]), _steps(job, runs[0]) * len(runs)
    is_long = n_steps * calls > _LONG_IN_CALLS or n_steps * arithmetic > _LONG_IN_ARITHMETIC
    delay = 0 if is_long else WORTH_A_WORKER_SECONDS
    if scoring_device(job.options) == HOST:
        pays = is_long or arithmetic < _A_STEP
        return Sharing(width, len(runs) // width * width if pays else 0, cores - 1, delay)
    on_each = _FITS_ON_A_GPU if arithmetic < _SMALL_FOR_A_GPU else 1
    width = min(width, gpus_to_share(job.options) * on_each)
    # A worker takes room on a GPU even while it is idle.
    return Sharing(width, len(runs) if width > 1 else 0, width - 1, delay)


def _steps(job: TrainingJob, run: NetworkRun) -> int:
    recipe = job.recipe
    an_epoch = -(-len(run.split.train) // recipe.batch_size)
    epochs = recipe.with_length(an_epoch, job.options.max_epochs).max_epochs or 1
    if recipe.stopping != "none" and recipe.patience:
        epochs = min(epochs, 2 * recipe.patience)
    return epochs * an_epoch


@torch.no_grad()
def _seconds_a_step(job: TrainingJob, run: NetworkRun) -> tuple[float, float]:
    """Return the seconds in calls, and those in arithmetic."""
    layout, network = job.trials.layout, copy.deepcopy(run.network).eval()
    with torch.random.fork_rng(devices=[]), FlopCounterMode(display=False) as count:
        network(torch.ones(1, layout.n_chans, layout.n_times))
    n_layers = sum(not list(layer.children()) for layer in network.modules())
    operations = count.get_total_flops() * job.recipe.batch_size
    return _A_STEP + n_layers * _A_LAYER, operations * _AN_OPERATION
