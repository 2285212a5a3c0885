"""Training and scoring on a GPU, shown on a simulated one. The last tests need a real one."""

import functools
from dataclasses import replace
from unittest.mock import Mock

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from filelock import FileLock
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from rolandic.api.decoder_module import DecoderModule
from rolandic.api.estimators import Classifier
from rolandic.common.errors import DeviceFullError, UserError
from rolandic.data.windows import StoredWindows
from rolandic.evaluation.protocols import Block, Fold
from rolandic.evaluation.scoring import cross_validate
from rolandic.models.covariance import covariance
from rolandic.models.decoder import Split
from rolandic.models.networks.devices import OnDevice, full_precision, own_generators
from rolandic.models.recipe import Recipe
from rolandic.models.transfer.resampler import Resampler
from rolandic.models.window_filter import BandPass
from rolandic.training import filtered_trials
from rolandic.training.fit import FitContext
from rolandic.training.job import NetworkRun, TrainingJob
from rolandic.training.lightning import devices, loop, sharing
from rolandic.training.lightning import trainer as trainer_making
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.options import TrainerOptions
from tests.support.devices import DEVICE, TRAINER, simulated_gpu
from tests.support.networks import assert_same_fit, class_trials, network, train, trajectory_trials
from tests.support.spine import config_of
from tests.support.transfer import person, pool_of

# torch takes the simulated device for one that holds no values.
pytestmark = pytest.mark.filterwarnings("ignore:.*copying from a non-meta parameter")

_PLAIN = class_trials(24)
TRIALS = replace(
    _PLAIN,
    meta=_PLAIN.meta.assign(subject=np.repeat(list("abcd"), 6)),
    layout=_PLAIN.layout.changed(outputs=("left", "right")),
)
UNLABELLED = [Split(np.arange(18), 1, unlabelled=TRIALS.unlabelled(np.arange(18, 24)))]
BRIEF = {"max_epochs": 1, "refit_epochs": 1, "batch_size": 9}
TERMS = ["center", "dann", "coral", "mcc", "contrastive"]
# Adam's usual eps would magnify the rounding in the gradient of a bias before a norm.
STEADY = {"optimizer": {"name": "Adam", "eps": 1e-3}}
OURS = {"augment": ["recombine", "mirror", "mixup"], "crop": 0.5, "class_weights": "balanced"}
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
QUIET |= {"enable_checkpointing": False, "num_sanity_val_steps": 0, "max_epochs": 1}


def blend(windows, y):
    return windows, (y, y.flip(0), 0.9)


def waiting_term(step):
    return step.features.mean() * step.features.mean().item()


class OwnSteps(pl.LightningModule):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.head = nn.Linear(n_chans, n_outputs)

    def forward(self, windows):
        return self.head(windows.std(dim=-1))

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


def named(thing):
    return f"{__name__}:{thing.__name__}"


CASES = {
    "augmented": ("eegnet", TRIALS, None, OURS | {"average": 2}),
    "terms": ("fbcnet", TRIALS, None, {"terms": TERMS, "augment": [{"_target_": named(blend)}]}),
    "unlabelled": ("eegnet", TRIALS, UNLABELLED, {"terms": ["dann", "mcc"], "stopping": "none"}),
    "coordinates": ("eegnet", trajectory_trials(32), None, {"augment": ["mixup"]}),
    "own steps": ("torch_module", TRIALS, None, {"factory": named(OwnSteps), "band": [8, 30]}),
}


@pytest.mark.parametrize(("family", "trials", "splits", "options"), CASES.values(), ids=CASES)
def test_no_step_waits_for_the_device_and_the_fit_is_the_cpus(family, trials, splits, options):
    trainer = {"fast": False, "gradient_clip_val": 1.0}
    options = options if family == "torch_module" else STEADY | options
    (expected,) = train(family, trials, splits, trainer, **BRIEF | options)
    with simulated_gpu() as gpu:
        (fit,) = train(family, trials, splits, trainer | TRAINER, **BRIEF | options)
    assert gpu.n_operations
    assert gpu.waits == []
    assert gpu.uploaded_bytes < 4 * trials.windows[:].nbytes / len(trials)
    torch.testing.assert_close(fit.decoder.state_dict(), expected.decoder.state_dict())


def test_the_simulation_notices_a_wait():
    with simulated_gpu() as gpu:
        train("fbcnet", TRIALS, None, TRAINER, **BRIEF, terms=[{"_target_": named(waiting_term)}])
    assert gpu.waits
    assert all("test_devices.py" in wait for wait in gpu.waits)


def test_braindecodes_transforms_copy_nothing_to_the_host():
    pytest.importorskip("braindecode")
    with simulated_gpu() as gpu:
        train("eegnet", TRIALS, None, TRAINER, **BRIEF, augment=["GaussianNoise", "FTSurrogate"])
    assert all(wait.startswith("a blocking copy") for wait in gpu.waits)


