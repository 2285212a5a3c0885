"""Any model by its name, config or module, as a LightningModule for the user's own Trainer."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self, cast

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.errors import UserError, listing, unknown
from rolandic.config.models import model_in_python, warn_of_unused
from rolandic.config.presets import preset
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.deploy.manifest import TrainingHistory
from rolandic.deploy.provenance import history_in_python
from rolandic.models.decoder import Decoder, Split
from rolandic.models.network import Network, composed
from rolandic.models.networks.devices import HOST, full_precision, own_generators
from rolandic.models.networks.foreign import ForeignNetwork
from rolandic.models.recipe import Recipe
from rolandic.models.stored_config import classes_named, without_code
from rolandic.training.checkpoints import RECORD, CheckpointRecord
from rolandic.training.fit import FitContext
from rolandic.training.foreign.contract import try_model
from rolandic.training.freezing import freeze
from rolandic.training.lightning.module import AnyBatch, NetworkModule
from rolandic.training.losses.checks import check_criterion
from rolandic.training.objective import check_recipe

log = logging.getLogger(__name__)

ModelChoice = str | Mapping[str, Any] | nn.Module


class DecoderModule(NetworkModule):
    """A LightningModule that trains a model by its recipe, under your own `Trainer`.

    A batch is `(windows, targets)`, as `TrialsDataModule` gives it. The module logs `train_loss`,
    `val_loss`, each `term_NAME` and, for classes, `train_accuracy` and `val_accuracy`.

    The Trainer decides when to stop, and a learning rate schedule spans the Trainer's length,
    unless the recipe sets `stopping` or a length of its own. A closed-form model, such as CSP, is
    solved in one epoch. The module's Lightning checkpoints also open as saved models, for `init`
    and `rolandic export`.

    Parameters
    ----------
    model : str, mapping or torch.nn.Module
        A model's name, a model config, or a module from `(batch, n_chans, n_times)` in microvolts
        to logits or standardised coordinates `(batch, n_outputs)`.
    layout : Layout
        The trials' channels, sampling rate, window and outputs. Pass `data.layout`.
    recipe : str or mapping, optional
        A preset's name, or the `recipe.*` keys.
    options : mapping, optional
        The model's own options, such as `{"n_filters": 8}`.
    seed : int, optional
        The seed of the initial weights and the augmentation. By default it is drawn from torch's
        global generator.
    fast : bool
        Whether to use the fast paths on a CPU: compiled kernels for FBCNet and EEGNet, and
        equivalent faster operations for any other network.

    Attributes
    ----------
    decoder : torch.nn.Module
        The module that maps windows to logits, or to coordinates in the targets' units.

    References
    ----------
    Mane et al. (2021), for FBCNet and `stopping="two_stage"`; Lawhern et al. (2018), for EEGNet.
    """

    def __init__(
        self,
        model: ModelChoice,
        layout: Layout | Mapping[str, Any],
        recipe: str | Mapping[str, Any] | None = None,
        *,
        options: Mapping[str, Any] | None = None,
        seed: int | None = None,
        fast: bool = True,
    ) -> None:
        layout = Layout.model_validate(layout)
        seed = int(torch.randint(2**31, ())) if seed is None else seed
        keys = preset("recipe", recipe) if isinstance(recipe, str) else dict(recipe or {})
        keys = Recipe.parse(keys, "recipe").model_dump(mode="json", exclude_unset=True)
        with own_generators(seed):
            decoder = _decoder(model, layout, keys, dict(options or {}))
        super().__init__(decoder, _recipe(decoder, keys), seed, fast=fast)
        try_model(decoder, FitContext(decoder.config, seed))
        self.model_name = decoder.config.name
        self._given = recipe, options  # a loss or term in them is found only while it lives
        warn_of_unused(decoder)
        given = {*(options or ()), *(() if isinstance(recipe, str) else keys)}
        for key in {"batch_size", "validation_share"} & given:
            log.warning("the recipe's %s is not read here; TrialsDataModule takes it.", key)

        # A checkpoint stores the arguments that rebuild the module, unless they name code or files.
        arguments: dict[str, Any] = {"layout": layout.as_json(), "recipe": without_code(keys)}
        if isinstance(model, str | Mapping) and not decoder.config.names_files:
            arguments["model"] = model if isinstance(model, str) else without_code(model)
            arguments["options"] = without_code(options or {})
        self.save_hyperparameters({**arguments, "seed": seed, "fast": fast})

        # Any other decoder is fitted in one epoch, with no optimiser of this module's.
        self.automatic_optimization = decoder.trains_in_steps
        self._seen: list[AnyBatch] = []
        self._solved = False
        self._lost: list[str] = []  # the user's parts of a loaded checkpoint's recipe
        self._history = TrainingHistory()  # whom its fits have learned from, in a checkpoint too
        self._record: CheckpointRecord | None = None  # the same for all checkpoints of a fit
        if decoder.trains_in_steps:
            _ = self._objective  # refuses an augmentation that cannot work

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit" and self.automatic_optimization:
            core = self.network.replicas[0].core
            check_criterion(self.recipe, core, self._domains(), is_last=True)

    def training_step(self, batch: AnyBatch, batch_idx: int = 0) -> Tensor | None:
        if self.automatic_optimization:
            return super().training_step(batch, batch_idx)
        self._solve_step(batch)
        return None

    def validation_step(self, batch: AnyBatch, batch_idx: int = 0) -> Tensor | None:
        can_answer = self.automatic_optimization or self._solved
        return super().validation_step(batch, batch_idx) if can_answer else None

    def configure_optimizers(self) -> Any:
        if self.automatic_optimization:
            return super().configure_optimizers()
        # Lightning writes checkpoints only after an optimiser's step, so give it a dummy.
        return torch.optim.SGD([torch.zeros((), requires_grad=True)])

    def to(self, *arguments: Any, **keywords: Any) -> Self:
        """Move the module. A closed-form model stays off Apple's GPU, which has no float64."""
        places = (str(one) for one in (*arguments, *keywords.values()))
        if not self.automatic_optimization and any(one.startswith("mps") for one in places):
            return self
        return super().to(*arguments, **keywords)

    def forward(self, windows: Tensor) -> Tensor:
        return super().forward(windows if self.automatic_optimization else windows.to(self.device))

    def on_train_start(self) -> None:
        self._seen, self._solved, self._record = [], False, None
        if self._lost:
            raise UserError(
                f"the checkpoint was trained with {listing(self._lost)}, whose code it does not "
                "contain, so the training cannot be resumed as it was.",
                "Give `load_from_checkpoint` the `recipe` again. To train the weights without "
                "that code, build a new DecoderModule around the loaded one's `decoder`.",
            )
        data = self._data()
        self._history = self._history.joined(history_in_python(data.trials if data else None))
        if self.automatic_optimization:
            super().on_train_start()

    def on_train_epoch_end(self) -> None:
        super().on_train_epoch_end()
        self.trainer.should_stop |= not self.automatic_optimization

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.automatic_optimization:
            super().on_save_checkpoint(checkpoint)
        record = self._record
        if record is None:
            from rolandic.api.saving import checkpoint_record

            record = checkpoint_record(self, self._history)
            self._record = record if self.global_step else None  # it may not be solved yet
        checkpoint["own_code"] = self._own_code()
        checkpoint[RECORD] = dict(record.with_weights(self.decoder))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._lost = sorted(set(checkpoint.get("own_code", ())) - set(self._own_code()))
        known = checkpoint.get(RECORD, {}).get("history") or {"complete": False}
        self._solved, self._history, self._record = True, TrainingHistory(**known), None

    def _own_code(self) -> list[str]:
        return classes_named({"recipe": self.recipe.as_json()})

    def _scores_and_targets(self, batch: AnyBatch) -> tuple[Tensor, Tensor]:
        if self.automatic_optimization:
            return super()._scores_and_targets(batch)
        return self(batch[0]), batch[1].to(self.device)

    def _solve_step(self, batch: AnyBatch) -> None:
        """Fit a closed-form model: at the first batch with our data module, else at the last."""
        if (data := self._data()) is not None:
            trials, split = data.trials, Split(data.training_rows, self._seed)
        else:
            self._seen.append(batch)
            if not self.trainer.is_last_batch:
                return
            parts = (torch.cat(part).cpu().numpy() for part in zip(*self._seen, strict=True))
            trials, self._seen = Trials.from_arrays(next(parts), next(parts), self.layout), []
            split = Split(np.arange(len(trials)), self._seed)
        if not self._solved:
            context = FitContext(self.decoder.config, self._seed)
            with full_precision(HOST):
                fitted = context.fit(trials, [split], self.decoder.cpu()).fits[0].decoder
            self.decoder, self._solved = fitted.to(self.device), True
        with torch.no_grad():
            self._score("train", batch)
        # Under 16-mixed, the scaler refuses a step without a gradient.
        optimiser = cast(torch.optim.Optimizer, self.optimizers())
        self.manual_backward(0 * optimiser.param_groups[0]["params"][0])
        optimiser.step()


