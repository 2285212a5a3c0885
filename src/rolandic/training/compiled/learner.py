"""One step of a compiled network: the loss, clipping and Adam as torch computes them."""

import math
from typing import Any

import numpy as np

from rolandic.common.arrays import Array, Indices
from rolandic.models.recipe import Recipe
from rolandic.training.compiled.compiling import brief_kernel
from rolandic.training.compiled.network import CompiledNetwork
from rolandic.training.draw import Draw
from rolandic.training.options import TrainerOptions
from rolandic.training.recipe.augmentation import Labels
from rolandic.training.recipe.optimiser import optimiser_name

_BETAS, _EPS, _ADAMW_DECAY, _CLIP_EPS = (0.9, 0.999), 1e-8, 0.01, 1e-6
_NO_SHARES = np.empty(0, np.float32)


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
