"""From a batch to its loss: the network's own filter, augmentation, the scores and the loss."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from rolandic.common.arrays import Array
from rolandic.data.layout import Goal, Layout
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe
from rolandic.training.augmentation import (
    Augmentation,
    assembled,
    braindecode_transform,
    foreign_transforms,
    own_steps,
)
from rolandic.training.criterion import require_known_terms, truth_of
from rolandic.training.losses import build_loss, check_loss, class_weights
from rolandic.training.merged_filters import MergedFilterScores
from rolandic.training.recipe_parts import require_step, stand_in_optimiser
from rolandic.training.schedule import Schedule

# Fast enough for any band that a transform may be given.
_ANY_LAYOUT = Layout(channels=("C3", "Cz", "C4"), sfreq=10_000, n_times=10_000, outputs=("a", "b"))


def augmentation_for(network: Network, recipe: Recipe, seed: int) -> Augmentation:
    return Augmentation(recipe, network.layout, network.members[0].core.layout.n_times, [seed, 3])


class Objective:
    """With `fast`, the kernels compute the networks that have them, where a batch suits them."""

    def __init__(self, network: Network, recipe: Recipe, seed: int, *, fast: bool) -> None:
        self._network, self._recipe, self._fast = network, recipe, fast
        self.augmentation = augmentation_for(network, recipe, seed)
        self._loss = build_loss(recipe, network.layout)
        self._fast_scores: dict[Network, Callable[[Tensor], Tensor]] = {}

    def prepare(self, targets: Array) -> None:
        """Take the class weights, and a new network's scale of coordinates, from these targets."""
        layout = self._network.layout
        if not self._network.has_target_scale:
            self._network.fit_target_scale(targets)
        weights = class_weights(self._recipe, layout, targets)
        self._loss = build_loss(self._recipe, layout, weights)

    def training(
        self, windows: Tensor, targets: Tensor, subjects: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """Return the loss and, for classes, the accuracy. Each seed has its own loss."""
        network, rows = self._network, np.arange(len(windows))
        people = 0 * rows if subjects is None else subjects.cpu().numpy()
        standard = network.standardised(targets.cpu().numpy())
        draw, labels = self.augmentation.plan(rows, standard, people)
        cores = [member.core for member in network.members]
        windows = assembled(network.own_filter(windows), draw, cores[0].layout.n_times)
        windows, labels = self.augmentation.transformed(windows, labels)
        each = [self._scores(core, windows) for core in cores]
        truth, loss = truth_of(labels, each[0]), self._loss
        assert loss is not None
        loss.to(each[0].device)
        total = torch.stack([loss(scores.float(), truth) for scores in each])
        if network.layout.goal != "classes":
            return total.mean(), None
        chosen = torch.stack(each).detach().mean(dim=0).argmax(dim=1)
        return total.mean(), (chosen == torch.as_tensor(labels.own).to(chosen)).float().mean()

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
        suits = windows.is_cpu and windows.dtype == torch.float32
        if not (self._fast and suits) or torch.is_autocast_enabled("cpu"):
            return network.scores(windows)
        if network not in self._fast_scores:
            from rolandic.training.compiled.torch_bridge import KernelScores, has_kernels

            self._fast_scores[network] = (
                KernelScores(network)
                if has_kernels(network)
                else MergedFilterScores(network.scores)
            )
        return self._fast_scores[network](windows)


def check_recipe(recipe: Recipe, goal: Goal) -> None:
    """Build each part that the recipe chooses, on stand-ins."""
    recipe.require_goal(goal)
    if recipe.optimizer != Recipe().optimizer:
        require_step(recipe, stand_in_optimiser(recipe))
    Schedule(recipe, 100, 10)
    own_steps(recipe)
    require_known_terms(recipe)
    if not (recipe.loss and recipe.loss.target):  # which may depend on the classes
        check_loss(recipe, _ANY_LAYOUT.changed(goal=goal), None)
    for choice in foreign_transforms(recipe):
        braindecode_transform(choice, _ANY_LAYOUT, np.random.RandomState(0))
