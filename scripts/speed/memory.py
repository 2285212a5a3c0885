"""Peak memory of a within-session run, on 3 subjects and on 30."""

import os
import tempfile
from collections.abc import Iterator
from unittest import mock

from speed import Row, physionet, run_command

_MODELS = "model=[fbcnet,eegnet,csp_lda,fbcsp_svm,tangent_lr]"


def _peak_gb(n_subjects: int) -> float:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ):
        os.environ["ROLANDIC_CACHE"] = f"{folder}/cache"
        options = (*physionet(n_subjects), _MODELS, "preprocess=moabb", "seed=42")
        return run_command("benchmark", *options, f"out={folder}/run").peak_gb


def measure() -> Iterator[Row]:
    few, many = _peak_gb(3), _peak_gb(30)
    yield Row(
        "Peak memory, five models on 30 PhysioNet subjects",
        f"{many:.2f} GB, {many / few - 1:+.0%} against 3 subjects",
        "under 3 GB, +20%",
        many < 3 and many < 1.2 * few,
        "resident memory of the whole command, with an empty cache",
    )
