"""`protocol.seed` decides what each fit is given, and `seed` only how it trains."""

from pathlib import Path

import pytest

from rolandic.common.csv_files import read_csv
from tests.support.people import (
    FILES,
    assert_refused,
    louder,
    noise,
    results_of,
    store,
    succeeded,
)
from tests.support.spine import protocol_of, rhythm_trials

pytestmark = pytest.mark.usefixtures("no_report")
SHUFFLE_SPLIT = {"_target_": "sklearn.model_selection.ShuffleSplit", "test_size": 0.4}


@pytest.fixture
def person(rolandic):
    store(louder(noise(1), gain=1.03))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("within_session", {}),
        ("chronological", {"n_folds": 3}),
        ("splitter", {"splitter": SHUFFLE_SPLIT}),
        ("splitter", {"splitter": {"_target_": "sklearn.model_selection.KFold"}}),
        ("blocked_kfold", {}),
        ("leave_one_out", {}),
        ("holdout", {}),
    ],
)
def test_it_takes_the_place_of_the_runs_seed(name, options):
    def folds(run_seed, **own):
        blocks = protocol_of(name, **options, **own).blocks(rhythm_trials(), "1", run_seed)
        return [str(block.folds) for block in blocks]

    assert folds(1, seed=0) == folds(0)
    assert (folds(0) != folds(1)) == protocol_of(name, **options).shuffles()


@pytest.mark.usefixtures("person")
def test_it_also_draws_shuffled_labels_permutations_and_the_learning_curve(rolandic):
    def drawn(*seeds):
        options = "task.shuffle=true", "controls.permutations=3", "protocol.calibration_trials=8"
        results = results_of(rolandic, *options, "protocol.n_folds=2", *seeds)
        curve = read_csv(Path("r/learning_curve.csv"))
        return [*results.loc[0, ["split", "score", "permutation_p"]], *curve["score"]]

    assert drawn("seed=1", "protocol.seed=7") == drawn("seed=7") != drawn("seed=1")


@pytest.mark.usefixtures("person")
@pytest.mark.parametrize(("protocol", "n_units"), [("within_session", 2), ("holdout", 1)])
def test_it_is_in_a_key_only_where_it_matters(rolandic, protocol, n_units):
    for seed in ("null", 3, 4):
        results_of(rolandic, f"protocol={protocol}", "seed=3", f"protocol.seed={seed}")
    assert len(list(Path("r/units").glob("*.json.gz"))) == n_units


@pytest.mark.usefixtures("person")
def test_the_user_is_told_where_it_draws_nothing(rolandic):
    command = "benchmark", *FILES, "model=csp_lda", "protocol=holdout", "out=r"
    assert "protocol.seed has no effect" in succeeded(rolandic(*command, "protocol.seed=1")).err
    assert_refused(rolandic(*command, "-m", "protocol.seed=1,2"), "has no effect")
