"""Building the parts that a recipe names, its optimiser among them, and judging an epoch."""

import copy
import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn, optim
from torch.optim import Optimizer

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing, unknown
from rolandic.common.settings import explained
from rolandic.common.user_code import instantiated, load_factory
from rolandic.data.layout import Layout
from rolandic.models.networks.construction import channels_for, sizes_for
from rolandic.models.own_config import parameters_of, takes_any_keyword
from rolandic.models.recipe import USUAL_RATE, Named, Recipe


def subclasses_in(module: ModuleType, base: type) -> dict[str, Any]:
    """Return the module's public subclasses of `base`, by name."""
    return {
        name: kind
        for name, kind in vars(module).items()
        if isinstance(kind, type) and issubclass(kind, base) and kind is not base and name[0] != "_"
    }


def resolve_name(key: str, name: str, choices: Mapping[str, Any], suffix: str = "") -> str:
    """Return the choice that `name` means, whatever its letter case and underscores."""

    def plain(text: str) -> str:
        return text.casefold().replace("_", "").removesuffix(suffix)

    for choice in choices:
        if plain(choice) == plain(name):
            return choice
    raise unknown(f"recipe.{key}", name, choices)


def built(
    key: str,
    kind: Callable[..., Any],
    keywords: Mapping[str, Any],
    *arguments: Any,
    **offered: Any,
) -> Any:
    """Call `kind` with the arguments, the keywords, and those `offered` keywords that it takes."""
    name, every = getattr(kind, "__name__", repr(kind)), inspect.signature(kind).parameters
    parameters = list(every)[len(arguments) :]
    unexpected = [keyword for keyword in keywords if keyword not in parameters]
    if unexpected and not takes_any_keyword(kind):
        raise unknown(f"keyword of {name} in recipe.{key}", unexpected[0], parameters)
    given = {one: value for one, value in offered.items() if one in parameters} | dict(keywords)
    try:
        with explained(f"recipe.{key}"):
            return kind(*arguments, **given)
    except UserError:
        raise
    except Exception as error:  # someone else's code may raise anything
        raise UserError(
            f"recipe.{key}: {name} cannot be built: {error}",
            f"Keywords go beside the name, as in 'recipe.{key}={{name:NAME,KEYWORD:VALUE}}'.",
        ) from None


def made(
    key: str, kind: Callable[..., Any], keywords: Mapping[str, Any], layout: Layout, **offered: Any
) -> Any:
    """Return the loss, term or transform that `kind` builds, or `kind` itself if it is one.

    It is passed the `offered` keywords that it names, and the same facts about the data as a
    network's constructor.
    """
    if isinstance(kind, nn.Module):
        if keywords:
            raise UserError(
                f"recipe.{key} is already built, so it cannot take {listing(keywords)}.",
                "Pass its class instead, or leave those keywords out.",
            )
        return copy.deepcopy(kind)  # no fit may start from what another has learned
    parameters, keywords = parameters_of(kind), instantiated(keywords)
    offered = channels_for(kind, layout) | sizes_for(kind, layout, named=True) | offered
    offered = {name: value for name, value in offered.items() if name in parameters}
    required = {name for name, one in parameters.items() if is_required(one)}
    if inspect.isclass(kind) or required <= {*offered, *keywords}:
        return built(key, kind, keywords, **offered)
    return partial(kind, **offered | keywords)


def is_required(parameter: inspect.Parameter) -> bool:
    is_open = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    return parameter.default is parameter.empty and not is_open


def chosen_class(key: str, choice: Named, known: Mapping[str, Any]) -> Any:
    """Return what the choice's `_target_` names, or else the known class of its name."""
    if choice.target:
        return load_factory(choice.target)
    return known[resolve_name(key, choice.name, known)]


def required_of(kind: Callable[..., Any], **values: Any) -> dict[str, Any]:
    """Return the values for which `kind` has no default of its own."""
    parameters = inspect.signature(kind).parameters.values()
    return {p.name: values[p.name] for p in parameters if p.name in values and p.default is p.empty}


_OPTIMISERS = subclasses_in(optim, optim.Optimizer)
_FEW_WEIGHTS = 10**6


def optimiser_name(recipe: Recipe) -> str:
    """Return torch's name for the optimiser, or the `_target_` of the user's own."""
    choice = recipe.optimizer
    if choice.target and not choice.torch_name:
        return choice.target
    return resolve_name("optimizer", choice.name, _OPTIMISERS)


