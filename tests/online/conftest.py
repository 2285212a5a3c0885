import json
import subprocess
import sys

import pytest

from rolandic.common.csv_files import read_csv
from tests.support.deployment import files, model  # noqa: F401 (fixtures)
from tests.support.manual import ROOT

SCENARIOS = ROOT / "tests" / "support" / "lsl_scenarios.py"


@pytest.fixture
def over_lsl(namespace, tmp_path):
    def run(scenario, saved, recording, *flags):
        command = [*namespace, sys.executable, SCENARIOS, scenario, saved, recording, *flags]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stderr
        facts = json.loads((tmp_path / "facts.json").read_text())
        assert (facts["status"], facts["imported"]) == (0, []), done.stderr
        log = dict(list(read_csv(tmp_path / "live.csv").groupby("kind")))
        return facts, log, done.stdout + done.stderr

    return run
