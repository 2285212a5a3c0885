"""Recipes, callbacks and loggers from the command line."""

import logging
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from safetensors.torch import load_file

import rolandic as api
from rolandic.common.csv_files import read_csv

pytestmark = pytest.mark.usefixtures("no_report")
SMALL = ("dataset.n_subjects=1", "dataset.n_trials=12", "dataset.n_runs=1", "protocol.n_folds=2")
SHORT = (*SMALL, "task.window=[0,1]", "recipe=cosine", "recipe.max_epochs=2")


def test_a_recipe_reaches_every_network_and_a_models_own_key_wins(rolandic):
    models = ("model=[fbcnet,eegnet,csp_lda]", "model.eegnet.max_epochs=3", "recipe.lr=1e-3,5e-3")
    outcome = rolandic("benchmark", "-m", *SHORT, *models, "out=r")
    assert outcome.status == 0
    epochs = read_csv(Path("r/folds.csv")).groupby("pipeline")["epochs"].max().to_dict()
    swept = {
        f"{model}:recipe.lr={lr}": n
        for model, n in (("fbcnet", 2), ("eegnet", 3))
        for lr in (0.001, 0.005)
    }
    assert epochs == {"csp_lda": 0, **swept}
    curves = read_csv(Path("r/curves.csv"))
    logged = pd.concat(map(pd.read_csv, Path("r/logs").rglob("metrics.csv")))
    np.testing.assert_allclose(sorted(logged["train_loss"]), sorted(curves["train_loss"]))


def test_a_search_chooses_among_recipes(rolandic):
    pytest.importorskip("optuna")
    search = ("hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "search.subjects=[1]")
    space = ("dataset.n_subjects=2", "model=fbcnet", "recipe.weight_decay=interval(0,1)")
    assert rolandic("benchmark", "-m", *SHORT, *search, *space, "out=r").status == 0
    assert read_csv(Path("r/search.csv"))["recipe.weight_decay"].nunique() == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["recipe.optimiser=Adam"], "Did you mean 'recipe.optimizer'"),
        (["recipe.optimizer=SGD", "recipe.optimizer.betas=1"], "unknown keyword of SGD"),
        (["model.fbcnet.patience=0"], "model.fbcnet.patience"),
        (["model.fbcnet.n_filter=2"], "Did you mean 'model.fbcnet.n_filters'"),
        (["trainer.gradient_clip=1"], "Did you mean 'trainer.gradient_clip_val'"),
        (["trainer.precision=7"], "Lightning cannot use"),
        (["callbacks.spy._target_=collections.Counter"], "no Lightning callback"),
        (["logger.projekt=x"], "Did you mean 'logger.project'"),
        (["logger.csv.flush=1"], "unknown keyword of CSVLogger"),
    ],
)
@pytest.mark.parametrize("command", ["benchmark", "train"])
def test_a_bad_option_is_refused_before_any_loading(
    rolandic, command, options, message, monkeypatch
):
    monkeypatch.setattr("rolandic.data.loader.TrialLoader.load", lambda *_: pytest.fail("loaded"))
    outcome = rolandic(command, *SMALL, "model=fbcnet", *options, "out=r")
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_callbacks_and_loggers_see_each_epoch_and_a_failing_one_costs_nothing(rolandic):
    pytest.importorskip("tensorboardX")
    Path("own.py").write_text(
        "from pytorch_lightning.loggers import CSVLogger\n"
        "class Broken(CSVLogger):\n"
        "    def log_metrics(self, *given): raise OSError('disk on fire')\n"
    )
    Path("broken.yaml").write_text("_target_: own.py:Broken\nname: broken")
    options = ("callbacks=[lr_monitor,model_checkpoint]", "logger=[csv,tensorboard,broken.yaml]")
    outcome = rolandic("train", *SHORT, "trainer.gradient_clip_val=1", *options, "out=m")
    assert (outcome.status, "disk on fire" in outcome.err) == (0, True)
    logged = pd.read_csv(next(Path("m/logs/final").rglob("metrics.csv")))
    assert (logged["train_loss"].count(), logged["lr-AdamW"].count()) == (2, 2)
    assert b"train_loss" in next(Path("m/logs/final").rglob("events.out.*")).read_bytes()
    assert next(Path("m/logs/final").rglob("*.ckpt")).is_file()
    assert api.load("m").manifest.model.name == "fbcnet"


def test_the_profiler_and_a_trial_run_work(rolandic, caplog, monkeypatch):
    options = ("trainer.fast_dev_run=true", "trainer.profiler=simple", "model=eegnet")
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "handlers", [caplog.handler])
    outcome = rolandic("train", *SMALL, *options, "out=m")
    assert (outcome.status, "practically untrained" in outcome.err) == (0, True)
    assert "training_step" in caplog.text


def test_each_folds_model_is_kept_and_gives_the_folds_predictions(rolandic):
    assert rolandic("benchmark", *SHORT, "model=fbcnet", "save_folds=true", "out=r").status == 0
    options = dict(option.split("=") for option in SMALL)
    epochs = api.load_epochs(1, {**{k: int(v) for k, v in options.items()}, "task.window": [0, 1]})
    predictions = read_csv(Path("r/predictions.csv"))
    for fold in read_csv(Path("r/folds.csv")).itertuples():
        tested = predictions[predictions["fold"] == fold.fold]
        rows = np.flatnonzero(np.isin(epochs.metadata["onset"].round(3), tested["onset"].round(3)))
        decoded = api.load(Path("r", fold.model_folder)).predict_proba(epochs[rows])
        np.testing.assert_allclose(decoded[:, 0], tested["p_left_hand"], atol=1e-4)


SPY = """
import pytorch_lightning as pl, torch

class Spy(pl.Callback):
    def on_train_end(self, trainer, module):
        torch.save(dict(module.named_parameters()), f"{trainer.global_rank}.pt")

class Sometimes(torch.nn.Linear):
    def __init__(self, n_features):
        super().__init__(n_features, 1)

    def forward(self, step):
        return super().forward(step.features).square().mean() if step.progress > 0.5 else 0
"""
TORCHRUN = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1")


@pytest.mark.parametrize("launcher", [(), TORCHRUN], ids=["by itself", "by torchrun"])
def test_two_processes_stay_in_step_and_save_one_model(launcher, namespace, tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    options = ("model=eegnet", "trainer=ddp", "trainer.devices=2", "trainer.max_epochs=2", "out=m")
    command = [*namespace, sys.executable, *launcher, "-m", "rolandic", "train", *SMALL, *options]
    command += ["recipe.batch_size=4", "callbacks.spy._target_=spy.py:Spy"]
    command += ['recipe.terms=[center,contrastive,{_target_:"spy.py:Sometimes"}]']
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout.count("Saved eegnet")) == (0, 1), done.stderr
    first, second = (torch.load(tmp_path / f"{rank}.pt", weights_only=True) for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    saved = load_file(next((tmp_path / "m").glob("*.safetensors")))
    assert any(name.startswith("criteria.") for name in first)
    network = {name: value for name, value in first.items() if name.startswith("decoder.")}
    # The saved decoder holds the network behind EEGNet's alignment and resampling.
    torch.testing.assert_close({name: saved[f"decoder.{name}"] for name in network}, network)
