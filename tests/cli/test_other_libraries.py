"""What the command line asks of Submitit, wandb and the terminal."""

import io
import os
import subprocess
import sys
from unittest import mock

import pytest
import submitit

from rolandic.cli.console import output, start_logging

LOGIN = """
from pathlib import Path
from unittest import mock
import wandb
from rolandic.training.logs import LoggerOptions
from rolandic.workflows.trackers.client import RunDescription, WandbClient

client = WandbClient(LoggerOptions(offline=False), Path("out"), "group")
with mock.patch("wandb.init") as init:
    client.open("id", RunDescription("name", "train", {}))
print(init.call_args.kwargs["mode"])
"""


def test_one_dead_job_does_not_end_the_wait_for_the_others(rolandic, monkeypatch):
    jobs = [mock.Mock(), mock.Mock()]
    jobs[0].results.side_effect = RuntimeError("Job 1 has not produced any output")
    executor = mock.Mock()
    executor.map_array.return_value = jobs
    monkeypatch.setattr(submitit, "AutoExecutor", lambda **options: executor)
    outcome = rolandic(
        "benchmark", "model=csp_lda", "dataset.n_subjects=2", "hydra/launcher=submitit_local"
    )
    assert "not every job finished" in outcome.err
    jobs[1].wait.assert_called_once()


@pytest.mark.parametrize(
    ("file", "machine", "mode"),
    [("_netrc", "127.0.0.1:9", "online"), (".netrc", "127.0.0.1:8", "offline")],
)
def test_wandb_is_asked_for_its_login(file, machine, mode, tmp_path, namespace):
    """A self-hosted server's login counts, in Windows' file too; another server's does not."""
    pytest.importorskip("wandb")
    (tmp_path / file).write_text(f"machine {machine}\n  login user\n  password {'0' * 40}\n")
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("WANDB", "NETRC", "XDG"))
    }
    environment |= {"HOME": str(tmp_path), "WANDB_BASE_URL": "http://127.0.0.1:9"}
    environment["WANDB_MODE"] = "offline"  # over which the option wins
    # In a process of its own, since wandb keeps a login for as long as it is imported.
    command = [*namespace, sys.executable, "-c", LOGIN]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.strip() == mode, done.stderr


@pytest.mark.parametrize("errors", ["strict", "surrogateescape"])
@pytest.mark.parametrize(("encoding", "shown"), [("cp932", "? ?"), ("cp1252", "µ ?")])
def test_characters_that_the_output_cannot_hold_are_replaced(encoding, shown, errors, monkeypatch):
    stream = io.TextIOWrapper(io.BytesIO(), encoding, errors, write_through=True)
    monkeypatch.setattr(sys, "stdout", stream)
    start_logging()
    output.print("µ Ł")
    print("µ Ł")
    assert stream.buffer.getvalue().decode(encoding).splitlines() == [shown, shown]
