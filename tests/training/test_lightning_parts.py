"""Lightning's options, callbacks and modules behave as it documents them, or are refused."""

import contextlib
import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint, StochasticWeightAveraging
from torch import nn
from torch.optim import lr_scheduler

from rolandic.api.decoder_module import DecoderModule
from rolandic.common.errors import UserError
from rolandic.config.models import model_in_python
from rolandic.models.decoder import Split
from rolandic.models.own_config import given_model
from rolandic.training.batches import set_aside
from rolandic.training.fit import FitContext
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.lightning.trainer import _AsIfSpawned, is_distributed, make_trainer
from rolandic.training.options import TrainerOptions
from rolandic.training.progress import Progress
from tests.support.networks import assert_same_fit, class_trials, train

TRIALS = class_trials(20)
TRIALS = replace(TRIALS, meta=TRIALS.meta.assign(subject=np.arange(20) // 10))
WINDOWS, SPLIT = torch.from_numpy(TRIALS.windows), Split(np.arange(20), seed=1)
HERE = "tests.training.test_lightning_parts"
SEEN = []


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SEEN.clear()


class Plain(nn.Module):
    def __init__(self):
        super().__init__()
        self.norm, self.head = nn.BatchNorm1d(4), nn.Linear(4, 2)

    def forward(self, windows):
        return self.head(self.norm(windows.var(dim=-1).log()))


class Own(Plain, pl.LightningModule):
    def training_step(self, batch):
        SEEN.append(batch)
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        optimiser = torch.optim.SGD(self.parameters(), 0.1)
        steps = self.trainer.estimated_stepping_batches
        SEEN.append((self.trainer.max_epochs, steps))
        scheduler = lr_scheduler.OneCycleLR(optimiser, 0.5, steps)
        return [optimiser], [{"scheduler": scheduler, "interval": "step"}]


class Validating(Own):
    def validation_step(self, batch):
        self.log("flat", 1.0, batch_size=1)

    def configure_optimizers(self):
        optimiser = torch.optim.SGD(self.parameters(), 1)
        scheduler = lr_scheduler.ReduceLROnPlateau(optimiser, patience=0)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": scheduler, "monitor": "flat"}}

    def configure_callbacks(self):
        return [EarlyStopping("flat", patience=2), Rates()]


class Manual(Own):
    def __init__(self):
        super().__init__()
        self.automatic_optimization = False

    def training_step(self, batch):
        self.manual_backward(super().training_step(batch))
        for optimiser in self.optimizers():
            optimiser.step()
            optimiser.zero_grad()

    def configure_optimizers(self):
        return [torch.optim.SGD(part.parameters(), 0.1) for part in (self.norm, self.head)]


class Rates(pl.Callback):
    def on_train_batch_start(self, trainer, *_):
        SEEN.append(trainer.optimizers[0].param_groups[0]["lr"])


def seen(kind):
    return [one for one in SEEN if isinstance(one, kind)]


def callback(name, **keywords):
    home = HERE if name == "Rates" else "pytorch_lightning.callbacks"
    return {"_target_": f"{home}.{name}", **keywords}


def context_of(model, trainer=None, callbacks=(), **recipe):
    config = model_in_python(given_model(model)[1], {}, {"batch_size": 4} | recipe)
    return FitContext(config, options=TrainerOptions(**trainer or {}, callbacks=callbacks))


def fitted(*arguments, **recipe):
    return context_of(*arguments, **recipe).fit(TRIALS, [SPLIT]).fits[0]


def validation_loss(decoder):
    rows = set_aside(TRIALS, SPLIT, 0.2)[1]
    scores, truth = decoder.eval()(WINDOWS[rows]), torch.from_numpy(TRIALS.targets[rows])
    return nn.functional.cross_entropy(scores, truth).item()


def users_trainer(**keywords):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(**quiet | {"enable_checkpointing": "callbacks" in keywords} | keywords)


@pytest.mark.parametrize(
    ("trainer", "recipe", "epochs", "steps"),
    [
        ({}, {"max_epochs": 3, "patience": 1}, 3, 15),
        ({}, {"max_steps": 7}, 2, 7),
        ({"max_epochs": 2}, {}, 2, 10),
        ({"max_steps": 7, "limit_train_batches": 2}, {}, 4, 7),
    ],
)
def test_a_users_module_sees_and_gets_the_length_asked_for(trainer, recipe, epochs, steps):
    fit = fitted(Own, trainer, **recipe)
    assert (SEEN[0], len(SEEN) - 1, list(fit.curve["stage"])) == (
        (epochs, steps),
        steps,
        [1] * epochs,
    )
    assert "recipe.patience" in fit.decoder.unused_options()


@pytest.mark.parametrize("model", [Own, Manual])
def test_two_stages_on_request_stay_within_its_own_schedule(model):
    fit = fitted(model, stopping="two_stage", max_epochs=3, refit_epochs=4)
    assert list(fit.curve["stage"][:4]) == [1, 1, 1, 2]
    assert model is Manual or SEEN[0] == (3, 12)


def test_its_validation_step_serves_its_own_scheduler_and_callbacks():
    fit = fitted(Validating, max_epochs=9)
    assert seen(float | int) == pytest.approx([1] * 8 + [0.1] * 4)
    assert "set aside for its validation_step" in fit.decoder.notes[-1]


def test_its_batch_is_a_plain_tuple_of_the_parts_chosen():
    fit = fitted(Own, batch=["windows", "targets", "subjects"], batch_size=20, max_epochs=2)
    _, _, subjects = SEEN[-1]
    assert (type(SEEN[-1]), subjects.bincount().tolist()) == (tuple, [10, 10])
    assert "recipe.batch" not in fit.decoder.unused_options()
    assert "recipe.batch" in context_of(Plain).build(TRIALS.layout).unused_options()


def test_a_failure_in_its_steps_is_told_in_words():
    with pytest.raises(UserError, match="Own fails in training_step, in line"):
        fitted(Own, batch=["windows"], max_epochs=1)


@pytest.mark.parametrize(
    ("model", "recipe"),
    [
        (Own, {}),
        (Plain, {"optimizer": {"_target_": "torch.optim.RMSprop"}, "scheduler": "OneCycleLR"}),
    ],
)
def test_an_interrupted_second_stage_ends_as_an_undisturbed_one(
    model, recipe, tmp_path, monkeypatch
):
    context = context_of(model, stopping="two_stage", max_epochs=5, lr=0.05, **recipe)
    (expected,), fits = context.fit(TRIALS, [SPLIT]).fits, None
    monkeypatch.setattr("rolandic.training.job.CHECKPOINT_SECONDS", -math.inf)

    def interrupt(status):
        if status.startswith(("epoch 5", "epoch 6")):
            raise KeyboardInterrupt

    for _ in range(3):
        with contextlib.suppress(KeyboardInterrupt):
            resuming = replace(context, progress=Progress(tmp_path), on_progress=interrupt)
            fits = resuming.fit(TRIALS, [SPLIT]).fits
    assert expected.epochs > 5
    assert_same_fit(*fits, expected)


@pytest.mark.parametrize(
    ("trainer", "callbacks", "epochs"),
    [
        ({"min_epochs": 5}, [], 5),
        ({"min_steps": 18}, [], 5),
        ({"min_epochs": 9}, [], 6),
        ({"max_steps": 6}, [], 2),
        ({"val_check_interval": 3}, [], None),
        ({"check_val_every_n_epoch": 2}, [], None),
        ({"limit_val_batches": 0, "limit_train_batches": 0.5}, [], None),
        ({"overfit_batches": 1, "enable_checkpointing": False}, [], None),
        ({"min_epochs": 4}, [callback("EarlyStopping", monitor="stage", patience=1)], 4),
    ],
    ids=str,
)
def test_the_weights_are_those_that_the_curve_names(trainer, callbacks, epochs):
    fit = fitted(Plain, trainer, callbacks, stopping="early", patience=1, max_epochs=6, lr=0.2)
    best = fit.curve.loc[fit.curve["validation_accuracy"].idxmax()]
    assert validation_loss(fit.decoder) == pytest.approx(best["validation_loss"], rel=1e-4)
    assert epochs in (None, fit.epochs)


def test_a_checkpoint_is_ranked_by_the_score_of_its_own_weights():
    keeper = ModelCheckpoint(".", monitor="val_loss", save_top_k=-1)
    recipe = {"stopping": "early", "patience": 1, "lr": 0.2}
    module = DecoderModule(Plain(), TRIALS.layout, recipe, seed=0)
    trainer = users_trainer(max_epochs=9, min_epochs=3, callbacks=[keeper])
    trainer.fit(module, TrialsDataModule(TRIALS, batch_size=4, split=SPLIT))
    assert trainer.min_epochs == 3 <= trainer.current_epoch < 9
    for path, score in keeper.best_k_models.items():
        module.load_state_dict(torch.load(path, weights_only=True)["state_dict"])
        assert validation_loss(module) == pytest.approx(score.item(), rel=1e-4)


def test_a_callback_that_monitors_validation_gets_a_validation_part():
    stopper = callback("EarlyStopping", monitor="val_loss", patience=1, min_delta=9)
    without_a_logger = callback("LearningRateMonitor")
    fit = fitted(Plain, {}, [stopper, without_a_logger], scheduler="cosine", max_epochs=9)
    assert (fit.epochs, "set aside for EarlyStopping" in fit.decoder.notes[-1]) == (2, True)


@pytest.mark.parametrize(
    ("trainer", "callbacks"),
    [
        ({"accumulate_grad_batches": 2}, []),
        ({"limit_train_batches": 3}, []),
        ({}, [callback("GradientAccumulationScheduler", scheduling={1: 3})]),
    ],
    ids=str,
)
def test_a_schedule_spans_the_steps_that_are_taken(trainer, callbacks):
    keys = {"scheduler": "OneCycleLR", "lr": 0.25, "max_epochs": 3}
    fitted(Plain, trainer, [*callbacks, callback("Rates")], **keys)
    assert (SEEN[0], SEEN[-1]) == pytest.approx((1e-2, 1e-6))


def test_a_plateau_scheduler_waits_for_each_validation():
    choice = {"name": "ReduceLROnPlateau", "patience": 0, "threshold": 0.99}
    keys = {"scheduler": choice, "stopping": "early", "max_epochs": 5, "batch_size": 20}
    fitted(Plain, {"check_val_every_n_epoch": 2}, [callback("Rates")], **keys)
    assert pytest.approx([1e-3] * 4 + [1e-4]) == SEEN


def test_stochastic_weight_averaging_is_as_under_a_plain_trainer():
    keywords = {"swa_lrs": 0.05, "swa_epoch_start": 0.5}
    recipe = {"scheduler": "cosine", "lr": 0.1}
    averaging = [callback("StochasticWeightAveraging", **keywords)]
    fit = fitted(Plain, {"max_epochs": 4}, averaging, **recipe)
    torch.manual_seed(SPLIT.seed)
    module = DecoderModule(Plain(), TRIALS.layout, recipe, seed=1)
    data = TrialsDataModule(TRIALS, batch_size=4, validation_share=0, split=SPLIT)
    users_trainer(max_epochs=4, callbacks=[StochasticWeightAveraging(**keywords)]).fit(module, data)
    torch.testing.assert_close(fit.decoder.state_dict(), module.decoder.state_dict())
    assert (fit.epochs, fit.decoder.module.norm.num_batches_tracked) == (4, 5)


SWA = callback("StochasticWeightAveraging", swa_lrs=0.1)
ACCUMULATING = callback("GradientAccumulationScheduler", scheduling={1: 2})
STOPPER = callback("EarlyStopping", monitor="val_loss")


@pytest.mark.parametrize(
    ("model", "trainer", "callbacks", "recipe", "message"),
    [
        (Plain, {}, [SWA], {}, "both choose the final weights"),
        (Plain, {}, [SWA], {"stopping": "none", "freeze": "norm"}, "recipe.freeze"),
        (Plain, {}, [callback("WeightAveraging")], {"stopping": "none", "average": 2}, "average"),
        (Plain, {}, [callback("ModelCheckpoint", monitor="val_acc")], {}, "val_accuracy"),
        (Plain, {"limit_val_batches": 0}, [STOPPER], {}, "no validation step"),
        (Own, {}, [STOPPER], {}, "no validation step"),
        (Plain, {"limit_train_batches": 0}, [], {}, "no step"),
        (Plain, {"overfit_batches": 0.5}, [], {}, "none of the 1 val batches"),
        (Plain, {"val_check_interval": 5}, [], {}, "only 4 batches"),
        (Plain, {"accumulate_grad_batches": 2}, [ACCUMULATING], {}, "takes the place"),
        (Plain, {"accumulate_grad_batches": 2}, [], {"optimizer": "LBFGS"}, "cannot accumulate"),
        (Manual, {"gradient_clip_val": 1}, [], {}, "steps its optimisers itself"),
    ],
)
def test_a_clash_is_refused_before_the_work_starts(model, trainer, callbacks, recipe, message):
    context = context_of(model, trainer, callbacks, **recipe)
    with pytest.raises(UserError, match=message):
        context.check_fit(context.build(TRIALS.layout), TRIALS, SPLIT)


def test_a_decoder_module_does_not_pass_over_own_steps():
    with pytest.raises(UserError, match="steps of its own"):
        DecoderModule(Own(), TRIALS.layout)


def test_a_frozen_norm_keeps_its_statistics():
    (fit,) = train("eegnet", TRIALS, freeze="spatial_norm", stopping="none", max_epochs=1)
    module = DecoderModule("eegnet", TRIALS.layout, {"freeze": "spatial_norm"})
    users_trainer(max_epochs=1).fit(module.train(), TrialsDataModule(TRIALS))
    for layers in (fit.decoder.layers, module.decoder.layers):
        assert not layers.spatial_norm.running_mean.any()
        assert layers.temporal_norm.running_mean.any()


def test_a_subclass_may_call_itself_before_the_kernels_step():
    class Twice(DecoderModule):
        def training_step(self, batch, batch_idx=0):
            return self(batch[0]).square().mean() + super().training_step(batch, batch_idx)

    modules = [Twice("fbcnet", TRIALS.layout, seed=0, fast=fast) for fast in (True, False)]
    for module in modules:
        users_trainer(max_epochs=1).fit(module, TrialsDataModule(TRIALS))
    torch.testing.assert_close(*(one.state_dict() for one in modules), atol=1e-3, rtol=2e-3)


def test_a_closed_form_model_stays_off_apples_gpu():
    assert DecoderModule("csp_lda", TRIALS.layout).to(torch.device("mps")).device.type == "cpu"


def test_a_started_process_gets_torchs_settings_and_weights_of_its_own():
    module = Own().share_memory()
    try:
        torch.use_deterministic_algorithms(True)
        torch.set_float32_matmul_precision("high")
        sent = pickle.dumps(_AsIfSpawned())
        torch.use_deterministic_algorithms(False)
        torch.set_float32_matmul_precision("highest")
        pickle.loads(sent).setup(None, module, "fit")
        assert torch.are_deterministic_algorithms_enabled()
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.use_deterministic_algorithms(False)
        torch.set_float32_matmul_precision("highest")
    assert not any(one.is_shared() for one in module.state_dict().values())


@pytest.mark.parametrize(("job", "rank"), [("train", 0), ("bash", None), ("interactive", None)])
def test_slurm_counts_only_where_lightning_heeds_it(job, rank, monkeypatch):
    slurm = {"JOB_NAME": job, "NTASKS": "2", "STEP_NUM_TASKS": "2", "PROCID": "0"}
    for name, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    options = TrainerOptions(strategy="ddp")
    assert options.launched_rank == rank
    assert pl.plugins.environments.SLURMEnvironment.detect() == (rank is not None)
    monkeypatch.setenv("SLURM_PROCID", "1")
    with pytest.raises(UserError, match="job-name") if rank is None else contextlib.nullcontext():
        assert options.launched_rank == 1


@pytest.mark.parametrize(("strategy", "expected"), [("auto", False), ("ddp", True)])
def test_ddp_trains_in_another_process_even_on_one_device(strategy, expected):
    trainer = make_trainer(TrainerOptions.parse({"strategy": strategy}, "trainer"))
    assert is_distributed(trainer) is expected
