"""How many of a training's folds run at once under Lightning's loop.

It counts layers and operations, and times nothing, because a fold's threads decide how it rounds.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from rolandic.models.networks.devices import HOST
from rolandic.training.job import NetworkRun, TrainingJob
from rolandic.training.lightning.devices import gpus_to_share, scoring_device
from rolandic.training.rewriting.scores import RewrittenScores

WORKER_START_SECONDS = 4.0
_LONG_JOB_SECONDS = 60.0
# A step's rough cost on one core: Lightning's own, that of calling each layer, and that of each
# floating-point operation of the forward pass, with its gradients.
_A_STEP, _A_LAYER, _AN_OPERATION = 3e-3, 1e-4, 3e-11
# A GPU mostly waits for the host while it takes a step that computes less, so such fits share it.
_SMALL_FOR_A_GPU, _FITS_ON_A_GPU = 2e10 * _AN_OPERATION, 4


class Sharing(NamedTuple):
    width: int  # the fits that run at once
    n_runs: int  # the first ones, which do so
    n_workers: int
    delay: float = 0.0  # seconds before workers start, so that a short training starts none


class _Pace(NamedTuple):
    """A step's seconds on one core. Only its arithmetic gains from a second thread."""

    calls: float
    arithmetic: float


def shares_of(job: TrainingJob, runs: Sequence[NetworkRun], cores: int) -> Sharing:
    """Folds share a CPU if their steps are small or their job long. On a GPU, each needs a core."""
    if (width := min(cores, len(runs))) == 1:
        return Sharing(1, 0, 0)
    on_host = scoring_device(job.options) == HOST
    pace = _pace(job, runs[0], rewritten=on_host and job.options.fast)
    seconds = sum(pace) * _steps(job, runs[0]) * len(runs)
    delay = 0 if seconds > WORKER_START_SECONDS else WORKER_START_SECONDS
    if on_host:
        # Large steps share the cores only in whole rounds, and any fold left over has them all.
        in_rounds = len(runs) // width * width if seconds > _LONG_JOB_SECONDS else 0
        is_small = pace.arithmetic < pace.calls
        return Sharing(width, len(runs) if is_small else in_rounds, cores - 1, delay)
    on_each = _FITS_ON_A_GPU if pace.arithmetic < _SMALL_FOR_A_GPU else 1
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
def _pace(job: TrainingJob, run: NetworkRun, *, rewritten: bool) -> _Pace:
    layout, network = job.trials.layout, copy.deepcopy(run.network).eval()
    window = torch.ones(1, layout.n_chans, layout.n_times)
    scores: Callable[[Tensor], object] = RewrittenScores(network, network) if rewritten else network
    with torch.random.fork_rng(devices=[]):
        scores(window)  # a first pass may check or set up something
        with FlopCounterMode(display=False) as count:
            scores(window)
    n_layers = sum(not any(layer.children()) for layer in network.modules())
    operations = count.get_total_flops() * job.recipe.batch_size
    return _Pace(_A_STEP + n_layers * _A_LAYER, operations * _AN_OPERATION)
