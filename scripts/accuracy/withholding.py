"""The share of windows on which a saved model withholds its decision, for EEG and for noise.

No decoder is fitted, since the check looks only at the signal.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from accuracy import AFTER_THE_CUE, THREE_CHANNELS, Table, Workspace, parsed, percent
from accuracy.adaptation import day_change
from rolandic.common.arrays import Array
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.intake import judge_windows
from rolandic.data.preprocessing.options import filtered_signal
from rolandic.data.quality.likeness import SignalCheck, training_signal
from rolandic.data.trials import concatenate
from rolandic.data.windows import SlidingWindows


def measure(workspace: Workspace) -> Iterator[Table]:
    grasp, physionet = workspace.grasp(), [*workspace.physionet(), AFTER_THE_CUE]
    cases = {
        "Grasp, 15 channels": withheld(grasp),
        "Grasp, 3 channels": withheld([*grasp, THREE_CHANNELS]),
        "Grasp, a base model of the other people": withheld(grasp, as_base=True),
        "PhysioNet, 64 channels": withheld(physionet),
        "PhysioNet, 3 channels": withheld([*physionet, THREE_CHANNELS]),
    }
    rows = []
    for name, each in cases.items():
        shares = pd.DataFrame(each)
        cells = {**shares.mean(), "The worst person, as recorded": shares["As recorded"].max()}
        rows.append({"Data": name} | {key: percent(share, 1) for key, share in cells.items()})
    yield Table("withholding", rows)


def withheld(data: list[str], *, as_base: bool = False) -> Iterator[dict[str, float]]:
    """Yield for each person the share of the last run's windows that is withheld."""
    run, random = parsed(*data, "model=csp_lda"), np.random.default_rng(0)
    loader = run.loader(run.tasks[0])
    people = {one: loader.load(one, on_disk=True) for one in loader.source.chosen_subjects()}
    for subject, own in people.items():
        if as_base:
            trials = concatenate([one for name, one in people.items() if name != subject])
        else:
            trials = own.take(np.flatnonzero(own.meta["run"] != own.meta["run"].iloc[-1]))
        signal = training_signal(trials)
        assert signal is not None
        check, windows = SignalCheck(signal), last_run(loader, subject, own.layout.n_times)
        versions = versions_of(windows, own.layout.channels, random)
        yield {name: len(check(one)) / len(one) for name, one in versions.items()}


def last_run(loader: TrialLoader, subject: str, n_times: int) -> Array:
    """Return a filtered window for every half second of the subject's last run."""
    read = list(loader.source.recordings(subject, loader.task))[-1:]
    (recording,) = conform(read, loader.preprocess, loader.source.scale, ()).recordings
    sections = loader.preprocess.sections(recording.sfreq)
    signal = filtered_signal(recording, sections, zero_phase=False)
    starts = np.arange(0, recording.n_samples, round(recording.sfreq / 2))
    usable = starts[judge_windows(recording, starts, n_times).usable]
    return SlidingWindows(signal, usable, n_times)[:]


def versions_of(
    windows: Array, channels: tuple[str, ...], random: np.random.Generator
) -> dict[str, Array]:
    """Return the windows, two alterations, and noise of a tenth to ten times their amplitude."""
    size = np.diff(windows).std() * 10 ** random.uniform(-1, 1, (len(windows), 1, 1))
    white = size.astype(np.float32) * random.standard_normal(windows.shape, np.float32)
    return {
        "As recorded": windows,
        "A changed day": day_change(channels, random) @ windows,
        "4.5 times the gain": 4.5 * windows,
        "White noise": white,
        "Low-pass noise": lfilter([1], [1, -0.9], white).astype(np.float32),
    }
