"""`logger=wandb`, checked by reading what its offline runs would upload."""

import os
import shlex
import socket
import threading
from pathlib import Path

import pytest
import yaml

from rolandic.analysis.metrics import METRICS
from rolandic.common import watchdog
from rolandic.common.csv_files import read_csv
from rolandic.deploy.model_folder import read_weights
from rolandic.evaluation.unit_runner import UnitRunner
from rolandic.results.run_folder import UnitStore
from rolandic.training.fit import FitContext
from rolandic.training.logs import LoggerOptions, folder_name
from tests.support.manual import listings
from tests.support.people import assert_refused, succeeded
from tests.support.processes import start
from tests.support.spine import QUICK, scores, unit_stamps
from tests.support.wandb_runs import by_name, uploaded_runs

wandb = pytest.importorskip("wandb")
pytestmark = pytest.mark.usefixtures("no_report")

SHORT = ("dataset.n_runs=1", "protocol.n_folds=2", "task.window=[0,1]")
SMALL = (*QUICK, *SHORT, "logger=wandb", "out=r")
ONE = (*SMALL, "dataset.subjects=[1]")
NETWORK = ("model=fbcnet", "trainer.max_epochs=2")
BOTH = (*NETWORK, "model=[fbcnet,csp_lda]")
SUMMARY = {"score", "results", *METRICS["classes"]}


@pytest.fixture(autouse=True)
def environment(monkeypatch, tmp_path):
    """Sets wandb's variables, none of which the tests inherit."""
    for name in [name for name in os.environ if name.startswith("WANDB_")]:
        monkeypatch.delenv(name)

    def set_variables(**values):
        for name, value in values.items():
            monkeypatch.setenv(f"WANDB_{name}", str(value))

    set_variables(DATA_DIR=tmp_path / "staged", CACHE_DIR=tmp_path / "cached")
    return set_variables


def test_each_model_and_setting_has_a_run_with_its_own_scores_and_curves(rolandic):
    outcome = succeeded(rolandic("benchmark", "-m", *SMALL, *BOTH, "recipe.lr=0.01,0.1"))
    runs, results = by_name("r"), read_csv(Path("r/results.csv"))
    assert (set(runs), len(runs)) == (set(results["pipeline"]), 3)
    assert outcome.err.count("wandb sync") == 1
    assert f"wandb sync {shlex.quote(str(Path('r/wandb').absolute()))}" in outcome.err
    for name, run in runs.items():
        own = results.loc[results["pipeline"] == name, "score"].to_numpy()
        assert (set(run.summary), run.run.run_group, run.exit_code) == (SUMMARY, "r", 0)
        assert run.summary["score"] == pytest.approx(own.mean())
        growing = [(1, pytest.approx(own[0])), (2, pytest.approx(own.mean()))]
        assert run.series("score", "subjects") == growing
        assert list(run.table["score"]) == pytest.approx(own)

    network, baseline = runs["fbcnet:recipe.lr=0.1"], runs["csp_lda"]
    assert (network.config["recipe.lr"], network.config["metric"]) == (0.1, "roc_auc")
    assert [list(run.config["model"]) for run in (network, baseline)] == [["fbcnet"], ["csp_lda"]]
    assert not {"recipe", "recipe.lr"} & set(baseline.config)
    curve = read_csv(Path("r/curves.csv")).query(
        "pipeline == 'fbcnet:recipe.lr=0.1' and subject == '2' and fold == fold.max()"
    )
    fit = f"subject2_session1_fold_{curve['fold'].max()}"
    assert (len(network.keys("val_loss/")), network.axes["val_loss/*"]) == (4, "epoch")
    assert set(curve["stage"]) == {1, 2}
    for key, column in (("stage", "stage"), ("val_loss", "validation_loss")):
        expected = dict(zip(curve["epoch"], curve[column], strict=True))
        assert dict(network.series(f"{key}/{fit}")) == pytest.approx(expected)


