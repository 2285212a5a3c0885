"""A wandb run that several commands may add to, without any of them repeating another.

A record beside our results says what the run has been sent. What has reached the server is not sent
again. An offline folder that still awaits `wandb sync` is replaced by a complete one, since a
command that was killed may have left it cut short.
"""

import json
import math
import re
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from rolandic.common.settings import Settings
from rolandic.common.storage import write_text
from rolandic.training.journal import LoggedFit
from rolandic.workflows.trackers.client import RunDescription, WandbClient, awaits_sync


class _Record(Settings):
    folder: str = ""  # the name of wandb's latest folder for the run
    uploaded: frozenset[str] = frozenset()  # what the server had before that folder was begun
    sent: frozenset[str] = frozenset()  # what was uploaded, plus what is in the folder
    is_closed: bool = False  # or else its command was killed, or is still running
    content: str = ""  # a digest of the run's content when it was last finished

    @property
    def is_offline(self) -> bool:
        return self.folder.startswith("offline-")


class TrackedRun:
    """Its methods may hang or raise, so they are called through `WandbClient.send`."""

    def __init__(
        self, client: WandbClient, run_id: str, description: RunDescription, records: Path
    ) -> None:
        self._client, self._id, self._description = client, run_id, description
        self._file = records / f"{run_id}.json"
        self._lock = FileLock(records / f"{run_id}.lock")
        self._record = _Record()
        self._defined: set[str] = set()
        self._run: Any = None

    @property
    def is_open(self) -> bool:
        return self._run is not None

    def has_content(self, content: str) -> bool:
        """Return whether an earlier command finished the run with exactly this content."""
        record = self._stored()
        return record.content == content and not self._is_lost(record)

    def open(self) -> bool:
        """Start or resume the run. Return False while another command is writing it."""
        if self.is_open:
            return True
        self._file.parent.mkdir(parents=True, exist_ok=True)
        try:
            with suppress(NotImplementedError):  # some cluster file systems have no locks
                self._lock.acquire(blocking=False)
        except Timeout:
            return False
        former = self._stored()
        folder = self._client.folder / Path(former.folder).name
        is_replaced = bool(former.folder) and awaits_sync(folder)
        is_cut_short = former.is_offline and not former.is_closed
        is_missing = is_replaced or is_cut_short or self._is_lost(former)
        uploaded = former.uploaded if is_missing else former.sent
        try:
            self._run = self._client.open(self._id, self._description)
        except BaseException:
            self._lock.release()
            raise
        self._note(folder=Path(self._run.dir).parent.name, uploaded=uploaded, sent=uploaded)
        if is_replaced:
            shutil.rmtree(folder, ignore_errors=True)
        return True

    def has(self, part: str) -> bool:
        return part in self._record.sent

    def note_sent(self, parts: Iterable[str]) -> None:
        self._note(sent=self._record.sent.union(parts))

    def add_to_config(self, values: Mapping[str, Any]) -> None:
        self._run.config.update(dict(values), allow_val_change=True)

    def log_curves(self, fits: Iterable[LoggedFit]) -> None:
        """Log each metric of each fit as a series of its own, which stays out of the summary."""
        rows: dict[int, dict[str, float]] = {}
        for fit in fits:
            for epoch, metrics in fit.epochs.items():
                for metric, value in _defined(metrics).items():
                    self._define(f"{metric}/*", "epoch", summary="none")
                    rows.setdefault(epoch, {})[f"{metric}/{fit.name}"] = value
        for epoch in sorted(rows):
            self._run.log({"epoch": epoch, **rows[epoch]})
            self._client.watchdog.renew()

    def log_scores(
        self, scores: Mapping[str, float], subjects: int, *, held_out: bool = True
    ) -> None:
        """Log the means over so many subjects. Only those of held-out trials enter the summary."""
        scores = _defined(scores)
        for name in scores:
            self._define(name, "subjects", summary=None if held_out else "none")
        self._run.log({"subjects": subjects, **scores})
        self._client.watchdog.renew()
        if held_out:
            self._run.summary.update(scores)

    def log_table(self, name: str, table: pd.DataFrame) -> None:
        import wandb

        # JSON has one missing value, and wandb refuses a column of texts that also holds NaN.
        rows = json.loads(table.to_json(orient="values", double_precision=15))
        self._run.log({name: wandb.Table(list(table), rows, allow_mixed_types=True)})

    def log_model(self, name: str, files: Iterable[Path]) -> None:
        import wandb

        artifact = wandb.Artifact(re.sub(r"[^\w.-]", "_", name, flags=re.ASCII), type="model")
        for file in sorted(files):
            artifact.add_file(str(file))
        self._run.log_artifact(artifact)
        self._client.watchdog.renew()

    def log_checkpoints(self, fit: str, files: Iterable[Path]) -> None:
        """Log those of a fit's checkpoints that its callbacks have kept, as one artifact."""
        by_age = sorted(filter(Path.is_file, files), key=lambda file: file.stat().st_mtime)
        if kept := {file.name: file for file in by_age}:  # a repeated fit has the same names
            self.log_model(f"checkpoints-{self._id}-{fit}", kept.values())

    def finish(self, *, failed: bool, content: str = "") -> None:
        """Close the run. Later commands with the same `content` will not reopen it."""
        if not self.is_open:
            return
        run, self._run = self._run, None
        try:
            run.finish(exit_code=int(failed))
            self._note(is_closed=True, content=content)
        finally:
            self._lock.release()

    def _define(self, name: str, axis: str, summary: str | None) -> None:
        if axis not in self._defined:
            self._run.define_metric(axis, hidden=True, summary="none")
        if name not in self._defined:
            self._run.define_metric(name, step_metric=axis, summary=summary)
        self._defined |= {axis, name}

    def _is_lost(self, record: _Record) -> bool:
        """Return whether an offline folder is gone. It may never have been uploaded."""
        return record.is_offline and not (self._client.folder / record.folder).exists()

    def _stored(self) -> _Record:
        try:
            return _Record.model_validate_json(self._file.read_bytes())
        except (OSError, ValueError):
            return _Record()

    def _note(self, **changes: Any) -> None:
        self._record = self._record.changed(**changes)
        write_text(self._file, self._record.model_dump_json())


def _defined(values: Mapping[str, float]) -> dict[str, float]:
    return {name: float(value) for name, value in values.items() if not math.isnan(value)}
