"""The compiled loop: what `NetworkModule` does under a Trainer, with the folds side by side.

The loss, clipping and Adam are computed as torch computes them.
"""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rolandic.common.arrays import Array, Indices
from rolandic.common.threads import map_in_threads
from rolandic.models.decoder import Split
from rolandic.models.recipe import Recipe
from rolandic.models.threads import one_thread_each
from rolandic.training.augmentation import Draw, Labels
from rolandic.training.batches import Batches, in_order, set_aside
from rolandic.training.compiled.compiling import brief_kernel
from rolandic.training.compiled.network import CompiledNetwork
from rolandic.training.compiled.torch_bridge import compile_networks
from rolandic.training.job import NetworkRun, SaveTimer, Trained, TrainingJob
from rolandic.training.losses import class_weights
from rolandic.training.objective import augmentation_for
from rolandic.training.options import TrainerOptions
from rolandic.training.recipe_parts import (
    Performance,
    Schedule,
    optimiser_name,
    performance,
    require_finite,
)
from rolandic.training.stopping import Stages, Weights, epoch_metrics, epoch_status

_BETAS, _EPS, _ADAMW_DECAY, _CLIP_EPS = (0.9, 0.999), 1e-8, 0.01, 1e-6
_NO_SHARES = np.empty(0, np.float32)

log = logging.getLogger(__name__)

# Folds take turns on the cores. Timing decides when a fold computes, and never what.
TURN_SECONDS = 1.0
_warm: set[tuple[type, bool]] = set()


@brief_kernel
def _cross_entropy(
    scores: Array,
    own: Indices,
    other: Indices,
    shares: Array,
    weights: Array,
    smoothing: float,
    gradient: Array,
) -> tuple[float, int]:
    """Fill `gradient`, and return the loss and the number of correctly classified trials.

    With mixup, a trial is `shares` of the class `own`, and the rest of `other`. Without it,
    `shares` is empty.
    """
    n_trials, n_classes = scores.shape
    total, loss, n_right = 0.0, 0.0, 0
    for b in range(n_trials):
        total += 1.0 if len(shares) else weights[own[b]]
    wanted = np.empty(n_classes)
    for b in range(n_trials):
        share, best, pull = shares[b] if len(shares) else 1.0, 0, 0.0
        for k in range(n_classes):
            truth = share * (own[b] == k) + (1 - share) * (other[b] == k)
            wanted[k] = weights[k] * ((1 - smoothing) * truth + smoothing / n_classes)
            pull += wanted[k]
            best = k if scores[b, k] > scores[b, best] else best
        norm = 0.0
        for k in range(n_classes):
            norm += math.exp(float(scores[b, k] - scores[b, best]))
        for k in range(n_classes):
            log_probability = float(scores[b, k] - scores[b, best]) - math.log(norm)
            loss -= wanted[k] * log_probability
            gradient[b, k] = (pull * math.exp(log_probability) - wanted[k]) / total
        n_right += best == own[b]
    return loss / total, n_right


@brief_kernel
def _adam(values: Array, gradient: Array, mask: Array, moments: Array, rates: Array) -> None:
    """Update `values` where `mask` is 1, and clear `gradient`."""
    rate, correction, eps, to_mean, to_square, pull, shrink, factor = rates
    means, squares = moments[0], moments[1]
    for i in range(len(values)):
        slope, gradient[i] = (factor * gradient[i] + pull * values[i]) * mask[i], 0
        means[i] += to_mean * (slope - means[i])
        squares[i] += to_square * (slope * slope - squares[i])
        values[i] -= shrink * mask[i] * values[i]
        values[i] -= rate * means[i] / (np.sqrt(squares[i]) * correction + eps)


