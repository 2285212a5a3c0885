"""Recordings with pauses between their attempts, and a self-paced model trained on them."""

from functools import cache

import mne
import numpy as np

from rolandic.cli.config_arguments import compose_command
from rolandic.deploy.export import export
from rolandic.workflows.train import train
from tests.support.deployment import CHANNELS, CLASSES, SFREQ, Deployed, save

CUES = 6 + 12.0 * np.arange(8)


def paced_raw(seed):
    """Eight attempts of 4 s, in which T1 quietens C4 and T2 quietens C3."""
    rng = np.random.default_rng(seed)
    times = np.arange(102 * SFREQ) / SFREQ
    signal = 10 * rng.normal(size=(len(CHANNELS), len(times)))
    classes = np.arange(len(CUES)) % 2
    for number, channel in enumerate(("C4", "C3")):
        quiet = np.any([(times > cue) & (times < cue + 4) for cue in CUES[classes == number]], 0)
        rhythm = 14 * np.sin(2 * np.pi * (11 + number) * times)
        signal[CHANNELS.index(channel)] += rhythm * np.where(quiet, 0.3, 1)
    raw = mne.io.RawArray(signal * 1e-6, mne.create_info(CHANNELS, SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(CUES, 0, np.array(["T1", "T2"])[classes]))


def write_runs(root, raws, subject="S1"):
    return [save(raw, root / subject / f"run{n}_raw.fif") for n, raw in enumerate(raws, start=1)]


def paced_options(root, *more):
    chosen = dict(word.split("=", 1) for word in (CLASSES, "model=csp_lda", *more))
    words = ["dataset=files", f"dataset.root={root}", "protocol=self_paced"]
    return [*words, "preprocess.reference=average", *map("=".join, chosen.items())]


@cache
def paced(base):
    """`root` holds four runs. The model has learned from three, and `recording` is the fourth."""
    home, raws = base / "paced", [paced_raw(seed) for seed in range(4)]
    write_runs(home / "three", raws[:3])
    options = paced_options(home / "three", f"out={home / 'model'}")
    folder, _ = train(compose_command("train", options))
    export(folder, home / "model.onnx")
    return Deployed(home / "four", folder, home / "model.onnx", write_runs(home / "four", raws)[3])
