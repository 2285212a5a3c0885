"""The context in which any model is fitted, and the choice of loop for its networks."""

import copy
import logging
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError, listing
from rolandic.common.text import file_name
from rolandic.common.user_code import is_given
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.data.windows import size_in_bytes
from rolandic.models.config import ModelConfig
from rolandic.models.decoder import Decoder, Fit, Fits, Split, score_rows
from rolandic.models.network import Network
from rolandic.models.networks.devices import HOST, own_generators, seed_generators
from rolandic.models.own_config import values_of
from rolandic.models.pool import Pool
from rolandic.models.recipe import Recipe
from rolandic.models.transfer.saved_base import SavedBase
from rolandic.training.augmentation import foreign_transforms
from rolandic.training.checkpoints import CheckpointPlan
from rolandic.training.foreign.contract import try_fitted, try_model
from rolandic.training.freezing import freeze, frozen_norms
from rolandic.training.job import NetworkRun, Trained, TrainingJob
from rolandic.training.lightning.devices import scoring_device
from rolandic.training.logs import Logs
from rolandic.training.losses.checks import check_criterion
from rolandic.training.losses.criterion import Domains, term_names, why_unfit
from rolandic.training.losses.step import BeyondKernelsError
from rolandic.training.objective import augmentation_for
from rolandic.training.options import TrainerOptions
from rolandic.training.progress import Progress
from rolandic.training.recipe_parts import (
    guessing_loss,
    is_exploded,
    optimiser_name,
    performance,
)
from rolandic.training.stopping import curve_table

log = logging.getLogger(__name__)

_LARGEST_SHARED_BYTES = 2**28  # of trials that each worker would get a copy of
_TRIALS_TO_CHECK = 128
_UNLABELLED_UNREAD = (
    "the model has no alignment, and no term reads `step.unlabelled` outside pretraining on a "
    "pool. The test windows therefore cannot change the model's :unlabelled row."
)
_announced: set[str] = set()

OnProgress = Callable[[str], None]
Value = TypeVar("Value")


