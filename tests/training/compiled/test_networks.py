"""Each compiled network against the torch module that it stands for."""

import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from rolandic.models.networks.eegnet import FIRST_POOL, SECOND_POOL
from rolandic.models.window_filter import BandPass
from rolandic.training.augmentation import AugmentationPlan, assembled
from rolandic.training.compiled import inputs
from rolandic.training.compiled.folded_norm import lag_moments, new_lags
from rolandic.training.compiled.torch_bridge import compile_networks
from rolandic.training.compiled.vectors import read_only
from tests.support.networks import class_trials, network, trajectory_trials

COMPILERS = ["fbcnet", "eegnet"]
ROWS = np.array([4, 1, 7, 0, 2])


def assert_near(actual, expected, scale=None, name=""):
    expected = expected.detach().numpy()
    limit = 2e-4 * (np.abs(expected).max() if scale is None else scale) + 1e-6
    np.testing.assert_allclose(np.asarray(actual), expected, rtol=0, atol=limit, err_msg=name)


def disturbed(family, layout, options):
    """A network whose norms are no longer the identity."""
    torch.manual_seed(0)
    plain = network(family, layout, **options)
    with torch.no_grad():
        for parameter in plain.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    return plain


def copy_dropout(compiled, plain, n_trials):
    """Make the module drop what the compiled network has just dropped."""
    work = compiled.scratch.arrays
    for layer, kept, width in (
        (plain.layers.first_dropout, work.first_kept, FIRST_POOL),
        (plain.layers.second_dropout, work.second_kept, SECOND_POOL),
    ):
        mask = torch.tensor(width * kept[:n_trials]).mT.flatten(1, 2)[:, :, None].double()
        layer.register_forward_hook(
            lambda layer, x, _, mask=mask: (
                x[0] * mask[:, : x[0].shape[1]] if layer.training else None
            )
        )


def check_compiled(family, trials, options, rows=ROWS, crop=None, **plan):
    layout, draw = (
        trials.layout.model_copy(update={"n_times": crop or trials.layout.n_times}),
        AugmentationPlan(rows, **plan),
    )
    original = disturbed(family, layout, options)
    own_filter = BandPass(trials.layout, original.band)
    plain = copy.deepcopy(original).double()
    (compiled,) = compile_networks([original], trials.windows, 4, own_filter)
    filtered = copy.deepcopy(own_filter).double()(torch.from_numpy(trials.windows[rows]).double())
    windows, random = assembled(filtered, draw, layout.n_times), np.random.default_rng(0)

    scores = compiled.forward(draw, random)
    upstream = random.normal(size=scores.shape).astype(np.float32)
    if family == "eegnet":
        copy_dropout(compiled, plain, len(rows))
    compiled.backward(upstream)
    expected = plain.scores(windows)
    expected.backward(torch.from_numpy(upstream))
    assert_near(scores, expected)

    gradients = compiled.named(compiled.gradient)
    largest = max(parameter.grad.abs().max().item() for parameter in plain.parameters())
    for name, parameter in plain.named_parameters():
        # A norm all but cancels a scale before it, whose gradient is then a small difference.
        scale = largest if "temporal_norm" in name or trials.layout.n_chans == 1 else None
        assert_near(gradients[name], parameter.grad, scale, name)
    squared_norm = sum(gradients[name].square().sum() for name, _ in plain.named_parameters())
    assert_near(np.sum(compiled.gradient_weights * compiled.gradient**2), squared_norm)
    np.testing.assert_array_equal(
        compiled.flat(compiled.named(compiled.values)) * compiled.is_learned,
        compiled.values * compiled.is_learned,
    )

    compiled.constrain()
    plain.constrain()
    for name, value in compiled.named(compiled.values).items():
        assert_near(value, plain.state_dict()[name], name=name)
    assert_near(compiled.forward(draw, None), plain.eval().scores(windows))


