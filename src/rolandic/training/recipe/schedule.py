"""The learning rate at each step, for the compiled loop and for Lightning's alike."""

import math
from collections.abc import Mapping
from typing import Any

from torch.optim import Optimizer, lr_scheduler

from rolandic.common.errors import UserError, unknown
from rolandic.models.recipe import Recipe
from rolandic.training.recipe.lookup import built, spelled, subclasses_in
from rolandic.training.recipe.optimiser import stand_in_optimiser

_NEED_CODE = ("LambdaLR", "MultiplicativeLR", "SequentialLR", "ChainedScheduler")
_SCHEDULERS = {"constant": None, "cosine": None} | {
    name: kind
    for name, kind in subclasses_in(lr_scheduler, lr_scheduler.LRScheduler).items()
    if name not in _NEED_CODE
}
_BY_STEP = ("OneCycleLR", "CyclicLR")
_SCHEDULED = ("lr", "betas", "momentum")


class Schedule:
    """A training of `n_steps` in `n_epochs`. Its whole state is its history, as plain data."""

    def __init__(self, recipe: Recipe, n_steps: float, n_epochs: float) -> None:
        self._recipe, self._n_steps, self._n_epochs = recipe, n_steps, n_epochs
        self._name = spelled("scheduler", recipe.scheduler.name, _SCHEDULERS)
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
        """The optimiser's `lr` for the next step, and its momentum where that is scheduled too."""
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
        on_plateau = isinstance(self._named, lr_scheduler.ReduceLROnPlateau)
        self._named.step(*[self.last_loss] * on_plateau)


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
