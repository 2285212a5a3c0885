import numpy as np
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.evaluation import block_tables
from tests.support.spine import QUICK, unit_stamps

pytest.importorskip("optuna")
SEARCH = ("benchmark", "-m", *QUICK, "hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "out=r")
SPACE = "model.csp_lda.n_filters=range(2,12,2)"


@pytest.fixture
def seen(monkeypatch):
    """The subject and the number of trials of each cross-validation, in order."""
    calls, cross_validate = [], block_tables.cross_validate

    def spy(block, pipeline):
        calls.append((block.trials.meta["subject"][0], len(block.trials)))
        return cross_validate(block, pipeline)

    monkeypatch.setattr(block_tables, "cross_validate", spy)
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
def test_a_search_is_scored_by_the_tuned_model_alone(rolandic, tmp_path):
    searched = ("preprocess.band=[4,40],[8,30]", SPACE, "search.subjects=1")
    scores = []
    for models in ("csp_lda", "[csp_lda,tangent_lr]"):
        assert rolandic(*SEARCH, *searched, f"model={models}").status == 0
        scores.append(read_csv(tmp_path / "r/search.csv")["score"].tolist())
    assert scores[0] == scores[1]


@pytest.mark.usefixtures("no_report")
def test_the_searched_subjects_are_trained_on_but_not_scored(rolandic, tmp_path):
    people = ("protocol=cross_subject", "dataset.n_subjects=4", "search.subjects=[1,2]")
    assert rolandic(*SEARCH, SPACE, *people).status == 0
    results = read_csv(tmp_path / "r/results.csv")
    assert results[["subject", "samples"]].to_numpy().tolist() == [["3", 60], ["4", 60]]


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


def test_a_setting_that_fails_on_one_subject_cannot_win_on_the_others(rolandic, tmp_path):
    rng, labels = np.random.default_rng(0), np.arange(20) % 2
    (tmp_path / "data").mkdir()
    for name, rate, gain in (("S1", 200, 4), ("S2", 100, 1), ("S3", 200, 4)):
        trials = rng.normal(0, 10, (20, 4, 2 * rate))
        trials[labels == 1, 0] *= gain
        names = ["C3", "Cz", "C4", "Pz"]
        np.savez(f"data/{name}.npz", X=trials, y=labels, sfreq=rate, ch_names=names, units="uV")
    data = ("dataset=files", "dataset.root=data", "task.classes=[0,1]", "task.window=[0,1.9]")
    search = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "search.subjects=[1,2]")
    space = ("model=csp_lda", "model.csp_lda.band=[8,30],[8,60]")
    assert rolandic("benchmark", "-m", *data, *search, *space, "out=r").status == 0
    table = read_csv(tmp_path / "r/search.csv")
    wide = table[table["model.csp_lda.band"].str.contains("60")]
    assert len(wide)
    assert wide["score"].isna().all()
    assert not wide["chosen"].any()
    assert wide["failed_subjects"].astype(str).str.contains("2").all()
    assert wide["failure"].str.contains("Hz").all()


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