@dataclass(frozen=True)
class FitContext:
    """A model with all that its fit needs. It is also the `Trainer` that the model is given."""

    model: ModelConfig
    seed: int = 0
    options: TrainerOptions = field(default_factory=TrainerOptions)
    pool: Pool | None = None
    base: SavedBase | None = None  # every fit starts from it
    logs: Logs | None = None
    folder: Path | None = None  # for the files of callbacks, where there are no logs
    progress: Progress | None = None  # in which work is kept, and from which it resumes
    checkpoints: CheckpointPlan = field(default_factory=CheckpointPlan)  # of Lightning's
    on_progress: OnProgress = lambda status: None
    checked: tuple[Trials, Split] | None = None  # the fit that `check_fit` is asked about
    folds: tuple[int, ...] = ()  # what logs call its splits, where these are some of many

    def build(self, layout: Layout) -> Decoder:
        """Return the unfitted decoder. The caller's random state is left as it was."""
        if self.base is not None:
            return self.base.carried_over(layout)
        with own_generators(self.seed):
            return self.model.build(layout)

    def check_fit(self, decoder: Decoder, trials: Trials, split: Split) -> list[str]:
        """Raise any error that would stop or spoil this fit, and return the notes known so far."""
        for candidate in decoder.candidates:
            try_model(candidate, FitContext(self.model, self.seed))
        return decoder.check_fit(replace(self, checked=(trials, split)))

    def fit(self, trials: Trials, splits: Sequence[Split], decoder: Decoder | None = None) -> Fits:
        """Pretrain the decoder if it uses the pool, and return a fitted copy for each split."""
        decoder = decoder or self.build(trials.layout)
        whole = self.of_whole(decoder, trials, splits)
        if decoder.uses_pool and self.pool is not None:
            # Without a target, the base is the whole model, and so its checkpoints are models too.
            if not decoder.has_base:
                decoder.pretrain(self.pool, whole if self.pool.target is None else self)
            if decoder.has_base and self.pool.target is None:
                splits = [_to_calibrate_on(trials, split) for split in splits]
        before = self._seconds_recovered
        fitted = decoder.fit_splits(trials, splits, whole)
        try_fitted(fitted.fits[0].decoder)
        earlier = (self._seconds_recovered - before) / len(splits)
        fits = [replace(fit, seconds=fit.seconds + earlier) for fit in fitted.fits]
        return replace(fitted, fits=fits)

    def train(
        self, build: Callable[[], Network], trials: Trials, splits: Sequence[Split], recipe: Recipe
    ) -> list[Fit]:
        """Train a network on each split. The caller's random state is left as it was."""
        if not self.model.takes_recipe:  # the trainer's options would be no part of its key
            raise UserError(
                f"{self.model.name} trains a network, but its class does not declare that.",
                "Set `takes_recipe = True` in its class, and train with `self.config.recipe`.",
            )
        with own_generators(self.seed, self.device):
            networks = [_untrained(build, trials, split) for split in splits]
            domains = {Domains.of(trials, split) for split in splits} if recipe.terms else ()
            recipe, notes = _without_unusable_terms(networks[0], recipe, domains)
            folder = self.logs.folder if self.logs else self.folder
            job = TrainingJob(trials, recipe, self.options, self.logs, folder)
            reason = why_lightning(networks[0].replicas[0], recipe, self.options)
            if not reason and self._resumes_from_a_checkpoint:
                reason = "it goes on from a checkpoint"
            try:
                trained, seconds = self._in_a_loop(job, networks, splits, reason)
            except BeyondKernelsError as beyond:
                trained, seconds = self._in_a_loop(job, networks, splits, str(beyond))
        an_epoch = seconds / max(1, sum(len(one.curve) for one in trained))

        results, fits = iter(trained), []
        for network, split in zip(networks, splits, strict=True):
            own = [next(results) for _ in network.replicas]
            for replica, result in zip(network.replicas, own, strict=True):
                replica.load_state_dict(result.weights)
                exploded = result.curve and is_exploded(result.curve[-1][1], network.layout)
                if exploded and not recipe.learns_from_terms_alone:
                    require_sound(replica, trials, split.train, self.device)
            network.notes += [*notes, *self._notes(network, recipe)]
            watched = split.validation is not None and recipe.held_out_share
            score = float(np.mean([result.best_score for result in own])) if watched else None
            seconds = an_epoch * sum(len(result.curve) for result in own)
            curve = curve_table(own[0].curve, term_names(recipe))
            fits.append(Fit(network.eval(), seconds, len(curve), score, curve))
        return fits

    def check(self, network: Network, recipe: Recipe) -> list[str]:
        pool, core, config = self.pool, network.replicas[0].core, network.config
        domains = Domains.of(*self.checked) if self.checked else Domains()
        sources = pool.group(network.n_groups, pool.target).sources if pool else ()
        pooled, notes = network.uses_pool and bool(sources), list[str]()
        uses_unlabelled = bool(config.transfer.align)
        if pretrains := not network.starts_from_base and (pooled or config.is_self_supervised):
            # Only the fit will tell how many sessions the pool has.
            theirs = Domains(len(sources), max(2, len(sources))) if pooled else domains
            uses_unlabelled |= check_criterion(
                network.pretraining_recipe, core, theirs, is_last=False
            )
            replace(self, checked=None)._notes(network, network.pretraining_recipe)
        # Without a target, a base that knows the classes is the whole model.
        if not (pooled and pool and pool.target is None) or config.is_self_supervised:
            recipe, notes = _without_unusable_terms(network, recipe, [domains], pretrains)
            uses_unlabelled |= check_criterion(recipe, core, domains, is_last=True)
        if domains.n_unlabelled and not uses_unlabelled:
            notes.append(_UNLABELLED_UNREAD)
        if recipe.freeze:
            freeze(copy.deepcopy(network), recipe.freeze)
        return [*notes, *self._notes(network, recipe)]

    def tell(self, status: str) -> None:
        self.on_progress(status)

    def part(
        self, name: str, title: str = "", *, logged: bool = False, folds: Sequence[int] = ()
    ) -> Self:
        tell = (lambda status: self.tell(f"{title}: {status}")) if title else self.on_progress
        return replace(
            self,
            logs=self.logs if logged else None,
            folder=self.folder and self.folder / file_name(name),
            checkpoints=replace(self.checkpoints, parts=(*self.checkpoints.parts, name)),
            on_progress=tell,
            folds=tuple(map(self._fold_number, folds)) or (self.folds if logged else ()),
        )

    def of_whole(self, decoder: Decoder, trials: Trials, splits: Sequence[Split]) -> Self:
        return replace(self, checkpoints=self.checkpoints.of_fits(decoder, trials, splits))

    def within(self, name: str, states: Callable[[], Sequence[Mapping[str, Tensor]]]) -> Self:
        return replace(self, checkpoints=self.checkpoints.within(name, states))

    def kept(
        self,
        inputs: Sequence[object],
        compute: Callable[[], Value],
        stored: Callable[[Value], Any] = lambda value: value,
        restored: Callable[[Any], Value] = lambda saved: saved,
    ) -> Value:
        return self.progress.kept(inputs, compute, stored, restored) if self.progress else compute()

    @property
    def key(self) -> str:
        return self.options.key

    @cached_property
    def device(self) -> torch.device:
        return scoring_device(self.options) if self.model.takes_recipe else HOST

    @property
    def _seconds_recovered(self) -> float:
        return self.progress.seconds_recovered if self.progress else 0.0

    @property
    def _resumes_from_a_checkpoint(self) -> bool:
        plan = self.checkpoints
        return any(place == plan.place(place.rpartition("/")[2]) for place in plan.resumed)

    def _fold_number(self, place: int) -> int:
        return self.folds[place] if self.folds else place

    def _notes(self, network: Network, recipe: Recipe) -> list[str]:
        """Refuse options that clash in this training, and return the notes on it."""
        notes, first = augmentation_for(network, recipe, 0).notes, network.replicas[0]
        if first.own_training is None and not self.options.why_lightning():
            return notes
        from rolandic.training.lightning.plan import TrainerPlan

        plan = TrainerPlan(first, recipe, self.options)
        if self.checked:
            plan.require_batches(*self.checked)
        return [*notes, *plan.notes]

    def _in_a_loop(
        self, job: TrainingJob, networks: list[Network], splits: Sequence[Split], reason: str | None
    ) -> tuple[list[Trained], float]:
        """Train in Lightning's loop if there is a `reason`, and also return the seconds it took."""
        copies = bool(reason or job.recipe.freeze)
        runs = [
            run
            for at, (network, split) in enumerate(zip(networks, splits, strict=True))
            for run in _runs(self._fold_number(at), network, split, job.recipe, copies=copies)
        ]
        _announce_loop(runs[0].network, reason, job)
        train = (self._lightning_loop if reason else self._compiled_loop)(job, runs)
        started = time.perf_counter()
        return train(), time.perf_counter() - started

    def _compiled_loop(
        self, job: TrainingJob, runs: list[NetworkRun]
    ) -> Callable[[], list[Trained]]:
        """Load all that the loop needs, which is no part of a fit's time, and return the loop."""
        from rolandic.training.compiled.loop import train_compiled, warm_up
        from rolandic.training.compiled.vectors import LANES

        warm_up(job, runs[0])
        if job.logs:
            import_module("rolandic.training.lightning.trainer")
        # The lanes order the saved weights, and depend on the processor.
        return partial(train_compiled, job.resumable(self.progress, runs, LANES), runs, self.tell)

    def _lightning_loop(
        self, job: TrainingJob, runs: list[NetworkRun]
    ) -> Callable[[], list[Trained]]:
        """Load all that Lightning's loop needs, and return that loop."""
        from rolandic.training.lightning.loop import (
            train_in_turn,
            train_side_by_side,
            writes_checkpoints,
        )

        options, plan = job.options, self.checkpoints
        runs = [run._replace(resumed=plan.resumed.get(plan.place(run.name))) for run in runs]
        if writes_checkpoints(options):
            records = plan.records({run.name: run.network for run in runs})
            runs = [run._replace(record=one) for run, one in zip(runs, records, strict=True)]
        torch.optim.SGD(runs[0].network.parameters())  # the first one loads much of torch
        if options.fast and options.accelerator == "cpu" and _has_kernels(runs[0].network):
            from rolandic.training.compiled.loop import warm_up

            warm_up(job, runs[0])
        reads_frames = options.fast and runs[0].network.trains_on_stretches(job.recipe)
        small = reads_frames or size_in_bytes(job.trials.windows) <= _LARGEST_SHARED_BYTES
        unwatched = options.allows_workers and (job.logs is None or job.logs.options.only_csv)
        can_travel = not any(map(is_given, values_of(job.recipe.as_json(), "_target_")))
        loop = train_side_by_side if small and unwatched and can_travel else train_in_turn
        return partial(loop, job.resumable(self.progress, runs, "plain"), runs, self.tell)


