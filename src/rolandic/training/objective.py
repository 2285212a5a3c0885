"""From a batch to its loss: the network's own filter, augmentation, the scores and the loss."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.data.layout import Goal, Layout
from rolandic.data.trials import Trials
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe
from rolandic.training.augmentation import (
    Augmentation,
    assembled,
    foreign_transforms,
    own_steps,
)
from rolandic.training.foreign.transforms import Transform
from rolandic.training.losses.checks import check_loss
from rolandic.training.losses.criterion import (
    require_known_terms,
    targets_of,
    truth_of,
    unlabelled_draw,
)
from rolandic.training.losses.step import Step, TorchPasses
from rolandic.training.merged_filters import MergedFilterScores
from rolandic.training.recipe_parts import require_step, stand_in_optimiser
from rolandic.training.schedule import Schedule

# Fast enough for any band that a transform may be given.
_ANY_LAYOUT = Layout(channels=("C3", "Cz", "C4"), sfreq=10_000, n_times=10_000, outputs=("a", "b"))


def augmentation_for(network: Network, recipe: Recipe, seed: int) -> Augmentation:
    return Augmentation(recipe, network.layout, network.members[0].core.layout.n_times, [seed, 3])


class BatchResult(NamedTuple):
    loss: Tensor
    accuracy: Tensor | None  # for classes
    terms: Tensor  # each one's value without its weight


class Objective:
    """With `fast`, the kernels compute the networks that have them, where a batch suits them."""

    def __init__(self, network: Network, recipe: Recipe, seed: int, *, fast: bool) -> None:
        self._network, self._recipe, self._seed, self._fast = network, recipe, seed, fast
        self.augmentation = augmentation_for(network, recipe, seed)
        self._fast_paths: dict[tuple[Network, bool], Callable[[Tensor], Any]] = {}

    def training(
        self,
        criteria: Iterable[nn.Module],
        batch: Any,
        progress: float,
        place: Sequence[int],
        others: Trials | None,
    ) -> BatchResult:
        """Return how a batch went. Each of the network's seeds has its own criterion.

        `place` is the step and the process, and `others` are the unlabelled trials.
        """
        windows, targets = batch
        network, rows = self._network, np.arange(len(windows))
        nobody = targets.new_zeros(len(rows), dtype=torch.int64)
        subjects, sessions = (getattr(batch, name, nobody) for name in ("subjects", "sessions"))
        standard = network.standardised(targets.cpu().numpy())
        draw, labels = self.augmentation.plan(rows, standard, subjects.cpu().numpy())
        cores = [member.core for member in network.members]
        windows = assembled(network.own_filter(windows), draw, cores[0].layout.n_times)
        windows, labels = self.augmentation.transformed(windows, labels)
        each, unlabelled = [], None
        random = np.random.default_rng([self._seed, *place])
        if others and self._recipe.terms:
            draw = unlabelled_draw(others, cores[0], len(rows), random)
            unlabelled = torch.from_numpy(others.windows[draw.rows]).to(batch[0])
            unlabelled = assembled(network.own_filter(unlabelled), draw, cores[0].layout.n_times)
        for core, criterion in zip(cores, criteria, strict=True):
            if self._recipe.terms:
                scores, features = self._with_features(core, windows)
                passes = TorchPasses(core, windows, unlabelled, partial(self._with_features, core))
                known = targets_of(labels, scores), scores, features, subjects, sessions
                step = Step(*known, progress, passes)
            else:
                scores, step = self._scores(core, windows).float(), None
            # What a term draws must not change the dropout of the steps that follow.
            with torch.random.fork_rng(devices=[], enabled=step is not None):
                if step is not None:
                    torch.default_generator.manual_seed(int(random.integers(2**62)))
                each.append((scores.detach(), *criterion(scores, truth_of(labels, scores), step)))
        scores, loss, terms = (torch.stack(part).mean(dim=0) for part in zip(*each, strict=True))
        if network.layout.goal != "classes":
            return BatchResult(loss, None, terms)
        return BatchResult(
            loss, (scores.argmax(dim=1) == targets_of(labels, scores)).float().mean(), terms
        )

    def evaluating(self, windows: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scores, and the targets in the same units."""
        network = self._network
        filtered = network.own_filter(windows)
        scores = self._scores(network, filtered)
        standard = torch.as_tensor(
            network.standardised(targets.cpu().numpy()), device=scores.device
        )
        return scores, standard if standard.dim() == 1 else standard.to(scores.dtype)

    def _scores(self, network: Network, windows: Tensor) -> Tensor:
        scores: Tensor = self._path(network, windows, with_features=False)(windows)
        return scores

    def _with_features(self, network: Network, windows: Tensor) -> tuple[Tensor, Tensor]:
        scores, features = self._path(network, windows, with_features=True)(windows)
        # A term's weights are in 32 bits under mixed precision, and else in the network's.
        kind = next(network.parameters()).dtype
        return scores.to(kind), features.to(kind)

    def _path(
        self, network: Network, windows: Tensor, *, with_features: bool
    ) -> Callable[[Tensor], Any]:
        """Return the quickest way to the scores of these windows, or to scores and features."""
        layer = self._recipe.features if with_features else None
        plain: Callable[[Tensor], Any] = network.scores
        if with_features:
            plain = partial(network.scores_and_chosen_features, layer=layer)
        suits = windows.is_cpu and windows.dtype == torch.float32
        if not (self._fast and suits) or torch.is_autocast_enabled("cpu"):
            return plain
        if (key := (network, with_features)) not in self._fast_paths:
            from rolandic.training.compiled.torch_bridge import KernelScores, has_kernels

            if layer or not has_kernels(network):
                self._fast_paths[key] = MergedFilterScores(plain)
            else:
                kernels = KernelScores(network)
                self._fast_paths[key] = kernels.scores_and_features if with_features else kernels
        return self._fast_paths[key]


def check_recipe(recipe: Recipe, goal: Goal) -> None:
    """Build each part that the recipe chooses, on stand-ins."""
    recipe.require_goal(goal)
    if recipe.optimizer != Recipe().optimizer:
        require_step(recipe, stand_in_optimiser(recipe))
    Schedule(recipe, 100, 10)
    own_steps(recipe)
    require_known_terms(recipe)
    if not (recipe.loss and recipe.loss.target):  # which may depend on the layout
        check_loss(recipe.changed(class_weights=None), _ANY_LAYOUT.changed(goal=goal))
    for choice in foreign_transforms(recipe):
        if not choice.target:  # likewise
            Transform(choice, _ANY_LAYOUT, np.random.RandomState(0))
