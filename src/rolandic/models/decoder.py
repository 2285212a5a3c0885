"""The contract that every model follows.

A model is a torch module from windows to scores. It also says how it is fitted (`learn`),
pretrained (`pretrain`) and carried to a new person (`take_base`), so nothing else in rolandic has
to know which model it holds.
"""

import copy
import time
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables
from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.common.threads import available_cores, map_in_threads
from rolandic.data.folds import Pair
from rolandic.data.layout import Goal, Layout
from rolandic.data.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.data.windows import ChosenRows
from rolandic.models.config import ModelConfig, TransferOptions
from rolandic.models.networks.devices import HOST, OnDevice, full_precision
from rolandic.models.pool import Pool
from rolandic.models.recipe import Recipe
from rolandic.models.threads import in_batches, one_thread_each
from rolandic.signal.adaptation import ReferenceStatistics

if TYPE_CHECKING:
    from rolandic.models.network import Network

# For each class of a new task, its index among a base model's classes, or None if it is new.
ClassNumbers = Sequence[int | None]
Value = TypeVar("Value")

NO_POOL = (
    "no other subjects' trials were available, so the result comes from the subject's own model "
    "alone. To learn from other subjects, use protocol=transfer, or init=BASE in `rolandic train`."
)
_FOLDS_PER_CORE_AND_TURN = 4


@dataclass(frozen=True)
class Split:
    """The rows that one fit may learn from. It never contains a test trial's label."""

    train: Indices  # validation included
    seed: int  # the only source of this fit's randomness
    validation: Indices | None = None  # set where the protocol gives one
    unlabelled: Trials | None = None  # the test windows, and only under `protocol.unlabelled`


@dataclass(frozen=True)
class Fit:
    decoder: "Decoder"  # on the CPU, in eval mode
    seconds: float  # this fit's share of the job's wall time
    epochs: int = 0  # in both stages
    validation_score: float | None = None  # higher is better; set where the split has validation
    # epoch, stage (1 or 2), train_loss, train_accuracy, validation_loss, validation_accuracy
    curve: pd.DataFrame | None = None


@dataclass(frozen=True)
class Fits:
    fits: list[Fit]  # one for each split
    shared: Any = None  # what a closed-form decoder prepared


@dataclass(frozen=True)
class ScoredFold:
    """A fitted decoder with its training and test rows, for the tables that explain it."""

    decoder: "Decoder"
    train: Indices
    test: Indices


class Trainer(typing.Protocol):
    """The run's training loops, hardware and logs, which a model uses to fit itself."""

    @property
    def key(self) -> str:
        """A digest of the trainer's options, for results that are kept and shared."""

    @property
    def device(self) -> torch.device:
        """Where fitted networks score."""

    def train(
        self,
        build: Callable[[], "Network"],
        trials: Trials,
        splits: Sequence[Split],
        recipe: Recipe,
    ) -> list[Fit]:
        """Train one network from `build` on each split, with that split's seed.

        Only a model that `takes_recipe` may call this, usually with its `config.recipe`.
        """

    def check(self, network: "Network", recipe: Recipe) -> list[str]:
        """Raise an error if the recipe cannot train the network, and otherwise return notes."""

    def tell(self, status: str) -> None:
        """Show the user how far the fit has come."""

    def part(
        self, name: str, title: str = "", *, logged: bool = False, folds: Sequence[int] = ()
    ) -> "Trainer":
        """Return the trainer for one part of the work, whose files go under `name`.

        If the part fits only some of the splits, `folds` gives their indices among all splits.
        """

    def of_whole(self, decoder: "Decoder", trials: Trials, splits: Sequence[Split]) -> "Trainer":
        """Return the trainer for a decoder that is the whole model, as checkpoints store it."""

    def within(self, name: str, states: Callable[[], Sequence[Mapping[str, Tensor]]]) -> "Trainer":
        """Return the trainer for the decoder in the attribute `name`, for checkpoints of the whole.

        `states` gives the outer decoder's `state_dict` for each split.
        """

    def kept(
        self,
        inputs: Sequence[object],
        compute: Callable[[], Value],
        stored: Callable[[Value], Any],
        restored: Callable[[Any], Value],
    ) -> Value:
        """Return the result of `compute`, or the saved result of an interrupted training.

        `inputs` are the trials, splits, decoders and plain data that the result depends on.
        `stored` turns the result into tensors and plain data, or into None if it cannot be saved.
        `restored` does the reverse.
        """


