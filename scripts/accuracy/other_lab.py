"""The checkpoint `grasp_rest` on the recordings of another lab, without any labelled trial."""

from collections.abc import Iterator

import pandas as pd
from sklearn.metrics import roc_auc_score

from accuracy import Table, Workspace, mean_and_sd, parsed
from rolandic.common.shipped import checkpoint_folder
from rolandic.deploy.predict import decode_recording
from rolandic.deploy.saved_model import load

# PhysioNet's imagined right fist, and the rest between two trials.
MARKERS = {"T2": "grasp", "T0": "rest"}


def measure(workspace: Workspace) -> Iterator[Table]:
    run, model = parsed(*workspace.physionet()), load(checkpoint_folder("grasp_rest"))
    scores = pd.Series(dtype=float)
    for subject in run.source.chosen_subjects(run.tasks[0]):
        recordings = run.source.recordings(subject, run.tasks[0])
        table = pd.concat(decode_recording(model, one, labels=MARKERS).table for one in recordings)
        scores[subject] = roc_auc_score(table["label"] == "grasp", table["p_grasp"])
    row = {
        "Checkpoint": "`grasp_rest`",
        "Tested on": "PhysioNet, imagined right fist against rest",
        "People": len(scores),
        "AUC": mean_and_sd(scores),
    }
    yield Table("other-lab", [row])
