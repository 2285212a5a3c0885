"""Checks a recipe's loss and terms on synthetic scores and windows, before any training."""

import copy
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.network import Network
from rolandic.models.networks.devices import own_generators
from rolandic.models.networks.layer_outputs import graph_behind
from rolandic.models.recipe import Recipe
from rolandic.training.augmentation import own_steps
from rolandic.training.losses.criterion import Criterion, Domains, blamed_on
from rolandic.training.losses.main_loss import build_loss, class_weights, one_number
from rolandic.training.losses.step import Step, TorchPasses

_WINDOWS_TO_TRY, _ANSWERS_TO_TRY = 8, 12
_CONVENTION = (
    "As in torch, a loss is called with logits (batch, classes) and labels (batch,), or with "
    "predicted and true coordinates. It must return one number, which training minimises."
)


def check_loss(recipe: Recipe, layout: Layout) -> None:
    """Refuse a main loss that could not train a network."""
    weights = class_weights(recipe, layout, np.arange(layout.n_outputs))
    if recipe.loss is None or (loss := build_loss(recipe, layout, weights)) is None:
        return
    title, has_classes = f"recipe.loss {recipe.loss.name}", layout.goal == "classes"
    if has_classes:
        truth = torch.arange(_ANSWERS_TO_TRY * layout.n_outputs) % layout.n_outputs
        right = 4 * nn.functional.one_hot(truth).float() - 2
    else:
        truth = right = torch.randn(_ANSWERS_TO_TRY, layout.n_outputs, generator=torch.Generator())

    def value(scores: Tensor, targets: Tensor = truth, remedy: str = _CONVENTION) -> Tensor:
        try:
            with torch.enable_grad():
                return one_number(loss(scores.clone(), targets))
        except Exception as error:  # someone else's code may raise anything
            cause = error.cause if isinstance(error, UserError) else f"it fails with {error!r}."
            raise UserError(f"{title}: {cause}", remedy) from None

    # The slightly wrong answers give each true class a logit below zero.
    slightly_wrong = (-0.1 * right).requires_grad_()
    near, mixed_up, off = value(0.9 * right), value(0.9 * right.roll(1, 0)), value(slightly_wrong)
    problem = None
    if not torch.stack([near, mixed_up, off]).isfinite().all():
        problem = "it is NaN or infinite for ordinary scores"
    elif not off.requires_grad:
        problem = "no gradient leads from it to the scores"
    elif near >= min(mixed_up, off) - 1e-5:
        problem = "it is no lower for right answers than for wrong ones"
    elif has_classes and not _pulls_up(off, slightly_wrong, truth):
        problem = "it has no gradient for a logit below zero, as if it expected probabilities"
    elif has_classes and value(right + 1000) < near - 100:
        problem = "it falls without limit as all logits rise, as if it expected log-probabilities"
    if problem:
        raise UserError(f"{title}: {problem}.", _CONVENTION)
    _require_registered(off, title, loss)
    if has_classes and "mixup" in own_steps(recipe):
        remedy = (
            "With mixup, the loss gets class probabilities instead of labels. Leave out mixup, or "
            "use a loss that accepts them."
        )
        value(right, right.softmax(dim=1), remedy)


