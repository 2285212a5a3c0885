"""Whole `fbcnet` commands on PhysioNet, against braindecode's time for as many passes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from rolandic.common.csv_files import read_csv
from speed import Row, physionet, run_command, speed_up
from speed.networks.peers import SCALED, peer_pace

COSINE = ("recipe=cosine", "recipe.weight_decay=0.01", "recipe.augment=[recombine]")


def _whole_command(title: str, at_least: float, validation_share: float, *options: str) -> Row:
    with tempfile.TemporaryDirectory() as out:
        usage = run_command(
            *("benchmark", *physionet(8), "model=fbcnet", "protocol=within_session"),
            *("preprocess=moabb", "seed=42", f"out={out}", *options),
        )
        folds, curves = (read_csv(Path(out) / f"{name}.csv") for name in ("folds", "curves"))
    epochs = curves.merge(folds[["subject", "fold", "train_trials"]], on=["subject", "fold"])
    validated = validation_share * epochs["train_trials"]
    trained = epochs["train_trials"] - validated * (epochs["stage"] == 1)
    peer = peer_pace("fbcnet", "64 x 481").seconds(trained.sum(), validated.sum())
    method = (
        f"new process, cold data cache, compiled beforehand, {len(epochs)} epochs in all, peak "
        f"{usage.peak_gb:.1f} GB; {SCALED}"
    )
    return speed_up(f"{title}, 8 PhysioNet subjects", usage.seconds, peer, at_least, method)


def measure() -> Iterator[Row]:
    yield _whole_command("whole fbcnet command", 20, 0.2)
    title = "whole fbcnet command with cosine, weight decay and recombine"
    yield _whole_command(title, 40, 0, *COSINE, "recipe.max_epochs=400")
