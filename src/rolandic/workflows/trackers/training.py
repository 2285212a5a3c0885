"""`train` in wandb: one run, with every fit's curve, the estimate as its summary, and the model."""

import shutil
import tempfile
import threading
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from rolandic.analysis.metrics import headline_metric
from rolandic.common.disclosure import without_names
from rolandic.common.storage import digest, write_text
from rolandic.deploy.model_folder import copy_for_others, read_weights
from rolandic.training.journal import JournalReader, LoggedFit
from rolandic.training.logs import Logs, TrainingFacts
from rolandic.workflows.trackers.client import RunDescription, WandbClient
from rolandic.workflows.trackers.run import TrackedRun
from rolandic.workflows.trackers.settings import new_id

_SECONDS_BETWEEN_LOOKS = 2.0


class TrainingTracker:
    """Sends a training to wandb. The run's id is in the journal, so resuming continues the run."""

    def __init__(self, logs: Logs) -> None:
        assert logs.training is not None
        assert logs.journal is not None
        self._facts, self._journal = logs.training, logs.journal
        self._log_model = logs.options.log_model
        self._client = client_of_training(logs)
        self._reader = JournalReader(self._journal)
        self._run: TrackedRun | None = None
        self._ended, self._looking = threading.Event(), threading.Lock()

    def follow(self) -> None:
        """From now on, send the epochs as they end."""
        threading.Thread(target=self._keep_looking, daemon=True).start()

    def finish(self, folder: Path, scores: Mapping[str, float]) -> None:
        """Send the rest, with the estimate of the model that is saved in `folder`."""
        self._ended.set()
        self._client.send(partial(self._conclude, folder, scores))
        self.abandon()
        self._client.say_where()

    def abandon(self) -> None:
        """Close the run as a failed one, if it is still open."""
        self._ended.set()
        self._client.send(lambda: self._run.finish(failed=True) if self._run else None)
        self._client.close()

    def _keep_looking(self) -> None:
        while not self._ended.is_set():
            if self._looking.acquire(blocking=False):  # unless wandb is still at the last look
                self._client.send(self._look)
            self._ended.wait(_SECONDS_BETWEEN_LOOKS)

    def _look(self) -> None:
        if not self._ended.is_set() and (run := self._opened()):
            self._send_epochs(run, is_final=False)
        self._looking.release()  # after a failure, the next attempt is the one at the end

    def _opened(self) -> TrackedRun | None:
        if self._run is None:
            facts, client = self._facts, self._client
            if not (file := self._journal / f"id-{digest(client.place)}").exists():
                write_text(file, new_id())
            name = client.given_name or without_names(facts.title, facts.subjects)
            description = RunDescription(name, "train", facts.config)
            run_id = client.given_id or file.read_text("utf-8")
            self._run = TrackedRun(client, run_id, description, self._journal)
        return self._run if self._run.open() else None

    def _send_epochs(self, run: TrackedRun, *, is_final: bool) -> None:
        """Send the new epochs. A fit's latest epoch waits, since Lightning logs it in parts."""
        new = []
        for fit in self._reader.read():
            whole = sorted(fit.epochs)[: None if is_final else -1]
            unsent = [epoch for epoch in whole if not run.has(f"{fit.name} {epoch}")]
            new.append(LoggedFit(fit.name, {epoch: fit.epochs[epoch] for epoch in unsent}))
        if parts := [f"{fit.name} {epoch}" for fit in new for epoch in fit.epochs]:
            run.log_curves(new)
            run.note_sent(parts)

    def _conclude(self, folder: Path, scores: Mapping[str, float]) -> None:
        if (run := self._opened()) is None:
            return
        self._send_epochs(run, is_final=True)
        if scores:
            metric = _headline(self._facts, folder, scores)
            run.add_to_config({"metric": metric})
            headline = {"score": scores[metric]} if metric in scores else {}
            run.log_scores({**headline, **scores}, len(self._facts.subjects))
        if self._log_model is not False:
            with tempfile.TemporaryDirectory() as copy:
                copy_for_others(folder, Path(copy))
                run.log_model(f"model-{digest(str(folder.resolve()))[:8]}", Path(copy).iterdir())
        if self._log_model:
            for fit in self._reader.read():
                run.log_checkpoints(fit.name, fit.checkpoints)
        run.finish(failed=False)
        shutil.rmtree(self._journal, ignore_errors=True)


def client_of_training(logs: Logs) -> WandbClient:
    """Return a client that writes beside the model's folder, since that folder may be shared."""
    assert logs.training is not None
    beside = logs.training.out.absolute().parent
    group = without_names(beside.resolve().name, logs.training.subjects)
    return WandbClient(logs.options, beside, group)


def _headline(facts: TrainingFacts, folder: Path, scores: Mapping[str, float]) -> str:
    """Return the metric that a benchmark of the same options would call its `score`."""
    if facts.metric in scores:
        return str(facts.metric)
    return headline_metric(None, read_weights(folder)[0].layout)
