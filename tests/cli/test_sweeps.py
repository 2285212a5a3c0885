import errno
import os
import re
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from rolandic.cli.launchers import hydra_launch
from rolandic.cli.main import main
from rolandic.common.csv_files import read_csv
from rolandic.config.composer import composing
from rolandic.evaluation.unit_runner import UnitRunner
from tests.support.processes import start
from tests.support.spine import QUICK, scores, unit_stamps

SWEEP = ("benchmark", "-m", *QUICK, "model=[csp_lda,fbcnet]", "trainer.max_epochs=5", "seed=0,1")


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    out = tmp_path_factory.mktemp("undisturbed")
    assert main([*SWEEP, f"out={out}"]) == 0
    return out


def assert_same_predictions(one, other):
    pd.testing.assert_series_equal(scores(one), scores(other), check_exact=True)
    assert (one / "predictions.csv").read_bytes() == (other / "predictions.csv").read_bytes()


def test_swept_options_name_only_the_models_that_they_reach(rolandic, tmp_path):
    rolandic(
        "benchmark",
        "-m",
        *QUICK,
        "model=csp_lda,tangent_lr",
        "model.csp_lda.n_filters=2,4",
        "out=r",
    )
    results = read_csv(tmp_path / "r/results.csv").fillna(0)
    assert len(results) == len(unit_stamps(tmp_path / "r")) == 6
    assert dict(zip(results["pipeline"], results["model.csp_lda.n_filters"], strict=True)) == {
        "csp_lda:n_filters=2": 2,
        "csp_lda:n_filters=4": 4,
        "tangent_lr": 0,
    }


@pytest.mark.parametrize(
    ("first", "change", "reused", "units"),
    [
        ("seed=0", "seed=0,1", 2, 4),
        ("seed=0", "model=[csp_lda,tangent_lr]", 2, 4),
        ("seed=0", "dataset.n_subjects=3", 2, 3),
        ("seed=0", "model.csp_lda.n_filters=4", 0, 2),
        ("seed=0", "preprocess.order=3", 0, 2),
        ("seed=0", "task.shuffle=true", 0, 2),
        ("protocol=cross_subject", "dataset.n_subjects=3", 0, 3),
    ],
)
@pytest.mark.usefixtures("no_report")
def test_only_what_is_new_or_depends_on_it_runs(rolandic, first, change, reused, units):
    rolandic("benchmark", *QUICK, first, "out=r")
    listed = rolandic("benchmark", "-m", *QUICK, first, change, "out=r", "--dry-run").out
    assert f"{reused} of {units} units are done" in listed
    assert listed.count("to run") == units - reused


def test_a_finished_run_is_not_touched_and_needs_no_torch(undisturbed):
    before = unit_stamps(undisturbed), (undisturbed / "report.html").stat().st_mtime_ns
    script = (
        "import sys; from rolandic.cli.main import main; main(); sys.exit('torch' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, *SWEEP, f"out={undisturbed}"], check=True)
    assert (unit_stamps(undisturbed), (undisturbed / "report.html").stat().st_mtime_ns) == before


@pytest.mark.usefixtures("no_report")
def test_a_full_disk_and_a_damaged_unit_are_survived(rolandic, undisturbed, tmp_path, monkeypatch):
    write = Path.write_bytes

    def until_full(path, content):
        if len(unit_stamps(tmp_path / "r")) < 3:
            return write(path, content)
        write(path, content[:10])
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", until_full)
        outcome = rolandic(*SWEEP, "out=r")
    assert (outcome.status, "Free some space" in outcome.err) == (2, True)
    damaged = next(tmp_path.glob("r/units/*.json.gz"))
    damaged.write_bytes(damaged.read_bytes()[:-20])
    assert "Reusing 2 " in rolandic(*SWEEP, "out=r").err
    assert_same_predictions(tmp_path / "r", undisturbed)


@pytest.mark.usefixtures("no_report")
def test_a_unit_that_crashes_is_reported_and_tried_again(rolandic, tmp_path, monkeypatch):
    run = UnitRunner.run
    with monkeypatch.context() as patch:
        patch.setattr(
            UnitRunner, "run", lambda s, unit, *_: run(s, unit) if unit.subject == "2" else 1 / 0
        )
        assert rolandic("benchmark", *QUICK, "out=r").status == 1
    assert "ZeroDivisionError" in read_csv(tmp_path / "r/failures.csv")["reason"][0]
    assert rolandic("benchmark", *QUICK, "out=r").status == 0
    assert read_csv(tmp_path / "r/failures.csv").empty


@pytest.mark.parametrize(
    "launcher",
    [
        ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"],
        ["hydra/launcher=submitit_local", "seed=0", "dataset.subjects=[2]"],
    ],
)
@pytest.mark.usefixtures("no_report")
def test_launchers_give_the_sequential_answers(rolandic, undisturbed, tmp_path, launcher):
    out = tmp_path / "résumé [1]"
    assert rolandic(*SWEEP, *launcher, f"out={out}").status == 0
    launched = unit_stamps(out)
    rolandic(*SWEEP, f"out={out}")
    assert len(launched) >= 2
    assert launched.items() <= unit_stamps(out).items()
    assert_same_predictions(out, undisturbed)


def test_two_commands_share_a_folder_and_a_cache(undisturbed, tmp_path, monkeypatch):
    monkeypatch.setenv("ROLANDIC_CACHE", str(tmp_path / "cache"))
    twins = [start([*SWEEP, f"out={tmp_path / 'r'}"], tmp_path / "log") for _ in range(2)]
    for twin in twins:
        twin.join()
    log = (tmp_path / "log").read_text()
    assert [twin.exitcode for twin in twins] == [0, 0], log
    assert log.count(": roc_auc") == 8
    assert_same_predictions(tmp_path / "r", undisturbed)


def test_jobs_go_subject_by_subject_so_that_settings_can_soon_be_compared(rolandic, no_report):
    outcome = rolandic("benchmark", "-m", *QUICK, "model.csp_lda.n_filters=2,4", "out=r")
    assert re.findall(r"\d/4\] subject (\d)", outcome.err) == ["1", "1", "2", "2"]
    assert re.search(r"\[1/4\].* about .* left", outcome.err)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_a_killed_worker_costs_only_the_job_that_kills_it(tmp_path):
    def task(number):
        # A job is pickled, and a function from here would make each worker import these tests.
        if number == 2:
            return partial(signal.raise_signal, signal.SIGKILL)
        # It takes a moment, so that the other worker is cut short too.
        return partial(subprocess.run, f"sleep 0.1; touch {number}.done", shell=True, cwd=tmp_path)

    with composing("benchmark") as composer:
        chosen = composer.with_hydra_node({}, ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"])
        hydra_launch(composer, chosen.hydra.launcher)(list(map(task, range(6))), tmp_path / "jobs")
    assert sorted(file.stem for file in tmp_path.glob("*.done")) == list("01345")
