"""The progress of a training, as one safetensors file from which it resumes exactly."""

import hashlib
import json
import logging
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from rolandic.common.arrays import Array
from rolandic.common.storage import digest, write_bytes
from rolandic.data.trials import SlidingWindows
from rolandic.models.network import Network
from rolandic.training.job import FitJob
from rolandic.training.learner import Snapshot, prefixed, under
from rolandic.training.two_stages import TwoStages

log = logging.getLogger(__name__)

_VERSION = 1


def _digest_of_arrays(arrays: Iterable[Array]) -> str:
    content = hashlib.sha256()
    for array in arrays:
        content.update(np.ascontiguousarray(array).data)
    return content.hexdigest()


def _seal(facts: str, arrays: Snapshot) -> str:
    return digest([facts, _digest_of_arrays(arrays[name] for name in sorted(arrays))])


def training_key(job: FitJob, untrained: Network, *, fast: bool) -> str:
    """Differs between any two trainings that could end differently."""
    windows = job.trials.windows
    arrays = [windows.signal, windows.starts] if isinstance(windows, SlidingWindows) else [windows]
    arrays += [job.trials.targets]
    arrays += [
        tensor.detach().numpy() for tensor in (*untrained.parameters(), *untrained.buffers())
    ]
    splits = [
        [int(split.seed), split.train.tolist(), np.asarray(split.validation).tolist()]
        for split in job.splits
    ]
    model: list[object] = [repr(untrained), asdict(untrained.recipe), untrained.max_norms]
    if fast:
        from rolandic.models.fast.vectors import LANES

        model.append(LANES)  # orders the saved weights, and depends on the processor
    return digest([_VERSION, model, job.trainer.as_json(), splits, _digest_of_arrays(arrays)])


class Checkpoint:
    def __init__(self, path: Path, key: str) -> None:
        self.path, self.key = path, key

    def save(self, folds: Sequence[TwoStages]) -> None:
        states = [fold.state() for fold in folds]
        facts = json.dumps([facts for facts, _ in states])
        arrays: Snapshot = {}
        for index, (_, snapshot) in enumerate(states):
            arrays |= prefixed(str(index), snapshot)
        metadata = {"key": self.key, "folds": facts, "seal": _seal(facts, arrays)}
        write_bytes(self.path, save(arrays, metadata))

    def resume(self, folds: Sequence[TwoStages]) -> None:
        """Bring the folds to the saved state, if this very training saved one."""
        if not self.path.exists():
            return
        metadata, arrays = self._read()
        if metadata.get("seal") != _seal(metadata.get("folds", ""), arrays):
            log.warning("%s is damaged, so training starts again.", self.path)
        elif metadata.get("key") != self.key:
            log.warning("%s is from other data or options, so training starts again.", self.path)
        else:
            for index, facts in enumerate(json.loads(metadata["folds"])):
                folds[index].resume(facts, under(str(index), arrays))
            log.info("Resuming after %d epochs.", sum(fold.epochs for fold in folds))

    def _read(self) -> tuple[dict[str, str], Snapshot]:
        try:
            with safe_open(self.path, framework="numpy") as file:
                names = file.keys()
                return file.metadata() or {}, {name: file.get_tensor(name) for name in names}
        except (SafetensorError, TypeError):
            return {}, {}
