"""The learning rate at each step of a training, for both loops.

A scheduler from torch or from the user drives a dummy optimiser, from which the loops read the
learning rate. The scheduler is restored by replaying its history, so a checkpoint contains none of
its code.
"""

import inspect
import math
from collections.abc import Mapping
from typing import Any

from torch.optim import Optimizer, lr_scheduler

from rolandic.common.errors import UserError, listing, unknown
from rolandic.common.user_code import instantiated
from rolandic.models.recipe import Named, Recipe
from rolandic.training.recipe_parts import (
    Performance,
    built,
    chosen_class,
    require_step,
    required_of,
    stand_in_optimiser,
    subclasses_in,
)

_SCHEDULED = ("lr", "betas", "momentum")
_SCHEDULERS = {"constant": None, "cosine": None} | subclasses_in(
    lr_scheduler, lr_scheduler.LRScheduler
)


class Schedule:
    """The schedule for `n_steps` in `n_epochs`. Its whole state is its history, as plain data."""

    def __init__(self, recipe: Recipe, n_steps: float, n_epochs: float) -> None:
        self._recipe, self._n_steps, choice = recipe, n_steps, recipe.scheduler
        self._kind = chosen_class("scheduler", choice, _SCHEDULERS)
        self._keywords = dict(choice.keywords)
        interval = self._keywords.pop("interval", _usual_interval(self._kind))
        if interval not in ("step", "epoch"):
            raise unknown("interval of recipe.scheduler", interval, ["step", "epoch"])
        if choice.keywords and self._kind is None:
            raise UserError(f"recipe.scheduler={choice.name} takes no keywords.", "Leave them out.")
        if math.isinf(n_steps) and recipe.spans_the_training:
            raise UserError(
                "the schedule depends on the length of training, but that length is not set.",
                "Give the Trainer max_epochs or max_steps.",
            )
        self._by_step, self._is_cosine = interval == "step", choice.torch_name == "cosine"
        self._length = n_steps if self._by_step else n_epochs
        self._warmup = round(recipe.warmup * (n_steps if 0 < recipe.warmup < 1 else 1))
        self.peak = _peak(recipe)
        if self._kind is not None:
            self._try_out()
        self._start()

    def values(self) -> dict[str, Any]:
        """Return the next step's `lr`, and its momentum where that is scheduled too."""
        values: dict[str, Any] = {"lr": self.peak}
        if self._kind is not None:
            values = {key: self._group[key] for key in _SCHEDULED if key in self._group}
        if self._steps < self._warmup:
            values["lr"] *= (self._steps + 1) / self._warmup
        elif self._is_cosine:
            done = (self._steps - self._warmup) / max(1, self._n_steps - self._warmup)
            values["lr"] *= (1 + math.cos(math.pi * min(done, 1))) / 2
        return values

    def step(self) -> None:
        self._steps += 1
        if self._kind is not None and self._by_step:
            self._advance()

    def observe(self, trained: Performance, validated: Performance | None) -> None:
        """Record an epoch's result, for a plateau scheduler. A NaN result is ignored."""
        seen = validated or trained
        self._watched = seen.loss
        if self._follows_a_plateau and self._named.mode == "max":
            # Coordinates are standardised, so this is the share of their variance explained.
            self._watched = 1 - seen.loss if math.isnan(seen.accuracy) else seen.accuracy

    def start_epoch(self) -> None:
        """Advance a per-epoch scheduler past the previous epoch, if there was one."""
        if self._kind is not None and not self._by_step and self._steps:
            self._epochs.append((self._steps, self._watched))
            self._advance()

    def state(self) -> dict[str, Any]:
        return {"steps": self._steps, "epochs": list(self._epochs), "last_loss": self._watched}

    def resume(self, state: Mapping[str, Any]) -> None:
        self._start()
        for self._steps, self._watched in state["epochs"]:
            self.start_epoch()
        while self._kind is not None and self._by_step and self._steps < state["steps"]:
            self.step()
        self._steps, self._watched = state["steps"], state["last_loss"]

    @property
    def _follows_a_plateau(self) -> bool:
        return isinstance(self._named, lr_scheduler.ReduceLROnPlateau)

    def _start(self) -> None:
        self._steps, self._advances, self._watched = 0, 0, math.nan
        self._epochs: list[tuple[int, float]] = []
        self._named: Any = None
        if self._kind is not None:
            optimiser = stand_in_optimiser(self._recipe)
            self._named = self._built(self._kind, self._keywords, optimiser)
            self._group = optimiser.param_groups[0]
            require_step(self._recipe, optimiser)  # torch warns of a scheduler that moves first

    def _built(self, kind: Any, given: Mapping[str, Any], optimiser: Optimizer) -> Any:
        """Build a scheduler. Of the rates and the length, it gets those it has no default for."""
        keywords = instantiated({key: one for key, one in given.items() if key != "schedulers"})
        if "schedulers" in given:
            keywords["schedulers"] = [
                self._built(chosen_class("scheduler", one, _SCHEDULERS), one.keywords, optimiser)
                for one in _inner_choices(given["schedulers"])
            ]
        offered = required_of(kind, max_lr=self.peak, base_lr=self.peak / 10)
        if self._recipe.anneals:
            offered |= {"T_max": self._length, "total_steps": self._length}
        elif self._recipe.stopping == "none" and self._length < math.inf:
            offered |= required_of(kind, T_max=self._length, total_steps=self._length)
        if kind is lr_scheduler.ChainedScheduler:  # the only one that takes its optimiser last
            return built("scheduler", kind, keywords, optimizer=optimiser)
        return built("scheduler", kind, keywords, optimiser, **offered)

    def _advance(self) -> None:
        self._advances += 1
        # Past its end, a cosine would rise again and OneCycleLR would fail. Both stay there.
        end = self._length if self._recipe.anneals else getattr(self._named, "total_steps", None)
        if self._advances >= (end or math.inf):
            return
        try:
            if not self._follows_a_plateau:
                self._named.step()
            elif not math.isnan(self._watched):
                self._named.step(self._watched)
        except Exception as error:  # someone else's code may raise anything
            raise UserError(
                f"recipe.scheduler: {self._recipe.scheduler.name} fails at its step "
                f"{self._advances}: {error!r}.",
                "A scheduler is called as `step()`, or as `step(metric)` if it is a subclass of "
                "ReduceLROnPlateau.",
            ) from None

    def _try_out(self) -> None:
        """Refuse a scheduler that cannot step, or that steers what the loops do not read."""
        self._start()
        if self._follows_a_plateau and self._by_step:
            raise UserError(
                "a plateau scheduler follows each epoch's result, so it cannot step after each "
                "batch.",
                "Leave its `interval` out.",
            )
        before = {key: repr(value) for key, value in self._group.items() if key not in _SCHEDULED}
        self._advance()
        if moved := [key for key, value in before.items() if repr(self._group[key]) != value]:
            raise UserError(
                f"recipe.scheduler changes {listing(moved)}, but only the learning rate and the "
                "momentum can be scheduled.",
                "Change that value in a Lightning callback instead.",
            )