def test_an_extended_sweep_goes_on_with_its_runs_and_repeats_nothing_that_was_synced(rolandic):
    succeeded(rolandic("benchmark", *ONE, *BOTH))
    first = by_name("r")
    succeeded(rolandic("benchmark", *ONE, *BOTH))
    assert by_name("r") == first
    next(first["fbcnet"].folder.glob("*.wandb")).with_suffix(".wandb.synced").touch()

    succeeded(rolandic("benchmark", *SMALL, *BOTH))
    synced, added, baseline = uploaded_runs("r")
    assert (synced, added.run.run_id) == (first["fbcnet"], synced.run.run_id)
    assert added.run.resume
    assert {key.split("_")[0] for key in added.keys("stage/")} == {"stage/subject2"}
    assert baseline.run.run_id == first["csp_lda"].run.run_id
    means = scores(Path("r")).groupby("pipeline").mean()
    assert [added.summary["score"], baseline.summary["score"]] == pytest.approx(
        [means["fbcnet"], means["csp_lda"]]
    )


def test_a_killed_sweep_neither_doubles_nor_loses_a_run(rolandic, tmp_path):
    succeeded(rolandic("benchmark", *SMALL, "logger=csv", "out=undisturbed"))
    stamps = unit_stamps(Path("undisturbed"))
    last_key = max(stamps, key=stamps.get).partition(".")[0]
    with UnitStore(Path("r")).claim(last_key):  # so the command waits after its first unit
        process = start(("benchmark", *SMALL), tmp_path / "log")
        while process.is_alive() and len(list(Path("r/units/wandb").glob("[!.]*.json"))) < 2:
            process.join(0.02)
        process.kill()
        process.join()
    (cut_short,) = Path("r/wandb").glob("offline-run-*")
    succeeded(rolandic("benchmark", *SMALL))
    (run,) = uploaded_runs("r")
    assert cut_short.name.endswith(run.run.run_id)
    assert (len(run.table), run.exit_code) == (2, 0)
    assert run.summary["score"] == pytest.approx(scores(Path("undisturbed")).mean())


def test_a_run_that_lacks_a_subject_has_failed(rolandic, monkeypatch):
    run = UnitRunner.run
    monkeypatch.setattr(
        UnitRunner,
        "run",
        lambda self, unit, *more: run(self, unit, *more) if unit.subject == "1" else 1 / 0,
    )
    assert rolandic("benchmark", *SMALL).status == 1
    (failed,) = uploaded_runs("r")
    assert (failed.exit_code, len(failed.table)) == (1, 1)


def test_a_score_that_was_chosen_on_its_test_trials_stays_out_of_the_summary(rolandic):
    succeeded(rolandic("benchmark", *ONE, "model=trcsp_lda", "protocol.selection=optimistic"))
    (run,) = uploaded_runs("r")
    assert set(run.summary) == {"results"}
    assert len(run.series("optimistic/score", "subjects")) == 1


