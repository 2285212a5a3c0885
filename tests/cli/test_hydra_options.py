"""Each `hydra.*` option takes effect or is refused."""

from datetime import date
from pathlib import Path

import pytest
import yaml

from tests.support.spine import QUICK

COMMANDS = ("benchmark", "train", "analyze")


def experiment(**content):
    Path("conf/experiment").mkdir(parents=True, exist_ok=True)
    Path("conf/experiment/mine.yaml").write_text("# @package _global_\n" + yaml.safe_dump(content))
    return "--config-dir", "conf", "experiment=mine"


def out_of(rolandic, *words):
    outcome = rolandic(*words, "--cfg", "job")
    assert outcome.status == 0, outcome.err
    return yaml.safe_load(outcome.out)["out"]


@pytest.mark.parametrize("command", COMMANDS)
def test_hydras_folders_are_other_names_for_out(rolandic, command):
    assert out_of(rolandic, command, "hydra.run.dir=résumé [1]") == "résumé [1]"
    assert out_of(rolandic, command, "hydra.sweep.dir=./a/", "out=a") == "a"
    assert out_of(rolandic, command, "hydra.sweep.dir=a", "hydra.run.dir=b") == "b"


def test_hydras_folders_are_interpolated(rolandic):
    folder = "hydra.sweep.dir=${now:%Y}/${seed}/${hydra.runtime.choices.model}"
    words = ("train", "-m", "hydra.run.dir=single", folder, "seed=3", "model=csp_lda")
    assert out_of(rolandic, *words) == f"{date.today().year}/3/csp_lda"
    named = out_of(rolandic, "train", "hydra.run.dir=${hydra.job.override_dirname}", "seed=3")
    assert named == "seed=3"


def shown(rolandic, *words):
    outcome = rolandic("benchmark", *words)
    assert outcome.status == 0, outcome.err
    return yaml.safe_load(outcome.out)


def test_resolve_and_package_shape_what_cfg_prints(rolandic):
    assert shown(rolandic, "--cfg", "job", "--resolve") == shown(rolandic, "--cfg", "job")
    assert shown(rolandic, "--cfg", "job", "-p", "model.fbcnet.n_filters") == 4
    slurm = ("hydra/launcher=submitit_slurm", "out=there", "-p", "hydra.launcher.name")
    assert shown(rolandic, *slurm, "--cfg", "hydra") == "${hydra.job.name}"
    assert shown(rolandic, *slurm, "--cfg", "all", "--resolve") == "rolandic"
    assert "Add --cfg job" in rolandic("benchmark", "--resolve").err
    assert "Did you mean 'model'" in rolandic("benchmark", "--cfg", "job", "-p", "modl").err


def test_a_tilde_deletes_an_option_or_a_choice(rolandic):
    def job(*words):
        return shown(rolandic, *words, "--cfg", "job")

    assert list(job("~model.eegnet")["model"]) == ["fbcnet", "csp_lda"]
    assert list(job("~model=fbcnet")["model"]) == ["eegnet", "csp_lda"]
    assert job("~logger")["logger"] == {}
    mine = experiment(seed=5, recipe={"lr": 0.5, "batch_size": 7})
    config = job(*mine, "~recipe.lr", "~seed=5")
    assert (config["recipe"], "seed" in config) == ({"batch_size": 7}, False)
    assert job(*mine, "~recipe.lr", "recipe.lr=0.1")["recipe"]["lr"] == 0.1


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("~recipe.lr", "nothing to delete"),
        ("~seed.more", "nothing to delete"),
        ("~seed=4", "seed is 0, and not 4"),
        ("~model", "no model is chosen"),
        ("~task", "no task is chosen"),
        ("~dataset", "dataset"),
    ],
)
def test_what_cannot_be_deleted_is_refused(rolandic, word, message):
    outcome = rolandic("benchmark", word, "--cfg", "job")
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_the_command_lines_of_wandbs_agent_work(rolandic):
    words = ["--recipe.lr=1e-05", "--task.window=[0, 2]", "--preprocess.resample=None"]
    words += ["--task.shuffle=True", "--model=['fbcnet', 'csp_lda']", "--cfg=job"]
    config = shown(rolandic, *words, "--recipe.optimizer={'name': 'SGD', 'momentum': 0.9}")
    assert config["recipe"] == {"lr": 1e-5, "optimizer": {"name": "SGD", "momentum": 0.9}}
    assert (config["task"]["window"], config["task"]["shuffle"]) == ([0, 2], True)
    assert (config["preprocess"]["resample"], len(config["model"])) == (None, 2)


