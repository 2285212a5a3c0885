"""A loss or terms in torch, around the kernels.

Torch computes the criterion from the scores and features, and its gradient by those. The kernels
do the rest, also for each further batch that a term sends through the network.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array
from rolandic.training.augmentation import AugmentationPlan
from rolandic.training.batches import owners
from rolandic.training.compiled.inputs import Batch, Inputs, batch_of
from rolandic.training.compiled.network import NO_GRADIENT, CompiledNetwork
from rolandic.training.compiled.vectors import Scratch
from rolandic.training.foreign.transforms import Labels
from rolandic.training.job import NetworkRun, TrainingJob
from rolandic.training.losses.criterion import (
    Criterion,
    Domains,
    targets_of,
    truth_of,
    unlabelled_plan,
)
from rolandic.training.losses.step import BeyondKernelsError, Step

# Folds run in threads, and torch has one generator. So one fold at a time runs its terms.
_TORCH = threading.Lock()


class _Pass(NamedTuple):
    scratch: Scratch  # holds what its backward pass needs
    scores: Tensor
    features: Tensor


class TorchCriterion:
    """Runs a criterion in torch. The loop's Adam updates its weights, which are in `values`."""

    def __init__(
        self,
        job: TrainingJob,
        run: NetworkRun,
        compiled: CompiledNetwork,
        weights: Array | None,
        span: float,
    ) -> None:
        trials, split = job.trials, run.split
        domains = Domains.of(trials, split)
        self.criterion = Criterion(job.recipe, compiled.network, domains, weights, split.seed)
        self.compiled, self._span, self._seed = compiled, span, split.seed
        self.inputs = compiled.inputs.apart()  # the backward pass still reads the kernels' batch
        self._owners = np.zeros((2, len(trials)), np.int64)
        self._owners[:, np.sort(split.train)] = owners(trials, split.train)
        self._unlabelled = split.unlabelled if job.recipe.terms else None
        if self._unlabelled:
            n_times = compiled.network.layout.n_times
            self.other_inputs = Inputs(self._unlabelled.windows, run.network.own_filter, n_times)
        self._scratches = [compiled.scratch]
        self.values, self.gradient = _flattened(self.criterion)

    def backward(
        self, plan: AugmentationPlan, labels: Labels, n_steps: int, noise: np.random.Generator
    ) -> tuple[float, Array, Array]:
        """Fill both gradients. Return the loss, the scores and each term's value."""
        compiled = self.compiled
        scores = compiled.forward(plan, noise)
        passes = _KernelPasses(self, plan, np.random.default_rng([self._seed, n_steps, 0]))
        subjects, sessions = torch.from_numpy(self._owners[:, plan.rows])
        with _TORCH, torch.enable_grad():
            logits, features = passes.handed_to_torch(scores)
            targets, progress = targets_of(labels, logits), min(1.0, n_steps / self._span)
            step = Step(targets, logits, features, subjects, sessions, progress, passes)
            total, terms = self.criterion(logits, truth_of(labels, logits), step)
            total.backward()
        gradient = np.zeros_like(compiled.gradient)
        for one in passes.made:
            if one.scores.grad is not None or one.features.grad is not None:
                with self.working_in(one.scratch):
                    compiled.backward(*self._upstream(one))
                gradient += compiled.gradient
                compiled.gradient[:] = 0
        compiled.gradient[:] = gradient
        return float(total.detach()), scores, terms.numpy()

    def unlabelled_plan(self, size: int, random: np.random.Generator) -> AugmentationPlan | None:
        if self._unlabelled is None:
            return None
        return unlabelled_plan(self._unlabelled, self.compiled.network, size, random)

    def scratch_of(self, number: int) -> Scratch:
        """Return the working arrays of a step's pass. Each needs its own until the step ends."""
        if number == len(self._scratches):
            self._scratches.append(Scratch(self._scratches[0].allocate))
        return self._scratches[number]

    @contextmanager
    def working_in(self, scratch: Scratch) -> Iterator[None]:
        self.compiled.scratch = scratch
        try:
            yield
        finally:
            self.compiled.scratch = self._scratches[0]

    def state(self) -> dict[str, Any]:
        return {name: value.clone() for name, value in self.criterion.state_dict().items()}

    def resume(self, state: dict[str, Any]) -> None:
        self.criterion.load_state_dict(state)

    def _upstream(self, one: _Pass) -> tuple[Array, Array]:
        by_scores = torch.zeros_like(one.scores) if one.scores.grad is None else one.scores.grad
        if (by_features := one.features.grad) is None:
            return by_scores.numpy(), NO_GRADIENT
        return by_scores.numpy(), self.compiled.arrange_features(by_features.numpy())


