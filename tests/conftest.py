import gc
import logging
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path
from sys import path as search_path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from rolandic.cli.main import main
from rolandic.common import code_digest

# Workers that each spin up a thread pool for every core slow one another several times over.
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.update(MKL_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", OMP_WAIT_POLICY="PASSIVE")

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow, HealthCheck.function_scoped_fixture],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The libraries stay for good, so the garbage collector need not walk through them again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ROLANDIC_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("COLUMNS", "200")
        yield


@pytest.fixture(autouse=True)
def _logs_reach_caplog():
    """The command line takes over the log; undo that for the next test."""
    logger = logging.getLogger("rolandic")
    logger.handlers, logger.propagate = [], True


@pytest.fixture(autouse=True)
def _keys_hold_only_the_tests_own_files(monkeypatch):
    """A key would else hash this whole package, and the folders that earlier tests have added."""
    places_of = code_digest._places_of
    monkeypatch.setattr(
        code_digest, "_places_of", lambda name: [] if name == "tests" else places_of(name)
    )
    monkeypatch.setattr(sys, "path", list(search_path))


@pytest.fixture(scope="session")
def real_data():
    if not (folder := os.environ.get("ROLANDIC_TEST_DATA")):
        pytest.skip("ROLANDIC_TEST_DATA does not name a folder of real recordings")
    return Path(folder)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def rolandic(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def no_report(monkeypatch):
    """Skip the page, which takes longer than a small benchmark's fits."""

    def blank_page(runs, path, export=None):
        path.write_text("")
        return ""

    monkeypatch.setattr("rolandic.report.benchmark.write_report", blank_page)


@pytest.fixture(autouse=True)
def _no_other_hosts(monkeypatch):
    """Every name lookup but loopback's fails, as on a machine without a network."""
    resolve = socket.getaddrinfo

    def loopback_only(host, *arguments, **options):
        if host not in ("localhost", "127.0.0.1", "::1", None):
            sys.audit("socket.getaddrinfo", host, *arguments)  # as the real lookup would
            raise socket.gaierror(socket.EAI_NONAME, "tests have no network")
        return resolve(host, *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", loopback_only)
    for name in ("http_proxy", "https_proxy", "all_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)


@pytest.fixture(scope="session")
def namespace():
    """A command prefix that confines LSL's and DDP's traffic to a private loopback."""
    for flags in ("-n", "-rn") if shutil.which("unshare") else ():
        prefix = ["unshare", flags, "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    pytest.skip("this is tested only inside a network namespace, and `unshare -n` fails here")