def test_only_the_final_run_of_a_search_has_a_score(rolandic):
    pytest.importorskip("optuna")
    search = ("hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "hydra.sweeper.n_jobs=1")
    space = ("model.csp_lda.n_filters=2,4", "search.subjects=1")
    outcome = succeeded(rolandic("benchmark", "-m", *SMALL, *search, *space))
    *trials, final = uploaded_runs("r")
    assert [run.run.job_type for run in (*trials, final)] == ["search", "search", "benchmark"]
    tried = read_csv(Path("r/search.csv"))
    assert [run.summary["search/score"] for run in trials] == pytest.approx(list(tried["score"]))
    assert not any("score" in run.summary for run in trials)
    assert final.summary["score"] == pytest.approx(scores(Path("r")).item())
    assert (list(final.table["subject"]), outcome.err.count("wandb sync")) == ([2], 1)


def test_an_interrupted_train_ends_as_one_run_with_its_estimate_and_model(rolandic, monkeypatch):
    fit = FitContext.fit

    def until_the_final_fit(self, trials, splits, *more):
        if len(splits) == 1:
            raise KeyboardInterrupt
        return fit(self, trials, splits, *more)

    with monkeypatch.context() as patch:
        patch.setattr(FitContext, "fit", until_the_final_fit)
        assert rolandic("train", *ONE, *NETWORK).status == 130
    succeeded(rolandic("train", *ONE, *NETWORK))
    (run,) = uploaded_runs("wandb")
    estimate = read_weights(Path("r"))[0].training.estimate.scores
    assert run.summary == pytest.approx({**estimate, "score": estimate["roc_auc"]})
    assert run.keys("stage/") == ["stage/final_fold_0", "stage/folds_fold_0", "stage/folds_fold_1"]
    assert run.series("stage/final_fold_0")[:2] == [(1, 1), (2, 1)]
    assert run.series("stage/final_fold_0")[-1][1] == 2
    (files,) = run.artifacts.values()
    assert [Path(file).suffix for file in files] == [".json", ".md", ".safetensors"]
    assert not list(Path("r").glob(".journal*"))


@pytest.mark.parametrize(("command", "n_fits"), [("benchmark", 2), ("train", 3)])
def test_log_model_gets_each_fits_checkpoint(rolandic, command, n_fits):
    kept = ("logger.log_model=true", "callbacks=[model_checkpoint,lr_monitor]")
    succeeded(rolandic(command, *ONE, *NETWORK, *kept))
    (run,) = uploaded_runs(".")
    sent = [files for name, files in run.artifacts.items() if name.startswith("checkpoints")]
    folders = Path("r").rglob("checkpoints")
    assert sorted(sent) == sorted(sorted(path.name for path in one.iterdir()) for one in folders)
    assert len(sent) == len(run.keys("stage/")) == n_fits


def test_wandb_changes_no_way_of_training():
    assert LoggerOptions(name="wandb").only_csv  # which lets folds run side by side


def test_an_option_beats_the_environment_which_beats_our_defaults(rolandic, environment):
    named = {"PROJECT": "p", "ENTITY": "e", "RUN_GROUP": "g", "NAME": "n", "RUN_ID": "i"}
    environment(**named, TAGS="a,b", DIR="elsewhere", MODE="online")
    succeeded(rolandic("benchmark", *ONE, "logger.offline=true"))
    (run,) = (one.run for one in uploaded_runs("elsewhere/wandb"))
    found = [run.project, run.entity, run.run_group, run.display_name, run.run_id]
    assert (found, list(run.tags)) == (list(named.values()), ["a", "b"])
    typed = ("logger.project=P", "logger.entity=E", "logger.group=G", "logger.tags=[]")
    succeeded(rolandic("benchmark", *ONE, "logger.offline=true", *typed))
    (run,) = (one.run for one in uploaded_runs("elsewhere/wandb"))
    assert (run.project, run.entity, run.run_group, list(run.tags)) == ("P", "E", "G", [])


def test_the_manuals_sweep_reports_to_its_agent_even_when_all_is_done(rolandic, environment):
    sweep = yaml.safe_load(listings()["sweep.yaml"])
    values = {key: own.get("values", [0.01])[0] for key, own in sweep["parameters"].items()}
    Path("values.yaml").write_text(yaml.safe_dump({k: {"value": v} for k, v in values.items()}))
    program, *command, rest = sweep["command"]
    assert (program, rest) == ("rolandic", "${args}")
    command += [*ONE, *NETWORK, "model=[csp_lda,fbcnet]", "logger=csv"]
    for run_id in ("first", "second"):
        environment(SWEEP_ID="s", RUN_ID=run_id, SWEEP_PARAM_PATH="values.yaml", MODE="offline")
        outcome = succeeded(rolandic(*command, *(f"--{k}={v}" for k, v in values.items())))
    assert "Reusing 2" in outcome.err
    runs, means = uploaded_runs("r"), scores(Path("r")).groupby("pipeline").mean()
    assert [(one.run.run_id, one.run.sweep_id) for one in runs] == [("first", "s"), ("second", "s")]
    for run in runs:
        assert run.summary[sweep["metric"]["name"]] == pytest.approx(means["fbcnet"])
        assert run.summary["csp_lda/score"] == pytest.approx(means["csp_lda"])
        assert values.items() <= run.config.items()


@pytest.mark.parametrize(
    ("command", "variable"),
    [("benchmark", "WANDB_MODE=disabled"), ("train", "SLURM_PROCID=1"), ("benchmark", "RANK=1")],
)
def test_no_run_is_opened_when_disabled_or_by_a_later_rank(
    rolandic, monkeypatch, command, variable
):
    monkeypatch.setenv(*variable.split("="))
    assert "wandb" not in succeeded(rolandic(command, *ONE)).err
    assert not list(Path().rglob("wandb"))


def test_runs_stay_offline_if_the_server_does_not_answer(rolandic, environment):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"http://127.0.0.1:{silent.getsockname()[1]}"
        environment(MODE="online", BASE_URL=url, API_KEY="0" * 40, INIT_TIMEOUT=0.1)
        outcome = succeeded(rolandic("benchmark", *ONE))
    assert "stays offline" in outcome.err
    assert "score" in uploaded_runs("r")[0].summary


@pytest.mark.parametrize("command", ["benchmark", "train"])
def test_what_wandb_cannot_do_is_refused_before_any_fit(rolandic, monkeypatch, command):
    monkeypatch.setattr(FitContext, "fit", lambda *given: pytest.fail("fitted"))
    assert_refused(rolandic(command, *ONE, "logger.project=a/b"), "Invalid project name")
    assert_refused(rolandic(command, *ONE, "logger.log_model=all"), "save_top_k")
    monkeypatch.setenv("WANDB_MODE", "ofline")
    assert_refused(rolandic(command, *ONE), "Did you mean 'offline'")
    monkeypatch.setattr("rolandic.training.logs.find_spec", lambda name: None)
    assert_refused(rolandic(command, *ONE), "'wandb' extra")


def test_an_option_of_wandbs_without_it_gets_a_warning(rolandic):
    outcome = succeeded(rolandic("benchmark", *ONE, "logger=csv", "logger.project=p"))
    assert "logger.project has no effect without logger=wandb" in outcome.err


@pytest.mark.parametrize(("command", "hangs"), [("train", False), ("benchmark", True)])
def test_a_wandb_that_fails_or_hangs_costs_no_result(rolandic, monkeypatch, command, hangs):
    released = threading.Event()

    def init(**options):
        released.wait(None if hangs else 0)
        raise OSError("disk on fire")

    monkeypatch.setattr(wandb, "init", init)
    monkeypatch.setattr(watchdog, "PATIENCE_SECONDS", 0.05 if hangs else 30)
    monkeypatch.setattr(watchdog, "ensure_exit", lambda: None)
    try:
        assert succeeded(rolandic(command, *ONE)).err.count("wandb failed") == 1
    finally:
        released.set()


def test_long_points_of_a_sweep_have_log_folders_of_their_own():
    titles = [f"{'model.fbcnet.n_filters=4,' * 3}seed={seed}" for seed in (0, 1)]
    assert len({folder_name(title) for title in [*titles, "x=[a,b]", "x=[a_b]"]}) == 4
    assert folder_name("recipe.lr=0.1,seed=0") == "recipe.lr=0.1_seed=0"


def test_a_sweep_of_trainings_has_a_run_for_each_person_without_their_names(rolandic):
    succeeded(rolandic("train", "-m", *SMALL, "dataset.subjects=2,1"))
    assert set(by_name("r")) == {"dataset.subjects=#1", "dataset.subjects=#2"}
