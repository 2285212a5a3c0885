"""The base class of decoders trained by gradient, and their averages over crops and seeds."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeVar, cast

import numpy as np
import pandas as pd
import torch
from pydantic import Field
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables
from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.data.layout import Goal, Layout
from rolandic.data.trials import Trials
from rolandic.data.windows import Joined, SharedFrames, held
from rolandic.models.decoder import ClassNumbers, Decoder, Fit, Fits, ScoredFold, Split, Trainer
from rolandic.models.networks.blocks import SpatialFilters, scalp_patterns
from rolandic.models.networks.layer_outputs import (
    LayerCall,
    last_layers,
    scores_and_inputs,
    scores_and_output,
)
from rolandic.models.pool import Group, Pool
from rolandic.models.recipe import Recipe
from rolandic.models.threads import one_thread_each
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band

if TYPE_CHECKING:
    from rolandic.models.networks.frames import Framing

Auto = Literal["auto"]
Count = Annotated[int, Field(ge=1, le=512)]  # bounded, because a saved model may set it
Share = Annotated[float, Field(gt=0, lt=1)]
Value = TypeVar("Value")
State = Mapping[str, Tensor]

# The fewest and the most steps that `steps_per_trial` may come to.
_STEPS_FROM_A_BASE, _STEPS_FROM_NOTHING = (50, 600), (400, 2000)

_MOST_CROPS = 16


def by_goal(layout: Layout, option: Value | Auto, classes: Value, coordinates: Value) -> Value:
    """Return the option's value, where `auto` stands for one that suits the task."""
    if isinstance(option, str):
        return classes if layout.goal == "classes" else coordinates
    return option


def own_band(layout: Layout, option: Band | Auto | None) -> Band | None:
    """Return a network's band-pass. For ECoG, it removes slow waves that would mask gamma."""
    return by_goal(layout, option, (4.0, 40.0), (8.0, min(200.0, 0.45 * layout.sfreq)))