class _KernelPasses:
    """One step's passes through the kernels.

    They draw from a generator of their own, so that they leave the main pass's dropout as it is.
    """

    def __init__(
        self, owner: TorchCriterion, plan: AugmentationPlan, noise: np.random.Generator
    ) -> None:
        self._owner, self._plan, self._noise = owner, plan, noise
        self._other_plan = owner.unlabelled_plan(len(plan.rows), noise)
        self.made: list[_Pass] = []

    @property
    def network(self) -> nn.Module:
        raise BeyondKernelsError("a term reads the network's weights")

    @cached_property
    def windows(self) -> Tensor:
        return _as_tensor(self._owner.inputs.batch(self._plan))

    @cached_property
    def unlabelled(self) -> Tensor | None:
        return self._other_plan and _as_tensor(self._owner.other_inputs.batch(self._other_plan))

    def run(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        owner, layout = self._owner, self._owner.compiled.network.layout
        if windows.requires_grad:
            raise BeyondKernelsError("a term needs the gradient by the windows")
        if windows.shape[1:] != (layout.n_chans, layout.n_times) or not len(windows):
            raise BeyondKernelsError("a term hands the network windows of another shape")
        # A copy, since the term may go on to change its own.
        batch = batch_of(np.array(windows.numpy(), np.float32, order="C"))
        with owner.working_in(owner.scratch_of(len(self.made))):
            _TORCH.release()
            try:
                before = owner.compiled.values.copy()
                scores = owner.compiled.forward_batch(batch, self._noise)
                owner.compiled.values[:] = before
            finally:
                _TORCH.acquire()
            return self.handed_to_torch(scores)

    def handed_to_torch(self, scores: Array) -> tuple[Tensor, Tensor]:
        """Return the latest pass's scores and features, and seed what torch does with them."""
        compiled = self._owner.compiled
        outputs = scores, compiled.features(len(scores))
        made = _Pass(compiled.scratch, *(torch.from_numpy(one).requires_grad_() for one in outputs))
        self.made.append(made)
        torch.default_generator.manual_seed(int(self._noise.integers(2**62)))
        # A term may change in place what it gets, which torch does not allow of a leaf.
        return made.scores.clone(), made.features.clone()


def _as_tensor(batch: Batch) -> Tensor:
    return torch.from_numpy(
        np.stack([batch.made[~row] if row < 0 else batch.windows[row] for row in batch.rows])
    )


def _flattened(module: nn.Module) -> tuple[Array, Array]:
    """Make the module's weights views of one array, and their gradients of another."""
    learned = [weight for weight in module.parameters() if weight.requires_grad]
    if any(weight.dtype != torch.float32 for weight in learned):
        raise BeyondKernelsError("a term's weights are not float32")
    sizes = [weight.numel() for weight in learned]
    values, gradient = torch.zeros(sum(sizes)), torch.zeros(sum(sizes))
    for weight, own, slope in zip(learned, values.split(sizes), gradient.split(sizes), strict=True):
        weight.data = own.view(weight.shape).copy_(weight.detach())
        weight.grad = slope.view(weight.shape)
    return values.numpy(), gradient.numpy()
