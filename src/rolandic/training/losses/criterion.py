"""What a training minimises: the main loss plus the recipe's terms, each times its weight."""

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, is_machines_fault
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split
from rolandic.models.network import Network
from rolandic.models.networks.devices import own_generators, sent
from rolandic.models.recipe import Recipe, TermChoice
from rolandic.training.augmentation import AugmentationPlan
from rolandic.training.batches import owners
from rolandic.training.foreign.transforms import Labels
from rolandic.training.losses.main_loss import as_module, build_loss, one_number
from rolandic.training.losses.step import WITHOUT_UNLABELLED, BeyondKernelsError, Step
from rolandic.training.losses.terms import TERMS
from rolandic.training.recipe_parts import chosen_class, made


class Domains(NamedTuple):
    """The counts of a training's subjects, sessions and unlabelled windows, for its terms."""

    n_subjects: int = 1
    n_sessions: int = 1
    n_unlabelled: int = 0  # windows

    @classmethod
    def of(cls, trials: Trials, split: Split) -> Self:
        subjects, sessions = owners(trials, split.train)
        n_unlabelled = len(split.unlabelled) if split.unlabelled else 0
        return cls(int(subjects.max()) + 1, int(sessions.max()) + 1, n_unlabelled)


class Criterion(nn.Module):
    """The main loss plus the terms. The terms' weights are trained but not saved."""

    def __init__(
        self, recipe: Recipe, network: Network, domains: Domains, weights: Array | None, seed: int
    ) -> None:
        """Build it for the `network` that a batch goes through, with these class `weights`."""
        super().__init__()
        self._choices = recipe.terms
        with own_generators(seed):
            self.loss = build_loss(recipe, network.layout, weights)
            n_features = network.count_features(recipe.features) if recipe.terms else 0
            terms = [_term(choice, network.layout, domains, n_features) for choice in recipe.terms]
        self.terms = nn.ModuleList(terms)
        self.weights = [
            getattr(term, "default_weight", 1.0) if choice.weight is None else choice.weight
            for choice, term in zip(recipe.terms, terms, strict=True)
        ]

    def forward(self, scores: Tensor, truth: Tensor, step: Step | None) -> tuple[Tensor, Tensor]:
        """Return the total, and each term's value without its weight. Only terms need `step`."""
        # Without a loss the last layer still gets a gradient, of zero, as DDP requires.
        total = one_number(self.loss(scores, truth)) if self.loss is not None else 0 * scores.sum()
        values = []
        for choice, term, weight in zip(self._choices, self.terms, self.weights, strict=True):
            with blamed_on(choice):
                value = sent(one_number(term(step)), total.device)
                # On another device, asking would hold up each step.
                if weight and value.is_cpu and not math.isfinite(value.item()):
                    _require_diverged(scores)
            if weight:
                total = total + weight * value
            values.append(value.detach())
        return total, torch.stack(values) if values else torch.empty(0)


def term_names(recipe: Recipe) -> list[str]:
    """Return the name of each term's curve. A term that is named twice gets a number."""
    names, seen = [], Counter[str]()
    for choice in recipe.terms:
        name = f"term_{choice.plain_name or choice.name}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}_{seen[name]}")
    return names


def truth_of(labels: Labels, scores: Tensor) -> Tensor:
    """Return the targets for the main loss. Under mixup, classes become shares of each."""
    own = sent(labels.own, scores.device)
    if labels.shares is None:
        return own
    other = sent(labels.other, scores.device)
    if own.dim() == 1:
        own, other = (nn.functional.one_hot(one, scores.shape[1]) for one in (own, other))
    shares = sent(labels.shares, scores.device)[:, None]
    return shares * own + (1 - shares) * other


def targets_of(labels: Labels, scores: Tensor) -> Tensor:
    """Return the targets for the terms, in which a class is always one number."""
    return truth_of(labels if labels.own.ndim == 2 else Labels(labels.own), scores)


def progress_span(recipe: Recipe, n_steps: float, steps_an_epoch: float) -> float:
    """Return the steps over which `Step.progress` rises: the fewest that the training can take."""
    if recipe.stopping == "none" or not recipe.patience:
        return n_steps
    return min(n_steps, recipe.patience * steps_an_epoch)


def unlabelled_plan(
    unlabelled: Trials, network: Network, size: int, random: np.random.Generator
) -> AugmentationPlan:
    """Return a step's batch of these trials, cropped to what the network reads."""
    rows: Indices = random.choice(len(unlabelled), size, replace=size > len(unlabelled))
    spare = unlabelled.layout.n_times - network.layout.n_times
    return AugmentationPlan(rows, starts=random.integers(spare + 1, size=size) if spare else None)


def require_known_terms(recipe: Recipe) -> None:
    for choice in recipe.terms:
        chosen_class("terms", choice, TERMS)


def why_unfit(choice: TermChoice, recipe: Recipe, network: Network, domains: Domains) -> str | None:
    """Return why a term's constructor refuses this training, if it does."""
    try:
        with torch.random.fork_rng(devices=[]):
            _term(choice, network.layout, domains, network.count_features(recipe.features))
    except UserError as error:
        return error.cause.partition(": ")[2]
    return None


def _require_diverged(scores: Tensor) -> None:
    """Blame a term that is not finite, unless the network's own scores are not either."""
    if scores.isfinite().all():
        raise UserError(
            "it is NaN or infinite on a batch.",
            "Make the term handle a batch that lacks a class or a subject, or has only one trial "
            "of it.",
        )


def _term(choice: TermChoice, layout: Layout, domains: Domains, n_features: int) -> nn.Module:
    sizes = domains._asdict() | {"n_features": n_features}
    with blamed_on(choice):
        term = as_module(
            made("terms", chosen_class("terms", choice, TERMS), choice.keywords, layout, **sizes)
        )
        if any(map(nn.parameter.is_lazy, term.parameters())):
            raise UserError(
                "it has a lazy layer, whose size is not known when the optimiser is built.",
                "Give its constructor a parameter `n_features`, and size the layer with that.",
            )
    return term


@contextmanager
def blamed_on(choice: TermChoice) -> Iterator[None]:
    try:
        yield
    except BeyondKernelsError:
        raise
    except UserError as error:
        raise UserError(
            f"the term {choice.name} cannot work: {error.cause}", error.remedy
        ) from None
    except Exception as error:  # someone else's code may raise anything
        if is_machines_fault(error):
            raise
        remedy = WITHOUT_UNLABELLED if "NoneType" in str(error) else "Correct the term's code."
        raise UserError(f"the term {choice.name} fails with {error!r}.", remedy) from None