class Decoder(nn.Module):
    """A model that maps windows (batch, n_chans, n_times) to scores (batch, n_outputs).

    Windows are in microvolts. Scores are logits for classes, and the predicted values for
    coordinates. A subclass takes the layout and then its options as annotated keywords, and keeps
    all that it learns in its `state_dict`. A buffer whose shape is known only after the fit starts
    as `torch.empty(0)`.
    """

    goals: ClassVar[tuple[Goal, ...]] = ("classes",)
    kind: str = "classical"  # or "network" or "mixed"; a column of results.csv
    uses_pool: bool = False  # whether `pretrain` is called where there is a pool
    n_groups: ClassVar[int] = 10  # the subjects of each group share one base model
    can_pretrain: ClassVar[bool] = False  # whether it takes `pretrain=true`
    takes_recipe: ClassVar[bool] = False  # whether it takes recipe keys, as `config.recipe`
    trains_in_steps: ClassVar[bool] = False  # as one network, under any Lightning Trainer
    savable: ClassVar[bool] = True  # false where rebuilding it would run the user's code

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.layout = layout
        self.config = ModelConfig()  # the one that it was built from
        self.notes: list[str] = []  # for the log and the report
        self.selected: dict[str, str | float] = {}  # what the fit chose: columns of folds.csv
        self.unused: set[str] = set()  # the options that have no effect, given the others
        self.min_trials_per_class = 2  # that a fit needs

    # Fitting

    def learn(self, trials: Trials, split: Split, trainer: Trainer) -> None:
        """Fit this decoder to `trials`, which contain only the split's training trials.

        A decoder that has a base model may get no trials at all. torch's generator is seeded.
        """
        raise UserError(
            f"{type(self).__name__} has no method that fits it.",
            "Give it a method `learn`, or subclass ClosedFormDecoder or Network.",
        )

    def fit_splits(self, trials: Trials, splits: Sequence[Split], trainer: Trainer) -> Fits:
        """Return a fitted copy for each split. Override it where the splits can share work."""
        fits = []
        for number, split in enumerate(splits):
            started = time.perf_counter()
            learn = partial(self._learned, trials, trainer.part(str(number)))
            decoder = self._fitted_once(learn, trials, trainer, split)
            fits.append(Fit(decoder, time.perf_counter() - started))
            trainer.tell(f"fold {len(fits)}/{len(splits)}")
        return Fits(fits)

    def prepare(self, trials: Trials, splits: Sequence[Split]) -> Any:
        """Return what the fits on these splits share, if anything."""
        return None

    def check_fit(self, trainer: Trainer) -> list[str]:
        """Raise any error that would stop the fit, and return the notes known before it starts."""
        inner = [note for _, part in _decoders_within(self) for note in part.check_fit(trainer)]
        return list(dict.fromkeys([*self.notes, *inner]))

    @classmethod
    def has_choices(cls, options: Mapping[str, Any]) -> bool:
        """Return whether a fit with these options chooses a hyperparameter on inner folds."""
        return False

    def choose_on(self, folds: Sequence[Pair]) -> None:
        """Choose hyperparameters on these (train, test) folds, as some papers do."""
        for _, part in _decoders_within(self):
            part.choose_on(folds)

    @classmethod
    def aligns_with(cls, options: TransferOptions) -> bool:
        """Return whether the model aligns each session under these options."""
        return bool(options.align)

    def for_session(self, subject: str, session: str) -> Self:
        """Return a copy of the fitted decoder for one session among `Split.unlabelled`."""
        decoder = copy.deepcopy(self)
        for part in decoder.decoders():
            part.align_to_session(subject, session)
        return decoder

    def align_to_session(self, subject: str, session: str) -> None:
        """Switch to the alignment that the fit found for this session, if there is one."""

    # Learning from other people

    @classmethod
    def takes_pretrain(cls) -> bool:
        return cls.can_pretrain or cls.uses_pool

    @classmethod
    def with_pretraining(cls, layout: Layout, **options: Any) -> "Decoder":
        """Return what `pretrain=true` builds from the model's options."""
        return cls(layout, **options)

    def pretrain(self, pool: Pool, trainer: Trainer) -> None:
        """Learn a base model from the pool's other subjects. Every later fit starts from it."""

    @property
    def has_base(self) -> bool:
        """Whether it has learned from other subjects, and so can predict without calibration."""
        return False

    def base_scores(
        self, trials: Trials, rows: Indices, device: torch.device = HOST
    ) -> Tensor | None:
        """Return the base model's scores, if they indicate how well the fitted model will do."""
        return None

    @property
    def base_channels(self) -> tuple[str, ...]:
        """The channels of its base model. The tuple is empty if it has no base model."""
        return self.layout.channels if self.has_base else ()

    def carried_over(self, layout: Layout, classes: ClassNumbers) -> "Decoder":
        """Return an unfitted decoder for another recording that starts from this saved one.

        A front end converts the recording to the channels and sampling rate that the saved decoder
        knows. `take_base` then copies the weights.
        """
        from rolandic.models.transfer.front_end import behind_new_front_end

        return behind_new_front_end(self, layout, classes)

    def take_base(self, former: Self, classes: ClassNumbers) -> None:
        """Start from a saved decoder of the same config, channels and rate."""
        before, layout = former.layout, self.layout
        if list(classes) != list(range(before.n_outputs)) or layout.n_times != before.n_times:
            raise UserError(
                f"the base model needs the classes {listing(before.outputs)}, in that order, and "
                f"its own window of {before.tmin:g} to {before.tmax:g} s.",
                "Name those classes in task.classes, and leave task.window out.",
            )
        self.restore(former.state_dict())

    def day_after(self, found: ReferenceStatistics) -> ReferenceStatistics:
        """Return the reference statistics for adaptation, given those of the training trials."""
        return found

    def scorer(self, device: torch.device) -> nn.Module:
        """Return a module that runs its networks on `device`. Its input and output are on CPU."""
        return OnDevice(self, device) if self.trains_in_steps and device != HOST else self

    # Describing and saving

    @property
    def behind_front_end(self) -> "Decoder":
        """The decoder itself, without any front end."""
        return self

    @property
    def channels_read(self) -> set[str]:
        """The channels that its scores depend on."""
        return set(self.layout.channels)

    @property
    def architecture_name(self) -> str | None:
        """The names of the networks within it that come from braindecode or from the user."""
        names = dict.fromkeys(part.architecture_name for _, part in _decoders_within(self))
        return "+".join(filter(None, names)) or None

    @property
    def candidates(self) -> list["Decoder"]:
        """The decoders that a fit chooses from. Without `select`, that is only this one."""
        return [self]

    def decoders(self) -> list["Decoder"]:
        """Return this decoder and all those within it."""
        return [part for part in self.modules() if isinstance(part, Decoder)]

    def unused_options(self) -> set[str]:
        return self.unused.union(*(part.unused_options() for _, part in _decoders_within(self)))

    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Any) -> Tables:
        """Return tables about the folds of one session. Each name becomes a CSV file of the run."""
        return {}

    @classmethod
    def can_be_saved(cls) -> bool:
        """Return whether its config can rebuild it, or an ONNX graph can replace it."""
        return cls.savable

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Load the `state_dict` of a fitted copy."""
        state = dict(state)
        for prefix, inner in _decoders_within(self):
            own = [name for name in state if name.startswith(prefix)]
            inner.restore({name.removeprefix(prefix): state.pop(name) for name in own})
            state |= inner.state_dict(prefix=prefix)  # a selector holds them once for each setting
        for name, buffer in list(self.named_buffers()):
            if buffer.numel() == 0 and name in state:
                owner, _, attribute = name.rpartition(".")
                setattr(self.get_submodule(owner), attribute, torch.empty_like(state[name]))
        self.load_state_dict(state)

    def _learned(self, trials: Trials, trainer: Trainer, split: Split) -> "Decoder":
        decoder = copy.deepcopy(self)
        with torch.random.fork_rng(devices=[]), one_thread_each():
            torch.manual_seed(split.seed)
            decoder.learn(*own_part(trials, split), trainer)
        return decoder.eval()

    def _fitted_once(
        self, fit: Callable[[Split], "Decoder"], trials: Trials, trainer: Trainer, split: Split
    ) -> "Decoder":
        """Return a fitted copy, and save it for resuming if its `state_dict` restores it."""
        is_savable = all(part.savable for part in self.decoders())
        if split.unlabelled or not (len(split.train) and is_savable):
            return fit(split)

        def restored(saved: Any) -> Decoder:
            decoder = copy.deepcopy(self)
            state, decoder.notes, decoder.selected = saved
            decoder.restore(state)
            return decoder.eval()

        @torch.no_grad()
        def stored(fitted: Decoder) -> Any:
            selected = {key: np.asarray(value).item() for key, value in fitted.selected.items()}
            saved = fitted.state_dict(), fitted.notes, selected
            windows = torch.tensor(trials.windows[split.train[:2]])
            with suppress(Exception):  # a user's model may keep what it learns elsewhere
                if torch.equal(restored(saved)(windows), fitted(windows)):
                    return saved
            return None

        return trainer.kept([self, trials, split], partial(fit, split), stored, restored)


class ClosedFormDecoder(Decoder):
    """A decoder that is solved, not trained. Its features are computed once for all folds.

    Folds are fitted on copies, in parallel threads, so `fit` must not use global random state.
    """

    def features(self, windows: Tensor) -> Tensor:
        """Return the features of each window. They must not depend on anything that is learned."""
        raise NotImplementedError

    def fit(self, shared: Any, trials: Trials, split: Split) -> None:
        """Learn from the rows `split.train` of `shared` (see `prepare`) and of the targets."""
        raise NotImplementedError

    def decide(self, features: Tensor) -> Tensor:
        """Return the scores for these features."""
        raise NotImplementedError

    def forward(self, windows: Tensor) -> Tensor:
        with full_precision(windows.device):
            return self.decide(self.features(windows))

    def prepare(self, trials: Trials, splits: Sequence[Split]) -> Any:
        """Return what the folds share. Override it with `score` to share more than features."""
        return in_batches(self.features, trials.windows)

    def score(self, shared: Any, rows: Indices) -> Tensor:
        """Return the same as `forward` would on those trials."""
        return self.decide(shared[rows])

    def fit_splits(self, trials: Trials, splits: Sequence[Split], trainer: Trainer) -> Fits:
        started, size = time.perf_counter(), _FOLDS_PER_CORE_AND_TURN * available_cores()
        decoders: list[Decoder] = []
        with one_thread_each():
            Overlap.of(trials)  # once, before the threads ask for it
            solve = partial(self._solved, shared := self._shared(trials, splits), trials)
            solve = partial(self._fitted_once, solve, trials, trainer)
            for start in range(0, len(splits), size):
                decoders += map_in_threads(solve, splits[start : start + size])
                trainer.tell(f"fold {len(decoders)}/{len(splits)}")
        seconds = (time.perf_counter() - started) / len(decoders)
        return Fits([Fit(decoder, seconds) for decoder in decoders], shared)

    @torch.no_grad()
    def _shared(self, trials: Trials, splits: Sequence[Split]) -> Any:
        return self.prepare(trials, splits)

    @torch.no_grad()
    def _solved(self, shared: Any, trials: Trials, split: Split) -> Decoder:
        """Fit a copy on all of the split's trials. Like a network, it uses validation too."""
        decoder = copy.deepcopy(self)
        if type(self).prepare is ClosedFormDecoder.prepare:  # then `shared` has a row for each
            shared = shared[np.sort(split.train)]
            unread = ChosenRows(trials.windows, np.arange(len(trials)))
            trials, split = own_part(replace(trials, windows=unread), split)
        decoder.fit(shared, trials, split)
        return decoder.eval()


