from pathlib import Path

import numpy as np
import pytest
from hydra.core.config_store import ConfigStore

from rolandic.common.csv_files import read_csv
from rolandic.evaluation import unit_runner
from tests.support.spine import QUICK, unit_stamps

optuna = pytest.importorskip("optuna")
SEARCH = ("benchmark", "-m", *QUICK, "hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "out=r")
SPACE = "model.csp_lda.n_filters=range(2,12,2)"


@pytest.fixture
def seen(monkeypatch):
    """The subject and the number of trials of each cross-validation, in order."""
    calls, cross_validate = [], unit_runner.cross_validate

    def spy(block, pipeline):
        calls.append((block.trials.meta["subject"][0], len(block.trials)))
        return cross_validate(block, pipeline)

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


def tried(rolandic, *options):
    outcome = rolandic(*SEARCH, "search.subjects=1", *options)
    assert outcome.status == 0, outcome.err
    return read_csv(Path("r/search.csv"))["model.csp_lda.n_filters"].tolist()


@pytest.mark.parametrize("sampler", ["tpe", "random", "nsgaii", "grid"])
@pytest.mark.usefixtures("no_report")
def test_a_seed_decides_the_trials_and_more_of_them_continue_a_search(rolandic, sampler):
    options = (SPACE, f"hydra/sweeper/sampler={sampler}")
    first = tried(rolandic, *options)
    assert tried(rolandic, *options, "hydra.sweeper.n_trials=5")[:4] == first
    assert tried(rolandic, *options, "hydra.sweeper.sampler.seed=7") != first


@pytest.mark.usefixtures("no_report")
def test_the_grid_sampler_tries_each_value_of_params_once(rolandic):
    space = "hydra.sweeper.params={model.csp_lda.n_filters:'range(2,8,2)'}"
    assert sorted(tried(rolandic, space, "hydra/sweeper/sampler=grid")) == [2, 4, 6]


@pytest.mark.usefixtures("no_report")
def test_a_database_gets_each_trial_once_and_steers_nothing(rolandic):
    url = f"sqlite:///{Path('r/search.db').absolute().as_posix()}"
    stored = (f"hydra.sweeper.storage='{url}'", "hydra.sweeper.sampler.n_startup_trials=2")
    first = tried(rolandic, SPACE, *stored)
    longer = tried(rolandic, SPACE, *stored, "hydra.sweeper.n_trials=6")
    trials = optuna.load_study(study_name="r", storage=url).trials
    assert longer[:4] == first
    assert [trial.params["model.csp_lda.n_filters"] for trial in trials] == longer
    other = (*SEARCH, "search.subjects=1", "model.csp_lda.n_filters=2,4", *stored)
    assert "belongs to another search" in rolandic(*other).err
    assert rolandic(*other, "hydra.sweeper.study_name=second").status == 0


@pytest.mark.usefixtures("no_report")
def test_a_database_that_fails_on_the_way_costs_a_warning(rolandic, monkeypatch):
    def full(study, trial):
        raise optuna.exceptions.StorageInternalError from OSError("database or disk is full")

    monkeypatch.setattr(optuna.Study, "add_trial", full)
    stored = ("hydra.sweeper.storage=sqlite:///search.db", "hydra.sweeper.n_trials=2")
    outcome = rolandic(*SEARCH, SPACE, "search.subjects=1", *stored)
    assert (outcome.status, outcome.err.count("disk is full")) == (0, 1)


def test_our_configs_win_over_those_of_hydras_plugin(rolandic):
    store = ConfigStore.instance()
    store.store("optuna", {"defaults": [{"sampler": "tpe"}], "n_trials": 3}, "hydra/sweeper")
    store.store("tpe", {"consider_prior": True}, "hydra/sweeper/sampler")
    shown = rolandic("benchmark", "-m", "hydra/sweeper=optuna", "--cfg", "hydra").out
    assert "n_trials: 20" in shown
    assert "consider_prior" not in shown


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("range(2,8,2)", {2, 4, 6}),
        ("range(6,0,-2)", {2, 4, 6}),
        ("range(0.1,0.35,0.1)", {0.1, 0.2, 0.3}),
        ("int(interval(1,3))", {1, 2, 3}),
        ("elu,null,true", {"elu", None, True}),
        ("shuffle(1,0.5)", {1, 0.5}),
    ],
)
def test_the_space_holds_the_values_that_were_typed(text, values):
    from rolandic.cli.optuna_sweeper import SearchSpace

    space = SearchSpace({"a": text})
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=0))
    drawn = [space.setting(study.ask(space.distributions).params)["a"] for _ in range(50)]
    assert set(drawn) == values


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ([SPACE], "search.subjects=[1]"),
        ([SPACE, "search.subjects=[1,2]"], "leaves none"),
        (["seed=0,1", "search.subjects=1"], "seed cannot be searched"),
        (["search.subjects=1"], "nothing to search"),
        (["model.csp_lda.filters=2,4", "search.subjects=1"], "unknown option"),
        ([SPACE, "hydra.sweeper.direction=minimize"], "metric=NAME"),
        ([SPACE, "hydra.sweeper.n_trial=2"], "Did you mean 'hydra.sweeper.n_trials'"),
        ([SPACE, "hydra.sweeper.n_jobs=0"], "hydra.sweeper.n_jobs"),
        ([SPACE, "hydra.sweeper.n_trials=1000000000"], "10000"),
        ([SPACE, "hydra.sweeper.sampler.sed=1"], "'sed'"),
        ([SPACE, "hydra.sweeper.study_name=mine"], "Add hydra.sweeper.storage"),
        ([SPACE, "search.subjects=1", "hydra.sweeper.storage=search.db"], "cannot be opened"),
        (["recipe.lr=interval(0.1,1)", "hydra/sweeper/sampler=grid"], "cannot try every value"),
        (["recipe.lr=tag(log,interval(0,1))"], "above zero"),
        (["recipe.lr=tag(log,range(1,9))"], "cannot have a logarithmic scale"),
    ],
)
def test_an_unsound_search_is_refused(rolandic, options, message):
    outcome = rolandic(*SEARCH, *options)
    assert (outcome.status, message in outcome.err) == (2, True)