class Network(Decoder):
    """A decoder trained by gradient. A subclass defines `scores`.

    Parameters
    ----------
    layout : Layout
        The channels, sampling rate, window and outputs.
    band : (float, float), optional
        A zero-phase band-pass in front of `scores`. Training applies it once to each trial.
    """

    goals: ClassVar[tuple[Goal, ...]] = ("classes", "coordinates")
    kind = "network"
    can_pretrain = True
    takes_recipe = True
    trains_in_steps = True
    n_groups = 6
    framing: "Framing | None" = None  # set if it reads frames that neighbouring windows share
    target_mean: Tensor
    target_scale: Tensor

    def __init__(self, layout: Layout, *, band: Band | None = None) -> None:
        super().__init__(layout)
        self.band, self.own_filter = band, BandPass(layout, band)
        self.unused = {"recipe.batch", "pretraining.batch"}  # which only own steps read
        self.max_norms: dict[str, float] = {}  # the largest norm of a row, by the weight's name
        self._last_layers: tuple[LayerCall, ...] = ()  # found when features are first asked for
        self.crop_starts: Sequence[int] = ()  # where `core` reads, if it reads less than all
        self.starts_from_base = False  # it has a base's weights
        self.knows_the_task = False  # and those include its last layer
        self._lacks_last_layer = False  # its base model was trained without a main loss
        self._base_curve: pd.DataFrame | None = None  # kept only if pretraining had terms
        self.built_from = self.config, layout  # these give the same network with new weights
        if layout.goal == "coordinates":
            self.register_buffer("target_mean", torch.zeros(layout.n_outputs))
            self.register_buffer("target_scale", torch.ones(layout.n_outputs))

    def scores(self, windows: Tensor) -> Tensor:
        """Return logits or standardised coordinates, for windows that have passed `own_filter`."""
        raise NotImplementedError

    def scores_and_features(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the scores, and the features (batch, features) that the last layer reads.

        The last layer is the last one with a weight matrix, so a normalisation layer does not
        count. If the scores come from several heads, their features are concatenated.
        """
        self._last_layers = self._last_layers or last_layers(self)
        return scores_and_inputs(self, self._last_layers, windows)

    def scores_and_chosen_features(
        self, windows: Tensor, layer: str | None
    ) -> tuple[Tensor, Tensor]:
        """Return `scores`, and as features the output of the named layer, if one is named."""
        if layer is None:
            return self.scores_and_features(windows)
        return scores_and_output(self, layer, windows)

    @torch.no_grad()
    def count_features(self, layer: str | None) -> int:
        shape = (2, self.layout.n_chans, self.layout.n_times)
        windows = torch.randn(shape, generator=torch.Generator())
        network = copy.deepcopy(self).cpu().float().eval()
        features = network.scores_and_chosen_features(windows, layer)[1]
        self._last_layers = network._last_layers  # so that no training step has to find them
        return features.shape[1]

    def forward(self, windows: Tensor) -> Tensor:
        scores = self.scores(self.own_filter(windows))
        if self.layout.goal == "classes":
            return scores
        return scores * self.target_scale + self.target_mean

    @property
    def replicas(self) -> list["Network"]:
        """The separately trained networks whose mean this network is."""
        return [self]

    @property
    def core(self) -> "Network":
        """The network that a training batch goes through."""
        return self

    @property
    def is_as_shipped(self) -> bool:
        """Whether all layers are the built-in ones, so that the compiled kernels may be used."""
        return True

    @property
    def own_training(self) -> Any:
        """The LightningModule inside, if it has steps and optimisers of its own."""
        return None

    def weight_penalty(self) -> Tensor | None:
        """Return a penalty on the weights, or None. Training adds it to the recipe's loss."""
        return None

    @torch.no_grad()
    def constrain(self) -> None:
        """Apply the max-norms. Training calls this after each step, so `forward` exports."""
        limits = {
            one.weight: one.max_norm for one in self.modules() if isinstance(one, SpatialFilters)
        }
        for network in self._networks():
            for name, longest in network.max_norms.items():
                weight = network.get_parameter(name)
                limits[weight] = min(longest, limits.get(weight, longest))
        for weight, longest in limits.items():
            weight.renorm_(p=2, dim=0, maxnorm=longest)

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Any) -> Tables:
        """Return the first fold's scalp patterns, if it holds `SpatialFilters`."""
        return scalp_patterns(folds[0].decoder, trials, folds[0].train)

    @property
    def architecture_name(self) -> str | None:
        return super().architecture_name or (None if self.savable else type(self).__name__)

    @property
    def has_target_scale(self) -> bool:
        if self.layout.goal == "classes":
            return True
        return bool(self.target_mean.any() or (self.target_scale != 1).any())

    def fit_target_scale(self, targets: Array) -> None:
        """Take the scale of the coordinates from these training targets."""
        if self.layout.goal != "coordinates":
            return
        # A network within a user's own gives standardised coordinates, and so keeps no scale.
        for network in {self, *self.replicas, *(replica.core for replica in self.replicas)}:
            spread = torch.from_numpy(targets.std(axis=0, dtype=float))
            network.target_mean.copy_(torch.from_numpy(targets.mean(axis=0, dtype=float)))
            network.target_scale.copy_(spread.where(spread > 0, 1.0))

    def fit_input_scale(self, trials: Trials, rows: Indices) -> None:
        """Take the scale of its input from these training rows, if it keeps one."""

    def trains_on_stretches(self, recipe: Recipe) -> bool:
        """Return whether a batch is runs of neighbouring windows, which share computation."""
        return self.framing is not None and not recipe.reads_whole_windows

    def shared_frames(self, trials: Trials) -> SharedFrames:
        """Return the frames of these trials, where it has a `framing`."""
        raise NotImplementedError

    def standardised(self, targets: Array) -> Array:
        """Return the targets in the units of `scores`."""
        if self.layout.goal == "classes":
            return targets.astype("int64")
        mean, scale = (
            part.cpu().double().numpy() for part in (self.target_mean, self.target_scale)
        )
        return ((targets - mean) / scale).astype("float32")

    @property
    def training_recipe(self) -> Recipe:
        """Its config's recipe, with the epochs that are usual for its family."""
        return (self.config.recipe or Recipe()).with_defaults(self.config.family, self.layout.goal)

    @property
    def pretraining_recipe(self) -> Recipe:
        recipe = self.config.pretraining or Recipe()
        return recipe.with_defaults(self.config.family, self.layout.goal)

    def check_fit(self, trainer: Trainer) -> list[str]:
        return [*self.notes, *trainer.check(self, self.training_recipe)]

    def fit_splits(self, trials: Trials, splits: Sequence[Split], trainer: Trainer) -> Fits:
        """Train on all splits in parallel. A split without trials keeps the base model."""
        learning, fits = [split for split in splits if len(split.train)], []
        if learning:
            starts = self._starts(trials, learning, trainer)
            recipe = self._recipe_for(max(len(split.train) for split in learning))
            build = partial(_next_start, iter(starts))
            fits = list(map(_after_base, starts, trainer.train(build, trials, learning, recipe)))
        return Fits(
            [
                fits.pop(0) if len(one.train) else Fit(copy.deepcopy(self).eval(), 0)
                for one in splits
            ]
        )

    def pretrain(self, pool: Pool, trainer: Trainer) -> None:
        def learn(pool: Pool, groups: Sequence[Group]) -> list[Fit]:
            """Train each group's base model in parallel, as splits of one set of trials."""
            own = trainer.part("pretraining", f"pretraining on {len(groups[0].sources)} subjects")
            own.tell("loading")
            with one_thread_each():
                trials = _together({one: pool.load(one) for one in pool.sources(groups)})
            splits = [
                Split(
                    np.flatnonzero(trials.meta["subject"].isin(group.sources)),
                    int(np.random.SeedSequence([pool.seed, group.number]).generate_state(1)[0]),
                )
                for group in groups
            ]
            return own.train(self._with_new_weights, trials, splits, self.pretraining_recipe)

        key = (self.config.for_pretraining().key, self.layout, trainer.key)
        if (base := pool.shared_base(key, self.n_groups, learn)) is not None:
            self._start_from(base)

    @property
    def has_base(self) -> bool:
        return self.starts_from_base and not self._lacks_last_layer

    @property
    def base_channels(self) -> tuple[str, ...]:
        """All of its channels, since any trained network can serve as a base model."""
        return self.layout.channels

    def take_base(self, former: Self, classes: ClassNumbers) -> None:
        """Copy the saved weights, except for layers of another shape and for new classes."""
        saved, state = former.state_dict(), self.state_dict()
        if list(classes) != list(range(former.layout.n_outputs)):
            config, layout = self.built_from
            more = layout.changed(outputs=tuple(map(str, range(layout.n_outputs + 1))))
            wider = config.build(more).behind_front_end.state_dict()
            saved = dict(saved) | _outputs_in_order(saved, state, wider, classes)
        fitting = {
            key: saved[key] for key in state if key in saved and _alike(saved[key], state[key])
        }
        self.load_state_dict(state | fitting)
        dropped = [key for key in saved if key not in state]
        if anew := [key for key in state if key not in fitting]:
            self.notes.append(
                f"The window's length differs from the base model's, so {listing(anew, 4)} starts "
                "anew from random weights."
            )
        elif dropped:
            self.notes.append(
                "The window is shorter than the base model's, so the network leaves out "
                f"{listing(dropped, 4)}."
            )
        self.starts_from_base = True
        self.knows_the_task = not (anew or dropped) and None not in classes

    @classmethod
    def can_be_saved(cls) -> bool:
        return True

    def _start_from(self, base: Fit) -> Self:
        self.load_state_dict(base.decoder.state_dict())
        self.starts_from_base, self._lacks_last_layer = True, self.config.is_self_supervised
        self.knows_the_task = self.has_base
        self._base_curve = base.curve if self.pretraining_recipe.terms else None
        return self

    def _starts(self, trials: Trials, splits: Sequence[Split], trainer: Trainer) -> list[Self]:
        """Return each split's initial network, after any self-supervised stage on that split."""
        if self.starts_from_base or not self.config.is_self_supervised:
            return [self] * len(splits)
        own = trainer.part("pretraining", "self-supervised")
        bases = own.train(self._with_new_weights, trials, splits, self.pretraining_recipe)
        return [copy.deepcopy(self)._start_from(base) for base in bases]

    def _with_new_weights(self) -> "Network":
        config, layout = self.built_from
        return cast(Network, config.build(layout).behind_front_end)

    def _recipe_for(self, n_trials: int) -> Recipe:
        """Return the recipe with the length that `steps_per_trial` gives, unless it has its own."""
        recipe, transfer = self.config.recipe or Recipe(), self.config.transfer
        if transfer.steps_per_trial and self.config.sets_its_own_length:
            steps = np.clip(transfer.steps_per_trial * n_trials, *_STEPS_FROM_A_BASE)
            if not self.has_base:
                steps = np.clip(2 * transfer.steps_per_trial * n_trials, *_STEPS_FROM_NOTHING)
            recipe = recipe.changed(max_steps=round(steps))
            if transfer.even_batches:
                # With so few steps, a last batch of a few trials would be a large share of them.
                n_batches = max(1, round(n_trials / recipe.batch_size))
                recipe = recipe.changed(batch_size=-(-n_trials // n_batches))
        return recipe.with_defaults(self.config.family, self.layout.goal)

    def _networks(self) -> list["Network"]:
        return [part for part in self.modules() if isinstance(part, Network)]


class CropMean(Network):
    """Averages a network's scores over crops of the window, which overlap by half or more."""

    def __init__(self, layout: Layout, network: Network) -> None:
        super().__init__(layout, band=network.band)
        self.network, self.notes = network, network.notes
        length = network.layout.n_times
        count = min(_MOST_CROPS, math.ceil(2 * (layout.n_times - length) / length) + 1)
        self.crop_starts = np.linspace(0, layout.n_times - length, count).astype(int).tolist()

    @property
    def core(self) -> Network:
        return self.network

    def scores(self, windows: Tensor) -> Tensor:
        length = self.network.layout.n_times
        crops = [self.network.scores(windows[..., at : at + length]) for at in self.crop_starts]
        return torch.stack(crops).mean(dim=0)


class SeedMean(Network):
    """Averages the scores of networks that differ only in their seeds."""

    def __init__(self, networks: Sequence[Network]) -> None:
        first = networks[0]
        super().__init__(first.layout, band=first.band)
        self.networks, self.notes = nn.ModuleList(networks), first.notes
        self.unused, self.framing = first.unused, first.framing
        self.own_filter.gain = first.own_filter.gain

    @property
    def replicas(self) -> list[Network]:
        return cast(list[Network], list(self.networks))

    def scores(self, windows: Tensor) -> Tensor:
        return torch.stack([replica.scores(windows) for replica in self.replicas]).mean(dim=0)

    def fit_input_scale(self, trials: Trials, rows: Indices) -> None:
        for replica in self.replicas:
            replica.fit_input_scale(trials, rows)

    def shared_frames(self, trials: Trials) -> SharedFrames:
        return self.replicas[0].shared_frames(trials)

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Any) -> Tables:
        """Return the tables of the first seed."""
        firsts = [replace(one, decoder=cast(SeedMean, one.decoder).replicas[0]) for one in folds]
        return self.replicas[0].tables(trials, firsts, shared)


def composed(make: Callable[[Layout], Network], layout: Layout, recipe: Recipe) -> Network:
    """Return the network that `make` builds, averaged over the recipe's crops and seeds."""
    length = round(recipe.crop * layout.sfreq) if recipe.crop else layout.n_times
    if recipe.crop and not 1 < length <= layout.n_times:
        raise UserError(
            f"crop is {recipe.crop:g} s, but a trial lasts {layout.n_times / layout.sfreq:.3g} s.",
            "Choose a crop that fits into the trial, or widen task.window.",
        )

    def replica() -> Network:
        if length == layout.n_times:
            return make(layout)
        network = make(layout.changed(n_times=length))
        if network.own_training is not None:
            raise UserError(
                "the model has its own training_step, which does not support crop.",
                "Leave crop out.",
            )
        return CropMean(layout, network)

    replicas = [replica() for _ in range(recipe.n_models)]
    return SeedMean(replicas) if len(replicas) > 1 else replicas[0]


def _next_start(starts: Iterator[Network]) -> Network:
    start = next(starts)
    return copy.deepcopy(start) if start.starts_from_base else start._with_new_weights()


def _after_base(start: Network, fit: Fit) -> Fit:
    """Prepend the pretraining's curve to the fit's, as a stage 0 that ends at epoch 0."""
    if (before := start._base_curve) is None:
        return fit
    before = before.assign(stage=0, epoch=before["epoch"] - len(before))
    return replace(fit, curve=pd.concat([before, fit.curve], ignore_index=True))


def _together(people: dict[str, Trials]) -> Trials:
    parts = list(people.values())
    metas = [trials.meta.assign(subject=name) for name, trials in people.items()]
    return Trials(
        held(Joined([part.windows for part in parts])),
        np.concatenate([part.targets for part in parts]),
        pd.concat(metas, ignore_index=True),
        parts[0].layout,
    )


def _alike(first: object, second: object) -> bool:
    return getattr(first, "shape", None) == getattr(second, "shape", None)


def _outputs_in_order(
    saved: State, fresh: State, wider: State, classes: ClassNumbers
) -> dict[str, Tensor]:
    """Return the tensors that grow with the classes, with the saved part of each known class."""
    changed = {}
    for key, tensor in fresh.items():
        if _alike(tensor, wider.get(key, tensor)):
            continue
        changed[key] = tensor = tensor.clone()
        axis = next(at for at, size in enumerate(tensor.shape) if size != wider[key].shape[at])
        for new, old in enumerate(classes if tensor.shape[axis] == len(classes) else ()):
            if old is not None and _alike(saved[key].select(axis, old), tensor.select(axis, new)):
                tensor.select(axis, new).copy_(saved[key].select(axis, old))
    return changed
