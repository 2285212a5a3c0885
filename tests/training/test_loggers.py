"""A fit's loggers get all of Lightning's calls, and none can stop or hold up the fit."""

import inspect
import subprocess
import sys
import threading
from pathlib import Path
from unittest import mock

import pytest
from pytorch_lightning.loggers import CSVLogger, Logger

from rolandic.common import watchdog
from rolandic.training.journal import JournalReader, JournalWriter
from rolandic.training.lightning import trainer
from rolandic.training.logs import LoggerOptions, Logs

# Its files end up on /dev/full, where each write fails as on a full disk. After that, the disk has
# room again, so that TensorBoard's exit handler gets as far as waiting for its dead thread.
FULL_DISK = """
import os, sys
from tensorboardX.writer import FileWriter
from tensorboardX.summary import scalar
from rolandic.common import watchdog

watchdog.SHORT_PATIENCE_SECONDS = 0.2
guard = watchdog.watchdog_of("tensorboard")
writer = guard.call(lambda: FileWriter("logs", flush_secs=0))
(file,) = (n for n in range(3, 64) if "tfevents" in os.path.realpath(f"/proc/self/fd/{n}"))
os.dup2(os.open("/dev/full", os.O_WRONLY), file)
try:
    for step in range(1000):
        guard.call(lambda: writer.add_summary(scalar("loss", 1.0), step))
except TimeoutError:
    os.dup2(os.open(os.devnull, os.O_WRONLY), file)
    sys.exit(7)
"""


@pytest.fixture
def opened(tmp_path, monkeypatch, request):
    """Opens a fit's logger, which stands for the one that is given."""
    monkeypatch.setattr(trainer, "ensure_exit", lambda: None)

    def open_logger(own):
        monkeypatch.setattr(trainer, "_build", lambda *given: own)
        options = LoggerOptions(**{request.node.name: {"_target_": "Own"}})
        return trainer.open_loggers(Logs(options, tmp_path), "fold_0")[0]

    return open_logger


def test_every_method_and_property_of_a_logger_is_passed_on(opened):
    logger = opened(own := mock.Mock())
    for name, member in inspect.getmembers(Logger):
        if isinstance(member, property):
            assert getattr(logger, name) is getattr(own, name)
        elif not name.startswith("_"):
            arguments = list(inspect.signature(member).parameters)[1:3]
            getattr(logger, name)(*arguments)
            getattr(own, name).assert_called_once_with(*arguments)
    assert logger.experiment is own.experiment


def test_a_logger_that_cannot_reach_its_server_costs_a_warning(opened, tmp_path, caplog):
    class Unreachable(CSVLogger):
        @property
        def experiment(self):
            raise ConnectionError("no route")

    logger = opened(Unreachable(tmp_path))
    logger.experiment.add_text("as a user's callback might")
    assert "no route" in caplog.text


def test_a_logger_that_hangs_is_left_behind_by_every_fit(opened, monkeypatch, caplog):
    monkeypatch.setattr(watchdog, "PATIENCE_SECONDS", 0.05)
    own, released = mock.Mock(), threading.Event()
    own.log_metrics.side_effect = lambda *given: released.wait()
    for _ in range(2):
        logger = opened(own)
        logger.log_metrics({"loss": 1.0}, 0)
        logger.finalize("success")
    released.set()
    assert (own.log_metrics.call_count, caplog.text.count("has not answered")) == (1, 1)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no /dev/full")
def test_a_process_exits_with_its_own_status_after_tensorboard_met_a_full_disk(tmp_path):
    pytest.importorskip("tensorboardX")
    command = [sys.executable, "-c", FULL_DISK]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert (done.returncode, "No space left" in done.stderr) == (7, True), done.stderr
    assert "Traceback" not in done.stderr


def test_a_journal_tells_a_resumed_or_repeated_fit_from_another_of_its_name(tmp_path):
    def write(losses):
        writer = JournalWriter(tmp_path, "fold_0")
        for epoch, loss in losses.items():
            writer.add_metrics({"loss": loss, "epoch": epoch})

    reader = JournalReader(tmp_path)
    write({0: 5, 1: 4})
    reader.read()
    with next(tmp_path.iterdir()).open("a") as file:
        file.write('{"fit": "fol')  # where it was killed
    for losses in ({1: 4, 2: 3}, {0: 9}, {0: 5}):
        write(losses)
    found = {fit.name: [row["loss"] for row in fit.epochs.values()] for fit in reader.read()}
    assert found == {"fold_0": [5, 4, 3], "fold_0_2": [9]}
