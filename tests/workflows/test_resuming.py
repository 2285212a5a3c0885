"""A `train` that goes on after a kill, or from the checkpoint in `ckpt_path`."""

import itertools
import math
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from rolandic.cli.config_arguments import compose_command
from rolandic.config.options import Benchmark
from rolandic.evaluation.unit import Unit
from rolandic.evaluation.unit_runner import UnitRunner
from rolandic.training.compiled import loop
from rolandic.training.stopping import Stages
from rolandic.workflows.train import train
from tests.support.checkpoints import BASE, KEEPING, ONE_PERSON, checkpointed, last_checkpoint
from tests.support.self_paced import paced, paced_options

KILLED_AT_THE_FOURTH_EPOCH = """
import itertools, os, signal, sys, types
from rolandic.cli.main import main
from rolandic.training import job, stopping
from rolandic.training.compiled import loop

job.CHECKPOINT_SECONDS = 0
loop.time = types.SimpleNamespace(monotonic=itertools.count(step=0.6 * loop.TURN_SECONDS).__next__)
count, end_epoch = itertools.count(0), stopping.Stages.end_epoch  # 0 is the kernels' warm-up

def end_or_die(*given):
    if next(count) == 4:
        os.kill(os.getpid(), signal.SIGKILL)
    end_epoch(*given)

stopping.Stages.end_epoch = end_or_die
main(sys.argv[1:])
"""


@pytest.fixture
def epochs(monkeypatch):
    """Progress is saved after every epoch, and this list grows by one."""
    ended, end_epoch = [], Stages.end_epoch
    ticks = itertools.count(step=0.6 * loop.TURN_SECONDS)
    monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=ticks.__next__))
    monkeypatch.setattr("rolandic.training.job.CHECKPOINT_SECONDS", -math.inf)
    monkeypatch.setattr("rolandic.training.progress.WORTH_KEEPING_SECONDS", 0)

    def counted(stages, recipe, *others):
        end_epoch(stages, recipe, *others)
        if recipe.max_steps != 1:  # which is the kernels' warm-up
            ended.append(stages.epoch)

    monkeypatch.setattr(Stages, "end_epoch", counted)
    return ended


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    return checkpointed(tmp_path_factory.getbasetemp())


def trained(out, *options, on_progress=lambda status: None):
    return train(compose_command("train", [*options, f"out={out}"]), on_progress)[1]


def weights(folder):
    return next(Path(folder).glob("*.safetensors")).read_bytes()


def assert_nothing_is_lost(options, moment, epochs, folder):
    """A copy of `out` is what a kill at that moment would leave. One of those is gone on from."""

    def keep_what_a_kill_would_leave(status):
        if "epoch" in status and len(epochs) == moment:
            shutil.copytree(folder / "whole", folder / "killed", dirs_exist_ok=True)

    whole = trained(folder / "whole", *options, on_progress=keep_what_a_kill_would_leave)
    total = len(epochs)
    epochs.clear()
    assert trained(folder / "killed", *options).digest == whole.digest
    assert 0 < len(epochs) == total - moment
    assert not (folder / "killed" / ".progress").exists()


ENSEMBLE = ("model=ensemble", "model.ensemble.members=[eegnet_transfer,tangent_transfer]")


@pytest.mark.parametrize(
    ("options", "moment"),
    [
        (ONE_PERSON, 3),
        ((*ONE_PERSON, "callbacks=lr_monitor", "recipe.stopping=none"), 5),
        (BASE, 10),
        ((*BASE[:-2], *ENSEMBLE, "trainer.max_epochs=2"), 3),
    ],
    ids=["compiled", "Lightning", "base", "ensemble"],
)
def test_a_killed_training_ends_as_an_undisturbed_one_and_repeats_nothing(
    options, moment, epochs, tmp_path
):
    assert_nothing_is_lost(options, moment, epochs, tmp_path)


def test_so_does_one_that_looks_for_a_threshold(epochs, tmp_path, tmp_path_factory):
    root = paced(tmp_path_factory.getbasetemp()).root
    short = ("recipe.stopping=none", "recipe.max_epochs=3", "protocol.n_folds=2")
    assert_nothing_is_lost(paced_options(root, "model=fbcnet", *short), 4, epochs, tmp_path)


def test_a_real_kill_leaves_progress_that_serves(epochs, tmp_path):
    command = [sys.executable, "-c", KILLED_AT_THE_FOURTH_EPOCH, "train", *BASE, "out=killed"]
    assert subprocess.run(command, cwd=tmp_path, timeout=120).returncode == -signal.SIGKILL
    whole, total = trained(tmp_path / "whole", *BASE), len(epochs)
    epochs.clear()
    assert trained(tmp_path / "killed", *BASE).digest == whole.digest
    assert len(epochs) == total - 3