def _usual_interval(kind: Any) -> str:
    """Return `step` for cyclic schedulers and `epoch` for all others, as torch's docs advise."""
    counts_steps = kind and {"total_steps", "step_size_up"} & set(
        inspect.signature(kind).parameters
    )
    return "step" if counts_steps else "epoch"


def _peak(recipe: Recipe) -> float:
    if recipe.is_adam and recipe.lr and "lr" not in recipe.optimizer.keywords:
        return recipe.lr  # the first optimiser that is built loads much of torch
    return float(stand_in_optimiser(recipe).param_groups[0]["lr"])


def _inner_choices(schedulers: Any) -> list[Named]:
    """Return the schedulers that SequentialLR or ChainedScheduler combines."""
    listed = schedulers if isinstance(schedulers, list | tuple) else [schedulers]
    choices = [Recipe.parse({"scheduler": one}, "recipe").scheduler for one in listed]
    if ours := [one.name for one in choices if one.torch_name in ("constant", "cosine")]:
        raise UserError(
            f"recipe.scheduler combines {ours[0]}, but only torch's own schedulers can be "
            "combined.",
            "Use ConstantLR or CosineAnnealingLR instead.",
        )
    return choices


class Scheduler(lr_scheduler.LRScheduler):
    """A schedule as torch's scheduler, to be stepped after each batch."""

    def __init__(self, optimizer: Optimizer, schedule: Schedule) -> None:
        self.schedule = schedule
        self._shares = [group["lr"] / schedule.peak for group in optimizer.param_groups]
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
        """Set the optimiser's rates. Parameter groups with their own rates keep their ratios."""
        values = self.schedule.values()
        for group, share in zip(self.optimizer.param_groups, self._shares, strict=True):
            group.update(values, lr=share * values["lr"])
