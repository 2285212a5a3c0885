"""Files of made-up people, in which a test plants what should or should not be decoded."""

from pathlib import Path

import mne
import numpy as np

from rolandic.common.csv_files import read_csv
from tests.support.deployment import CHANNELS, SFREQ, save

HANDS = ("left_hand", "right_hand")
FILES = ("dataset=files", "dataset.root=data")
NETWORK = """
from torch import nn


class Net(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.scale, self.classify = nn.BatchNorm1d(n_chans), nn.Linear(n_chans, n_outputs)

    def forward(self, windows):
        return self.classify(self.scale(windows.var(dim=-1).log()))
"""


def shuffled(n_trials=24, seed=0):
    return np.array(HANDS)[np.random.default_rng(seed).permutation(n_trials) % 2]


def noise(seed, labels=None, *, spacing=5, duration=0, channels=CHANNELS, kinds="eeg"):
    """A run in which nothing tells the classes."""
    labels = shuffled(seed=seed) if labels is None else labels
    cues = 2 + spacing * np.arange(len(labels))
    shape = (len(channels), round((cues[-1] + 6) * SFREQ))
    signal = np.random.default_rng(seed).normal(0, 1e-5, shape)
    raw = mne.io.RawArray(signal, mne.create_info(channels, SFREQ, kinds), verbose="error")
    return raw.set_annotations(mne.Annotations(cues, duration, labels))


def during(raw, label, start, stop):
    """Whether each sample lies in that period of a trial of that class."""
    since = raw.times - raw.annotations.onset[raw.annotations.description == label, None]
    return ((start <= since) & (since < stop)).any(axis=0)


def louder(raw, period=(0, 4), channels=("C3", "C4"), gain=3):
    """In each class's trials, its channel is louder during the period."""
    for label, channel in zip(HANDS, channels, strict=True):
        factor = np.where(during(raw, label, *period), gain, 1)
        raw.apply_function(lambda x, factor=factor: x * factor, channel, verbose="error")
    return raw


def store(raw, subject="S1", run=1, session=None, root="data"):
    folder = Path(root, subject, f"session{session}" if session else "")
    return save(raw, folder / f"run{run}_raw.fif")


def own_network(*more):
    """Write `net.yaml`, a network that learns each channel's power in a moment."""
    Path("net.py").write_text(NETWORK)
    keys = ["_target_: net.py:Net", "lr: 0.1", "stopping: none", "max_epochs: 8", *more]
    Path("net.yaml").write_text("\n".join(keys))


def succeeded(outcome):
    assert outcome.status == 0, outcome.err
    return outcome


def assert_refused(outcome, *words):
    assert outcome.status == 2, outcome.out
    message = " ".join(outcome.err.partition("error:")[2].split())
    assert all(word in message for word in words), message


def results_of(rolandic, *options, model="csp_lda", out="r"):
    """The results of a benchmark on the folder `data`."""
    succeeded(rolandic("benchmark", *FILES, f"model={model}", *options, f"out={out}"))
    return read_csv(Path(out, "results.csv"))


def auc(rolandic, *options, **named):
    return results_of(rolandic, *options, **named)["score"].mean()
