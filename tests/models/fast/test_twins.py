"""Each compiled twin against the torch module that it stands for."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from rolandic.models.eegnet import FIRST_POOL, SECOND_POOL
from rolandic.models.fast import eegnet
from rolandic.models.fast.fbcnet import fbcnet_twins
from tests.support.networks import class_trials, network, trajectory_trials

TWINS = {"fbcnet": fbcnet_twins, "eegnet": eegnet.eegnet_twins}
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


def copy_dropout(twin, plain, n_trials):
    """Make the module drop what the twin has just dropped."""
    work = twin.scratch.arrays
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


def check_twin(family, trials, options, rows=ROWS):
    original = disturbed(family, trials.layout, options)
    plain, (twin,) = copy.deepcopy(original).double(), TWINS[family]([original], trials.windows)
    windows, random = torch.from_numpy(trials.windows[rows]).double(), np.random.default_rng(0)

    scores = twin.forward(rows, random)
    upstream = random.normal(size=scores.shape).astype(np.float32)
    if family == "eegnet":
        copy_dropout(twin, plain, len(rows))
    twin.backward(upstream)
    expected = plain.scores(windows)
    expected.backward(torch.from_numpy(upstream))
    assert_near(scores, expected)

    gradients = twin.named(twin.gradient)
    largest = max(parameter.grad.abs().max().item() for parameter in plain.parameters())
    for name, parameter in plain.named_parameters():
        # A norm all but cancels a scale before it, whose gradient is then a small difference.
        scale = largest if "temporal_norm" in name or trials.layout.n_chans == 1 else None
        assert_near(gradients[name], parameter.grad, scale, name)

    twin.constrain()
    plain.constrain()
    for name, value in twin.named(twin.values).items():
        assert_near(value, plain.state_dict()[name], name=name)
    assert_near(twin.forward(rows, None), plain.eval().scores(windows))


@pytest.mark.parametrize("family", TWINS)
@pytest.mark.parametrize("shape", [(64, 481, 160), (30, 1000, 250), (1, 33, 128)])
def test_default_networks(family, shape):
    n_chans, n_times, sfreq = shape
    check_twin(family, class_trials(8, n_chans=n_chans, n_times=n_times, sfreq=sfreq), {}, ROWS[:3])


def test_original_fbcnet():
    options = {"n_filters": 32, "activation": "swish", "n_windows": 4, "log_variance": True}
    check_twin("fbcnet", class_trials(8, n_times=203), options)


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
    check_twin("fbcnet", trials, options, ROWS[:n_rows])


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
    check_twin("eegnet", trials, options, ROWS[:n_rows])


@pytest.mark.parametrize("family", TWINS)
def test_windows_along_a_trajectory(family):
    check_twin(family, trajectory_trials(10), {})


def test_eegnet_whose_moments_do_not_fit_in_memory(monkeypatch):
    monkeypatch.setattr(eegnet, "MOMENTS_BUDGET", 0)
    check_twin("eegnet", class_trials(8), {})


def test_narrow_bands_stay_accurate_at_a_high_rate():
    check_twin("fbcnet", class_trials(8, n_times=2500, sfreq=2048), {"bands": [(4, 8), (8, 12)]})


def test_dropout_drops_its_share():
    trials = class_trials(16, n_times=400)
    (twin,) = TWINS["eegnet"]([network("eegnet", trials.layout, dropout=0.3)], trials.windows)
    twin.forward(np.arange(16), np.random.default_rng(0))
    factors = FIRST_POOL * twin.scratch.arrays.first_kept
    assert np.mean(factors == 0) == pytest.approx(0.3, abs=0.01)
    assert factors.mean() == pytest.approx(1, abs=0.02)
