"""How a recipe and a Trainer's options combine, and which of them clash.

Nothing here trains, so it all can be asked before the work starts.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import pytorch_lightning as pl
from pytorch_lightning.callbacks import (
    EarlyStopping,
    GradientAccumulationScheduler,
    ModelCheckpoint,
    ModelPruning,
    StochasticWeightAveraging,
    WeightAveraging,
)

from rolandic.common.errors import UserError, listing
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split
from rolandic.models.network import Network
from rolandic.models.recipe import Recipe
from rolandic.training.batches import set_aside
from rolandic.training.lightning.trainer import make_trainer
from rolandic.training.losses.criterion import term_names
from rolandic.training.options import TrainerOptions

Kind = TypeVar("Kind")


def callbacks_in(trainer: Any, kind: type[Kind]) -> list[Kind]:
    return [callback for callback in trainer.callbacks if isinstance(callback, kind)]


def steps_in(trainer: pl.Trainer, n_batches: float, epochs: Sequence[int]) -> list[float]:
    """Return the optimiser's steps in each of these epochs."""
    changing = callbacks_in(trainer, GradientAccumulationScheduler)
    sizes = (
        changing[0].get_accumulate_grad_batches(epoch)
        if changing
        else trainer.accumulate_grad_batches
        for epoch in epochs
    )
    return [math.ceil(n_batches / size) if n_batches < math.inf else n_batches for size in sizes]


def fewest_steps_an_epoch(trainer: pl.Trainer, n_batches: float) -> float:
    changing = callbacks_in(trainer, GradientAccumulationScheduler)
    return max(1, min(steps_in(trainer, n_batches, changing[0].epochs if changing else [0])))


def fewest_epochs(trainer: pl.Trainer, n_batches: float) -> int:
    """Return the epochs that `min_epochs` and `min_steps` come to."""
    by_steps = math.ceil((trainer.min_steps or 0) / fewest_steps_an_epoch(trainer, n_batches))
    return max(trainer.min_epochs or 0, by_steps)


def require_32_bits(trainer: pl.Trainer) -> None:
    if trainer.precision in ("16-true", "bf16-true"):
        raise UserError(
            f"the precision {trainer.precision} would round the signal, the filters and the "
            "targets' scale to 16 bits.",
            "Choose bf16-mixed or 16-mixed, which keep them in 32 bits.",
        )


def require_no_clash(trainer: pl.Trainer, recipe: Recipe) -> None:
    """Refuse what would give a wrong result under any Trainer, and without an error."""
    swa = callbacks_in(trainer, StochasticWeightAveraging)
    for callback in (
        *swa,
        *callbacks_in(trainer, WeightAveraging),
        *callbacks_in(trainer, ModelPruning),
    ):
        if recipe.stopping != "none" or recipe.average:
            other = "average" if recipe.average else f"stopping={recipe.stopping}"
            raise UserError(
                f"{type(callback).__name__} and recipe.{other} both choose the final weights.",
                "Set recipe.stopping=none without recipe.average, or leave the callback out.",
            )
    if swa and recipe.freeze:
        raise UserError(
            "StochasticWeightAveraging recomputes the statistics of every batch norm, including "
            "those that recipe.freeze names.",
            "Use recipe.average instead of that callback.",
        )
    if recipe.optimizer.torch_name == "lbfgs" and _accumulates(trainer):
        raise UserError(
            "LBFGS computes a batch's gradient several times, so it cannot accumulate batches.",
            "Raise recipe.batch_size instead.",
        )


def _accumulates(trainer: pl.Trainer) -> bool:
    changing = callbacks_in(trainer, GradientAccumulationScheduler)
    return bool(changing) or trainer.accumulate_grad_batches > 1