def check_criterion(recipe: Recipe, network: Network, domains: Domains, *, is_last: bool) -> bool:
    """Refuse a loss or a term that fails, or gives no gradient, in this stage of training.

    The last stage must also train the network's last layer. Return whether any term read the
    unlabelled windows.
    """
    if network.own_training is not None:
        if recipe.terms or recipe.learns_from_terms_alone:
            raise UserError(
                f"{network.architecture_name} trains by its own steps, so recipe.terms cannot be "
                "added to its loss.",
                "Add the terms in its training_step, or give them only to the other networks, as "
                "model.NAME.terms.",
            )
        return False
    check_loss(recipe, network.layout)
    if recipe.learns_from_terms_alone and not any(term.weight != 0 for term in recipe.terms):
        raise UserError(
            "the loss is none and no term has a weight, so nothing would be learned.",
            "Add a term, as in 'recipe.terms=[contrastive]'.",
        )
    if recipe.learns_from_terms_alone and recipe.held_out_share and not is_last:
        raise UserError(
            f"pretraining.stopping={recipe.stopping} watches the validation score, which cannot "
            "improve in a stage without a main loss.",
            "Leave it out.",
        )
    if not recipe.terms:
        return False
    with own_generators(0), torch.enable_grad():
        step, passes = _take_a_step(recipe, network, domains)
    if is_last and recipe.learns_from_terms_alone and step.logits.grad is None:
        raise UserError(
            "recipe.loss is none and no term reads the logits, so the last layer would stay "
            "untrained.",
            f"For a self-supervised stage, set model.{network.config.name}.pretraining.loss=none.",
        )
    return passes.read_unlabelled


def _take_a_step(recipe: Recipe, network: Network, domains: Domains) -> tuple[Step, TorchPasses]:
    """Try each term on a copy of the network, forwards and backwards."""
    network = copy.deepcopy(network).train().requires_grad_()
    criterion = Criterion(recipe, network, domains, None, 0)
    step, passes = _made_up_step(recipe, network, domains)
    for choice, term, weight in zip(recipe.terms, criterion.terms, criterion.weights, strict=True):
        with blamed_on(choice):
            value = one_number(term(step))
            if not value.isfinite():
                raise UserError(
                    "it is NaN or infinite on ordinary windows.",
                    "Correct the term so that it returns a finite number.",
                )
            network.zero_grad()
            if value.requires_grad and weight:
                _require_registered(value, "it", network, term)
                value.backward(retain_graph=True)  # type: ignore[no-untyped-call]
            if weight and value != 0 and all(one.grad is None for one in network.parameters()):
                raise UserError(
                    "no gradient leads from it to the network's weights, so it has no effect on "
                    "training.",
                    "Compute the term in torch, without `detach`, `item` or NumPy, from features "
                    "that come after a layer with weights. If you only want to log the term, give "
                    "it the weight 0.",
                )
    return step, passes


def _made_up_step(recipe: Recipe, network: Network, domains: Domains) -> tuple[Step, TorchPasses]:
    layout, rows = network.layout, torch.arange(min(_WINDOWS_TO_TRY, recipe.batch_size))
    windows, others = 10 * torch.randn(2, len(rows), layout.n_chans, layout.n_times)
    run = partial(network.scores_and_chosen_features, layer=recipe.features)
    logits, features = run(windows)
    logits.retain_grad()
    targets = rows % layout.n_outputs if layout.goal == "classes" else torch.randn_like(logits)
    # Neighbours share a subject, so that each subject has several classes.
    subjects, sessions = (rows // 2 % count for count in domains[:2])
    passes = TorchPasses(network, windows, others if domains.n_unlabelled else None, run)
    return Step(targets, logits, features, subjects, sessions, 0.5, passes), passes


def _pulls_up(loss: Tensor, logits: Tensor, labels: Tensor) -> bool:
    (slopes,) = torch.autograd.grad(loss, logits, retain_graph=True, materialize_grads=True)
    return bool(slopes.gather(1, labels[:, None]).any())


def _require_registered(value: Tensor, title: str, *modules: nn.Module) -> None:
    """Refuse a value that comes from weights which no optimiser would get."""
    known = {weight for module in modules for weight in module.parameters()}
    leaves = (getattr(node, "variable", None) for node in graph_behind(value.grad_fn))
    if any(isinstance(leaf, nn.Parameter) and leaf not in known for leaf in leaves):
        raise UserError(
            f"{title} uses weights that are not among its parameters, so they would not train.",
            "Make it a module that builds every layer in `__init__`, and keep several in an "
            "nn.ModuleList.",
        )
