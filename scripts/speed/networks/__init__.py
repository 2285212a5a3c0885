"""FBCNet and EEGNet against braindecode's, for equal passes over trials."""

import logging
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import redirect_stderr, redirect_stdout
from functools import partial
from io import StringIO
from typing import Any

import numpy as np
import pytorch_lightning as pl

from rolandic.api.decoder_module import DecoderModule
from rolandic.config.models import model_in_python
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split
from rolandic.training.fit import FitContext
from rolandic.training.lightning.data_module import TrialsDataModule
from speed import SHAPES, Row, seconds, speed_up
from speed.networks.peers import (
    BATCH,
    N_TRAINING,
    N_TRIALS,
    N_VALIDATION,
    SCALED,
    noise,
    peer_pace,
    prefiltered_seconds,
)

N_FOLDS, N_EPOCHS = 10, 60
VALIDATED = np.split(np.arange(N_TRIALS), N_FOLDS)  # the rows that each fold does not train on


def _fit(family: str, recipe: Mapping[str, Any], trials: Trials, splits: Sequence[Split]) -> None:
    """Fit the published network, as the peer does: EEGNet's class defaults would resample."""
    model = model_in_python({"family": family, "class_defaults": False}, {}, recipe)
    FitContext(model).fit(trials, splits)


def _default_fit(
    family: str, trials: Trials, n_epochs: int, more: Mapping[str, Any] | None = None
) -> None:
    """Each fold trains on nine tenths and is validated on the rest, after every epoch."""
    recipe = {"patience": n_epochs, "max_epochs": n_epochs, "refit_epochs": 0, **(more or {})}
    splits = [Split(np.arange(N_TRIALS), seed, part) for seed, part in enumerate(VALIDATED)]
    _fit(family, recipe, trials, splits)


def _cosine_fit(family: str, trials: Trials, n_epochs: int) -> None:
    """Each fold trains on the same nine tenths, and this recipe validates on nothing."""
    cosine = DecoderModule(family, trials.layout, "cosine").recipe.model_dump(exclude_unset=True)
    recipe = {**cosine, "weight_decay": 0.01, "augment": ["recombine"], "max_epochs": n_epochs}
    rows = np.arange(N_TRIALS)
    splits = [Split(np.setdiff1d(rows, part), seed) for seed, part in enumerate(VALIDATED)]
    _fit(family, recipe, trials, splits)


def _ten_folds(family: str, title: str, shape: str) -> Iterator[Row]:
    trials, fits = noise(shape), (_default_fit, _cosine_fit)
    for fit in fits:
        fit(family, trials, 1)
    # In turns, so that a slow minute of the machine does not fall on one recipe alone.
    rounds = [[seconds(partial(fit, family, trials, N_EPOCHS)) for fit in fits] for _ in range(3)]
    ours, augmented = np.median(rounds, axis=0).tolist()
    trained, scored = (N_FOLDS * N_EPOCHS * count for count in (N_TRAINING, N_VALIDATION))
    what = f"10-fold {title} fit, {shape}"
    method = (
        f"{N_FOLDS} folds x {N_EPOCHS} epochs on {N_TRIALS} trials of "
        f"noise, with validation, compiled beforehand, median of 3; {SCALED}"
    )
    peer = peer_pace(family, shape).seconds(trained, scored)
    yield speed_up(what, ours, peer, 20 if family == "fbcnet" else 5, method)
    if family == "fbcnet":
        peer = prefiltered_seconds(trials, VALIDATED, N_EPOCHS)
        method = (
            "the same fit; braindecode is run in full, once, in a bare loop on the same folds and "
            "epochs with the same validation; building its networks and filtering are free"
        )
        yield speed_up(f"{what}, braindecode's input filtered beforehand", ours, peer, 12, method)
    share = ours / augmented
    yield Row(
        f"{what}, with cosine, weight decay and recombine",
        f"{share:.2f} of the default speed ({augmented:.3g} against {ours:.3g} s)",
        "0.8",
        bool(share >= 0.8),
        "as many trials trained on as in the default fit; only that one also validates",
    )


def _own_methods(family: str, title: str, shape: str) -> Iterator[Row]:
    """The default fit with a user's loss, and with a user's term that has weights."""
    trials, peer = noise(shape), peer_pace(family, shape, filtered=family == "fbcnet")
    theirs = peer.seconds(*(N_FOLDS * N_EPOCHS * count for count in (N_TRAINING, N_VALIDATION)))
    method = (
        f"the same 10-fold fit, median of 3; {SCALED}, with its usual loss, and its FBCNet's "
        "input is filtered beforehand"
    )
    for key, part in (("loss", "Focal"), ("terms", "Reconstruction")):
        own = {key: {"_target_": f"speed.networks.ideas:{part}"}}
        _default_fit(family, trials, 1, own)
        fit = partial(_default_fit, family, trials, N_EPOCHS, own)
        ours = float(np.median([seconds(fit) for _ in range(3)]))
        yield speed_up(
            f"10-fold {title} fit with recipe.{key} of one's own, {shape}", ours, theirs, 4, method
        )


def _stock_trainer(shape: str) -> Row:
    data = TrialsDataModule(
        noise(shape), batch_size=BATCH, validation_share=N_VALIDATION / N_TRIALS
    )

    def fit(n_epochs: int) -> None:
        with tempfile.TemporaryDirectory() as folder:
            trainer = pl.Trainer(accelerator="cpu", max_epochs=n_epochs, default_root_dir=folder)
            trainer.fit(DecoderModule("fbcnet", data.layout), data)

    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    # Lightning's own tables and progress bar are drawn, but not among the benchmark's rows.
    with (
        redirect_stdout(StringIO()),
        redirect_stderr(StringIO()),
        warnings.catch_warnings(action="ignore"),
    ):
        fit(1)
        ours = seconds(partial(fit, N_EPOCHS))
    counts = (N_EPOCHS * len(rows) for rows in (data.training_rows, data.validation_rows))
    method = (
        f"one fit of {N_EPOCHS} epochs with the Trainer's own logger, checkpoints and progress "
        f"bar, compiled beforehand; {SCALED} in a bare loop"
    )
    peer = peer_pace("fbcnet", shape).seconds(*counts)
    return speed_up(f"FBCNet under a stock Trainer, {shape}", ours, peer, 10, method)


def measure() -> Iterator[Row]:
    for shape in SHAPES:
        for family, title in (("fbcnet", "FBCNet"), ("eegnet", "EEGNet")):
            yield from _ten_folds(family, title, shape)
            yield from _own_methods(family, title, shape)
        yield _stock_trainer(shape)