def _decoder(
    model: ModelChoice, layout: Layout, recipe: dict[str, Any], options: dict[str, Any]
) -> Decoder:
    if isinstance(model, nn.Module):
        return _from_module(model, layout, recipe, options)
    decoder = model_in_python(model, options, recipe).build(layout)
    if decoder.config.settings:
        raise UserError(
            "select needs many trainings, which one Trainer cannot do.",
            "Use rolandic.Classifier or `rolandic train`, or leave select out.",
        )
    if decoder.behind_front_end is decoder and not decoder.config.members:
        return decoder
    transfer, known = decoder.config.transfer, decoder.behind_front_end.layout
    if transfer.base_layout and decoder.config.starting_weights and not transfer.align:
        raise UserError(
            "the weights are from other channels, another rate or other classes, and one Trainer "
            "cannot carry them over.",
            "Use rolandic.Classifier or `rolandic train`, or give trials with their classes, at "
            f"{known.sfreq:g} Hz and with the channels {listing(known.channels, 256)}.",
        )
    raise UserError(
        f"{decoder.config.name} uses alignment, pretraining or an ensemble, which one Trainer "
        "cannot do.",
        "Use rolandic.Classifier or `rolandic train`, or leave out align and pretrain.",
    )


def _from_module(
    module: nn.Module, layout: Layout, recipe: dict[str, Any], options: dict[str, Any]
) -> Decoder:
    """Return a decoder around the module itself, so that no copy of it is trained."""
    name, config = type(module).__name__, model_in_python({"family": "torch_module"}, {}, recipe)
    chosen, ours = config.recipe or Recipe(), isinstance(module, Decoder)
    known = set() if ours else {"band", "scale"}
    if others := set(options) - known:
        raise unknown("option of a module that is already built", min(others), known)
    if chosen.n_models > 1 or (ours and chosen.crop):
        raise UserError("n_models and crop need a model that can be built anew.", "Give a config.")

    def wrapped(part: Layout) -> Network:
        band, scale = options.get("band"), options.get("scale", 1.0)
        return ForeignNetwork(part, band, name, lambda: module, {}, scale=scale)

    decoder = cast(Decoder, module) if ours else composed(wrapped, layout, chosen)
    own = chosen if decoder.takes_recipe else None
    decoder.config = replace(decoder.config, name=name, recipe=own, given=config.given)
    return decoder


def _recipe(decoder: Decoder, keys: Mapping[str, Any]) -> Recipe:
    """Return the recipe for the user's Trainer, which stops early only if the user asks for it."""
    config, recipe = decoder.config, decoder.config.recipe
    if recipe is None and keys:
        raise UserError(f"{config.name} is solved in closed form, so it takes no recipe.")
    if recipe is None or not decoder.trains_in_steps:
        return Recipe(stopping="none")
    if cast(Network, decoder).replicas[0].own_training is not None:
        raise UserError(
            f"{config.name} is a LightningModule with steps of its own, which a DecoderModule "
            "would ignore.",
            "Hand it to your Trainer as it is, or give the network inside it.",
        )
    recipe = recipe.stopping_on_request()
    check_recipe(recipe, decoder.layout.goal)
    freeze(decoder, recipe.freeze)
    decoder.config = replace(config, recipe=recipe)
    return recipe.with_defaults(config.family, decoder.layout.goal)