def test_hydras_mode_stands_for_m(rolandic):
    typed = rolandic("benchmark", *QUICK, "hydra.mode=MULTIRUN", "seed=0,1", "--dry-run")
    assert "0 of 4 units" in typed.out
    mine = experiment(hydra={"mode": "MULTIRUN", "sweeper": {"params": {"seed": "0,1,2"}}})
    assert "0 of 6 units" in rolandic("benchmark", *mine, *QUICK, "--dry-run").out


@pytest.mark.usefixtures("no_report")
def test_the_results_go_to_hydras_folder(rolandic):
    assert rolandic("benchmark", *QUICK, "hydra.run.dir=there").status == 0
    assert Path("there/results.csv").exists()


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["hydra.run.dir=a", "out=b"], "disagree"),
        (["hydra.run.dir=runs/${nothing}"], "nothing"),
        (["hydra.job.chdir=true"], "`out`"),
        (["hydra.mode=RUN"], "-m"),
        (["hydra/job_logging=disabled"], "ROLANDIC_DEBUG"),
        (["+hydra.nonsense=1"], "hydra.nonsense would have no effect"),
        (["hydra.launcher.n_jobs=2"], "hydra.launcher.n_jobs would have no effect"),
        (["hydra.sweeper.max_batch_size=2"], "max_batch_size would have no effect"),
        (["hydra.sweeper.n_trials=2"], "n_trials would have no effect"),
    ],
)
def test_an_option_that_nothing_reads_is_refused(rolandic, command, options, message):
    outcome = rolandic(command, *options, "--cfg", "job")
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["hydra/launcher=joblib", "+hydra.launcher.n_job=2"], "Did you mean 'n_jobs'"),
        (["hydra/launcher=joblib", "hydra.launcher.backend=threading"], "loky"),
        (["hydra/launcher=submitit_slurm", "hydra.launcher.partiton=a"], "'partition'"),
        (["hydra.sweeper.params={seed:'0,1'}"], "Add -m"),
    ],
)
def test_an_option_that_the_chosen_launcher_or_sweeper_lacks_is_refused(rolandic, options, message):
    outcome = rolandic("benchmark", *options, "--cfg", "hydra")
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_submitit_may_be_given_keywords_that_hydra_does_not_list(rolandic):
    options = ("hydra/launcher=submitit_slurm", "+hydra.launcher.mail_type=END")
    assert "mail_type: END" in rolandic("benchmark", *options, "--cfg", "hydra").out


def test_an_experiment_may_name_the_folders(rolandic):
    mine = experiment(hydra={"run": {"dir": "single"}, "sweep": {"dir": "swept"}})
    assert out_of(rolandic, "train", *mine) == "single"
    assert out_of(rolandic, "benchmark", "-m", *mine) == "swept"
    assert out_of(rolandic, "benchmark", *mine, "out=typed") == "typed"
    assert "disagree" in rolandic("train", *experiment(out="a", hydra={"run": {"dir": "b"}})).err


def test_an_experiments_other_options_are_checked_too(rolandic):
    assert "hydra.job.chdir" in rolandic("train", *experiment(hydra={"job": {"chdir": True}})).err
    mine = experiment(hydra={"sweeper": {"params": {"seed": "0,1,2"}}})
    assert "0 of 6 units" in rolandic("benchmark", "-m", *mine, *QUICK, "--dry-run").out
    typed = "+hydra.sweeper.params.seed=0,1"
    assert "0 of 4 units" in rolandic("benchmark", "-m", *mine, typed, *QUICK, "--dry-run").out
    outcome = rolandic("train", *mine, "--cfg", "job")
    assert (outcome.status, "are not used" in outcome.err) == (0, True)
