"""The compiled loop: what `NetworkModule` does under a Trainer, with the folds side by side.

The loss, clipping and Adam are computed as torch computes them.
"""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from rolandic.common.arrays import Array, Indices
from rolandic.common.threads import map_in_threads
from rolandic.models.decoder import Split
from rolandic.models.recipe import Recipe
from rolandic.models.threads import one_thread_each
from rolandic.training.augmentation import AugmentationPlan
from rolandic.training.batches import Batches, in_order, set_aside
from rolandic.training.compiled.compiling import brief_kernel
from rolandic.training.compiled.network import CompiledNetwork
from rolandic.training.compiled.torch_bridge import compile_networks
from rolandic.training.compiled.torch_criterion import TorchCriterion
from rolandic.training.foreign.transforms import Labels
from rolandic.training.job import NetworkRun, SaveTimer, Trained, TrainingJob
from rolandic.training.losses.criterion import progress_span, term_names
from rolandic.training.losses.main_loss import class_weights, has_usual_loss
from rolandic.training.objective import augmentation_for
from rolandic.training.options import TrainerOptions
from rolandic.training.recipe_parts import (
    Performance,
    optimiser_name,
    performance,
    require_finite,
)
from rolandic.training.schedule import Schedule
from rolandic.training.stopping import Stages, Weights, epoch_metrics, epoch_status

_BETAS, _EPS, _ADAMW_DECAY, _CLIP_EPS = (0.9, 0.999), 1e-8, 0.01, 1e-6
_NO_SHARES = _NO_TERMS = np.empty(0, np.float32)

log = logging.getLogger(__name__)

# Folds take turns on the cores. Timing affects when a fold runs, but not its result.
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


class _Weights(NamedTuple):
    """Numbers that Adam moves, with its state."""

    values: Array
    gradient: Array
    mask: Array  # 1 where a number is learned
    counts: Array  # its share in the gradient's norm, since a weight may have copies
    moments: Array


class Learner:
    """Trains a compiled network with Adam or AdamW, one batch at a time.

    A `criterion` takes the place of the usual loss.
    """

    def __init__(
        self,
        compiled: CompiledNetwork,
        recipe: Recipe,
        options: TrainerOptions,
        class_weights: Array | None,
        criterion: TorchCriterion | None = None,
    ) -> None:
        self.compiled, self._smoothing = compiled, float(recipe.label_smoothing)
        self._criterion, self.n_steps = criterion, 0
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
        mask = compiled.flat(dict.fromkeys(learned, 1))
        parts = [(compiled.values, compiled.gradient, mask, compiled.gradient_weights * mask)]
        if criterion and len(criterion.values):
            ones = np.ones_like(criterion.values)
            parts.append((criterion.values, criterion.gradient, ones, ones))
        self._parts = [_Weights(*part, np.zeros((2, len(part[0])), np.float32)) for part in parts]

    def step(
        self,
        plan: AugmentationPlan,
        labels: Labels,
        scheduled: dict[str, Any],
        noise: np.random.Generator,
        n_steps: int,
    ) -> tuple[float, ...]:
        """Learn from one batch, after `n_steps`. Return its loss, accuracy and terms."""
        if self._criterion:
            loss, scores, terms = self._criterion.backward(plan, labels, n_steps, noise)
            has_classes = labels.own.ndim == 1
            n_right = np.sum(scores.argmax(axis=1) == labels.own) if has_classes else math.nan
        else:
            loss, n_right, gradient = self._loss(self.compiled.forward(plan, noise), labels)
            self.compiled.backward(gradient)
            terms = _NO_TERMS
        self.n_steps += 1
        lr, (first, second) = scheduled["lr"], scheduled.get("betas", self._betas)
        decay = (0, lr * self._decay) if self._decoupled else (self._decay, 0)
        corrected = (lr / (1 - first**self.n_steps), (1 - second**self.n_steps) ** -0.5)
        numbers = (*corrected, self._eps, 1 - first, 1 - second, *decay, self._clipping())
        rates = np.array(numbers, np.float32)
        for part in self._parts:
            _adam(part.values, part.gradient, part.mask, part.moments, rates)
        self.compiled.constrain()
        return loss, n_right / len(plan.rows), *terms

    def state(self) -> Any:
        """Return a copy of all that it has learned beside the network's weights."""
        moments = [torch.from_numpy(part.moments.copy()) for part in self._parts]
        return moments, self.n_steps, self._criterion and self._criterion.state()

    def resume(self, state: Any) -> None:
        moments, self.n_steps, criterion = state
        for part, own in zip(self._parts, moments, strict=True):
            part.moments[:] = own.numpy()
        if self._criterion:
            self._criterion.resume(criterion)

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
        if self._by_value == "value":
            for part in self._parts:
                np.clip(part.gradient, -self._clip, self._clip, out=part.gradient)
            return 1.0
        length = math.sqrt(sum((one.counts * one.gradient) @ one.gradient for one in self._parts))
        return min(1.0, self._clip / (length + _CLIP_EPS))


