"""The share of windows on which a saved model withholds its decision, for EEG and for noise.

    ROLANDIC_TEST_DATA=... scripts/run python scripts/withholding.py

It prints the table of docs/deploy.md. The check learns from the cued trials of all runs but the
last, and judges a window every half second of the last. No decoder is fitted, since it has no say.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from adaptation import GRASP, PHYSIONET, THREE, day_change
from scipy.signal import lfilter

from rolandic.cli.config_arguments import compose_command
from rolandic.common.arrays import Array
from rolandic.config.options import Benchmark
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.intake import judge_windows
from rolandic.data.preprocessing.options import filtered_signal
from rolandic.data.quality.likeness import SignalCheck, training_signal
from rolandic.data.trials import Trials, concatenate
from rolandic.data.windows import SlidingWindows

WHOLE_CAP = [*PHYSIONET, "preprocess.channels=null"]
CASES = {
    "grasp, 15 channels": (GRASP, False),
    "grasp, 3 channels": ([*GRASP, THREE], False),
    "grasp, a base of the other people": (GRASP, True),
    "PhysioNet, 64 channels": (WHOLE_CAP, False),
    "PhysioNet, 3 channels": ([*PHYSIONET, THREE], False),
    "PhysioNet, a base of the other people": (WHOLE_CAP, True),
}


def last_run(loader: TrialLoader, subject: str, n_times: int) -> Array:
    read = list(loader.source.recordings(subject, loader.task))[-1:]
    (recording,) = conform(read, loader.preprocess, loader.source.scale, ()).recordings
    signal = filtered_signal(
        recording, loader.preprocess.sections(recording.sfreq), zero_phase=False
    )
    starts = np.arange(0, recording.n_samples, round(recording.sfreq / 2))
    return SlidingWindows(
        signal, starts[judge_windows(recording, starts, n_times).usable], n_times
    )[:]


def variants(windows: Array, trials: Trials, rng: np.random.Generator) -> dict[str, Array]:
    """The noise has any amplitude from a tenth to ten times the signal's."""
    size = np.diff(windows).std() * 10 ** rng.uniform(-1, 1, (len(windows), 1, 1))
    white = (size * rng.normal(size=windows.shape)).astype(np.float32)
    return {
        "As recorded": windows,
        "A changed day": day_change(trials.layout.channels, 0.2, rng) @ windows,
        "4.5 times the gain": 4.5 * windows,
        "White noise": white,
        "Falling noise": lfilter([1], [1, -0.9], white).astype(np.float32),
    }


def measure(options: list[str], *, as_base: bool) -> Iterator[dict[str, float]]:
    benchmark = Benchmark.parse(compose_command("benchmark", [*options, "model=csp_lda"]))
    loader, rng = benchmark.loader(benchmark.tasks[0]), np.random.default_rng(0)
    people = {one: loader.load(one, on_disk=True) for one in loader.source.chosen_subjects()}
    for subject, own in people.items():
        if as_base:
            trials = concatenate([one for name, one in people.items() if name != subject])
        else:
            trials = own.take(np.flatnonzero(own.meta["run"] != own.meta["run"].iloc[-1]))
        signal = training_signal(trials)
        assert signal is not None
        check, windows = SignalCheck(signal), last_run(loader, subject, own.layout.n_times)
        tried = variants(windows, own, rng)
        yield {name: 100 * len(check(one)) / len(one) for name, one in tried.items()}


def main() -> None:
    for number, (name, (options, as_base)) in enumerate(CASES.items()):
        shares = pd.DataFrame(measure(options, as_base=as_base))
        if not number:
            print("| Data | " + " | ".join(shares) + " | The worst person, as recorded |")
            print("|---" * (shares.shape[1] + 2) + "|")
        cells = [f"{share:.1f} %" for share in (*shares.mean(), shares["As recorded"].max())]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
