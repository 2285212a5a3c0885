"""From a sweep, finished or not, to its report and to its winner's models."""

import json
import os
import random
import shlex
import shutil
import signal
import time
from pathlib import Path

import pandas as pd
import pytest

from rolandic.common.csv_files import read_csv
from rolandic.evaluation.unit_runner import UnitRunner
from tests.support.pages import Page
from tests.support.people import FILES, noise, store
from tests.support.processes import start
from tests.support.self_paced import paced_options, paced_raw, write_runs
from tests.support.spine import QUICK, scores, unit_stamps

GRID = ("benchmark", "-m", *QUICK, "model.csp_lda.n_filters=2,4", "out=r")


def manifest(folder):
    return json.loads(Path(folder, "manifest.json").read_text())


def interrupted(rolandic, monkeypatch, words, after):
    run, begun = UnitRunner.run, []

    def until_ctrl_c(*arguments, **keywords):
        begun.append(None)
        if len(begun) > after:
            raise KeyboardInterrupt
        return run(*arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(UnitRunner, "run", until_ctrl_c)
        assert rolandic(*words).status == 130


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_a_killed_sweep_is_reported_resumed_and_trained(rolandic, real_data, tmp_path, request):
    sweep = [
        *("benchmark", "-m", "dataset=physionet_mi", f"dataset.root={real_data / 'mne_data'}"),
        *("dataset.subjects=[1,2,7]", "preprocess.channels=sensorimotor", "task.window=[0.6,3]"),
        *("model=fbcnet", "model.fbcnet.n_filters=1,3", "recipe.lr=0.00001,0.02", "seed=3"),
        *("recipe.stopping=none", "recipe.max_epochs=8"),
    ]
    finished, chance = {}, random.Random(0)
    for blow, units in (signal.SIGINT, 2), (signal.SIGKILL, 5):
        process = start([*sweep, "out=r"], tmp_path / "log")
        while len(unit_stamps(tmp_path / "r")) < units and process.is_alive():
            time.sleep(0.01)
        time.sleep(chance.uniform(0, 0.05))
        os.kill(process.pid, blow)
        process.join()
        assert "Traceback" not in (tmp_path / "log").read_text()
        assert process.exitcode == (130 if blow == signal.SIGINT else -blow)
        assert finished.items() <= unit_stamps(tmp_path / "r").items()
        finished = unit_stamps(tmp_path / "r")

    so_far = rolandic("report", "r").out
    assert f"unfinished: {len(finished)} of 12 units" in so_far
    assert f"the {len(finished) // 4} of 3 subjects" in so_far
    assert set(Page(tmp_path / "r/report.html").table("settings-by")["mean"].notna()) == {True}

    resumed = rolandic(*sweep, "out=r")
    assert (resumed.status, "unfinished" in Page(tmp_path / "r/report.html").text) == (0, False)
    assert finished.items() <= unit_stamps(tmp_path / "r").items()
    request.getfixturevalue("no_report")
    rolandic(*sweep, "out=whole")
    pd.testing.assert_series_equal(scores(tmp_path / "r"), scores(tmp_path / "whole"))

    results = read_csv(tmp_path / "r/results.csv")
    winner = results.groupby("pipeline").mean(numeric_only=True).nlargest(1, "score").iloc[0]
    assert f"To train {winner.name}:" in resumed.out
    assert "rolandic train --from" in Page(tmp_path / "r/report.html").text
    assert rolandic("train", "--from", "r", "-m", "dataset.subjects=2,4", "out=best").status == 0
    for subject in "24":
        saved = manifest(f"best/subjects={subject}")
        model, training = saved["model"]["config"], saved["training"]
        assert model["n_filters"] == winner["model.fbcnet.n_filters"]
        recipe = {"lr": winner["recipe.lr"], "stopping": "none", "max_epochs": 8}
        assert recipe.items() <= model["recipe"].items()
        assert (training["subjects"], training["seed"]) == ([subject], 3)
        assert (training["task"]["window"], len(saved["channels"])) == ([0.6, 3], 21)
        # Only subject 2 helped to choose the setting.
        assert (training["estimate"] is None) == (subject == "2")


def test_settings_are_compared_only_on_the_subjects_that_all_have(rolandic, monkeypatch):
    interrupted(rolandic, monkeypatch, GRID, after=1)
    assert "1 of 4 units are done. No subject has been" in rolandic("report", "r").out
    assert "no scores yet" in rolandic("train", "--from", "r").err
    interrupted(rolandic, monkeypatch, GRID, after=2)
    assert "3 of 4 units are done. The scores are from the 1 of 2" in rolandic("report", "r").out
    assert set(Page(Path("r/report.html")).table("settings-by")["sessions"]) == {1}
    assert "is unfinished" in rolandic("train", "--from", "r", "--cfg", "job").err
    Path("r/units/plan.json").write_text("{")
    assert "plan is damaged" in rolandic("report", "r").err


@pytest.mark.usefixtures("no_report")
def test_an_unfinished_run_leaves_the_report_of_the_one_before(rolandic, monkeypatch):
    rolandic("benchmark", *QUICK, "out=r")
    interrupted(rolandic, monkeypatch, GRID, after=1)
    assert "Report: r/unfinished.html" in rolandic("report", "r").out


@pytest.mark.usefixtures("no_report")
class TestFrom:
    def options(self, rolandic, *words, part):
        outcome = rolandic("train", "--from", *words, "--cfg", "job", "-p", part)
        assert outcome.status == 0, outcome.err
        return outcome.out.strip()

    def test_the_printed_command_gives_the_model_of_the_typed_options(self, rolandic):
        printed = rolandic(*GRID, "preprocess.order=3", "protocol.n_folds=2").out
        name, command = printed.split("To train ")[1].splitlines()[:2]
        trained = rolandic(*shlex.split(command)[1:])
        assert ("helped to choose" in trained.err, "no effect" in trained.err) == (True, False)
        typed = f"model.csp_lda.{name.strip(':').partition(':')[2]}", "preprocess.order=3"
        rolandic("train", *QUICK, *typed, "dataset.subjects=[1]", "out=typed")
        (folder,) = Path("checkpoints").iterdir()
        weights = [next(one.glob("*.safetensors")).read_bytes() for one in (folder, Path("typed"))]
        assert weights[0] == weights[1]

    def test_options_go_on_top_and_pick_takes_another_row(self, rolandic):
        rolandic(*GRID, "model=[csp_lda,tangent_lr]", "preprocess.order=3", "recipe=cosine")
        filters = "model.csp_lda.n_filters"
        for name in "csp_lda:n_filters=4", "CSP_LDA: n_filters=4":
            assert self.options(rolandic, "r", "--pick", name, part=filters) == "4"
        assert self.options(rolandic, "r", "--pick", "csp_lda", f"{filters}=8", part=filters) == "8"
        assert "tangent" in self.options(rolandic, "r", "--pick", "tangent_lr", part="model")
        assert self.options(rolandic, "r", part="preprocess.order") == "3"
        assert self.options(rolandic, "r", "preprocess=causal", part="preprocess.order") == "2"
        assert self.options(rolandic, "r", "~preprocess.order", part="preprocess.order") != "3"
        for words, message in [
            (["--pick", "csp_lda:n_filters=5"], "Did you mean"),
            (["model=fbcnet"], "--pick"),
            (["--pick", "csp_lda", "model.tangent_lr.c=2"], "Add --pick tangent_lr"),
            (["-m", "hydra/sweeper=optuna"], "cannot search"),
        ]:
            outcome = rolandic("train", "--from", "r", *words)
            assert (outcome.status, message in outcome.err) == (2, True), outcome.err

    def test_a_run_of_several_tasks_needs_one_chosen(self, rolandic):
        printed = rolandic("benchmark", *QUICK, "task=[left_right,both_left]", "out=r").out
        assert "--from r task=both_left" in printed
        assert "several choices of task" in rolandic("train", "--from", "r").err
        task = self.options(rolandic, "r", "task=both_left", part="task")
        assert ("both_left" in task, "left_right" in task) == (True, False)

    def test_a_person_who_helped_is_known_by_their_signal(self, rolandic, monkeypatch, tmp_path):
        for seed, root, name in (0, "data", "S01"), (1, "data", "S02"), (2, "clinic", "S01"):
            store(noise(seed), name, root=root)
        shutil.copytree("data/S02", "clinic/anna")
        sweep = *FILES, "model=csp_lda", "model.csp_lda.n_filters=2,4"
        assert rolandic("benchmark", "-m", *sweep, "out=r").status == 0
        rolandic(
            "train",
            "--from",
            "r",
            "-m",
            "dataset.root=clinic",
            "dataset.subjects=S01,anna",
            "out=m",
        )
        assert manifest("m/subjects=S01")["training"]["estimate"] is not None
        assert manifest("m/subjects=anna")["training"]["estimate"] is None
        monkeypatch.chdir(tmp_path / "clinic")  # from where the run's own data is still found
        assert rolandic("train", "--from", "../r", "dataset.subjects=S01", "out=n").status == 0
        assert manifest("n")["training"]["estimate"] is None

    def test_a_base_and_a_checkpoint_remember_who_helped(self, rolandic):
        network = "model=fbcnet", "recipe.max_epochs=1", "recipe.stopping=none"
        people = *QUICK, "dataset.n_subjects=3"
        sweep = "benchmark", "-m", *people, *network, "model.fbcnet.n_filters=1,2"
        assert rolandic(*sweep, "dataset.subjects=[1]", "out=r").status == 0
        assert rolandic("train", "--from", "r", "dataset.subjects=2", "out=base").status == 0
        for subject in "13":
            rolandic(
                "train",
                *people,
                *network,
                "init=base",
                f"dataset.subjects={subject}",
                "out=m" + subject,
            )
        estimates = [manifest(one)["training"]["estimate"] for one in ("base", "m1", "m3")]
        assert [one is None for one in estimates] == [False, True, False]
        refused = rolandic("benchmark", *people, *network, "init=base", "dataset.subjects=[1,3]")
        assert (refused.status, "subject(s) 1 helped to choose" in refused.err) == (2, True)

        rolandic("train", "--from", "r", "callbacks=model_checkpoint", "out=a")
        filters = f"model.fbcnet.n_filters={manifest('a')['model']['config']['n_filters']}"
        (last,) = Path("a/logs/final").rglob("last.ckpt")
        longer = *people, *network[::2], filters, "recipe.max_epochs=2", "dataset.subjects=[1]"
        outcome = rolandic("train", *longer, f"ckpt_path={last}", "out=b")
        assert outcome.status == 0, outcome.err
        assert manifest("b")["training"]["estimate"] is None

        rolandic(*GRID[:-1], "out=other")
        assert "are for fbcnet" in rolandic("train", "--from", "other", "init=base").err

    def test_a_run_does_not_decide_where_the_model_is_sent(self, rolandic):
        rolandic(*GRID, "logger=[csv]", "logger.project=theirs")
        assert "theirs" not in self.options(rolandic, "r", part="logger")

    def test_a_self_paced_model_keeps_its_threshold_without_the_flattered_rates(self, rolandic):
        write_runs(Path("data"), [paced_raw(seed) for seed in range(3)])
        sweep = paced_options("data", "model.csp_lda.n_filters=2,4", "out=r")
        assert rolandic("benchmark", "-m", *sweep).status == 0
        outcome = rolandic("train", "--from", "r", "out=m")
        assert (outcome.status, "Commands:" in outcome.out) == (0, False)
        rule = manifest("m")["commands"]
        assert (0 < rule["threshold"] < 1, rule["expected"]) == (True, {})

    def test_without_a_choice_the_estimate_stays(self, rolandic):
        rolandic("benchmark", "-m", *QUICK, "seed=4,5", "out=r")
        rolandic("train", "--from", "r", "dataset.subjects=[1]", "out=m")
        training = manifest("m")["training"]
        assert (training["seed"], training["estimate"] is None) == (4, False)

    def test_a_setting_that_had_a_pool_learns_from_it_again(self, rolandic):
        pooled = "model=tangent_transfer", "protocol=transfer", "dataset.n_subjects=3"
        assert rolandic("benchmark", *QUICK, *pooled, "out=r").status == 0
        outcome = rolandic("train", "--from", "r", "dataset.subjects=[2]", "out=m")
        assert outcome.status == 0, outcome.err
        training = manifest("m")["training"]
        assert (training["subjects"], bool(training["base"])) == (["2"], True)
        assert training["estimate"] is not None  # which a base that knew subject 2 would prevent
        assert not Path("m/.progress").exists()
        assert "This is a base" not in outcome.err

    def test_a_setting_that_was_scored_without_its_pool_trains_by_its_own_recipe(self, rolandic):
        words = "model=fbcnet_transfer", "protocol=cross_subject", "recipe.max_steps=3"
        assert rolandic("benchmark", *QUICK, *words, "dataset.n_subjects=3", "out=r").status == 0
        outcome = rolandic("train", "--from", "r", "out=m")
        assert outcome.status == 0, outcome.err
        config = manifest("m")["model"]["config"]
        assert (config["pretrain"], config["recipe"]["max_steps"]) == (False, 3)
        assert "no other subjects" not in Path("r/notes.csv").read_text()

    def test_a_run_of_an_earlier_release_says_what_it_lacks(self, rolandic):
        old = Path(__file__).parents[1] / "fixtures/v1/run"
        assert "earlier release" in rolandic("train", "--from", old).err
        assert "Add --from" in rolandic("train", "--pick", "fbcnet").err


@pytest.mark.parametrize("launcher", [[], ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"]])
def test_train_sweeps_and_one_failure_costs_no_other_model(rolandic, launcher):
    outcome = rolandic("train", "-m", *QUICK, "dataset.subjects=1,9,2", *launcher, "out=m")
    assert (outcome.status, "failed: m/subjects=9" in outcome.err) == (1, True)
    assert [manifest(f"m/subjects={one}")["training"]["subjects"] for one in "12"] == [["1"], ["2"]]


def test_a_sweep_of_trainings_keeps_its_finished_models_and_replaces_no_other(rolandic):
    command = "train", "-m", *QUICK, "out=m"
    rolandic(*command, "dataset.subjects=range(1,2)")
    before = Path("m/subjects=1/manifest.json").stat().st_mtime_ns
    assert "Keeping 1 finished" in rolandic(*command, "dataset.subjects=1,2").err
    changed = rolandic(*command, "dataset.subjects=1,2", "seed=1")
    assert (changed.status, "overwrite=true" in changed.err) == (2, True)
    assert Path("m/subjects=1/manifest.json").stat().st_mtime_ns == before
    assert rolandic(*command, "dataset.subjects=1,2", "seed=1", "overwrite=true").status == 0
    assert manifest("m/subjects=1")["training"]["seed"] == 1


def test_an_interrupted_search_shows_its_trials_and_then_gives_its_choice(rolandic, monkeypatch):
    pytest.importorskip("optuna")
    search = *GRID, "hydra/sweeper=optuna", "hydra/sweeper/sampler=grid", "search.subjects=1"
    search += "hydra.sweeper.n_trials=2", "hydra.sweeper.n_jobs=1"
    interrupted(rolandic, monkeypatch, search, after=1)
    assert "its search has tried 1 of 2 settings" in rolandic("report", "r").out
    assert "The best so far of 1 trials" in Page(Path("r/report.html")).text
    assert "not chosen a setting yet" in rolandic("train", "--from", "r").err
    assert rolandic(*search).status == 0
    rolandic("train", "--from", "r", "-m", "dataset.subjects=1,2", "out=m")
    (chosen,) = read_csv(Path("r/search.csv")).query("chosen")["model.csp_lda.n_filters"]
    searched, unseen = manifest("m/subjects=1"), manifest("m/subjects=2")
    assert unseen["model"]["config"]["n_filters"] == chosen
    assert [one["training"]["estimate"] is None for one in (searched, unseen)] == [True, False]