@pytest.mark.parametrize("family", COMPILERS)
@pytest.mark.parametrize("shape", [(64, 481, 160), (30, 1000, 250), (1, 33, 128)])
def test_default_networks(family, shape):
    n_chans, n_times, sfreq = shape
    check_compiled(
        family, class_trials(8, n_chans=n_chans, n_times=n_times, sfreq=sfreq), {}, ROWS[:3]
    )


def test_original_fbcnet():
    options = {"n_filters": 32, "activation": "swish", "n_windows": 4, "log_variance": True}
    check_compiled("fbcnet", class_trials(8, n_times=203), options)


@settings(max_examples=12)
@given(
    n_chans=st.integers(1, 19),
    n_times=st.integers(60, 140),
    n_outputs=st.integers(2, 4),
    n_rows=st.integers(1, 5),
    options=st.fixed_dictionaries(
        {
            "bands": st.sampled_from([[(8, 12)], [(3, 50), (10, 14), (20, 30)]]),
            "filter_order": st.integers(1, 6),
            "n_filters": st.integers(1, 7),
            "activation": st.sampled_from(["elu", "swish"]),
            "n_windows": st.integers(1, 5),
            "log_variance": st.booleans(),
        }
    ),
)
def test_fbcnet_of_any_size(n_chans, n_times, n_outputs, n_rows, options):
    trials = class_trials(8, n_chans=n_chans, n_times=n_times, n_outputs=n_outputs)
    check_compiled("fbcnet", trials, options, ROWS[:n_rows])


@settings(max_examples=12)
@given(
    n_chans=st.integers(1, 19),
    n_times=st.integers(32, 140),
    n_outputs=st.integers(2, 4),
    n_rows=st.integers(1, 5),
    options=st.fixed_dictionaries(
        {
            "band": st.sampled_from([None, (4, 40)]),
            "n_temporal": st.integers(1, 9),
            "depth": st.integers(1, 3),
            "n_pointwise": st.integers(2, 20),
            "kernel_length": st.integers(2, 70),
            "dropout": st.sampled_from([0, 0.5]),
        }
    ),
)
def test_eegnet_of_any_size(n_chans, n_times, n_outputs, n_rows, options):
    trials = class_trials(8, n_chans=n_chans, n_times=n_times, n_outputs=n_outputs)
    check_compiled("eegnet", trials, options, ROWS[:n_rows])


@pytest.mark.parametrize("family", COMPILERS)
def test_windows_along_a_trajectory(family):
    check_compiled(family, trajectory_trials(10), {})


def random_plan(random, n_rows, n_chans, n_times, steps, n_pieces=8, crop=None):
    plan = {}
    if "recombine" in steps:
        donors = random.integers(n_rows, size=(n_rows, n_pieces))
        plan["donors"] = np.where(
            random.random((n_rows, 1)) < 0.7, donors, np.arange(n_rows)[:, None]
        )
    if "mirror" in steps:
        plan |= {
            "mirrored": random.random(n_rows) < 0.5,
            "mirror_order": random.permutation(n_chans),
        }
    if "mixup" in steps:
        plan |= {
            "partners": random.permutation(n_rows),
            "shares": random.random(n_rows, np.float32),
        }
    if "crop" in steps:
        plan |= {"crop": crop, "starts": random.integers(n_times - crop + 1, size=n_rows)}
    return plan


@pytest.mark.parametrize("family", COMPILERS)
@settings(max_examples=25)
@given(
    steps=st.sets(st.sampled_from(["recombine", "mirror", "mixup", "crop"])),
    n_chans=st.integers(2, 19),
    n_times=st.integers(70, 200),
    n_pieces=st.integers(1, 9),
    kernel_length=st.integers(2, 40),
    seed=st.integers(0, 99),
)
def test_augmented_batches(family, steps, n_chans, n_times, n_pieces, kernel_length, seed):
    plan = random_plan(np.random.default_rng(seed), 5, n_chans, n_times, steps, n_pieces, crop=64)
    options = {"kernel_length": kernel_length} if family == "eegnet" else {}
    check_compiled(family, class_trials(8, n_chans=n_chans, n_times=n_times), options, **plan)


