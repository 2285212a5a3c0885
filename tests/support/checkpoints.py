"""Very short trainings, and one that has left Lightning's checkpoints."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

from rolandic.cli.config_arguments import compose_command
from rolandic.deploy.manifest import Manifest
from rolandic.workflows.train import train

KEEPING = "callbacks=model_checkpoint"
DATA = (
    *("dataset.n_trials=8", "dataset.n_runs=1", "task.window=[0,1]", "protocol.n_folds=2"),
    "preprocess.channels=[C3,Cz,C4,FC3,FC4]",
)
ONE_PERSON = (
    *(*DATA, "dataset.n_subjects=1", "model=eegnet"),
    *("recipe.max_epochs=2", "recipe.refit_epochs=1"),
)
BASE = (
    *(*DATA, "dataset.n_subjects=2", "model=eegnet_transfer"),
    "model.eegnet_transfer.pretraining.max_steps=4",
)


class Checkpointed(NamedTuple):
    folder: Path
    manifest: Manifest
    checkpoint: Path


def last_checkpoint(out, stage="final"):
    return min(Path(out, "logs", stage).rglob("last.ckpt"))


@cache
def checkpointed(base, options=ONE_PERSON, name="checkpointed"):
    folder, manifest = train(compose_command("train", [*options, KEEPING, f"out={base / name}"]))
    return Checkpointed(folder, manifest, last_checkpoint(folder))