class Learner:
    """Trains a compiled network with Adam or AdamW, one batch at a time."""

    def __init__(
        self,
        compiled: CompiledNetwork,
        recipe: Recipe,
        options: TrainerOptions,
        class_weights: Array | None,
    ) -> None:
        self.compiled, self._smoothing = compiled, float(recipe.label_smoothing)
        self.moments, self.n_steps = np.zeros((2, len(compiled.values)), np.float32), 0
        network, keywords = compiled.network, recipe.optimizer.keywords
        self._weights = (
            np.ones(network.layout.n_outputs) if class_weights is None else class_weights
        )
        self._betas, self._eps = keywords.get("betas", _BETAS), keywords.get("eps", _EPS)
        self._decoupled = optimiser_name(recipe) == "AdamW"
        usual = _ADAMW_DECAY if self._decoupled else 0.0
        self._decay = usual if recipe.weight_decay is None else recipe.weight_decay
        self._clip, self._by_value = options.gradient_clip_val, options.gradient_clip_algorithm
        learned = [name for name, weight in network.named_parameters() if weight.requires_grad]
        self._mask = compiled.flat(dict.fromkeys(learned, 1))

    def step(
        self, draw: Draw, labels: Labels, scheduled: dict[str, Any], noise: np.random.Generator
    ) -> tuple[float, float]:
        """Learn from one batch. Return its loss and the number of correctly classified trials."""
        compiled = self.compiled
        scores = compiled.forward(draw, noise)
        loss, n_right, gradient = self._loss(scores, labels)
        compiled.backward(gradient)
        self.n_steps += 1
        lr, (first, second) = scheduled["lr"], scheduled.get("betas", self._betas)
        decay = (0, lr * self._decay) if self._decoupled else (self._decay, 0)
        corrected = (lr / (1 - first**self.n_steps), (1 - second**self.n_steps) ** -0.5)
        numbers = (*corrected, self._eps, 1 - first, 1 - second, *decay, self._clipping())
        rates = np.array(numbers, np.float32)
        _adam(compiled.values, compiled.gradient, self._mask, self.moments, rates)
        compiled.constrain()
        return loss, n_right

    def _loss(self, scores: Array, labels: Labels) -> tuple[float, float, Array]:
        own, other, shares = labels
        if own.ndim == 2:
            if shares is not None:
                own = shares[:, None] * own + (1 - shares[:, None]) * other
            errors = scores - own
            return float(np.mean(errors**2)), math.nan, errors * np.float32(2 / scores.size)
        if other is None or shares is None:
            other, shares = own, _NO_SHARES
        gradient = np.empty_like(scores)
        loss, n_right = _cross_entropy(
            scores, own, other, shares, self._weights, self._smoothing, gradient
        )
        return loss, n_right, gradient

    def _clipping(self) -> float:
        """Clip the gradient by value in place, or return the factor that clips its norm."""
        if not self._clip:
            return 1.0
        gradient = self.compiled.gradient
        if self._by_value == "value":
            np.clip(gradient, -self._clip, self._clip, out=gradient)
            return 1.0
        length = math.sqrt((self.compiled.gradient_weights * self._mask * gradient) @ gradient)
        return min(1.0, self._clip / (length + _CLIP_EPS))


class CompiledFit:
    """All randomness comes from the split's seed, so no other fold can affect this one."""

    def __init__(self, job: TrainingJob, run: NetworkRun, compiled: CompiledNetwork) -> None:
        trials, recipe, split, self._network = job.trials, job.recipe, run.split, run.network
        self._training, self._validation = set_aside(trials, split, recipe.held_out_share)
        self._everything, self._targets = (
            np.sort(split.train),
            run.network.standardised(trials.targets),
        )
        self._weights = class_weights(recipe, trials.layout, trials.targets[self._training])
        self._batches = Batches(trials, self._training, recipe.batch_size, split.seed)
        self._recipe = recipe = recipe.with_length(len(self._batches), job.options.max_epochs)
        self._augmentation = augmentation_for(run.network, recipe, split.seed)
        self._batches.keeps_donors_together = self._augmentation.needs_donors
        steps = min((recipe.max_epochs or 0) * len(self._batches), recipe.max_steps or math.inf)
        self._schedule = Schedule(recipe, steps, recipe.max_epochs or 0)
        self._learner = Learner(compiled, recipe, job.options, self._weights)
        self._noise = np.random.default_rng([split.seed, 2])
        self._loggers: list[Any] = []
        if job.logs:
            from rolandic.training.lightning.trainer import open_loggers

            self._loggers = open_loggers(job.logs, run.name)
        self.stages, self._n_steps = Stages(), 0

    def run_epoch(self) -> None:
        self._schedule.start_epoch()
        loss = n_right = n_trials = 0.0
        for rows in self._batches:
            batch = self._augmentation.plan(rows, self._targets[rows], self._batches.people[rows])
            own_loss, own_right = self._learner.step(*batch, self._schedule.values(), self._noise)
            self._schedule.step()
            loss, n_right = loss + own_loss * len(rows), n_right + own_right
            n_trials, self._n_steps = n_trials + len(rows), self._n_steps + 1
            if self.stages.out_of_steps(self._recipe, self._n_steps):
                break
        require_finite(loss)
        trained = Performance(loss / n_trials, n_right / n_trials)
        validated = self._evaluate(self._validation) if len(self._validation) else None
        self.stages.end_epoch(self._recipe, self, self._n_steps, trained, validated)
        self._schedule.last_loss = (validated or trained).loss
        self._log_epoch()

    def _log_epoch(self) -> None:
        curve = self.stages.curve
        for logger in self._loggers:
            logger.log_metrics(
                epoch_metrics(curve[-1]) | {"epoch": len(curve) - 1}, self._n_steps - 1
            )

    def save_logs(self) -> None:
        for logger in self._loggers:
            logger.save()
            if self.stages.done:
                logger.finalize("success")

    def result(self) -> Trained:
        compiled, state = self._learner.compiled, self._network.core.state_dict()
        steps = self._learner.n_steps
        counters = {name: one + steps for name, one in state.items() if not one.is_floating_point()}
        self._network.core.load_state_dict(state | counters | compiled.named(compiled.values))
        return Trained(self._network.state_dict(), self.stages.curve, self.stages.best_score)

    def state(self) -> dict[str, Any]:
        return {
            "stages": vars(self.stages),
            "weights": self.weights(),
            "optimiser": self.optimiser_state(),
            "random": [self._batches.state(), self._augmentation.state()],
            "noise": self._noise.bit_generator.state,
            "n_steps": self._n_steps,
        }

    def resume(self, state: Mapping[str, Any]) -> None:
        self.stages.resume(state["stages"], self)
        self.set_weights(state["weights"])
        self.set_optimiser_state(state["optimiser"])
        self._batches.resume(state["random"][0])
        self._augmentation.resume(state["random"][1])
        self._noise.bit_generator.state, self._n_steps = state["noise"], state["n_steps"]

    def weights(self) -> Weights:
        return {"values": torch.from_numpy(self._learner.compiled.values.copy())}

    def set_weights(self, weights: Weights) -> None:
        self._learner.compiled.values[:] = weights["values"].numpy()

    def optimiser_state(self) -> Any:
        moments = torch.from_numpy(self._learner.moments.copy())
        return moments, self._learner.n_steps, self._schedule.state()

    def set_optimiser_state(self, state: Any) -> None:
        self._learner.moments[:], self._learner.n_steps = state[0].numpy(), state[1]
        self._schedule.resume(state[2])

    def training_loss(self) -> float:
        return self._evaluate(self._training).loss

    def join_validation(self) -> None:
        self._batches.rows = self._everything

    def _evaluate(self, rows: Indices) -> Performance:
        scores = [self._scores(batch) for batch in in_order(rows, self._recipe.batch_size)]
        return performance(np.concatenate(scores), self._targets[rows], self._weights)

    def _scores(self, rows: Indices) -> Array:
        compiled, starts = self._learner.compiled, self._network.crop_starts
        if not starts:
            return compiled.forward(Draw(rows), None)
        crops = [compiled.forward(Draw(rows, starts=np.full(len(rows), at)), None) for at in starts]
        return np.asarray(np.mean(crops, axis=0))


