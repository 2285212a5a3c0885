"""The optimiser and schedule that a recipe names, built from torch's own."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, optim
from torch.optim import Optimizer, lr_scheduler

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, unknown
from rolandic.data.layout import Layout
from rolandic.models.recipe import Recipe

_NEED_CODE = ("LambdaLR", "MultiplicativeLR", "SequentialLR", "ChainedScheduler")

_BY_STEP = ("OneCycleLR", "CyclicLR")
_SCHEDULED = ("lr", "betas", "momentum")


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
    parameters = list(inspect.signature(kind).parameters)[len(arguments) :]
    for name in keywords:
        if name not in parameters:
            raise unknown(f"keyword of {kind.__name__} in recipe.{key}", name, parameters)
    given = {name: value for name, value in offered.items() if name in parameters} | dict(keywords)
    try:
        return kind(*arguments, **given)
    except (TypeError, ValueError, KeyError, RuntimeError, AssertionError) as error:
        raise UserError(
            f"recipe.{key}: {kind.__name__} cannot be built: {error}",
            f"Keywords go beside the name, as in 'recipe.{key}={{name:NAME,KEYWORD:VALUE}}'.",
        ) from None


_OPTIMISERS = subclasses_in(optim, optim.Optimizer)


def optimiser_name(recipe: Recipe) -> str:
    return resolve_name("optimizer", recipe.optimizer.name, _OPTIMISERS)


def build_optimiser(recipe: Recipe, parameters: Iterable[Tensor]) -> optim.Optimizer:
    for key in {"lr", "weight_decay"} & set(recipe.optimizer.keywords):
        raise UserError(f"{key} is among recipe.optimizer's keywords.", f"Set recipe.{key}.")
    keywords: dict[str, Any] = {
        name: tuple(value) if isinstance(value, list) else value
        for name, value in recipe.optimizer.keywords.items()
    }
    keywords["lr"] = recipe.lr
    if recipe.weight_decay is not None:
        keywords["weight_decay"] = recipe.weight_decay
    optimiser: optim.Optimizer = built(
        "optimizer", _OPTIMISERS[optimiser_name(recipe)], keywords, list(parameters)
    )
    return optimiser


def stand_in_optimiser(recipe: Recipe) -> optim.Optimizer:
    """Return the optimiser after one step on a weight of its own, which shows that it can work."""
    weight = torch.ones(2, requires_grad=True)
    optimiser = build_optimiser(recipe, [weight])

    def closure() -> Any:
        (loss := weight.square().sum()).backward()
        return loss

    try:
        with torch.enable_grad():
            optimiser.step(closure)
    except (RuntimeError, ValueError, AssertionError) as error:
        raise UserError(
            f"recipe.optimizer: {optimiser_name(recipe)} cannot train a network: {error}",
            "Choose another, such as AdamW.",
        ) from None
    return optimiser


_SCHEDULERS = {"constant": None, "cosine": None} | {
    name: kind
    for name, kind in subclasses_in(lr_scheduler, lr_scheduler.LRScheduler).items()
    if name not in _NEED_CODE
}


class Schedule:
    """A training of `n_steps` in `n_epochs`. Its whole state is its history, as plain data."""

    def __init__(self, recipe: Recipe, n_steps: float, n_epochs: float) -> None:
        self._recipe, self._n_steps, self._n_epochs = recipe, n_steps, n_epochs
        self._name = resolve_name("scheduler", recipe.scheduler.name, _SCHEDULERS)
        self._keywords = dict(recipe.scheduler.keywords)
        interval = self._keywords.pop("interval", "step" if self._name in _BY_STEP else "epoch")
        if interval not in ("step", "epoch"):
            raise unknown("interval of recipe.scheduler", interval, ["step", "epoch"])
        if recipe.scheduler.keywords and _SCHEDULERS[self._name] is None:
            raise UserError(f"recipe.scheduler={self._name} takes no keywords.", "Leave them out.")
        if math.isinf(n_steps) and (self._name == "cosine" or 0 < recipe.warmup < 1):
            raise UserError(
                "the schedule spans the training, whose length is not set.",
                "Give the Trainer max_epochs or max_steps.",
            )
        self._by_step = interval == "step"
        self._warmup = round(recipe.warmup * (n_steps if 0 < recipe.warmup < 1 else 1))
        self._start()

    @property
    def is_constant(self) -> bool:
        return self._name == "constant" and not self._warmup

    def values(self) -> dict[str, Any]:
        """Return the next step's `lr`, and its momentum where that is scheduled too."""
        values: dict[str, Any] = {"lr": self._recipe.lr}
        if self._named is not None:
            group = self._named.optimizer.param_groups[0]
            values = {key: group[key] for key in _SCHEDULED if key in group}
        if self._steps < self._warmup:
            values["lr"] *= (self._steps + 1) / self._warmup
        elif self._name == "cosine":
            done = (self._steps - self._warmup) / max(1, self._n_steps - self._warmup)
            values["lr"] *= (1 + math.cos(math.pi * min(done, 1))) / 2
        return values

    def step(self) -> None:
        self._steps += 1
        if self._named is not None and self._by_step and self._steps < self._n_steps:
            self._advance()

    def start_epoch(self) -> None:
        """Take account of the epoch before, if there was one."""
        if self._named is not None and not self._by_step and self._steps:
            self._epochs.append((self._steps, self.last_loss))
            self._advance()

    def state(self) -> dict[str, Any]:
        return {"steps": self._steps, "epochs": list(self._epochs), "last_loss": self.last_loss}

    def resume(self, state: Mapping[str, Any]) -> None:
        self._start()
        for self._steps, self.last_loss in state["epochs"]:
            self.start_epoch()
        while self._named is not None and self._by_step and self._steps < state["steps"]:
            self.step()
        self._steps, self.last_loss = state["steps"], state["last_loss"]

    def _start(self) -> None:
        self._steps, self.last_loss = 0, math.inf
        self._epochs: list[tuple[int, float]] = []
        self._named: Any = None
        if (kind := _SCHEDULERS[self._name]) is not None:
            length, peak = self._n_steps if self._by_step else self._n_epochs, self._recipe.lr
            spans = dict.fromkeys(("T_max", "total_steps", "total_iters"), length)
            optimiser = stand_in_optimiser(self._recipe)
            self._named = built(
                "scheduler",
                kind,
                self._keywords,
                optimiser,
                max_lr=peak,
                base_lr=peak / 10,
                **spans,
            )
            optimiser.zero_grad()
            optimiser.step(lambda: 0.0)  # torch warns of a scheduler that moves first

    def _advance(self) -> None:
        if isinstance(self._named, lr_scheduler.ReduceLROnPlateau):
            self._named.step(self.last_loss)
        else:
            self._named.step()