class SelectingDecoder(ClosedFormDecoder):
    """A decoder whose `fit` chooses a band, delay or segment by inner folds."""

    _chosen_on: Sequence[Pair] = ()

    @classmethod
    def has_choices(cls, options: Mapping[str, Any]) -> bool:
        return True

    def choose_on(self, folds: Sequence[Pair]) -> None:
        self._chosen_on = folds

    def select_optimistically(self, shared: Any, trials: Trials, folds: Sequence[Pair]) -> None:
        """Choose the hyperparameters that score best on these (train, test) folds."""
        raise NotImplementedError

    @torch.no_grad()
    def _shared(self, trials: Trials, splits: Sequence[Split]) -> Any:
        shared, folds = self.prepare(trials, splits), self._chosen_on
        if folds:
            self._chosen_on = ()  # the fits' copies have no use for them
            self.select_optimistically(shared, trials, folds)
        return shared


def own_part(trials: Trials, split: Split) -> tuple[Trials, Split]:
    """Return only the split's training trials, and the split renumbered to match them."""
    rows = np.sort(split.train)
    own = replace(trials.take(rows), fingerprint=None)
    validation = None if split.validation is None else rows.searchsorted(split.validation)
    renumbered = replace(split, train=rows.searchsorted(split.train), validation=validation)
    return Overlap.of(trials).pass_on(rows, own), renumbered


@torch.no_grad()
def score_rows(decoder: nn.Module, trials: Trials, rows: Indices, shared: object = None) -> Tensor:
    """Return logits or coordinates (rows, outputs), from the fit's features if it has any.

    `decoder` may also be a decoder's `scorer`.
    """
    with one_thread_each():
        if isinstance(decoder, ClosedFormDecoder) and shared is not None:
            return decoder.score(shared, rows)
        return in_batches(decoder, trials.windows, rows)


def predict_rows(decoder: nn.Module, trials: Trials, rows: Indices, shared: object = None) -> Array:
    """Return class probabilities or coordinates (rows, outputs)."""
    # In float64, confident trials keep their order instead of all rounding to 1.
    scores = score_rows(decoder, trials, rows, shared).double()
    return (scores.softmax(dim=1) if trials.layout.goal == "classes" else scores).numpy()


def _decoders_within(module: nn.Module, prefix: str = "") -> Iterator[tuple[str, Decoder]]:
    """Yield the outermost decoders in a module, each with its prefix in the `state_dict`."""
    for name, child in module.named_children():
        if isinstance(child, Decoder):
            yield f"{prefix}{name}.", child
        else:
            yield from _decoders_within(child, f"{prefix}{name}.")
