"""The two MOABB baselines on 30 PhysioNet subjects, beside MOABB's own evaluation of them."""

import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from speed import Row, physionet, real_data, run_command, run_python, speed_up

SUBJECTS = range(1, 31)


def measure() -> Iterator[Row]:
    root = real_data() / "mne_data"
    with tempfile.TemporaryDirectory() as folder:
        ours = run_command(
            *("benchmark", *physionet(len(SUBJECTS)), "model=[csp_lda,tangent_lr]"),
            *("preprocess=moabb", "seed=42", f"out={folder}/ours"),
        )
        peer = run_python("-m", "speed.baselines", root, folder)
        found, expected = (
            pd.read_csv(Path(folder, name)).set_index(["pipeline", "subject"])["score"]
            for name in ("ours/results.csv", "moabb.csv")
        )
    yield speed_up(
        "`csp_lda` and `tangent_lr` on 30 subjects, against MOABB's `WithinSessionEvaluation`",
        ours.seconds,
        peer.seconds,
        4,
        "whole processes, cold caches, the same three runs of each subject; ours draws its report",
    )
    worst = (found - expected).abs().groupby("pipeline").mean().max()
    method = "mean absolute difference over subjects, for the model with the larger one"
    yield Row("Their AUC against MOABB's", f"{worst:.4f}", "under 0.01", worst < 0.01, method)


def evaluate_with_moabb(root: str, folder: str) -> None:
    os.environ.update(
        MNE_DATA=root,
        MNE_DATASETS_EEGBCI_PATH=root,
        MOABB_DOWNLOAD_PROVIDER="upstream",
        MOABB_RESULTS=folder,
    )
    from moabb.datasets import PhysionetMI
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery
    from pyriemann.estimation import Covariances
    from pyriemann.spatialfilters import CSP
    from pyriemann.tangentspace import TangentSpace
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
    from sklearn.linear_model import LogisticRegression
    from sklearn.pipeline import make_pipeline

    dataset = PhysionetMI(subjects=list(SUBJECTS))
    dataset.feet_runs = []
    pipelines = {
        "csp_lda": make_pipeline(Covariances("oas"), CSP(6), LinearDiscriminantAnalysis()),
        "tangent_lr": make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression()),
    }
    evaluation = WithinSessionEvaluation(
        paradigm=LeftRightImagery(), datasets=[dataset], random_state=42, hdf5_path=folder
    )
    evaluation.process(pipelines).to_csv(Path(folder, "moabb.csv"))


if __name__ == "__main__":
    evaluate_with_moabb(*sys.argv[1:])
