"""What a training minimises: the main loss plus the recipe's terms, each times its weight."""

import copy
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe, TermChoice
from rolandic.training.augmentation import Draw, Labels
from rolandic.training.batches import owners
from rolandic.training.losses.main_loss import (
    as_module,
    build_loss,
    check_loss,
    class_weights,
    one_number,
)
from rolandic.training.losses.step import (
    WITHOUT_UNLABELLED,
    BeyondKernelsError,
    Step,
    TorchPasses,
)
from rolandic.training.losses.terms import TERMS
from rolandic.training.recipe_parts import chosen_class, made

_WINDOWS_TO_TRY = 8


class Domains(NamedTuple):
    """Whose trials a training holds. A term's constructor gets those of these that it names."""

    n_subjects: int = 1
    n_sessions: int = 1
    n_unlabelled: int = 0  # windows

    @classmethod
    def of(cls, trials: Trials, split: Split) -> Self:
        subjects, sessions = owners(trials, split.train)
        n_unlabelled = len(split.unlabelled) if split.unlabelled else 0
        return cls(int(subjects.max()) + 1, int(sessions.max()) + 1, n_unlabelled)


class Criterion(nn.Module):
    """The weights of its terms train with the network's, and are no part of the fitted model."""

    def __init__(
        self, recipe: Recipe, network: Network, domains: Domains, weights: Array | None, seed: int
    ) -> None:
        """`network` is the one that a batch goes through, and `weights` are the classes'."""
        super().__init__()
        self._choices = recipe.terms
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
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
            with _blamed_on(choice):
                value = one_number(term(step)).to(total.device)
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
    own = torch.as_tensor(labels.own, device=scores.device)
    if labels.shares is None:
        return own
    other = torch.as_tensor(labels.other, device=scores.device)
    if own.dim() == 1:
        own, other = (nn.functional.one_hot(one, scores.shape[1]) for one in (own, other))
    shares = torch.as_tensor(labels.shares, device=scores.device)[:, None]
    return shares * own + (1 - shares) * other


def targets_of(labels: Labels, scores: Tensor) -> Tensor:
    """Return the targets for the terms, in which a class is always one number."""
    return truth_of(labels if labels.own.ndim == 2 else Labels(labels.own), scores)


def progress_span(recipe: Recipe, n_steps: float, steps_an_epoch: float) -> float:
    """Return the steps over which `Step.progress` rises: the fewest that the training can take."""
    if recipe.stopping == "none" or not recipe.patience:
        return n_steps
    return min(n_steps, recipe.patience * steps_an_epoch)


def unlabelled_draw(unlabelled: Trials, network: Network, size: int, seed: list[int]) -> Draw:
    """Return a step's batch of these trials, cropped to what the network reads."""
    random = np.random.default_rng(seed)
    rows: Indices = random.choice(len(unlabelled), size, replace=size > len(unlabelled))
    spare = unlabelled.layout.n_times - network.layout.n_times
    return Draw(rows, starts=random.integers(spare + 1, size=size) if spare else None)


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


def check_criterion(recipe: Recipe, network: Network, domains: Domains, *, is_last: bool) -> None:
    """Take a step on made-up windows, and refuse a loss or a term that fails or teaches nothing.

    The last stage of a training must also teach the network's last layer.
    """
    if network.own_training is not None:
        if recipe.terms or recipe.learns_from_terms_alone:
            raise UserError(
                f"{network.architecture_name} trains by its own steps, which take no terms.",
                "Add them in its training_step, or give them to the other networks alone, as "
                "model.NAME.terms.",
            )
        return
    layout = network.layout
    check_loss(recipe, layout, class_weights(recipe, layout, np.arange(layout.n_outputs)))
    if recipe.learns_from_terms_alone and recipe.held_out_share and not is_last:
        raise UserError(
            f"pretraining.stopping={recipe.stopping} watches the answers, which a stage without a "
            "loss does not learn.",
            "Leave it out.",
        )
    if not recipe.terms:
        if recipe.learns_from_terms_alone:
            raise UserError(
                "the loss is none and there are no terms, so nothing would be learned.",
                "Add one, as in 'recipe.terms=[contrastive]'.",
            )
        return
    network = copy.deepcopy(network).train().requires_grad_()
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(0)
        criterion = Criterion(recipe, network, domains, None, 0)
        step, teaches_answers = _made_up_step(recipe, network, domains), False
        for choice, term in zip(recipe.terms, criterion.terms, strict=True):
            with _blamed_on(choice):
                value = one_number(term(step))
                if not value.isfinite():
                    raise UserError("it is NaN or infinite on ordinary windows.", "Correct it.")
                if value.requires_grad:
                    step.logits.grad = None
                    value.backward(retain_graph=True)
                    teaches_answers |= step.logits.grad is not None
                elif value != 0 and choice.weight != 0:
                    raise UserError(
                        "no gradient leads from it to the network, so it would teach nothing.",
                        "Compute it in torch, without `detach`, `item` or NumPy. To watch a value "
                        "without training on it, give it the weight 0.",
                    )
    if is_last and recipe.learns_from_terms_alone and not teaches_answers:
        raise UserError(
            "recipe.loss is none and no term reads the logits, so the last layer would stay "
            "untrained.",
            f"For a self-supervised stage, set model.{network.config.name}.pretraining.loss=none.",
        )


def _term(choice: TermChoice, layout: Layout, domains: Domains, n_features: int) -> nn.Module:
    sizes = domains._asdict() | {"n_features": n_features}
    with _blamed_on(choice):
        term = as_module(
            made("terms", chosen_class("terms", choice, TERMS), choice.keywords, layout, **sizes)
        )
        if any(map(nn.parameter.is_lazy, term.parameters())):
            raise UserError(
                "it has a lazy layer, whose size is not known when the optimiser is built.",
                "Let its constructor name `n_features`.",
            )
    return term


@contextmanager
def _blamed_on(choice: TermChoice) -> Iterator[None]:
    try:
        yield
    except (BeyondKernelsError, MemoryError):
        raise
    except UserError as error:
        raise UserError(
            f"the term {choice.name} cannot work: {error.cause}", error.remedy
        ) from None
    except Exception as error:  # someone else's code may raise anything
        remedy = WITHOUT_UNLABELLED if "NoneType" in str(error) else "Correct it."
        raise UserError(f"the term {choice.name} fails with {error!r}.", remedy) from None


def _made_up_step(recipe: Recipe, network: Network, domains: Domains) -> Step:
    layout, rows = network.layout, torch.arange(min(_WINDOWS_TO_TRY, recipe.batch_size))
    windows, others = 10 * torch.randn(2, len(rows), layout.n_chans, layout.n_times)
    run = partial(network.scores_and_chosen_features, layer=recipe.features)
    logits, features = run(windows)
    logits.retain_grad()
    targets = rows % layout.n_outputs if layout.goal == "classes" else torch.randn_like(logits)
    # Neighbours share a subject, so that each subject has several classes.
    subjects, sessions = (rows // 2 % count for count in domains[:2])
    passes = TorchPasses(network, windows, others if domains.n_unlabelled else None, run)
    return Step(targets, logits, features, subjects, sessions, 0.5, passes)
