"""The network on the scalogram, and the computation that its windows share."""

from dataclasses import replace

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

from rolandic.api.decoder_module import DecoderModule
from rolandic.common.errors import UserError
from rolandic.config.composer import compose_config
from rolandic.config.models import model_in_python
from rolandic.config.options import Benchmark
from rolandic.data import windows as storage
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.data.windows import SlidingWindows
from rolandic.models.decoder import Split, predict_rows
from rolandic.models.networks.devices import HOST
from rolandic.models.regression.scalogram_net import QuickDropout, ScalogramNet
from rolandic.training.batches import Batches
from rolandic.training.filtered_trials import FramedTrials
from rolandic.training.fit import FitContext
from rolandic.training.lightning.data_module import TrialsDataModule
from rolandic.training.options import TrainerOptions
from tests.support.devices import TRAINER, simulated_gpu
from tests.support.networks import layout_of, trajectory_trials

TRIALS = trajectory_trials()
TRAIN, TEST = np.r_[:150, 250:400], np.arange(154, 246)
PLAIN = {"dropout": 0, "input_dropout": 0}


def noise(sfreq=1000, seconds=0.5, step=0.05, **more):
    """Windows with a gap, and then those of a second recording, on another grid."""
    n_times, stride = round(seconds * sfreq) + 1, max(1, round(step * sfreq))
    starts = stride * np.r_[:12, 15:20]
    starts = np.r_[starts, starts[-1] + n_times + 7 + starts]
    signal = np.random.default_rng(0).normal(0, 10, (2, starts[-1] + n_times))
    windows = SlidingWindows(signal.astype(np.float32), starts, n_times)
    layout = layout_of(2, n_times, sfreq=sfreq, goal="coordinates", **more)
    return replace(Trials.from_arrays(windows[:], np.zeros((34, 2)), layout), windows=windows)


def scaled(trials, **options):
    torch.manual_seed(0)
    network = ScalogramNet(trials.layout, **PLAIN | options)
    network.fit_input_scale(trials, np.arange(len(trials)))
    return network


def fitted(trials=TRIALS, trainer=None, **options):
    config = model_in_python("scalogram_net", {"max_steps": 3} | options, goal="coordinates")
    context = FitContext(config, options=TrainerOptions(**(trainer or {})))
    return context.fit(trials, [Split(TRAIN, 1)]).fits[0].decoder


@pytest.mark.parametrize(
    ("sfreq", "seconds", "step"),
    [
        *((1000, 1.5, step) for step in (0.05, 0.04, 0.01)),
        *((512, 0.5, step) for step in (0.1, 0.033, 1)),
        (250, 0.1, 0.05),
        (20, 1.5, 0.05),
    ],
)
@pytest.mark.parametrize("as_array", [False, True])
def test_stretches_give_the_scores_and_gradients_of_single_windows(sfreq, seconds, step, as_array):
    trials = noise(sfreq, seconds, step)
    if as_array:
        trials = replace(trials, windows=trials.windows[:])
    network, rows = scaled(trials, step=step), np.r_[20:30, 3:14, 33, 0]
    shared = FramedTrials(trials, network.shared_frames(trials), network, HOST).batch(rows).windows
    singly = torch.cat([network(torch.from_numpy(trials.windows[[row]])) for row in rows])
    ours, theirs = (
        (scores, torch.autograd.grad(scores.square().mean(), list(network.parameters())))
        for scores in (network.scores(shared), singly)
    )
    torch.testing.assert_close(ours, theirs, atol=1e-5, rtol=1e-4)
    if seconds > 1 and not (as_array and step < 0.05):
        assert len(shared.frames) < len(rows) * network.framing.n_frames / 2


def test_a_whole_training_is_that_of_single_windows(monkeypatch):
    monkeypatch.setattr(storage, "MEMORY_BUDGET", 0)  # so the frames lie in a file
    options = PLAIN | {"optimizer": "SGD", "lr": 0.1, "batch_size": 64}
    trials = replace(TRIALS, _memo={})
    shared, plain = (fitted(trials, {"fast": fast}, **options) for fast in (True, False))
    torch.testing.assert_close(shared.state_dict(), plain.state_dict())


@pytest.mark.parametrize("options", [{}, {"stopping": "two_stage", "n_models": 2}], ids=str)
def test_no_sample_outside_the_training_windows_reaches_the_fit(options):
    windows = TRIALS.windows
    signal = np.full_like(windows.signal, np.nan)
    own = windows.starts[TRAIN, None] + np.arange(windows.n_times)
    signal[:, own] = windows.signal[:, own]
    other = replace(TRIALS, windows=replace(windows, signal=signal), _memo={})
    before, after = (fitted(one, **options).state_dict() for one in (TRIALS, other))
    torch.testing.assert_close(after, before, rtol=0, atol=0)


@pytest.mark.parametrize("seconds", [0.1, 0.25, 0.5, 1.5, 3.05])
def test_every_frame_of_the_window_bears_on_the_answer(seconds):
    trials = noise(seconds=seconds)
    window = torch.tensor(trials.windows[[0]], requires_grad=True)
    scaled(trials)(window).sum().backward()
    assert window.grad[0, 0, 1:].reshape(-1, 25).abs().sum(dim=1).all()


@pytest.mark.parametrize("options", [{}, {"augment": "mixup"}], ids=str)
def test_it_follows_an_amplitude_in_the_targets_units(options):
    predictions = predict_rows(fitted(max_steps=40, **options), TRIALS, TEST)
    assert np.mean((predictions - TRIALS.targets[TEST]) ** 2) < 0.3 * TRIALS.targets.var()


