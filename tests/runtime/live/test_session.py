import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from tests.support.deployment import CUES

SCENARIOS = Path(__file__).parents[2] / "support" / "lsl_scenarios.py"
COLUMNS = ["p_left_hand", "p_right_hand"]


@pytest.fixture(scope="module")
def namespace():
    """A command prefix that confines LSL's multicast to a private loopback."""
    for flags in ("-n", "-rn") if shutil.which("unshare") else ():
        prefix = ["unshare", flags, "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
        if subprocess.run([*prefix, "true"], capture_output=True).returncode == 0:
            return prefix
    pytest.skip("LSL is tested only inside a network namespace, and `unshare -n` fails here")


@pytest.fixture
def over_lsl(namespace, tmp_path):
    def run(scenario, model, recording):
        command = [*namespace, sys.executable, SCENARIOS, scenario, model, recording]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stderr
        facts = json.loads((tmp_path / "facts.json").read_text())
        assert (facts["status"], facts["imported"]) == (0, []), done.stderr
        log = dict(list(read_csv(tmp_path / "live.csv").groupby("kind")))
        return facts, log, done.stdout + done.stderr

    return run


def test_real_run_12_decodes_alike_from_torch_onnx_and_the_live_stream(
    rolandic, over_lsl, real_data, tmp_path
):
    options = ["dataset=physionet_mi", f"dataset.root={real_data / 'mne_data'}", "out=model"]
    options += ["dataset.download=false", "dataset.subjects=7", "dataset.runs=[4,8]"]
    assert rolandic("train", *options, "model=csp_lda").status == 0
    assert rolandic("export", "model", "--out", "model.onnx").status == 0
    run_12 = next(real_data.rglob("S007R12.edf"))
    assert "of 15 trials" in rolandic("predict", "model", run_12, "--out", "torch.csv").out

    facts, log, printed = over_lsl("replayed", "model.onnx", run_12)
    expected = read_csv(tmp_path / "torch.csv")
    for table in (read_csv(tmp_path / "predicted.csv"), log["trial"]):
        np.testing.assert_allclose(table[COLUMNS], expected[COLUMNS], atol=1e-4)
        np.testing.assert_allclose(table["onset"], expected["onset"])
        assert table["label"].tolist() == expected["label"].tolist()
    np.testing.assert_allclose(facts["trials"], expected[COLUMNS], atol=1e-4)
    np.testing.assert_allclose(facts["decisions"], log["window"][COLUMNS], atol=1e-6)
    assert "Problems" not in printed


def test_faults_of_a_real_stream_are_survived_and_reported(files, over_lsl):
    facts, log, printed = over_lsl("faulty", files.onnx, files.recording)
    for problem in ("runs of NaN: 1", "gaps: 1", "dropped streams: 1", "skipped trials: 3"):
        assert problem in printed
    np.testing.assert_allclose(log["trial"]["onset"], np.delete(CUES, [1, 3, 6]))
    starts = log["window"]["onset"] + 0.5
    for begins, ends in ((6.5, 6.5), (13, 14), (24, 25)):
        assert not ((starts <= ends) & (starts + 2 >= begins)).any()
    assert starts.max() > 42
    assert facts["absent"] == 2
    assert "no LSL stream with a steady rate named 'none'" in printed