def why_lightning(network: Network, recipe: Recipe, options: TrainerOptions) -> str | None:
    """Return why the compiled loop cannot train this network, if it cannot."""
    if not options.fast:
        return "trainer.fast is false"
    if not _has_kernels(network):
        return "it has no compiled kernels"
    if optimiser_name(recipe) not in ("Adam", "AdamW"):
        return f"its optimiser is {optimiser_name(recipe)}"
    if keywords := set(recipe.optimizer.keywords) - {"betas", "eps"}:
        return f"its optimiser has {listing(sorted(keywords))}"
    if recipe.terms and recipe.features:
        return f"its terms read the layer {recipe.features}"
    if frozen_norms(network, recipe.freeze):
        return "the running statistics of a batch norm are frozen"
    if transforms := foreign_transforms(recipe):
        return f"it is augmented by {transforms[0].name}"
    return options.why_lightning()


def require_sound(
    network: Network, trials: Trials, rows: Indices, device: torch.device = HOST
) -> None:
    """Refuse a network that does far worse than guessing on its own training trials.

    The loss is measured again here, because a user's loss can have any scale, and early stopping
    may have restored older weights.
    """
    some = rows[:: -(-len(rows) // _TRIALS_TO_CHECK)]
    scores = score_rows(network.eval().scorer(device), trials, some).numpy()
    truth = trials.targets[some]
    if network.layout.goal != "classes":
        scores, truth = network.standardised(scores), network.standardised(truth)
    loss = performance(scores, truth).loss
    if is_exploded(loss, network.layout):
        raise UserError(
            f"training diverged: the loss on the training trials ends at {loss:.3g}, where "
            f"guessing gives {guessing_loss(network.layout):.2g}.",
            "Lower recipe.lr, and check that the network normalises its input, which is in "
            "microvolts.",
        )


def _to_calibrate_on(trials: Trials, split: Split) -> Split:
    """Return the split to calibrate on. It is empty if the trials are those of the pool itself."""
    return Split(split.train[:0], split.seed) if trials.n_subjects(split.train) > 1 else split


def _without_unusable_terms(
    network: Network, recipe: Recipe, fits: Iterable[Domains], will_pretrain: bool = False
) -> tuple[Recipe, list[str]]:
    """Remove, with a note, each term that was used in pretraining but cannot work in these fits.

    An example is `dann`, when a base model of many subjects is fine-tuned on one subject.
    """
    has_base, core = network.starts_from_base or will_pretrain, network.replicas[0].core
    served = {term.name for term in network.pretraining_recipe.terms if has_base}
    unusable = {}
    for (at, term), domains in product(enumerate(recipe.terms), fits):
        if term.name in served and (reason := why_unfit(term, recipe, core, domains)):
            unusable[at] = f"the term {term.name} is used only in pretraining: {reason}"
    terms = tuple(term for at, term in enumerate(recipe.terms) if at not in unusable)
    return recipe.changed(terms=terms) if unusable else recipe, list(unusable.values())


def _untrained(build: Callable[[], Network], trials: Trials, split: Split) -> Network:
    seed_generators(split.seed)
    network = build()
    network.fit_target_scale(trials.targets[split.train])
    network.fit_input_scale(trials, split.train)
    return network


def _runs(
    fold: int, network: Network, split: Split, recipe: Recipe, *, copies: bool
) -> list[NetworkRun]:
    """Return a run for each seed. With `copies`, training cannot move or cast the original."""
    runs = []
    for number, replica in enumerate(network.replicas):
        seed = int(np.random.SeedSequence([split.seed, number]).generate_state(1)[0])
        own = replace(split, seed=seed) if number else split
        replica = (copy.deepcopy(replica) if copies else replica).train()
        replica.config = network.config
        freeze(replica, recipe.freeze)
        name = f"fold_{fold}_seed_{number}" if number else f"fold_{fold}"
        runs.append(NetworkRun(name, replica, own))
    return runs


def _has_kernels(network: Network) -> bool:
    from rolandic.training.compiled.torch_bridge import has_kernels

    return has_kernels(network.core)


def _announce_loop(network: Network, reason: str | None, job: TrainingJob) -> None:
    name, options = type(network.core).__name__, job.options
    text = f"{name} trains in the compiled loop, which supports all of its options."
    if reason:
        kernels = options.fast and options.is_float32_on_cpu and _has_kernels(network)
        kernels = kernels and not (job.recipe.terms and job.recipe.features)
        where = "Lightning's loop, on the kernels" if kernels else "Lightning's loop"
        text = f"{name} trains in {where}: {reason}."
    if text not in _announced:
        _announced.add(text)
        log.info(text)
