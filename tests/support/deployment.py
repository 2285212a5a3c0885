"""Small recordings, and one model trained on them, for the tests of saved models."""

import json
from functools import cache
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
import pytest

from rolandic.cli.config_arguments import compose_command
from rolandic.deploy.export import export
from rolandic.deploy.manifest import _digest
from rolandic.deploy.saved_model import load
from rolandic.workflows.train import train

CHANNELS = ("FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Pz")
SFREQ = 128
CUES = 2 + 3.5 * np.arange(12)
CLASSES = "task.classes={left_hand:[T1],right_hand:[T2]}"


def make_raw(seed, markers=("T1", "T2")):
    """Twelve trials in which the first marker quietens C4 and the second C3."""
    rng = np.random.default_rng(seed)
    times = np.arange(45 * SFREQ) / SFREQ
    signal = 10 * rng.normal(size=(len(CHANNELS), len(times)))
    classes = rng.permutation(len(CUES)) % 2
    for number, channel in enumerate(("C4", "C3")):
        quiet = [(times > cue) & (times < cue + 2.5) for cue in CUES[classes == number]]
        rhythm = 8 * np.sin(2 * np.pi * (11 + number) * times)
        signal[CHANNELS.index(channel)] += rhythm * np.where(np.any(quiet, axis=0), 0.6, 1)
    signal += 300 * rng.normal(size=(len(CHANNELS), 1))
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(CHANNELS, SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(CUES, 0, np.array(markers)[classes]))


def save(raw, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.save(path, overwrite=True, verbose="error")
    return path


def training_options(root):
    return [
        *("dataset=files", f"dataset.root={root}", CLASSES, "task.window=[0.5,2.5]"),
        *("model=csp_lda", "preprocess.reference=average", "preprocess.mains=50"),
    ]


class Deployed(NamedTuple):
    root: Path  # of the training files
    folder: Path
    onnx: Path
    recording: Path  # not trained on


@cache
def deployed(base):
    home = base / "deployed"
    for run in (1, 2, 3):
        save(make_raw(run), home / "data" / "S1" / f"run{run}_raw.fif")
    options = [*training_options(home / "data"), f"out={home / 'model'}"]
    folder, _ = train(compose_command("train", options))
    export(folder, home / "model.onnx")
    recording = save(make_raw(9), home / "new_raw.fif")
    return Deployed(home / "data", folder, home / "model.onnx", recording)


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    return deployed(tmp_path_factory.getbasetemp())


@pytest.fixture(scope="session")
def model(files):
    return load(files.onnx)


def edit_manifest(folder, change, *, reseal):
    """Edit a saved model by hand; with `reseal`, as someone who knows the checksum would."""
    fields = json.loads((folder / "manifest.json").read_text())
    change(fields)
    if reseal:
        (weights,) = folder.glob("*.safetensors")
        fields["digest"] = _digest(fields, weights.read_bytes())
        weights.rename(folder / f"weights-{fields['digest'][:12]}.safetensors")
    (folder / "manifest.json").write_text(json.dumps(fields))


def cut(raw, tmin=0.5, tmax=2.5):
    """The trials as MNE cuts them."""
    options = {"event_id": ["T1", "T2"], "baseline": None, "preload": True, "verbose": "error"}
    return mne.Epochs(raw, tmin=tmin, tmax=tmax, **options)
