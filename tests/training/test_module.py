"""The public modules under Lightning's own Trainer."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from rolandic.api.decoder_module import DecoderModule
from rolandic.common.errors import UserError
from rolandic.training.lightning.data_module import TrialsDataModule
from tests.support.networks import class_trials, train, trajectory_trials

TRIALS = class_trials()
WINDOWS = torch.from_numpy(TRIALS.windows)


def trainer(**keywords):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(**quiet | {"enable_checkpointing": "callbacks" in keywords} | keywords)


def test_batches_are_windows_and_targets():
    data = TrialsDataModule(TRIALS, batch_size=8, validation_share=0.25)
    windows, targets = next(iter(data.train_dataloader()))
    assert (windows.shape, windows.dtype, targets.dtype) == ((8, 4, 96), torch.float32, torch.int64)
    assert sum(len(targets) for _, targets in data.val_dataloader()) == 12


@pytest.mark.parametrize(
    ("model", "recipe"),
    [("fbcnet", "cosine"), ("eegnet", {"stopping": "two_stage"}), ("csp_lda", None)],
)
def test_a_checkpoint_loads_with_weights_only_and_decodes_alike(model, recipe, tmp_path):
    data, keeper = TrialsDataModule(TRIALS), ModelCheckpoint(tmp_path, monitor="val_loss")
    module, fitting = DecoderModule(model, data.layout, recipe, seed=0), None
    (fitting := trainer(max_epochs=3, callbacks=[keeper])).fit(module, data)
    assert {"train_loss", "val_loss", "val_accuracy"} <= set(fitting.callback_metrics)
    assert torch.load(keeper.best_model_path, weights_only=True)["state_dict"]
    fitting.save_checkpoint(tmp_path / "last.ckpt")
    loaded = DecoderModule.load_from_checkpoint(tmp_path / "last.ckpt", weights_only=True)
    torch.testing.assert_close(loaded.eval()(WINDOWS), module.eval()(WINDOWS))


@pytest.mark.parametrize("make", [lambda: "csp_lda", lambda: "fbcnet"])
def test_any_data_loader_will_do(make):
    loader = DataLoader(TensorDataset(WINDOWS, torch.from_numpy(TRIALS.targets)), batch_size=16)
    recipe = {"lr": 0.02, "augment": "recombine"} if make() == "fbcnet" else None
    module = DecoderModule(make(), TRIALS.layout, recipe, seed=0)
    trainer(max_epochs=15).fit(module, loader)
    assert np.mean(module.eval()(WINDOWS).argmax(dim=1).numpy() == TRIALS.targets) > 0.9


def test_any_torch_module_learns_coordinates_in_their_units():
    data = TrialsDataModule(trajectory_trials(64))
    network = nn.Sequential(nn.Flatten(), nn.BatchNorm1d(300), nn.Linear(300, 1))
    module = DecoderModule(network, data.layout)
    trainer(max_epochs=2).fit(module, data)
    decoded = module.eval()(torch.from_numpy(data.trials.windows[:]))
    assert abs(decoded.mean() - data.trials.targets.mean()) < 150


def test_two_stages_need_a_validation_part():
    data = TrialsDataModule(TRIALS, validation_share=0)
    with pytest.raises(UserError, match="validation part"):
        trainer(max_epochs=1).fit(DecoderModule("fbcnet", data.layout, "paper"), data)


OWN = """
import pytorch_lightning as pl, torch

class Own(pl.LightningModule):
    def __init__(self, n_chans, n_times, n_outputs):
        super().__init__()
        self.bias = torch.nn.Parameter(torch.zeros(n_outputs))

    def forward(self, windows):
        return self.bias + 0 * windows[:, 0, :1]

    def training_step(self, batch, index):
        return -self.bias.sum()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=1)
"""


def test_a_users_lightning_module_trains_by_its_own_steps(tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    keys = {"stopping": "none", "max_epochs": 2, "batch_size": 12, "lr": 0.5}
    (fit,) = train("torch_module", TRIALS, factory=f"{tmp_path}/own.py:Own", **keys)
    assert fit.decoder.module.bias.tolist() == [6, 6]
    assert "recipe.lr" in fit.decoder.unused_options()


@pytest.mark.parametrize("keywords", [{"fast_dev_run": True}, {"max_steps": 2}])
def test_the_trainers_own_limits_end_a_fit(keywords):
    (fit,) = train("fbcnet", TRIALS, trainer=keywords)
    assert fit.epochs == 1
