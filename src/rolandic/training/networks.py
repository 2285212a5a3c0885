"""Fitting networks: which loop trains them, and the fitted decoder of each split."""

import copy
import logging
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import cast

import numpy as np
import torch

from rolandic.common.arrays import Indices
from rolandic.common.errors import UserError, listing
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split
from rolandic.models.network import Network
from rolandic.training.checkpoint import ProgressFile, training_key
from rolandic.training.choices import freeze, recipe_of
from rolandic.training.fit import score_rows
from rolandic.training.job import Fit, FitJob, Fits, NetworkRun, Trained
from rolandic.training.objective import augmentation_for
from rolandic.training.options import TrainerOptions
from rolandic.training.recipe.augmentation import foreign_transforms
from rolandic.training.recipe.loss import (
    class_weights,
    guessing_loss,
    has_usual_loss,
    is_exploded,
    performance,
)
from rolandic.training.recipe.optimiser import optimiser_name
from rolandic.training.recipe.options import Recipe
from rolandic.training.recipe.stopping import curve_table

log = logging.getLogger(__name__)

# A LightningModule's own steps and optimisers take the place of these.
_OWN_TRAINING_REPLACES = (
    *("optimizer", "lr", "weight_decay", "scheduler", "warmup", "loss", "label_smoothing"),
    *("class_weights", "augment", "crop"),
)
_LARGEST_SHARED_BYTES = 2**28  # of trials that each worker would get a copy of
_TRIALS_TO_CHECK = 128
_told: set[str] = set()


def fit_networks(job: FitJob) -> Fits:
    """Train a network for each split. The caller's random state is left as it was."""
    with torch.random.fork_rng(devices=[]):
        networks = [_untrained(job, split) for split in job.splits]
        recipe = recipe_of(networks[0])
        reason = why_lightning(networks[0].members[0], recipe, job.trainer)
        copies = bool(reason or recipe.freeze)
        runs = [
            run
            for fold, (network, split) in enumerate(zip(networks, job.splits, strict=True))
            for run in _runs(fold, network, split, recipe, copies=copies)
        ]
        _tell(runs[0].network, reason, job.trainer)
        trained, seconds = (_lightning if reason else _compiled)(job, runs, recipe)
    an_epoch = seconds / max(1, sum(len(one.curve) for one in trained))
    results, fits = iter(trained), []
    for network, split in zip(networks, job.splits, strict=True):
        own = [next(results) for _ in network.members]
        for member, result in zip(network.members, own, strict=True):
            member.load_state_dict(result.weights)
            if result.curve and is_exploded(result.curve[-1][1], network.layout):
                require_sound(member, job.trials, split.train)
        network.notes += recipe_notes(network)
        watched = split.validation is not None and recipe.stopping != "none"
        score = float(np.mean([result.best_score for result in own])) if watched else None
        seconds = an_epoch * sum(len(result.curve) for result in own)
        curve = curve_table(own[0].curve)
        fits.append(Fit(network.eval(), seconds, len(curve), score, curve))
    return Fits(fits)


