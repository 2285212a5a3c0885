"""One real subject gives the same predictions from every format."""

from dataclasses import replace

import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.data.channels import sensorimotor
from rolandic.data.formats.open_recording import open_recording
from rolandic.data.preprocessing.intake import with_channels
from tests.support.formats import WRITERS, written

MEANINGS = {"T1": "left", "T2": "right"}


@pytest.mark.usefixtures("no_report")
def test_csp_lda_predicts_the_same_from_every_format(rolandic, real_data, tmp_path):
    root = tmp_path / "lab"
    for run in (4, 8, 12):
        original = next(real_data.rglob(f"S002R{run:02}.edf"))
        recording = open_recording(original)
        events = [replace(e, label=MEANINGS[e.label]) for e in recording.events if e.label != "T0"]
        recording = with_channels(recording, sensorimotor(recording.channels)[::3])
        for name in WRITERS:
            written(root / name / str(run), name, replace(recording, events=tuple(events)))

    # Ready-cut trials have no signal before them, so only a filter within the window is the same.
    outcome = rolandic(
        *("benchmark", "dataset=files", f"dataset.root={root}", "out=run"),
        "dataset.pattern={subject}/{run}/*",
        *("task=left_right", "model=csp_lda", "preprocess=none", "task.window=[0,4]"),
    )
    assert outcome.status == 0, outcome.err
    predictions = read_csv(tmp_path / "run/predictions.csv").sort_values(["run", "onset"])
    by_format = dict(list(predictions.groupby("subject")))
    assert set(by_format) == set(WRITERS)
    exact = by_format["run_raw.fif"]
    assert len(exact) == 45
    assert np.ptp(exact["p_left_hand"]) > 0.5
    for name, rows in by_format.items():
        assert rows["prediction"].tolist() == exact["prediction"].tolist(), name
        assert rows["p_left_hand"].tolist() == pytest.approx(
            exact["p_left_hand"].tolist(), abs=2e-3
        )
