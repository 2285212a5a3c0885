"""Peak memory of a within-session run on 3 and on 30 subjects, and of several datasets."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

from speed import Row, physionet, run_command

_MODELS = "model=[fbcnet,eegnet,csp_lda,fbcsp_svm,tangent_lr]"


def _peak_gb(n_subjects: int) -> float:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ):
        os.environ["ROLANDIC_CACHE"] = f"{folder}/cache"
        options = (*physionet(n_subjects), _MODELS, "preprocess=moabb", "seed=42")
        return run_command("benchmark", *options, f"out={folder}/run").peak_gb


def _peak_gb_of_datasets(count: int) -> float:
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ):
        os.environ["ROLANDIC_CACHE"] = f"{folder}/cache"
        files = [Path(folder, f"lab{seed}.yaml") for seed in range(count)]
        for seed, file in enumerate(files):
            file.write_text(f"source: sim_bimanual\nmontage: cap64\nn_subjects: 8\nseed: {seed}\n")
        options = (f"dataset=[{','.join(map(str, files))}]", "protocol=cross_dataset")
        model = ("model=eegnet_transfer", "recipe.max_steps=100")
        return run_command("benchmark", *options, *model, f"out={folder}/run").peak_gb


def measure() -> Iterator[Row]:
    few, many = _peak_gb_of_datasets(2), _peak_gb_of_datasets(6)
    yield Row(
        "Peak memory, cross_dataset on six simulated datasets",
        f"{many:.2f} GB, {many / few - 1:+.0%} against two",
        "+200%",
        many < 3 * few,
        "eegnet_transfer; each dataset has 8 subjects with 60 trials of 64 channels",
    )
    few, many = _peak_gb(3), _peak_gb(30)
    yield Row(
        "Peak memory, five models on 30 PhysioNet subjects",
        f"{many:.2f} GB, {many / few - 1:+.0%} against 3 subjects",
        "under 3 GB, +20%",
        many < 3 and many < 1.2 * few,
        "resident memory of the whole command, with an empty cache",
    )