def _fits(job: TrainingJob, runs: Sequence[NetworkRun]) -> list[CompiledFit]:
    cores, own_filter = [run.network.core for run in runs], runs[0].network.own_filter
    compiled_networks = compile_networks(
        cores, job.trials.windows, job.recipe.batch_size, own_filter
    )
    return [
        CompiledFit(job, run, compiled)
        for run, compiled in zip(runs, compiled_networks, strict=True)
    ]


def warm_up(job: TrainingJob, run: NetworkRun) -> None:
    """Load or compile the kernels, which is no part of a fit's time."""
    recipe = job.recipe
    if (kind := (type(run.network.core), bool(recipe.augment))) not in _warm:
        few = job.trials.take(run.split.train[:4])
        keys = {"stopping": "none", "max_steps": 1, "batch_size": recipe.batch_size}
        brief = Recipe.parse(keys | {"augment": "mixup" if recipe.augment else None}, "recipe")
        run = run._replace(split=Split(np.arange(len(few)), 0))
        with one_thread_each():
            _fits(replace(job, trials=few, recipe=brief, logs=None), [run])[0].run_epoch()
        _warm.add(kind)


def train_compiled(
    job: TrainingJob, runs: Sequence[NetworkRun], tell: Callable[[str], None]
) -> list[Trained]:
    with one_thread_each():
        fits, file, timer = _fits(job, runs), job.progress, SaveTimer()
        if file and (saved := file.read()):
            for fit, state in zip(fits, saved["fits"], strict=True):
                fit.resume(state)
            log.info("Resuming after %d epochs.", max(len(fit.stages.curve) for fit in fits))
        while waiting := [fit for fit in fits if not fit.stages.done]:
            # Those furthest behind go first, so that all cores stay busy until the end.
            _take_turns(sorted(waiting, key=lambda fit: len(fit.stages.curve)))
            n_done = sum(fit.stages.done for fit in fits)
            if file and (timer.is_due or n_done == len(fits)):
                with timer.saving():
                    file.write({"fits": [fit.state() for fit in fits]})
            longest = max((fit.stages.curve for fit in waiting), key=len)
            tell(f"{epoch_status(longest)}, {n_done}/{len(fits)} folds done")
    return [fit.result() for fit in fits]


def _take_turns(fits: Sequence[CompiledFit]) -> None:
    deadline = time.monotonic() + TURN_SECONDS

    def advance(fit: CompiledFit) -> None:
        while not fit.stages.done and time.monotonic() < deadline:
            fit.run_epoch()

    map_in_threads(advance, fits)
    for fit in fits:
        fit.save_logs()
