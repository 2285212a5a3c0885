"""`explain=true` finds what was planted and nothing else, and changes no fit."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from torch import nn

from rolandic.cli.config_arguments import compose_command
from rolandic.common.csv_files import read_csv
from rolandic.common.errors import UserError
from rolandic.config.options import Benchmark
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.evaluation import importance
from rolandic.evaluation.scoring import cross_validate
from rolandic.training.fit import FitContext
from rolandic.workflows.planning import plan
from tests.support.people import succeeded
from tests.support.simulated import LEFT_RIGHT, simulator
from tests.support.spine import config_of, protocol_of, rhythm_trials

MONTAGE = ["C3", "C4", "Cz", "Fz", "Pz", "O1"]
TINY = (
    *("model=csp_lda", "dataset.n_subjects=1", "dataset.n_runs=1", "dataset.n_trials=8"),
    *("dataset.montage=[C3,C4,Cz]", "protocol.n_folds=2"),
)


class Net(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.spatial, self.norm = nn.Conv1d(n_chans, 6, 1), nn.BatchNorm1d(6)
        self.head = nn.Linear(6, n_outputs)

    def forward(self, windows):
        return self.head(self.norm(self.spatial(windows.diff()).var(-1).log()))


@pytest.fixture(autouse=True)
def _less_work(monkeypatch):
    monkeypatch.setattr(importance, "_MOST_DONORS_OF_A_TRIAL", 1)


@pytest.fixture(scope="module")
def planted():
    """Mu falls under C3 or C4, and only from 1 to 2 s."""
    options = {"montage": MONTAGE, "effect": 1.5, "effect_period": [1, 2], "n_trials": 80}
    source = simulator(**options, sfreq=100, rest=[1, 1], n_eog=0, n_runs=1)
    return TrialLoader(source, LEFT_RIGHT.changed(window=(0.6, 2.5)), Preprocess()).load("1")


def explained(trials, config, protocol="within_session"):
    (block,) = protocol_of(protocol, n_folds=3).blocks(trials, "1", 0)
    scored = cross_validate(block, FitContext(config))
    return importance.importance_table(scored.trials, scored.folds, 0).set_index(["by", "name"])


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("csp_lda", {}),
        ("fbcnet", {"max_epochs": 40, "lr": 0.01, "stopping": "none"}),
        (Net, {"max_epochs": 12, "lr": 0.1, "stopping": "none"}),
    ],
)
def test_it_finds_the_planted_channels_band_and_period(planted, model, options):
    found = explained(planted, config_of(model, **options))["importance"]
    assert set(found["channel"].nlargest(2).index) == {"C3", "C4"}
    assert found["band"].idxmax() == "8-13 Hz"
    starts = found["time"].index.str.split().str[0].astype(float)
    inside = (starts >= 1) & (starts < 2)
    assert found["time"][inside].min() > max(0.03, found["time"][~inside].max())


def test_on_shuffled_labels_it_scatters_around_zero_by_its_error(planted):
    draws = (np.random.default_rng(seed).permutation(planted.targets) for seed in range(3))
    found = pd.concat(explained(planted.relabelled(one), config_of("csp_lda")) for one in draws)
    assert abs(found["importance"].mean()) < 0.02
    assert (found["importance"] < 3.5 * found["error"]).all()


@pytest.mark.parametrize("protocol", ["within_session", "leave_one_out"])
def test_it_tells_the_channels_of_a_sure_model_of_three_classes(protocol):
    found = explained(rhythm_trials(45, n_classes=3), config_of("csp_lda"), protocol)
    assert found["r"].min() > 0.8
    assert set(found["importance"]["channel"].nlargest(3).index) == {"C3", "Cz", "C4"}


def test_the_work_is_bounded_for_many_trials(monkeypatch):
    monkeypatch.setattr(importance, "_OPERATIONS", 0)
    found = explained(rhythm_trials(120), config_of("csp_lda"))["trials"]
    assert found.groupby("by").max().to_dict() == {"band": 24, "channel": 12, "time": 24}


def test_controls_and_a_search_are_not_explained():
    options = [*TINY, "explain=true", "controls.eog=true", "protocol=chronological"]
    benchmark = Benchmark.parse(compose_command("benchmark", options))
    assert [entry.unit.explains for entry in plan([benchmark])] == [True, False]
    assert not any(entry.unit.explains for entry in plan([benchmark], searching=True))


@pytest.mark.usefixtures("no_report")
def test_adding_it_to_a_finished_run_changes_no_fit(rolandic):
    def fits(*more):
        succeeded(rolandic("benchmark", *TINY, "save_folds=true", "out=r", *more))
        files = [Path("r/predictions.csv"), *Path("r/folds").rglob("*.safetensors")]
        scores = read_csv(Path("r/folds.csv")).drop(columns=["time", "fit_seconds"])
        return {file: file.read_bytes() for file in files}, scores.to_csv()

    assert fits() == fits("explain=true")
    table = read_csv(Path("r/importance.csv"))
    assert {"pipeline", "subject", "session", "by", "name", "importance"} <= set(table)
    assert set(table["by"]) == {"channel", "band", "time"}


@pytest.mark.parametrize("period", [[2, 1], [1, 4]])
def test_the_simulator_refuses_a_period_outside_the_movement(period):
    with pytest.raises(UserError, match="effect_period"):
        simulator(effect_period=period)
