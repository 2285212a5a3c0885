"""Find and check the Lightning checkpoints from which `train ckpt_path=...` resumes its last fit.

A checkpoint can resume only the training that wrote it, so the model learns from no other data. The
folds of the estimate never start from a checkpoint.
"""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from rolandic.common.disclosure import with_short_paths
from rolandic.common.errors import UserError, literal
from rolandic.common.storage import digest
from rolandic.common.text import flattened
from rolandic.deploy.inference_module import without_paths
from rolandic.deploy.manifest import Manifest, parse_manifest
from rolandic.models.decoder import Decoder
from rolandic.training.checkpoints import CheckpointPlan, CheckpointRecord, read_record
from rolandic.training.options import TrainerOptions

log = logging.getLogger(__name__)

_LENGTHS = ("max_epochs", "max_steps", "patience", "refit_epochs", "steps_per_trial")
_USE_INIT = "To start a new training from its weights, give it as init=FILE."


def fixed_options(manifest: Manifest, untrained: Decoder) -> dict[str, Any]:
    """Return the options that must not change when resuming, the most informative first.

    A name that starts with `other` stands for a digest, which a message does not show.
    """
    training, config = manifest.training, with_short_paths(without_paths(manifest.model.config))
    shapes = {name: list(weight.shape) for name, weight in untrained.named_parameters()}
    groups = {"task": training.task, "preprocess": training.preprocess}
    history = training.history and training.history.changed(chosen_on=()).as_json()
    options = {
        "family": config["family"],
        **_without_lengths(config),
        "seed": training.seed,
        "other starting weights": training.base,
        "subjects": list(training.subjects),
        **dict(flattened(with_short_paths(groups))),
        "accept": list(training.accepted),
        "other channels, classes or windows": digest(manifest.layout.as_json()),
        "other shapes of its weights": digest(shapes),
        "other recordings": digest([training.trials, history]),
    }
    return dict(json.loads(json.dumps(options)))


@dataclass(frozen=True)
class Resumed:
    """One checkpoint for each network that resumes, and none without `ckpt_path`."""

    records: Mapping[Path, CheckpointRecord]

    @classmethod
    def find(cls, ckpt_path: str | None, logs: Path, trainer: TrainerOptions) -> Self:
        """Read the checkpoints that `ckpt_path` names. `logs` has the last fit's logs."""
        if not ckpt_path:
            return cls({})
        if ckpt_path == "last":
            named = (one["dirpath"] for one in trainer.callbacks if one.get("dirpath"))
            return cls(_latest([logs, *(Path(str(one)).expanduser() for one in named)]))
        record = read_record(path := Path(ckpt_path).expanduser())
        if record.options is None:
            raise UserError(
                f"{path} is from a fold or from your own Trainer, and not from the fit on all "
                "trials that `train` ends with.",
                "Choose a checkpoint under logs/final, or leave ckpt_path out: an interrupted "
                f"`train` resumes by itself. {_USE_INIT}",
            )
        return cls({path: record})

    @property
    def notes(self) -> list[str]:
        """The notes for the model card."""
        return [
            f"A network resumed from a Lightning checkpoint after {record.epochs} epochs. The fits "
            "that estimate its score did not start from that checkpoint."
            for record in self.records.values()
        ]

    @property
    def chosen_on(self) -> tuple[str, ...]:
        """The fingerprints of the recordings whose scores were used to choose the options."""
        return tuple(mark for record in self.records.values() for mark in record.chosen_on)

    def require_same(self, options: Mapping[str, Any]) -> None:
        """Refuse a checkpoint from other data, or from options other than a training's length."""
        for path, record in self.records.items():
            before = record.options or {}
            for key in {**options, **before}:
                if before.get(key) == options.get(key):
                    continue
                old, new = literal(before.get(key)), literal(options.get(key))
                what = key if key.startswith("other ") else f"{key}={old}, where this has {new}"
                raise UserError(
                    f"{path} is from another training, with {what}.",
                    "Give the options that it was trained with. Only the training's length, "
                    f"`patience` and the trainer's options may differ. {_USE_INIT}",
                )
            log.info("Resuming from %s, after %d epochs.", path, record.epochs)

    def estimated(self, key: str) -> Manifest | None:
        """Return the manifest with its estimate, if that was made with the very same options."""
        for path, record in self.records.items():
            if key in record.estimates:
                log.info("Resuming: the checkpoint contains the cross-validation's score.")
                return parse_manifest(record.estimates[key], path)
        return None

    def plan(self, plan: CheckpointPlan, **recorded: Any) -> CheckpointPlan:
        """Return the last fit's plan, whose checkpoints record these fields for resuming."""
        return replace(
            plan,
            record=plan.record.changed(**recorded),
            resumed={record.place: path.absolute() for path, record in self.records.items()},
        )


def _latest(folders: list[Path]) -> dict[Path, CheckpointRecord]:
    """Return the checkpoint that was written last, for each network of the last fit."""
    files = {path for folder in folders for path in folder.rglob("*.ckpt") if path.is_file()}
    found: dict[str, tuple[Path, CheckpointRecord]] = {}
    for path in sorted(files, key=lambda path: path.stat().st_mtime_ns, reverse=True):
        try:
            record = read_record(path)
        except UserError as error:  # the kill may have come while it was being written
            log.warning("ckpt_path=last skips a file: %s", error.cause)
            continue
        if record.options is not None:
            found.setdefault(record.place, (path, record))
    if not found:
        log.warning(
            "ckpt_path=last finds no checkpoint in %s, so training resumes from its own saved "
            "progress, or else starts anew.",
            folders[0],
        )
    return dict(found.values())


def _without_lengths(config: Mapping[str, Any]) -> dict[str, Any]:
    members = config.get("members") if config.get("family") == "ensemble" else None
    if members:
        config = {**config, "members": {one["name"]: _without_lengths(one) for one in members}}
    return {k: v for k, v in flattened(config) if k.rpartition(".")[2] not in _LENGTHS}