def test_narrow_bands_stay_accurate_at_a_high_rate():
    check_compiled(
        "fbcnet", class_trials(8, n_times=2500, sfreq=2048), {"bands": [(4, 8), (8, 12)]}
    )


def test_dropout_drops_its_share():
    trials = class_trials(16, n_times=400)
    plain = network("eegnet", trials.layout, dropout=0.3)
    (compiled,) = compile_networks([plain], trials.windows, 16, plain.own_filter)
    compiled.forward(AugmentationPlan(np.arange(16)), np.random.default_rng(0))
    factors = FIRST_POOL * compiled.scratch.arrays.first_kept
    assert np.mean(factors == 0) == pytest.approx(0.3, abs=0.01)
    assert factors.mean() == pytest.approx(1, abs=0.02)


class OnDemand:
    """Trials that are read only when asked for."""

    def __init__(self, windows):
        self.windows, self.n_read = windows, 0

    def __len__(self):
        return len(self.windows)

    def __getitem__(self, rows):
        self.n_read += len(rows)
        return self.windows[rows]


@pytest.mark.parametrize("family", COMPILERS)
@pytest.mark.parametrize("steps", [[], ["mirror"], ["recombine", "mixup"], ["crop"]])
def test_a_large_pool_is_read_batch_by_batch(family, steps, monkeypatch):
    monkeypatch.setattr(inputs, "COPY_BUDGET", 0)
    trials = class_trials(100, n_chans=18)
    pool = OnDemand(trials.windows)
    plan = random_plan(np.random.default_rng(0), 5, 18, 96, steps, crop=64)
    check_compiled(family, replace(trials, windows=pool), {}, **plan)
    assert pool.n_read < 20


def test_eegnet_filters_its_mixtures_along_a_long_trajectory(monkeypatch):
    monkeypatch.setattr(inputs, "COPY_BUDGET", 0)
    check_compiled("eegnet", trajectory_trials(10), {"n_temporal": 1})


@settings(max_examples=60)
@given(n_signals=st.integers(1, 40), n_times=st.integers(16, 300), n_taps=st.integers(1, 90))
def test_lag_moments_are_those_of_the_padded_signals(n_signals, n_times, n_taps):
    signals = read_only(np.random.default_rng(0).normal(1, 1, (n_signals, n_times)))
    padded = np.pad(signals.astype(float), ((0, 0), (n_taps // 2, n_taps // 2)))
    lagged = sliding_window_view(padded, n_taps, axis=1).reshape(-1, n_taps)
    expected = np.vstack([lagged.T @ lagged / len(lagged), lagged.mean(axis=0)])
    found, lags = np.empty((n_taps + 1, n_taps), np.float32), new_lags(n_times, n_taps)
    for _ in range(2):  # the working arrays keep nothing from the last batch
        lag_moments(signals, lags, found)
        np.testing.assert_allclose(found, expected, rtol=0, atol=2e-6)


def test_a_band_close_to_the_nyquist_frequency_stays_accurate():
    check_compiled("fbcnet", class_trials(8, n_times=500, sfreq=500), {"bands": [(240, 246)]})


@pytest.mark.parametrize("order", [3, 4, 7])
def test_low_bands_and_the_very_highest_stay_accurate_side_by_side(order):
    options = {"bands": [(4, 8), (244, 247.5)], "n_filters": 3, "filter_order": order}
    check_compiled("fbcnet", class_trials(8, n_times=500, sfreq=500), options)


@pytest.mark.parametrize("n_times", [513, 514, 515, 516])
@pytest.mark.parametrize("n_rows", [1, 6])
def test_fbcnet_where_four_divides_neither_samples_nor_trials(n_times, n_rows):
    check_compiled("fbcnet", class_trials(8, n_times=n_times), {}, np.arange(n_rows))
