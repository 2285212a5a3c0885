"""The folder in which a training saves its finished work, so that it can resume exactly.

A file is named by a digest of all that its work depends on. Folds, pretrainings and an ensemble's
members thus find their own again, in whatever order they come.
"""

import hashlib
import io
import logging
import time
import zipfile
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from rolandic.common.errors import raise_unless_damage
from rolandic.common.storage import digest, write_bytes
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.data.windows import SlidingWindows, Windows
from rolandic.models.decoder import Decoder, Split
from rolandic.training.batches import in_order

log = logging.getLogger(__name__)

Value = TypeVar("Value")

KEY = "rolandic_key"
WORTH_KEEPING_SECONDS = 0.25  # quicker work is done again
_SPANS = "spans.txt"  # when each piece of work ran, so that a resumed fit knows its whole time

# A LightningModule that is given `layout` may keep it among its checkpoint's hyperparameters. It
# holds only names and numbers, so reading it runs no code.
torch.serialization.add_safe_globals([Layout])


def read_state(content: bytes) -> dict[str, Any]:
    """Return a torch file's tensors and plain data. It runs no code, and raises on any damage."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if archive.testzip() is not None:
            raise ValueError("a checksum differs")
    return dict(torch.load(io.BytesIO(content), map_location="cpu", weights_only=True))


@dataclass(frozen=True)
class ProgressFile:
    """The progress of one piece of work, as tensors and plain data."""

    path: Path
    key: str
    started: float = field(default_factory=time.time)

    def of_part(self, name: str) -> Self:
        return replace(self, path=self.path.with_stem(f"{self.path.stem}-{name}"))

    def write(self, state: Mapping[str, Any]) -> None:
        torch.save({**state, KEY: self.key}, content := io.BytesIO())
        self.write_content(content.getvalue())

    def write_content(self, content: bytes) -> None:
        """Write a state that is serialised already, with the key in it."""
        write_bytes(self.path, content)
        with self.path.with_name(_SPANS).open("a") as spans:
            spans.write(f"{self.key} {self.started} {time.time()}\n")

    def read(self) -> dict[str, Any] | None:
        """Return the saved state, if this very work saved one."""
        if not self.path.exists():
            return None
        try:
            state = read_state(self.path.read_bytes())
        except Exception as error:  # damage surfaces as zip, pickle and runtime errors alike
            raise_unless_damage(error)
            log.warning("%s is damaged, so that part of the training starts again.", self.path)
            return None
        return state if state.get(KEY) == self.key else None


class Progress:
    """A folder of progress files. `scope` is a digest of the data and options that they share."""

    def __init__(self, folder: Path, scope: str = "") -> None:
        self._folder, self._scope = folder.absolute(), digest(scope)[:8]
        found = [path.name for path in folder.glob("[!.]*.pt")]
        self._resumes = any(name.startswith(self._scope) for name in found)
        if found and not self._resumes:
            log.warning("%s is from other data or options, so training starts again.", folder)
        self._spans: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self._recovered: list[tuple[float, float]] = []
        with suppress(OSError, ValueError):
            for line in (folder / _SPANS).read_text().splitlines():
                key, start, stop = line.split()
                self._spans[key].append((float(start), float(stop)))

    @property
    def seconds_recovered(self) -> float:
        """The seconds that earlier processes spent on the work that has been resumed so far."""
        seconds = reached = 0.0
        for start, stop in sorted(self._recovered):  # they overlap where folds ran side by side
            seconds += max(0.0, stop - max(start, reached))
            reached = max(reached, stop)
        return seconds

    def file(self, inputs: Sequence[object]) -> ProgressFile:
        """Return the file of the work on these trials, splits, decoders and plain data."""
        key = f"{self._scope}-{digest(_as_json(inputs))}"
        self._recovered += self._spans.pop(key, [])
        return ProgressFile(self._folder / f"{key}.pt", key)

    def kept(
        self,
        inputs: Sequence[object],
        compute: Callable[[], Value],
        stored: Callable[[Value], Any],
        restored: Callable[[Any], Value],
    ) -> Value:
        """Return what an earlier process has computed from these inputs, or else compute it."""
        if self._resumes and (saved := self.file(inputs).read()):
            return restored(saved["value"])
        started, value = time.time(), compute()
        if time.time() - started >= WORTH_KEEPING_SECONDS and (plain := stored(value)) is not None:
            replace(self.file(inputs), started=started).write({"value": plain})
        return value


def _as_json(value: object) -> Any:
    """Return the value with a digest in the place of each large part."""
    match value:
        case Trials(windows=windows):
            # The memo holds on to the windows, so that no others can get their id.
            _, content = value.remember(
                ("digest", id(windows)), lambda: (windows, _digest_of_windows(windows))
            )
            return [content, _as_json(value.targets), value.layout.as_json()]
        case Split():
            return [int(value.seed), *_as_json([value.train, value.validation, value.unlabelled])]
        case Decoder():
            design = [type(value).__name__, value.config.key, value.layout.as_json()]
            return [design, _as_json([*value.parameters(), *value.buffers()])]
        case Tensor():
            return hashlib.sha256(repr(value.shape).encode() + _content(value)).hexdigest()
        case np.ndarray():
            return hashlib.sha256(value.tobytes()).hexdigest()
        case list() | tuple():
            return [_as_json(item) for item in value]
    return value


def _content(tensor: Tensor) -> bytes:
    exact = torch.complex128 if tensor.is_complex() else torch.float64
    return tensor.detach().to(exact).numpy().tobytes()


def _digest_of_windows(windows: Windows) -> str:
    content = hashlib.sha256()
    if isinstance(windows, SlidingWindows):
        content.update(np.ascontiguousarray(windows.signal).data)
        content.update(windows.starts.tobytes())
    else:
        for rows in in_order(np.arange(len(windows)), 64):
            content.update(np.ascontiguousarray(windows[rows]).data)
    return content.hexdigest()
