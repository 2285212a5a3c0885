import pytest

from rolandic.common.csv_files import read_csv
from rolandic.evaluation import unit_runner
from tests.support.spine import QUICK, unit_stamps

pytest.importorskip("optuna")
SEARCH = ("benchmark", "-m", *QUICK, "hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "out=r")
SPACE = "model.csp_lda.n_filters=range(2,12,2)"


@pytest.fixture
def seen(monkeypatch):
    """The subject and the number of trials of each cross-validation, in order."""
    calls, cross_validate = [], unit_runner.cross_validate

    def spy(block, contestant):
        calls.append((block.trials.meta["subject"][0], len(block.trials)))
        return cross_validate(block, contestant)

    monkeypatch.setattr(unit_runner, "cross_validate", spy)
    return calls


def test_the_best_setting_is_scored_once_on_other_subjects(rolandic, tmp_path, seen):
    assert rolandic(*SEARCH, SPACE, "search.subjects=[1]").status == 0
    assert (set(seen[:-1]), seen[-1]) == ({("1", 20)}, ("2", 20))
    search, results = (read_csv(tmp_path / "r" / name) for name in ("search.csv", "results.csv"))
    (chosen,) = search[search["chosen"]].to_dict("records")
    assert (len(search), chosen["score"]) == (4, search["score"].max())
    assert list(results["model.csp_lda.n_filters"]) == [chosen["model.csp_lda.n_filters"]]
    before = unit_stamps(tmp_path / "r")
    rolandic(*SEARCH, SPACE, "search.subjects=[1]")
    assert unit_stamps(tmp_path / "r") == before


@pytest.mark.usefixtures("no_report")
def test_under_chronological_the_search_sees_first_halves(rolandic, seen):
    assert rolandic(*SEARCH, SPACE, "protocol=chronological", "dataset.n_trials=20").status == 0
    assert (set(seen[:-2]), seen[-2:]) == ({("1", 20), ("2", 20)}, [("1", 40), ("2", 40)])


@pytest.mark.usefixtures("no_report")
def test_fbcnet_has_a_ready_space(rolandic, tmp_path):
    options = ("model=fbcnet", "trainer.max_epochs=2", "hydra.sweeper.n_trials=2")
    assert rolandic(*SEARCH, *options, "search.subjects=1").status == 0
    assert read_csv(tmp_path / "r/search.csv")["model.fbcnet.lr"].nunique() == 2


def test_a_setting_that_cannot_run_only_loses(rolandic, tmp_path):
    rolandic(*SEARCH, "model.csp_lda.band=[8,30],[8,90]", "search.subjects=1")
    assert read_csv(tmp_path / "r/search.csv")["score"].isna().any()
    assert list(read_csv(tmp_path / "r/results.csv")["model.csp_lda.band"]) == ["[8,30]"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([SPACE], "search.subjects=[1]"),
        ([SPACE, "search.subjects=[1,2]"], "leaves none"),
        (["seed=0,1", "search.subjects=1"], "seed cannot be searched"),
        (["search.subjects=1"], "nothing to search"),
        (["model.csp_lda.filters=2,4", "search.subjects=1"], "unknown option"),
    ],
)
def test_an_unsound_search_is_refused(rolandic, options, message):
    outcome = rolandic(*SEARCH, *options)
    assert (outcome.status, message in outcome.err) == (2, True)