def build_optimiser(recipe: Recipe, parameters: Iterable[Tensor]) -> optim.Optimizer:
    kind = chosen_class("optimizer", recipe.optimizer, _OPTIMISERS)
    shared = {"lr": recipe.lr, "weight_decay": recipe.weight_decay}
    keywords: dict[str, Any] = {key: value for key, value in shared.items() if value is not None}
    for name, value in instantiated(recipe.optimizer.keywords).items():
        keywords[name] = tuple(value) if isinstance(value, list) else value
    weights, offered = list(parameters), required_of(kind, lr=USUAL_RATE)
    is_small = sum(weight.numel() for weight in weights) < _FEW_WEIGHTS
    is_plain = kind in (optim.Adam, optim.AdamW) and set(keywords) <= {*shared, "betas", "eps"}
    if is_plain and is_small and all(weight.is_cpu for weight in weights):
        offered["foreach"] = True  # the same sums in fewer calls, as is torch's default on CUDA
    optimiser = built("optimizer", kind, keywords, weights, **offered)
    if not isinstance(optimiser, Optimizer):
        raise UserError(
            f"recipe.optimizer gives a {type(optimiser).__name__}, which is not an optimiser.",
            "Name a subclass of torch.optim.Optimizer, or a function that returns one.",
        )
    return optimiser


def stand_in_optimiser(recipe: Recipe) -> optim.Optimizer:
    """Return the optimiser on a few weights of its own."""
    return build_optimiser(recipe, [nn.Parameter(torch.ones(shape)) for shape in ((2, 2), (2,))])


def require_step(recipe: Recipe, optimiser: Optimizer) -> None:
    """Check that the optimiser can take a step with a closure, as Lightning calls it."""
    losses: list[Tensor] = []
    weights = [weight for group in optimiser.param_groups for weight in group["params"]]

    @torch.enable_grad()
    def closure() -> Any:
        optimiser.zero_grad()
        losses.append(torch.stack([weight.square().sum() for weight in weights]).sum())
        losses[-1].backward()  # type: ignore[no-untyped-call]
        return losses[-1]

    try:
        optimiser.step(closure=closure)
    except Exception as error:  # someone else's code may raise anything
        raise UserError(
            f"recipe.optimizer: {recipe.optimizer.name} cannot train a network: {error}",
            "Choose another optimiser, such as AdamW. Lightning calls `step(closure=...)`, and "
            "`step` must call the closure, which computes the gradients.",
        ) from None
    if not losses:
        raise UserError(
            f"recipe.optimizer: {recipe.optimizer.name} never calls the closure that its `step` "
            "is given, so no gradient would be computed.",
            "Begin `step` with `with torch.enable_grad(): loss = closure()`, as torch's own do.",
        )


class Performance(NamedTuple):
    loss: float
    accuracy: float  # NaN for coordinates
    score: float = math.nan  # what early stopping watches; higher is better
    terms: tuple[float, ...] = ()  # of a training epoch, each without its weight


def require_finite(values: Array | float) -> None:
    if not np.isfinite(values).all():
        raise UserError(
            "training diverged: the network's loss is no longer a finite number.",
            "Lower recipe.lr, and check the data for artefacts with `rolandic inspect`.",
        )


def guessing_loss(layout: Layout) -> float:
    """Return the loss of equal probabilities, or of the mean of standardised targets."""
    return math.log(layout.n_outputs) if layout.goal == "classes" else 1.0


def is_exploded(loss: float, layout: Layout) -> bool:
    return loss > 10 * guessing_loss(layout)


def performance(scores: Array, targets: Array, weights: Array | None = None) -> Performance:
    """Return the plain cross-entropy or squared error, which compares across recipes.

    With class weights, the score is the accuracy in which each trial counts by its class's.
    """
    require_finite(scores)
    scores, n_trials = scores.astype(float), len(targets)
    if targets.ndim == 2:
        error = float(np.mean((scores - targets) ** 2))
        return Performance(error, math.nan, -error)
    losses = np.logaddexp.reduce(scores, axis=1) - scores[np.arange(n_trials), targets]
    right = scores.argmax(axis=1) == targets
    accuracy = np.count_nonzero(right) / n_trials
    score = accuracy if weights is None else round(np.average(right, weights=weights[targets]), 9)
    return Performance(float(losses.sum()) / n_trials, float(accuracy), float(score))
