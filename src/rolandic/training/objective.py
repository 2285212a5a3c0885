"""From a filtered batch to its loss: augmentation, the scores and the loss."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.data.layout import Goal, Layout
from rolandic.models.network import Network
from rolandic.models.networks.devices import full_precision, own_generators, sent
from rolandic.models.networks.frames import Stretches
from rolandic.models.recipe import Recipe
from rolandic.training.augmentation import (
    Augmentation,
    assembled,
    foreign_transforms,
    own_steps,
)
from rolandic.training.filtered_trials import FilteredBatch, FilteredTrials
from rolandic.training.foreign.transforms import Transform
from rolandic.training.losses.checks import check_loss
from rolandic.training.losses.criterion import (
    require_known_terms,
    targets_of,
    truth_of,
    unlabelled_plan,
)
from rolandic.training.losses.step import Step, TorchPasses
from rolandic.training.recipe_parts import require_step, stand_in_optimiser
from rolandic.training.rewriting.scores import RewrittenScores
from rolandic.training.schedule import Schedule

# Fast enough for any band that a transform may be given.
_ANY_LAYOUT = Layout(channels=("C3", "Cz", "C4"), sfreq=10_000, n_times=10_000, outputs=("a", "b"))


def augmentation_for(network: Network, recipe: Recipe, seed: int) -> Augmentation:
    return Augmentation(recipe, network.layout, network.replicas[0].core.layout.n_times, [seed, 3])


class BatchResult(NamedTuple):
    loss: Tensor
    accuracy: Tensor | None  # for classes
    terms: Tensor  # each one's value without its weight


class Objective:
    """Computes the loss. With `fast`, it uses the kernels or the rewritten layers."""

    def __init__(self, network: Network, recipe: Recipe, seed: int, *, fast: bool) -> None:
        self._network, self._recipe, self._seed, self._fast = network, recipe, seed, fast
        self.augmentation = augmentation_for(network, recipe, seed)
        self._fast_paths: dict[tuple[Network, bool, bool], Callable[[Tensor], Any]] = {}

    def training(
        self,
        criteria: Iterable[nn.Module],
        batch: FilteredBatch,
        progress: float,
        place: Sequence[int],
        others: FilteredTrials | None,
    ) -> BatchResult:
        """Return a batch's loss, accuracy and terms. Each seed has its own criterion.

        `place` is the step and the process, and `others` are the unlabelled trials.
        """
        network, rows = self._network, np.arange(len(batch.targets))
        cores, device = [replica.core for replica in network.replicas], batch.windows.device
        plan, labels = self.augmentation.plan(rows, batch.targets, batch.owners[0])
        windows = assembled(batch.windows, plan, cores[0].layout.n_times)
        windows, labels = self.augmentation.transformed(windows, labels)
        each, unlabelled, targets = [], None, targets_of(labels, windows)
        random = np.random.default_rng([self._seed, *place])
        if others and self._recipe.terms:
            plan = unlabelled_plan(others.trials, cores[0], len(rows), random)
            unlabelled = others.windows(plan.rows).to(windows.dtype)
            unlabelled = assembled(unlabelled, plan, cores[0].layout.n_times)
        for core, criterion in zip(cores, criteria, strict=True):
            if self._recipe.terms:
                scores, features = self._with_features(core, windows)
                passes = TorchPasses(core, windows, unlabelled, partial(self._with_features, core))
                subjects, sessions = owners = torch.as_tensor(batch.owners)
                on_host = {"subjects": subjects, "sessions": sessions}
                subjects, sessions = sent(owners, device)
                step = Step(
                    targets, scores, features, subjects, sessions, progress, passes, on_host
                )
            else:
                scores, step = self._scores(core, windows).float(), None
            # What a term draws must not change the dropout of the steps that follow.
            apart = own_generators(int(random.integers(2**62)), device) if step else nullcontext()
            with apart, full_precision(device):
                each.append((scores.detach(), *criterion(scores, truth_of(labels, scores), step)))
        scores, loss, terms = (_mean(part) for part in zip(*each, strict=True))
        if penalties := [one for core in cores if (one := core.weight_penalty()) is not None]:
            loss = loss + _mean(penalties)
        if network.layout.goal != "classes":
            return BatchResult(loss, None, terms)
        return BatchResult(loss, (scores.argmax(dim=1) == targets).float().mean(), terms)

    def evaluating(self, batch: FilteredBatch) -> tuple[Tensor, Tensor]:
        """Return the scores in at least 32 bits, and the targets in the same units."""
        scores = self._scores(self._network, batch.windows).to(batch.windows.dtype)
        targets = sent(batch.targets, scores.device)
        return scores, targets if targets.dim() == 1 else targets.to(scores.dtype)

    def _scores(self, network: Network, windows: Tensor) -> Tensor:
        if isinstance(windows, Stretches):
            return network.scores(windows)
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
        if not self._fast:
            return plain
        suits_kernels = windows.is_cpu and windows.dtype == torch.float32
        suits_kernels = suits_kernels and not (layer or torch.is_autocast_enabled("cpu"))
        if (key := (network, with_features, suits_kernels)) not in self._fast_paths:
            kernels = _kernels_of(network) if suits_kernels else None
            if kernels is None:
                self._fast_paths[key] = RewrittenScores(network, plain)
            else:
                self._fast_paths[key] = kernels.scores_and_features if with_features else kernels
        return self._fast_paths[key]


def _kernels_of(network: Network) -> Any:
    from rolandic.training.compiled.torch_bridge import KernelScores, has_kernels

    return KernelScores(network) if has_kernels(network) else None


def _mean(of_seeds: Sequence[Tensor]) -> Tensor:
    return of_seeds[0] if len(of_seeds) == 1 else torch.stack(list(of_seeds)).mean(dim=0)


def check_recipe(recipe: Recipe, goal: Goal) -> None:
    """Check the recipe by building each of its parts on dummy inputs."""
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