class CompiledFit:
    """Trains one network. Its randomness comes from its split's seed, and no other fold."""

    def __init__(self, job: TrainingJob, run: NetworkRun, compiled: CompiledNetwork) -> None:
        trials, recipe, split, self._network = job.trials, job.recipe, run.split, run.network
        self._training, self._validation = set_aside(trials, split, recipe.held_out_share)
        self._everything = np.sort(split.train)
        self._targets = run.network.standardised(trials.targets)
        self._weights = class_weights(recipe, trials.layout, trials.targets[self._training])
        self._batches = Batches(trials, self._training, recipe.batch_size, split.seed)
        self._recipe = recipe = recipe.with_length(len(self._batches), job.options.max_epochs)
        self._augmentation = augmentation_for(run.network, recipe, split.seed)
        self._batches.keeps_donors_together = self._augmentation.needs_donors
        steps = min((recipe.max_epochs or 0) * len(self._batches), recipe.max_steps or math.inf)
        self._schedule = Schedule(recipe, steps, recipe.max_epochs or 0)
        criterion = None
        if not has_usual_loss(recipe, trials.layout.goal):
            span = progress_span(recipe, steps, len(self._batches))
            criterion = TorchCriterion(job, run, compiled, self._weights, span)
        self._learner = Learner(compiled, recipe, job.options, self._weights, criterion)
        self._noise = np.random.default_rng([split.seed, 2])
        self._loggers: list[Any] = []
        if job.logs:
            from rolandic.training.lightning.trainer import open_loggers

            self._loggers = open_loggers(job.logs, run.name)
        self.stages, self._n_steps = Stages(), 0

    def run_epoch(self) -> None:
        self._schedule.start_epoch()
        results, sizes = [], []
        for rows in self._batches:
            batch = self._augmentation.plan(rows, self._targets[rows], self._batches.people[rows])
            scheduled = self._schedule.values()
            results.append(self._learner.step(*batch, scheduled, self._noise, self._n_steps))
            sizes.append(len(rows))
            self._schedule.step()
            self._n_steps += 1
            if self.stages.out_of_steps(self._recipe, self._n_steps):
                break
        loss, accuracy, *terms = (np.dot(sizes, results) / sum(sizes)).tolist()
        require_finite(loss)
        trained = Performance(loss, accuracy, terms=tuple(terms))
        validated = self._evaluate(self._validation) if len(self._validation) else None
        self._schedule.observe(trained, validated)
        self.stages.end_epoch(self._recipe, self, self._n_steps, trained, validated)
        self._log_epoch()

    def _log_epoch(self) -> None:
        curve = self.stages.curve
        for logger in self._loggers:
            metrics = epoch_metrics(curve[-1], term_names(self._recipe))
            logger.log_metrics(metrics | {"epoch": len(curve) - 1}, self._n_steps - 1)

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
        return self._learner.state(), self._schedule.state()

    def set_optimiser_state(self, state: Any) -> None:
        self._learner.resume(state[0])
        self._schedule.resume(state[1])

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
            return compiled.forward(AugmentationPlan(rows), None)
        crops = [
            compiled.forward(AugmentationPlan(rows, starts=np.full(len(rows), at)), None)
            for at in starts
        ]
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