class Scheduler(lr_scheduler.LRScheduler):
    """A schedule as torch's scheduler, to be stepped after each batch."""

    def __init__(self, optimizer: Optimizer, schedule: Schedule) -> None:
        self.schedule = schedule
        super().__init__(optimizer)

    def step(self, epoch: int | None = None) -> None:
        self.last_epoch += 1
        if self.last_epoch:
            self.schedule.step()
        self._apply()

    def start_epoch(self) -> None:
        self.schedule.start_epoch()
        self._apply()

    def get_last_lr(self) -> list[Any]:
        return [group["lr"] for group in self.optimizer.param_groups]

    def state_dict(self) -> dict[str, Any]:
        return self.schedule.state()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.schedule.resume(state_dict)
        self._apply()

    def _apply(self) -> None:
        for group in self.optimizer.param_groups:
            group.update(self.schedule.values())


class Performance(NamedTuple):
    loss: float
    accuracy: float  # NaN for coordinates
    score: float = math.nan  # what early stopping watches; higher is better
    terms: tuple[float, ...] = ()  # of a training epoch, each without its weight


def require_finite(values: Array | float) -> None:
    if not np.isfinite(values).all():
        raise UserError(
            "training diverged: the network's loss is no longer a finite number.",
            "Lower recipe.lr, and check with `rolandic inspect` that the data is sound.",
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
