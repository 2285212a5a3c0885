"""The CSV file of a live session. It grows as the session runs, so a crash loses little."""

import time
from pathlib import Path

import numpy as np

from rolandic.common.csv_files import csv_text
from rolandic.runtime.live.decisions import Decision
from rolandic.runtime.manifest import Manifest
from rolandic.runtime.tables import prediction_table

_FLUSH_SECONDS = 0.5


class DecisionLog:
    """Appends decisions to a CSV file as they come, so that a crash loses little.

    The file appears, or replaces an earlier one, only with the first decision.
    """

    def __init__(self, path: Path, manifest: Manifest) -> None:
        self._path, self._manifest = path, manifest
        self._waiting: list[Decision] = []
        self._flushed_at = time.monotonic()
        self.rows = 0

    def add(self, decisions: list[Decision]) -> None:
        self._waiting += decisions
        if time.monotonic() > self._flushed_at + _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting, self._flushed_at = self._waiting, [], time.monotonic()
        if not waiting:
            return
        rows = []
        for one in waiting:
            rows.append((one, "trial" if one.cue else "window"))
            if one.command:  # it has a row of its own, after the window that completed it
                rows.append((one, "command"))
        made = [one for one, _ in rows]
        table = prediction_table(
            self._manifest,
            np.array([one.onset for one in made]),
            np.stack([one.answer for one in made]),
            [one.cue.label if one.cue else None for one in made],
        )
        table.insert(1, "lsl_time", [one.stamp for one in made], allow_duplicates=True)
        table.insert(2, "kind", [kind for _, kind in rows], True)
        if self._manifest.commands is not None:
            table.insert(3, "time", [one.time for one in made])
            commands = [one.command for one, kind in rows if kind == "command"]
            table.loc[table["kind"] == "command", "prediction"] = commands
        header = csv_text(table[:0]) if self.rows else ""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a" if self.rows else "w", encoding="utf-8", newline="") as file:
            file.write(csv_text(table).removeprefix(header))
        self.rows += len(waiting)
