"""Commands in processes of their own, which tests can kill or run side by side."""

import multiprocessing
import os
import signal
import sys

from rolandic.cli.main import main

# Forking from one server pays for torch's import once instead of once a process.
if os.name == "nt":
    _CONTEXT = multiprocessing.get_context("spawn")
else:
    _CONTEXT = multiprocessing.get_context("forkserver")
    _CONTEXT.set_forkserver_preload(["rolandic.cli.sweep", "rolandic.evaluation.unit_runner"])


def _run(arguments, environment, log):
    os.environ.update(environment)
    os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.exit(main(arguments))


def start(arguments, log):
    """Start `rolandic` with these arguments, adding its standard error to the file `log`."""
    process = _CONTEXT.Process(target=_run, args=(list(arguments), dict(os.environ), log))
    process.start()
    return process