def test_a_benchmarks_unit_goes_on_in_mid_fit(epochs, tmp_path):
    run = Benchmark.parse(compose_command("benchmark", ONE_PERSON))
    loader, model = run.loader(run.tasks[0]), run.models["eegnet"]
    unit = Unit("", loader, "1", model, run.protocol, 0, loader.key("1"))
    expected, total = UnitRunner().run(unit)["predictions"], len(epochs)
    epochs.clear()

    def interrupt(status):
        if len(epochs) > 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        UnitRunner().run(unit, interrupt, progress=tmp_path / "unit")
    assert UnitRunner().run(unit, progress=tmp_path / "unit")["predictions"].equals(expected)
    assert len(epochs) == total


def test_a_finished_checkpoint_gives_its_model_and_estimate_again(earlier, epochs, tmp_path):
    again = trained(tmp_path, *ONE_PERSON, KEEPING, f"ckpt_path={earlier.checkpoint}")
    assert (weights(tmp_path), epochs) == (weights(earlier.folder), [])
    assert again.training.estimate == earlier.manifest.training.estimate
    assert again.training.history == earlier.manifest.training.history


def test_a_longer_recipe_ends_as_if_it_had_been_chosen_at_first(earlier, epochs, tmp_path):
    options = [*ONE_PERSON[:-2], "recipe.max_epochs=3", "recipe.refit_epochs=1", KEEPING]
    whole, total = trained(tmp_path / "whole", *options), len(epochs)
    epochs.clear()
    resumed = trained(tmp_path / "resumed", *options, f"ckpt_path={earlier.checkpoint}")
    assert weights(tmp_path / "resumed") == weights(tmp_path / "whole")
    assert resumed.training.estimate == whole.training.estimate  # no fold has started from it
    assert len(epochs) == total - 2
    assert "resumed from a Lightning checkpoint" in resumed.training.notes[-1]


def test_a_recipe_that_is_shorter_than_the_checkpoints_training_is_refused(earlier, rolandic):
    shorter = *ONE_PERSON[:-2], "recipe.max_epochs=1", "recipe.refit_epochs=1"
    outcome = rolandic("train", *shorter, f"ckpt_path={earlier.checkpoint}", "out=m")
    assert (outcome.status, "has trained for 2 epochs" in outcome.err) == (2, True), outcome.err
    assert not Path("m/manifest.json").exists()


def test_last_is_the_latest_whole_checkpoint_of_a_bases_pretraining(epochs, tmp_path, caplog):
    def keep_the_logs(status):
        if status.startswith("fitting") and "epoch 2" in status:
            shutil.copytree(tmp_path / "whole" / "logs", tmp_path / "killed" / "logs")

    trained(tmp_path / "whole", *BASE, KEEPING, "ckpt_path=last", on_progress=keep_the_logs)
    assert "finds no checkpoint" in caplog.text
    last_checkpoint(tmp_path / "killed").write_bytes(b"cut short")
    epochs.clear()
    trained(tmp_path / "killed", *BASE, KEEPING, "ckpt_path=last")
    assert (weights(tmp_path / "killed"), len(epochs)) == (weights(tmp_path / "whole"), 3)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("model=csp_lda", "family=eegnet, where this has csp"),
        ("model.eegnet.depth=3", "depth=2, where this has 3"),
        ("recipe.lr=0.1", "recipe.lr=0.02"),
        ("dataset.seed=5", "other recordings"),
    ],
)
def test_another_trainings_checkpoint_is_refused(option, message, earlier, rolandic):
    options = [one for one in ONE_PERSON if not one.startswith(option.partition("=")[0] + "=")]
    outcome = rolandic("train", *options, option, f"ckpt_path={earlier.checkpoint}")
    assert (outcome.status, message in outcome.err, "init=" in outcome.err) == (2, True, True)


def test_a_file_that_cannot_be_gone_on_from_is_refused(earlier, rolandic):
    Path("cut.ckpt").write_bytes(earlier.checkpoint.read_bytes()[:5000])
    torch.save({"state_dict": {"weight": torch.ones(2)}}, "foreign.ckpt")
    torch.save({"rolandic": {"format_version": 2}}, "newer.ckpt")
    torch.save({"rolandic": SimpleNamespace()}, "pickled.ckpt")
    messages = {
        "missing.ckpt": "does not exist",
        "cut.ckpt": "is damaged",
        "foreign.ckpt": "another program",
        "newer.ckpt": "newer rolandic",
        "pickled.ckpt": "only running code",
        earlier.folder: "is a folder",
        last_checkpoint(earlier.folder, "folds"): "is from a fold",
    }
    for file, message in messages.items():
        outcome = rolandic("train", *ONE_PERSON, f"ckpt_path={file}")
        assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_a_benchmark_says_what_to_use_instead(rolandic):
    outcome = rolandic("benchmark", "ckpt_path=last")
    assert (outcome.status, "init=FILE" in outcome.err) == (2, True)