def test_the_penalty_silences_the_channels_of_noise():
    mixing = fitted(max_steps=30, lr=0.05, sparsity=0.1).mixing
    sizes = mixing.weight.norm(dim=0).reshape(3, -1)
    assert sizes[0].max() > 5 * sizes[1:].max()


def test_an_offset_counts_only_after_a_high_pass_and_an_artefact_is_bounded():
    for passband, counts in (((None, None), False), ((0.3, 200), True)):
        trials = noise(passband=passband)
        network, windows = scaled(trials), torch.from_numpy(trials.windows[:4])
        assert torch.allclose(network(windows + 500), network(windows), atol=1e-2) != counts
        torch.testing.assert_close(network(1e9 * windows), network(1e6 * windows))


@pytest.mark.parametrize("layer", [None, "mixing", "blocks.0"])
def test_a_windows_features_are_its_own(layer):
    trials = noise()
    network, windows = scaled(trials), torch.from_numpy(trials.windows[:2])
    both, one = (network.scores_and_chosen_features(w, layer)[1] for w in (windows, windows[1:]))
    torch.testing.assert_close(both[1:], one)


def test_a_flat_channel_gives_finite_answers():
    trials = noise()
    trials.windows.signal[0] = 0
    assert scaled(trials)(torch.from_numpy(noise().windows[:4])).isfinite().all()


def test_the_scalogram_stays_in_32_bits_under_mixed_precision():
    trials = noise()
    network = scaled(trials)
    segments = network.framing.segments(torch.from_numpy(trials.windows[:4]))
    expected = network.scalogram(network.frames(segments))
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(network.scalogram(network.frames(segments)), expected)


@pytest.mark.parametrize("room", [0, 2**30])
def test_no_step_waits_for_a_device(room):
    with simulated_gpu(room) as gpu:
        there = fitted(trainer=TRAINER, **PLAIN)
    assert gpu.n_operations
    assert gpu.waits == []
    torch.testing.assert_close(there.state_dict(), fitted(**PLAIN).state_dict())


def test_features_are_read_as_they_are_and_unfit_input_is_refused():
    assert "too slow for a scalogram" in scaled(noise(sfreq=20)).notes[0]
    assert scaled(noise(sfreq=100), bands=[]).mixing.in_features == 2
    with pytest.raises(UserError, match=r"high-pass at 0\.5 Hz"):
        scaled(noise(sfreq=20, passband=(0.5, None)))
    with pytest.raises(UserError, match="too slow"):
        scaled(noise(sfreq=20), bands=[(2, 8)])
    with pytest.raises(UserError, match="Nyquist"):
        scaled(noise(sfreq=250), bands=[(70, 150)])
    with pytest.raises(UserError, match="shorter than one frame"):
        scaled(noise(seconds=0.05))


def test_a_stock_trainer_takes_the_scale_from_a_data_module_or_a_loader():
    tensors = TensorDataset(torch.tensor(TRIALS.windows[:]), torch.tensor(TRIALS.targets))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    for data in (TrialsDataModule(TRIALS, validation_share=0), DataLoader(tensors, 16)):
        module = DecoderModule("scalogram_net", TRIALS.layout, seed=0)
        pl.Trainer(max_steps=1, accelerator="cpu", **quiet).fit(module, data)
        expected = scaled(TRIALS).scalogram.state_dict()
        torch.testing.assert_close(module.decoder.scalogram.state_dict(), expected)


def test_an_epoch_of_stretches_holds_each_row_once():
    batches = Batches(TRIALS, TRAIN, 128, 0)
    batches.keeps_neighbours_together = True
    first, second = (np.concatenate(list(batches)) for _ in range(2))
    assert sorted(first) == sorted(second) == list(TRAIN)
    assert np.mean(np.diff(first) == 1) > 0.9
    assert (first != second).any()


def test_its_dropout_keeps_the_mean():
    torch.manual_seed(0)
    dropped = QuickDropout(0.3)(torch.ones(301, 333))
    assert (dropped == 0).float().mean() == pytest.approx(0.3, abs=0.01)
    assert dropped.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"max_steps": 600, "batch_size": 512, "stopping": "none", "step": 0.05}),
        ({"recipe": "cosine"}, {"max_steps": 600, "batch_size": 512}),
        ({"recipe": "paper"}, {"max_steps": None, "max_epochs": 30, "weight_decay": None}),
        ({"recipe.optimizer": "SGD"}, {"lr": None, "weight_decay": None}),
        ({"recipe.augment": "mixup"}, {"batch_size": 64}),
        ({"recipe.augment": "mixup", "recipe.batch_size": 512}, {"batch_size": 512}),
        ({"task.trajectory.step": 0.04}, {"step": 0.04}),
        ({"task.trajectory.step": 0.04, "model.scalogram_net.step": 0.05}, {"step": 0.05}),
    ],
    ids=str,
)
def test_its_defaults_follow_the_recipe_and_the_task(options, expected):
    chosen = {"dataset": "sim_ecog", "model": "scalogram_net", **options}
    model = Benchmark.parse(compose_config("benchmark", chosen)).models["scalogram_net"]
    config = model.as_dict("coordinates")
    assert {key: (config | config["recipe"])[key] for key in expected} == expected


def test_a_base_that_loses_layers_to_a_shorter_window_must_learn_the_task_again():
    long = Layout(channels=("a", "b"), sfreq=500, n_times=750, outputs=("x",), goal="coordinates")
    config = model_in_python("scalogram_net", {}, goal="coordinates")
    base, same, short = map(config.build, (long, long, long.changed(n_times=250)))
    for network in (same, short):
        network.take_base(base, [0])
    assert same.knows_the_task
    assert not short.knows_the_task