def test_a_stock_trainer_waits_for_nothing_either():
    module = DecoderModule("eegnet", TRIALS.layout, {"augment": "recombine"}, seed=0)
    with simulated_gpu() as gpu:
        pl.Trainer(**QUIET).fit(module, data := TrialsDataModule(TRIALS))
    assert gpu.n_operations
    assert gpu.waits == []
    assert next(iter(data.train_dataloader())).windows.is_cpu


OWN_LOADER = {
    "classes": ("eegnet", TRIALS, OURS),
    "filter bank": ("fbcnet", TRIALS, {"augment": ["mirror", {"_target_": named(blend)}]}),
    "coordinates": ("eegnet", trajectory_trials(24), {"augment": "mixup"}),
}


def tensors_of(trials):
    return torch.from_numpy(trials.windows[:]), torch.tensor(trials.targets)


@pytest.mark.parametrize(("family", "trials", "recipe"), OWN_LOADER.values(), ids=OWN_LOADER)
def test_a_step_needs_no_values_and_so_runs_on_the_meta_device(family, trials, recipe):
    module = DecoderModule(family, trials.layout, recipe, seed=0).to("meta")
    batch = tuple(part.to("meta") for part in tensors_of(trials))
    module.training_step(batch).backward()
    module.network.constrain()
    assert all(weight.grad.is_meta for weight in module.parameters())
    assert module.eval().validation_step(batch).is_meta


@pytest.mark.parametrize(("family", "trials", "recipe"), OWN_LOADER.values(), ids=OWN_LOADER)
def test_no_step_waits_with_a_loader_of_plain_tuples_either(family, trials, recipe):
    def fitted(**where):
        module = DecoderModule(family, trials.layout, STEADY | recipe, seed=0, fast=False)
        loader = DataLoader(TensorDataset(*tensors_of(trials)), batch_size=12)
        torch.manual_seed(0)
        pl.Trainer(**QUIET, **where).fit(module, loader, loader)
        return module.state_dict()

    expected = fitted(accelerator="cpu")
    with simulated_gpu() as gpu:
        found = fitted(**TRAINER)
    assert gpu.n_operations
    assert gpu.waits == []
    torch.testing.assert_close(found, expected)


def test_trials_that_do_not_fit_go_batch_by_batch_and_give_the_same(monkeypatch):
    (expected,) = train("eegnet", TRIALS, None, {"fast": False}, **BRIEF)
    monkeypatch.setattr(filtered_trials, "_LARGEST_FILE", 0)
    for room in (0, 2**30):
        with simulated_gpu(room) as gpu:
            (fit,) = train("eegnet", TRIALS, None, {"fast": False, **TRAINER}, **BRIEF)
        assert gpu.waits == []
        assert (gpu.uploaded_bytes > TRIALS.windows.nbytes) == (not room)
        torch.testing.assert_close(fit.decoder.state_dict(), expected.decoder.state_dict())


def test_many_filtered_trials_lie_in_a_file_and_a_fit_gets_only_its_own(monkeypatch):
    (expected,) = train("eegnet", TRIALS, None, {"fast": False}, **BRIEF)
    given, plain = [], loop.FoldDataModule
    monkeypatch.setattr(
        loop, "FoldDataModule", lambda *a, **k: given.append(a[1]) or plain(*a, **k)
    )
    monkeypatch.setattr("rolandic.data.windows.MEMORY_BUDGET", 0)
    assert_same_fit(train("eegnet", TRIALS, None, {"fast": False}, **BRIEF)[0], expected)
    assert [(type(one), len(one)) for one in given] == [(StoredWindows, 18)]


def test_each_trial_is_filtered_once_for_all_folds_seeds_and_epochs(monkeypatch):
    sizes, plain = [], BandPass.forward
    monkeypatch.setattr(BandPass, "forward", lambda *a: sizes.append(len(a[1])) or plain(*a))
    monkeypatch.setattr(loop, "available_cores", lambda: 1)
    splits = [Split(np.arange(18), seed) for seed in range(2)]
    train("eegnet", TRIALS, splits, {"fast": False}, **BRIEF, n_models=2)
    assert len(TRIALS) <= sum(sizes) < 1.5 * len(TRIALS)


