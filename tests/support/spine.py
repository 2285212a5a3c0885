"""Small made-up recordings and quick commands."""

import numpy as np
import pandas as pd

from rolandic.common.csv_files import read_csv
from rolandic.config.models import model_in_python
from rolandic.data.layout import Layout
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.extract import extract_trials
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.recording import Event, Recording
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.trials import Trials
from rolandic.evaluation.protocols import Protocol

QUICK = ("dataset.n_subjects=2", "dataset.n_trials=10", "model=csp_lda")
CHANNELS = ("C3", "Cz", "C4", "FC3", "FC4", "Pz")
TASK = ClassTask(name="ab", classes=["a", "b"], window=(0, 1))


def recording(seconds=30, sfreq=100.0, seed=0, **fields):
    rng = np.random.default_rng(seed)
    signal = rng.normal(0, 10, (len(CHANNELS), round(seconds * sfreq))).astype(np.float32)
    events = tuple(Event(1.0 + 2 * i, "ab"[i % 2]) for i in range(seconds // 2 - 1))
    kinds = ("eeg",) * len(CHANNELS)
    defaults = {"signal": signal, "channels": CHANNELS, "kinds": kinds, "events": events}
    return Recording(**{"sfreq": sfreq, "origin": "S01/run1.edf", **defaults, **fields})


def trials_of(*recordings, task=TASK, scale=1.0, **options):
    preprocess = Preprocess(**options)
    return extract_trials(conform(recordings, preprocess, scale, ()), task, preprocess)


def rhythm_trials(n_trials=40, n_classes=2, sessions=1, seed=0):
    """Class k weakens an 11 Hz rhythm on channel k."""
    rng = np.random.default_rng(seed)
    layout = Layout(channels=CHANNELS, sfreq=128, n_times=256, outputs=tuple("abcd"[:n_classes]))
    targets = np.arange(n_trials) % n_classes
    phases = rng.uniform(0, 7, (n_trials, len(CHANNELS), 1))
    rhythm = 8 * np.sin(2 * np.pi * 11 * np.arange(256) / 128 + phases)
    rhythm[np.arange(n_trials), targets] *= 0.2
    trials = Trials.from_arrays(rhythm + rng.normal(0, 5, rhythm.shape), targets, layout)
    trials.meta["session"] = (np.arange(n_trials) * sessions // n_trials + 1).astype(str)
    return trials


def scores(folder) -> pd.Series:
    results = read_csv(folder / "results.csv")
    return results.set_index(["dataset", "pipeline", "subject", "session", "seed"])[
        "score"
    ].sort_index()


def unit_stamps(folder):
    """When each finished unit was written."""
    return {path.name: path.stat().st_mtime_ns for path in folder.glob("units/*.json.gz")}


def protocol_of(name="within_session", **options):
    if name == "splitter":
        options.setdefault(
            "splitter", {"_target_": "sklearn.model_selection.StratifiedKFold", "n_splits": 4}
        )
    return Protocol.chosen({"name": name, **options})


def config_of(model, **options):
    """The config of a preset's name or of a mapping, with these options on top."""
    return model_in_python(model, options)
