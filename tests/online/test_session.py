import re
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.data.formats.open_recording import open_recording
from rolandic.deploy.predict import decode_recording
from tests.support.deployment import CUES

COLUMNS = ["p_left_hand", "p_right_hand"]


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
    assert re.search(r"dropped \((its connection was closed|it no longer answers)", printed)
    assert facts["absent"] == 2
    assert "no LSL stream with a steady rate named 'none'" in printed


def test_counts_in_unix_time_with_numbered_markers(files, model, over_lsl):
    _, log, printed = over_lsl("raw_counts", files.onnx, files.recording)
    assert printed.count("Ignoring the marker '99'") == 1
    assert "different clocks" in printed
    recording = open_recording(files.recording)
    sent = replace(recording, signal=np.rint(recording.signal[:, 448:1088] * 10) / 10, events=())
    expected = decode_recording(model, sent, step=0.5).table
    np.testing.assert_allclose(log["window"][COLUMNS], expected[COLUMNS], atol=1e-4)
    # On a busy computer the signal comes too unevenly to place a trial by.
    assert "trial" in log or "trials skipped for their clock: 1" in printed


def test_markers_stamped_ahead_or_in_another_encoding_misplace_no_trial(files, over_lsl):
    _, log, printed = over_lsl("clocks_apart", files.onnx, files.recording)
    assert "not UTF-8, such as b'R\\xfccken'" in printed
    assert "different clocks" in printed
    # On a busy computer the signal comes too unevenly to place a trial by.
    if "trials skipped for their clock: 1" not in printed:
        np.testing.assert_allclose(log["trial"]["onset"], [2.05], atol=0.5)


def test_stream_neither_guesses_its_markers_nor_publishes_unasked(files, over_lsl):
    facts, _, printed = over_lsl("crowded", files.onnx, files.recording)
    assert facts["published"] == ["amp", "cues", "neighbour"]
    assert facts["unnamed"] == 2
    assert "Choose one with --marker-stream" in printed


@pytest.mark.parametrize(("flags", "address"), [([], "0100007F"), (["--network"], "00000000")])
def test_replay_is_found_only_from_this_computer_unless_asked(
    files, namespace, tmp_path, flags, address
):
    """LSL's searches arrive at UDP port 16571, which is 40BB in the kernel's table."""
    (tmp_path / "lsl_api.cfg").write_text("[multicast]\nResolveScope = site\n")
    command = [*namespace, sys.executable, "-m", "rolandic", "replay", files.recording, *flags]
    found = []
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as replay:
        try:
            while not found and replay.poll() is None:
                time.sleep(0.5)
                found = re.findall(r"(\w+):40BB", Path(f"/proc/{replay.pid}/net/udp").read_text())
        finally:
            replay.kill()
    assert set(found) == {address}