def test_a_callback_reads_raw_windows_and_its_changes_count():
    seen = []

    class Silencing(pl.Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.append(batch[0].clone())
            batch.windows.zero_()

    module = DecoderModule("eegnet", TRIALS.layout, seed=0)
    data = TrialsDataModule(TRIALS, validation_share=0)
    pl.Trainer(**QUIET, accelerator="cpu", callbacks=[Silencing()]).fit(module, data)
    assert sorted(torch.cat(seen)[:, 0, 0].tolist()) == sorted(TRIALS.windows[:, 0, 0].tolist())
    assert not module.decoder.layers.temporal_norm.running_mean.any()


def test_pretraining_inner_folds_and_test_folds_use_the_device(monkeypatch):
    scored, plain = [], OnDevice.forward
    monkeypatch.setattr(OnDevice, "forward", lambda *a: scored.append(len(a[1])) or plain(*a))
    once = {"band": [4, 30], "max_steps": 1, "pretraining": {"max_steps": 1}}
    config = config_of("ensemble", members=["eegnet_transfer", "csp_lda"], eegnet_transfer=once)
    trials, options = person(0, 26), TrainerOptions(**TRAINER)
    context = FitContext(config, options=options, pool=replace(pool_of(2, n_trials=8), target="0"))
    block = Block(trials, [Fold(np.arange(20), np.arange(20, 26))], "1")
    with simulated_gpu() as gpu:
        (fold,) = cross_validate(block, context).folds
    assert gpu.waits == []
    assert {20, 6} <= set(scored)
    assert fold.device == DEVICE
    expected = fold.fit.decoder(torch.from_numpy(trials.windows[20:])).softmax(dim=1).detach()
    np.testing.assert_allclose(fold.predictions, expected, atol=1e-5)


def test_an_estimator_fits_and_predicts_on_its_device_and_keeps_its_weights_on_the_cpu():
    estimator = Classifier("fbcnet", sfreq=128, options=BRIEF, device="auto")
    with simulated_gpu() as gpu:
        estimator.fit(TRIALS.windows, TRIALS.targets)
        fitting = gpu.n_operations
        there = estimator.predict_proba(TRIALS.windows)
    assert 0 < fitting < gpu.n_operations
    here = estimator.set_params(device="cpu").predict_proba(TRIALS.windows)
    np.testing.assert_allclose(there, here, atol=1e-6)
    for device, cause in (("cuda:99", "no device cuda:99"), ("gup", "unknown device")):
        with pytest.raises(UserError, match=cause):
            estimator.set_params(device=device).predict(TRIALS.windows)


FILTERS = {
    "band-pass": network("eegnet", TRIALS.layout).own_filter,
    "filter bank": network("fbcnet", TRIALS.layout).sources,
    "resampling": Resampler(TRIALS.layout, TRIALS.layout.changed(sfreq=64, n_times=48)),
    "covariance": covariance,
}


@pytest.mark.parametrize("compute", FILTERS.values(), ids=FILTERS)
def test_filters_stay_in_32_bits_under_mixed_precision(compute):
    windows = torch.from_numpy(TRIALS.windows) + 5000
    with torch.autocast("cpu", torch.bfloat16):
        found = compute(windows)
    assert found.dtype == torch.float32
    assert torch.equal(found, compute(windows))


@pytest.mark.parametrize(("kind", "backend"), [("cpu", "mkldnn"), ("cuda", "cuda")])
def test_full_precision_suspends_rounded_products(request, kind, backend):
    products = getattr(torch.backends, backend).matmul
    restore = functools.partial(setattr, products, "fp32_precision", products.fp32_precision)
    request.addfinalizer(restore)
    products.fp32_precision = "tf32"
    with full_precision(torch.device(kind)):
        assert products.fp32_precision == "ieee"
    assert products.fp32_precision == "tf32"


def test_losses_and_terms_stay_in_32_bits_under_mixed_precision():
    seen = []

    def term(step):
        seen.append((step.features @ step.features.T).dtype)
        return step.embed(step.windows).mean()

    module = DecoderModule("eegnet", TRIALS.layout, {"terms": [term]}, seed=0, fast=False)
    with torch.autocast("cpu", torch.bfloat16):
        module.training_step(tensors_of(TRIALS))
    assert seen[-1] == torch.float32


def test_a_closed_form_model_is_solved_in_32_bits_under_mixed_precision():
    def solved(**precision):
        module = DecoderModule("csp_lda", TRIALS.layout, seed=0)
        pl.Trainer(**QUIET, accelerator="cpu", **precision).fit(module, TrialsDataModule(TRIALS))
        return module.state_dict()

    as_on_cuda = pl.plugins.MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    for precision in ({"precision": "bf16-mixed"}, {"plugins": as_on_cuda}):
        torch.testing.assert_close(solved(**precision), solved(), rtol=0, atol=0)


def test_a_lightning_module_knows_the_device_on_which_it_scores():
    scorer = network("torch_module", TRIALS.layout, factory=named(OwnSteps)).scorer(DEVICE)
    assert scorer.network.module.device == DEVICE


def test_true_16_bits_are_refused():
    with pytest.raises(UserError, match="bf16-mixed"):
        train("eegnet", TRIALS, trainer={"precision": "bf16-true"})


def test_processes_take_the_gpus_in_turn_and_keys_do_not_say_which(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setattr(devices, "_held", held := list[FileLock]())
    as_a_new_process = functools.partial(devices.own_gpu.__wrapped__, 3)
    assert [as_a_new_process() for _ in range(4)] == [0, 1, 2, 0]
    held[1].release()
    assert as_a_new_process() == 1
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(trainer_making, "own_gpu", lambda count: count - 1)
    monkeypatch.setattr(pl, "Trainer", Mock(side_effect=lambda **given: given["devices"]))
    for chosen, given in ((1, [2]), ([0], [0]), (2, 2)):
        options = TrainerOptions(accelerator="gpu", devices=chosen)
        assert trainer_making.make_trainer(options) == given
    assert len({TrainerOptions(accelerator="gpu", devices=one).key for one in (1, [0], [3])}) == 1


@pytest.mark.parametrize(
    ("chosen", "width", "at_once"), [(1, 1, 8), ([1], 1, 4), (1, 200_000, 2), ([1], 200_000, 1)]
)
def test_small_fits_share_a_gpu_and_large_ones_get_one_each(monkeypatch, chosen, width, at_once):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(sharing, "scoring_device", lambda options: DEVICE)
    options = TrainerOptions(accelerator="gpu", devices=chosen)
    run = NetworkRun("fold", nn.Conv1d(4, width, 1), Split(np.arange(18), 0))
    job = TrainingJob(TRIALS, Recipe(batch_size=256), options)
    assert options.allows_workers
    assert sharing.shares_of(job, [run] * 10, 16).width == at_once


def test_a_fold_that_finds_the_gpu_full_goes_on_alone_or_names_the_remedy(monkeypatch):
    splits, plain = [Split(np.arange(18), seed) for seed in range(2)], loop.fit
    monkeypatch.setattr(loop, "shares_of", lambda *_: sharing.Sharing(1, 2, 1))
    monkeypatch.setattr(loop, "available_cores", lambda: 1)
    expected = train("fbcnet", TRIALS, splits, {"fast": False}, **BRIEF)
    failures = [False, True, False, True, True]

    def fit(*arguments, **keywords):
        if failures.pop(0):
            raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB.")
        plain(*arguments, **keywords)

    monkeypatch.setattr(loop, "fit", fit)
    monkeypatch.setattr(loop, "_workers", lambda count: Mock())
    assert_same_fit(train("fbcnet", TRIALS, splits, {"fast": False}, **BRIEF)[1], expected[1])
    with pytest.raises(DeviceFullError, match="batch_size"):
        train("fbcnet", TRIALS, splits, {"fast": False}, **BRIEF)


needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


class NoWaiting(pl.Callback):
    """Has CUDA raise an error on a wait in any step but a fit's first, which sets things up."""

    def on_train_batch_start(self, trainer, *_):
        torch.cuda.set_sync_debug_mode("error" if trainer.global_step else "default")

    def on_train_batch_end(self, *_):
        torch.cuda.set_sync_debug_mode("default")

    on_exception = on_train_batch_end


@needs_cuda
@pytest.mark.parametrize(("family", "trials", "splits", "options"), CASES.values(), ids=CASES)
def test_on_cuda_no_step_waits(family, trials, splits, options):
    trainer = {"accelerator": "cuda", "callbacks": [{"_target_": named(NoWaiting)}]}
    (fit,) = train(family, trials, splits, trainer, **BRIEF | options)
    assert all(tensor.is_cpu for tensor in fit.decoder.state_dict().values())


@needs_cuda
@pytest.mark.parametrize("precision", ["32-true", "16-mixed"])
def test_on_cuda_a_network_learns_and_scores_as_on_the_cpu(precision):
    trials, trainer = class_trials(), {"accelerator": "cuda", "precision": precision}
    (fit,) = train("fbcnet", trials, None, trainer, lr=0.02, stopping="none", max_epochs=30)
    windows = torch.from_numpy(trials.windows)
    scores = fit.decoder.scorer(torch.device("cuda", 0))(windows)
    torch.testing.assert_close(scores, fit.decoder(windows), rtol=0.01, atol=0.01)
    assert np.mean(scores.argmax(dim=1).numpy() == trials.targets) > 0.9


@needs_cuda
def test_on_cuda_a_seed_reaches_the_chosen_gpu_and_is_taken_back():
    last = torch.device("cuda", torch.cuda.device_count() - 1)
    before = torch.cuda.get_rng_state_all()
    with own_generators(7, last):
        drawn = torch.rand(4, device=last)
    seeded = torch.Generator(last).manual_seed(7)
    assert torch.equal(drawn, torch.rand(4, device=last, generator=seeded))
    assert all(map(torch.equal, before, torch.cuda.get_rng_state_all()))
