"""ICA and EOG weights learn nothing from a period that is tested."""

from dataclasses import replace

import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.recording import Event
from rolandic.data.source import Source
from tests.support.spine import CHANNELS, QUICK, TASK, protocol_of, recording


class Eyes(Source):
    """A source whose EOG reaches C3 with weight 0.2 in `pre`, and with 0.8 afterwards."""

    sessions: tuple[str, ...]
    spacing: float
    source: str = "eyes"
    name: str = "eyes"

    def available_subjects(self):
        return ["1"]

    def fingerprint(self, subject, task):
        return ""

    def recordings(self, subject, task):
        events = tuple(Event(1 + self.spacing * k, "ab"[k % 2]) for k in range(40))
        parts = []
        for seed, session in enumerate(self.sessions):
            plain = recording(round(40 * self.spacing) + 1, seed=seed, session=session)
            eog = np.random.default_rng(9 + seed).normal(0, 100, plain.n_samples)
            weight = np.full(plain.n_samples, 0.2 if session == "pre" else 0.8)
            if len(self.sessions) == 1:
                weight[round(100 * events[20].onset) :] = 0.8
            signal = np.vstack([plain.signal, eog]).astype(np.float32)
            signal[0] += weight * eog
            kinds, channels = (*plain.kinds, "eog"), (*CHANNELS, "EOG")
            parts.append(
                replace(plain, signal=signal, kinds=kinds, channels=channels, events=events)
            )
        return parts


@pytest.mark.parametrize("spacing", [5, 1.3])
@pytest.mark.parametrize(
    ("name", "sessions", "weights"),
    [
        ("first_session", ("pre", "post"), [0.2]),
        ("cross_session", ("pre", "post"), [0.8, 0.2]),
        ("chronological", ("pre", "post"), [0.2]),
        ("chronological", ("pre",), [0.2]),
    ],
)
def test_eog_weights_come_from_the_training_period(name, sessions, weights, spacing):
    if spacing < 2 and len(sessions) == 1:
        spacing = 2  # five spent trials alone would be too little signal
    loader = TrialLoader(
        Eyes(sessions=sessions, spacing=spacing), TASK, Preprocess(eog_regression=True)
    )
    trials = loader.without_cleaning().load("1")
    found = list(protocol_of(name).blocks(trials, "1", 0, loader))
    fitted = [-block.trials.intake.cleaning[0, -1] for block in found]
    assert fitted == pytest.approx(weights, abs=0.03)
    for block in found:  # any trials that the cleaning spends are training trials
        assert len(block.folds[0].test) == len(trials) // 2


@pytest.mark.usefixtures("no_report")
def test_a_benchmark_cleans_each_fold_by_itself(rolandic, tmp_path):
    options = ("protocol=cross_session", "dataset.n_sessions=2", "preprocess.eog_regression=true")
    outcome = rolandic("benchmark", *QUICK, *options, "controls.permutations=1", "out=r")
    assert outcome.status == 0
    assert "training period" in outcome.out + outcome.err
    assert list(read_csv(tmp_path / "r/folds.csv")["fold"]) == [0, 1, 0, 1]