class TrainerPlan:
    """The plan for training one network under our Trainer. It refuses conflicting options.

    Attributes
    ----------
    trainer : Trainer
        A Trainer with the user's options and callbacks, which is never run.
    recipe : Recipe
        The recipe that applies. A user's LightningModule is stopped early only on request.
    """

    def __init__(self, network: Network, recipe: Recipe, options: TrainerOptions) -> None:
        self._own, self._layout = network.own_training, network.layout
        self._cap = options.max_epochs
        self.trainer = make_trainer(options)
        self.trainer.callbacks += _own_callbacks(self._own)  # type: ignore[attr-defined]
        self.recipe = recipe if self._own is None else recipe.stopping_on_request()
        # Under `stopping=none` the recipe's share is not read, and so is no part of a result's key.
        self._share = recipe.held_out_share or Recipe().validation_share
        self._stops_by_default = bool(recipe.held_out_share)
        watching = callbacks_in(self.trainer, EarlyStopping)
        watching += callbacks_in(self.trainer, ModelCheckpoint)  # type: ignore[arg-type]
        self._monitors = {one.monitor: type(one).__name__ for one in watching if one.monitor}
        require_32_bits(self.trainer)
        require_no_clash(self.trainer, self.recipe)
        self._require_steps()
        self._require_logged()

    @property
    def notes(self) -> list[str]:
        if self.recipe.held_out_share or not (reader := self._reader_of_validation):
            return []
        return [f"{self._share:.0%} of the training trials are set aside for {reader}."]

    def validation_share(self, *, given: bool) -> float:
        """Return the validation share. `given` says that the protocol needs a validation score."""
        wanted = self.recipe.held_out_share or (given and self._stops_by_default)
        return self._share if wanted or self._reader_of_validation else 0.0

    def require_batches(self, trials: Trials, split: Split) -> None:
        """Refuse a limit or an interval that does not suit the number of this fit's batches."""
        trainer, share = self.trainer, self.validation_share(given=split.validation is not None)
        interval, counts = trainer.val_check_interval, {}
        for part, rows in zip(("train", "val"), set_aside(trials, split, share), strict=True):
            limit = getattr(trainer, key := f"limit_{part}_batches")
            whole = math.ceil(len(rows) / self.recipe.batch_size)
            counts[part] = _limited(whole, limit)
            if whole and limit and not counts[part] and (part == "train" or self._validates):
                key = "overfit_batches" if getattr(trainer, "overfit_batches", 0) else key
                raise UserError(
                    f"trainer.{key}={limit} leaves none of the {whole} {part} batches.",
                    "Give a whole number of batches.",
                )
        within_epochs = trainer.check_val_every_n_epoch and trainer.limit_val_batches
        if within_epochs and isinstance(interval, int) and interval > counts["train"]:
            raise UserError(
                f"trainer.val_check_interval is {interval}, but an epoch has only "
                f"{counts['train']} batches.",
                "Lower it, or count across epochs with trainer.check_val_every_n_epoch=null.",
            )

    def with_length(self, n_batches: int) -> Recipe:
        """Return the recipe with its length, where the training trials make `n_batches`."""
        recipe, trainer = self.recipe, self.trainer
        n_batches = _limited(n_batches, trainer.limit_train_batches)
        if self._own is not None and not recipe.has_length:
            steps = trainer.max_steps if trainer.max_steps > 0 else None
            recipe = recipe.changed(max_epochs=self._cap, max_steps=steps)
        planned = recipe.with_length(int(fewest_steps_an_epoch(trainer, n_batches)), self._cap)
        fewest = min(fewest_epochs(trainer, n_batches), self._cap or math.inf)
        is_asked = recipe.is_chosen("max_epochs") or recipe.max_steps
        if not is_asked and fewest >= (planned.max_epochs or 0):
            return planned.changed(max_epochs=fewest, max_steps=None)
        # These count in whole epochs. A module with two optimisers takes two steps on a batch.
        averages = callbacks_in(trainer, StochasticWeightAveraging)
        if averages or (self._own is not None and not recipe.max_steps):
            return planned.changed(max_steps=None)
        return planned

    @property
    def _validates(self) -> bool:
        """Whether Lightning runs a validation step where there is a validation part."""
        lacks_step = self._own is not None and (
            type(self._own).validation_step is pl.LightningModule.validation_step
        )
        return bool(self.trainer.limit_val_batches) and not lacks_step

    @property
    def _reader_of_validation(self) -> str | None:
        """What needs a validation part, besides our own stopping."""
        if not self._validates:
            return None
        if self._own is not None:
            return "its validation_step"
        return next((kind for name, kind in self._monitors.items() if name.startswith("val")), None)

    def _require_steps(self) -> None:
        trainer = self.trainer
        for key in ("limit_train_batches", "max_steps"):
            if getattr(trainer, key) == 0:
                raise UserError(f"trainer.{key}=0 allows no step of training.", "Leave it out.")
        changing = callbacks_in(trainer, GradientAccumulationScheduler)
        if changing and trainer.accumulate_grad_batches > 1:
            raise UserError(
                "GradientAccumulationScheduler takes the place of trainer.accumulate_grad_batches.",
                "Leave one of them out.",
            )
        is_manual = self._own is not None and not self._own.automatic_optimization
        if is_manual and (_accumulates(trainer) or trainer.gradient_clip_val):
            raise UserError(
                f"{type(self._own).__name__} steps its optimisers itself, so Lightning can neither "
                "clip nor accumulate its gradients.",
                "Do that in its training_step, and leave the Trainer's option out.",
            )

    def _require_logged(self) -> None:
        """Refuse a callback that monitors what nothing logs, as far as that can be known."""
        kinds = ("loss", "accuracy") if self._layout.goal == "classes" else ("loss",)
        parts = ("train", "val") if self._validates else ("train",)
        logged = [*(f"{part}_{kind}" for part in parts for kind in kinds), "stage"]
        logged += term_names(self.recipe)
        others_log = not all(
            type(one).__module__.startswith("pytorch_lightning") and "Monitor" not in str(type(one))
            for one in callbacks_in(self.trainer, pl.Callback)
        )
        for name, kind in self._monitors.items():
            if name.startswith("val") and not self._validates:
                raise UserError(
                    f"{kind} monitors {name}, but no validation step runs.",
                    "Leave trainer.limit_val_batches=0 out, and give a LightningModule of your own "
                    "a validation_step that logs it.",
                )
            if self._own is None and not others_log and name not in logged:
                raise UserError(
                    f"{kind} monitors {name}, which nothing logs.",
                    f"Choose one of {listing(logged)}.",
                )


def _limited(n_batches: int, limit: float) -> int:
    """Return the limited batch count. Lightning reads an int as a count, a float as a share."""
    return min(n_batches, limit) if isinstance(limit, int) else int(n_batches * limit)


def _own_callbacks(own: Any) -> list[pl.Callback]:
    """Return the callbacks that a user's module adds, if it can say so without its Trainer."""
    try:
        callbacks = own.configure_callbacks() if own is not None else []
    except Exception:  # a real fault comes again when it trains
        return []
    return list(callbacks) if isinstance(callbacks, Sequence) else [callbacks] if callbacks else []
