"""How a fit's epochs and checkpoints reach wandb from whichever process trains it.

Each fit appends lines of JSON to a file of its own, and the command's process reads them. So no fit
waits for wandb, and a resumed training still has the epochs from before its interruption.
"""

import json
import math
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Row = dict[str, float]


class JournalWriter:
    """The file of one fit, from its start or from where it resumes."""

    def __init__(self, folder: Path, fit: str) -> None:
        self._fit, self._path = fit, folder / f"{time.time_ns()}-{os.getpid()}.jsonl"
        self._undated: Row = {}
        self._checkpoints: set[str] = set()
        self._epoch = 0

    def add_metrics(self, metrics: Mapping[str, float]) -> None:
        """Record metrics. Those without an epoch are assigned to the next epoch that ends."""
        for name, value in metrics.items():
            with suppress(TypeError, ValueError):  # other loggers also take texts and images
                self._undated[name] = float(value)
        if "epoch" in self._undated:
            row, self._undated = self._undated, {}
            self._epoch = int(row.pop("epoch")) + 1
            self._append(row)

    def add_checkpoints(self, paths: Iterable[str]) -> None:
        self._checkpoints |= {str(Path(path).absolute()) for path in paths if path}
        if self._epoch:  # the first line must have metrics, by which a reader knows the fit
            self._append({})

    def _append(self, metrics: Row) -> None:
        line = {"fit": self._fit, "epoch": self._epoch, "metrics": metrics}
        text = json.dumps(line | {"checkpoints": sorted(self._checkpoints)})
        self._checkpoints = set()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a", encoding="utf-8") as file:
            file.write(text + "\n")


@dataclass
class LoggedFit:
    name: str
    epochs: dict[int, Row] = field(default_factory=dict)  # counted from 1, as in curves.csv
    checkpoints: set[Path] = field(default_factory=set)  # some may have been replaced since


class JournalReader:
    """Reads a journal while it grows."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._bytes_read: dict[Path, int] = {}
        self._fit_of_file: dict[Path, LoggedFit] = {}
        self._starts: dict[str, dict[str, LoggedFit]] = {}  # by name, and then by first line
        self._latest: dict[str, LoggedFit] = {}

    def read(self, until: float = math.inf) -> list[LoggedFit]:
        """Return all fits so far, from the files that were last written before `until`."""
        files = sorted(self._folder.glob("*.jsonl"))
        for file in (file for file in files if file.stat().st_mtime <= until):
            for line in self._new_lines(file):
                if file not in self._fit_of_file:
                    self._fit_of_file[file] = self._latest[line["fit"]] = self._fit_that_has(line)
                fit = self._fit_of_file[file]
                fit.epochs.setdefault(line["epoch"], {}).update(line["metrics"])
                fit.checkpoints.update(map(Path, line["checkpoints"]))
        return [fit for namesakes in self._starts.values() for fit in namesakes.values()]

    def latest(self, until: float) -> list[LoggedFit]:
        """Return the last fit of each name that had ended by then."""
        self.read(until)
        return list(self._latest.values())

    def _new_lines(self, file: Path) -> Iterator[dict[str, Any]]:
        with file.open("rb") as opened:
            opened.seek(start := self._bytes_read.get(file, 0))
            whole, newline, _ = opened.read().rpartition(b"\n")
        self._bytes_read[file] = start + len(whole + newline)
        for line in whole.splitlines():
            with suppress(ValueError):  # a full disk may have cut it short
                yield json.loads(line)

    def _fit_that_has(self, first_line: Mapping[str, Any]) -> LoggedFit:
        """Return the fit that a file resumes or repeats, or else a new fit.

        The folds of different sessions have the same names, but only a repeated fit has the same
        metrics.
        """
        name = first_line["fit"]
        if first_line["epoch"] > 1 and name in self._latest:
            return self._latest[name]
        namesakes = self._starts.setdefault(name, {})
        new = LoggedFit(f"{name}_{len(namesakes) + 1}" if namesakes else name)
        return namesakes.setdefault(json.dumps(first_line["metrics"]), new)