def require_sound(network: Network, trials: Trials, rows: Indices) -> None:
    """Refuse a network that does far worse than guessing on its own training trials.

    It is measured anew, since a user's loss has any scale and stopping may restore older weights.
    """
    some = rows[:: -(-len(rows) // _TRIALS_TO_CHECK)]
    scores, truth = score_rows(network.eval(), trials, some).numpy(), trials.targets[some]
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


def recipe_notes(network: Network) -> list[str]:
    """What the user should hear about a recipe on these trials. It raises what cannot work."""
    recipe = recipe_of(network)
    notes = augmentation_for(network, recipe, 0).notes
    class_weights(recipe, network.layout, np.zeros(1, np.int64))
    freeze(copy.deepcopy(network) if recipe.freeze else network, recipe.freeze)
    if idle := recipe.idle_keys():
        notes.append(f"with stopping={recipe.stopping}, {listing(idle)} has no effect.")
    if network.members[0].own_training is not None:
        taken = getattr(network.members[0], "taken_recipe_keys", ())
        unread = recipe.model_fields_set - set(taken)
        chosen = [key for key in _OWN_TRAINING_REPLACES if key in unread]
        effect = f", so {listing(chosen)} has no effect" if chosen else ""
        notes.append(f"it trains by its own steps and optimisers{effect}.")
    return notes


def why_lightning(network: Network, recipe: Recipe, options: TrainerOptions) -> str | None:
    """Why the compiled loop cannot train this network, if it cannot."""
    if not options.fast:
        return "trainer.fast is false"
    if not _has_kernels(network):
        return "it has no compiled kernels"
    if optimiser_name(recipe) not in ("Adam", "AdamW"):
        return f"its optimiser is {optimiser_name(recipe)}"
    if keywords := set(recipe.optimizer.keywords) - {"betas", "eps"}:
        return f"its optimiser has {listing(sorted(keywords))}"
    if not has_usual_loss(recipe, network.layout.goal):
        return "it has another loss"
    if transforms := foreign_transforms(recipe):
        return f"it is augmented by {transforms[0].name}"
    return options.why_lightning()


def _has_kernels(network: Network) -> bool:
    from rolandic.training.compiled.compile import has_kernels

    return has_kernels(network.core)


def _tell(network: Network, reason: str | None, options: TrainerOptions) -> None:
    name = type(network.core).__name__
    text = f"{name} trains in the compiled loop, which supports all of its options."
    if reason:
        kernels = options.fast and options.is_float32_on_cpu and _has_kernels(network)
        text = f"{name} trains in Lightning's loop{', on the kernels' * kernels}: {reason}."
    if text not in _told:
        _told.add(text)
        log.info(text)


def _untrained(job: FitJob, split: Split) -> Network:
    torch.manual_seed(split.seed)
    network = cast(Network, job.build())
    network.fit_target_scale(job.trials.targets[split.train])
    return network


def _runs(
    fold: int, network: Network, split: Split, recipe: Recipe, *, copies: bool
) -> list[NetworkRun]:
    """With `copies`, the fitted decoder stays free of the device and precision of training."""
    runs = []
    for number, member in enumerate(network.members):
        seed = int(np.random.SeedSequence([split.seed, number]).generate_state(1)[0])
        own = replace(split, seed=seed) if number else split
        member = (copy.deepcopy(member) if copies else member).train()
        member.config = network.config
        freeze(member, recipe.freeze)
        runs.append(NetworkRun(f"fold_{fold}" + f"_seed_{number}" * bool(number), member, own))
    return runs


def _progress_file(job: FitJob, runs: list[NetworkRun], loop: object) -> ProgressFile | None:
    if job.checkpoint is None:
        return None
    return ProgressFile(job.checkpoint.absolute(), training_key(job, runs[0].network, loop))


def _compiled(job: FitJob, runs: list[NetworkRun], recipe: Recipe) -> tuple[list[Trained], float]:
    from rolandic.training.compiled.kernels.vectors import LANES
    from rolandic.training.compiled.loop import train_compiled, warm_up

    warm_up(job, runs[0], recipe)
    if job.logs:
        import_module("rolandic.training.lightning.loggers")  # before the clock starts
    # The lanes order the saved weights, and depend on the processor.
    file, started = _progress_file(job, runs, LANES), time.perf_counter()
    return train_compiled(job, runs, recipe, file), time.perf_counter() - started


def _lightning(job: FitJob, runs: list[NetworkRun], recipe: Recipe) -> tuple[list[Trained], float]:
    from rolandic.training.lightning.loop import LightningLoop
    from rolandic.training.lightning.side_by_side import train_side_by_side

    options, layout = job.trainer, job.trials.layout
    torch.optim.SGD(runs[0].network.parameters())  # the first one loads much of torch
    if options.fast and options.accelerator == "cpu" and _has_kernels(runs[0].network):
        from rolandic.training.compiled.loop import warm_up

        warm_up(job, runs[0], recipe)
    # A worker keeps the working directory that it was started in.
    logs = job.logs and job.logs.placed_in(Path.cwd())
    loop = LightningLoop(job.trials, recipe, options, logs, _progress_file(job, runs, "plain"))
    small = 4 * len(job.trials) * layout.n_chans * layout.n_times <= _LARGEST_SHARED_BYTES
    unwatched = not options.why_lightning() and (job.logs is None or job.logs.options.only_csv)
    started = time.perf_counter()
    if small and unwatched:
        trained = train_side_by_side(loop, runs, job.on_progress)
    else:
        trained = []
        for run in runs:
            done = f", {len(trained)}/{len(runs)} folds done"
            trained.append(loop.train(run, lambda text, done=done: job.on_progress(text + done)))  # type: ignore[misc]
    return trained, time.perf_counter() - started
