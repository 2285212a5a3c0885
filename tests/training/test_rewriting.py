import copy
import logging
import random
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.profiler import profile
from torch.utils.checkpoint import checkpoint

from rolandic.api.decoder_module import DecoderModule
from rolandic.config.models import model_in_python
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split
from rolandic.models.networks.braindecode import Braindecode
from rolandic.training.fit import FitContext
from rolandic.training.options import TrainerOptions
from rolandic.training.rewriting import layers, scores
from rolandic.training.rewriting.convolution import convolution_over_time
from rolandic.training.rewriting.filter_bank import FilteredSignal
from rolandic.training.rewriting.forms import FORMS, Rewriting
from rolandic.training.rewriting.masks import dropout_mask
from rolandic.training.rewriting.opening import filter_over_time
from rolandic.training.rewriting.scores import RewrittenScores, checked_rewrite

pytestmark = pytest.mark.filterwarnings("ignore:Using padding='same'")

CHANNELS = ("C3", "Cz", "C4", "Pz")
LAYOUT = Layout(channels=CHANNELS, sfreq=100, n_times=50, outputs=("a", "b"))
WINDOWS = torch.ones(1, 4, 50)


def trained(network, scores_of, shape):
    """Return the scores of three steps, then the scores without training, and the state."""
    torch.manual_seed(1)
    optimiser, found = torch.optim.SGD(network.parameters(), 1e-3, momentum=0.9), []
    for size in (4, 3, 4):
        optimiser.zero_grad()
        found.append(scores_of(5 + 10 * torch.randn(size, *shape, dtype=torch.float64)))
        functional.cross_entropy(found[-1], torch.arange(size) % 2).backward()
        optimiser.step()
    with torch.no_grad():
        network.eval()
        found.append(scores_of(torch.randn(2, *shape, dtype=torch.float64)))
    return found, network.state_dict()


def assert_trains_as_written(network, scores_of, shape):
    """Dropout is on, since the quicker forms draw the original's own masks."""
    other, others_scores = copy.deepcopy((network, scores_of))
    ours = trained(network, RewrittenScores(network, scores_of), shape)
    torch.testing.assert_close(ours, trained(other, others_scores, shape), rtol=1e-8, atol=1e-8)


def checked_forms(network, scores_of, like):
    return checked_rewrite(network, scores_of, like).forms


def with_gradients(function, *tensors):
    """Return the result, its gradients, and the gradients of those."""
    torch.manual_seed(0)
    result = function(*tensors)
    first = torch.autograd.grad(result.sin().sum(), tensors, create_graph=True)
    penalty = sum(one.square().sum() for one in first)
    return result, first, torch.autograd.grad(penalty, tensors, materialize_grads=True)


def assert_same_as_written(function, *shapes, form=None):
    torch.manual_seed(0)
    tensors = [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    mode = Rewriting(FORMS)

    def rewritten(*tensors):
        with mode:
            return function(*tensors) * 1

    ours, theirs = (with_gradients(one, *tensors) for one in (rewritten, function))
    torch.testing.assert_close(ours, theirs, rtol=1e-6, atol=1e-6)
    assert form is None or form in mode.used
    return mode


OPENINGS = {
    "ATCNet": {"n_windows": 2, "tcn_depth": 1},
    "AttentionBaseNet": {},
    "CTNet": {"num_layers": 1},
    "EEGConformer": {"num_layers": 1},
    "EEGITNet": {},
    "EEGNet": {},
    "MSVTNet": {"num_layers": 1},
    "SincShallowNet": {},
    "TCFormer": {"n_filters_time": 8},
}
OTHERS = {"EEGNeX": {"kernel_block_1_2": 16}, "EEGTCNet": {}, "ShallowFBCSPNet": {}}


@pytest.mark.parametrize("name", OPENINGS | OTHERS)
def test_a_rewritten_architecture_trains_as_the_original(name):
    pytest.importorskip("braindecode")
    torch.manual_seed(0)
    layout = LAYOUT.changed(n_times=300, sfreq=250)
    network = Braindecode(layout, name, (OPENINGS | OTHERS)[name], band=None).double()
    forms = checked_forms(network, network.scores, torch.ones(1, 4, 300, dtype=torch.float64))
    assert forms
    assert (filter_over_time in forms) == (name in OPENINGS)
    assert_trains_as_written(network, network.scores, (4, 300))


class Opening(nn.Module):
    """A user's network, with `between` after the norm."""

    def __init__(self, between=None, norm=None):
        super().__init__()
        self.over_time = nn.Conv2d(1, 3, (1, 8), padding="same")
        self.norm, self.between = norm or nn.BatchNorm2d(3), between or nn.Identity()
        self.mix, self.head = nn.Conv2d(3, 6, (4, 1), groups=3), nn.Linear(6, 2)

    def forward(self, windows):
        mixed = self.mix(self.between(self.norm(self.over_time(windows[:, None]))))
        return self.head(mixed.square().mean(dim=(2, 3)).log())


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(context, values):
        return values.view_as(values)

    @staticmethod
    def backward(context, gradient):
        return -gradient


class Calling(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, values):
        return self.function(values)


class Keeping(nn.Module):
    def forward(self, values):
        self.kept = values
        return values


def doubled_through_a_view(values):
    values.transpose(1, 2).mul_(2)
    return values


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"norm": nn.Identity()},
        {"norm": nn.BatchNorm2d(3, momentum=None, affine=False)},
        {"norm": nn.BatchNorm2d(3, track_running_stats=False)},
        {"norm": nn.BatchNorm2d(3).eval().requires_grad_(False)},
        {"between": nn.BatchNorm2d(3)},
        {"between": nn.Dropout(0)},
    ],
)
def test_a_users_opening_is_found_by_its_structure(options):
    network = Opening(**options).double()
    assert filter_over_time in checked_forms(network, network, WINDOWS.double())
    assert_trains_as_written(network, network, (4, 50))


@pytest.mark.parametrize(
    "options",
    [
        {"between": nn.ELU()},
        {"between": nn.ReLU(inplace=True)},
        {"between": nn.Dropout(0.5)},
        {"between": Calling(Reversed.apply)},
        {"between": Calling(doubled_through_a_view)},
        {"between": Keeping()},
        {"norm": nn.InstanceNorm2d(3)},
    ],
)
def test_a_network_that_only_looks_alike_keeps_its_opening(options):
    network = Opening(**options).double()
    assert filter_over_time not in checked_forms(network, network, WINDOWS.double())
    assert_trains_as_written(network, network, (4, 50))


def _other_outputs(part, weight, mixed=FilteredSignal.mixed):
    return mixed(part, weight) + 0.1


def _other_gradients(part, weight, mixed=FilteredSignal.mixed):
    return mixed(part, 2 * weight - weight.detach())


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("filter_bank.FilteredSignal.mixed", _other_outputs),
        ("filter_bank.FilteredSignal.mixed", _other_gradients),
        ("opening.remember", lambda *statistics: None),
    ],
)
def test_a_rewrite_that_differs_is_not_used(name, fault, monkeypatch, caplog):
    monkeypatch.setattr(f"rolandic.training.rewriting.{name}", fault)
    scores._announce.cache_clear()
    network = Opening().double()
    with caplog.at_level(logging.INFO, scores.__name__):
        assert_trains_as_written(network, network, (4, 50))
    assert "Opening trains as it is written" in caplog.text


def test_the_check_changes_neither_the_network_nor_the_random_state():
    network, pythons = Opening(), random.getstate()
    network.head = nn.Sequential(Calling(lambda values: values * random.random()), network.head)
    before = copy.deepcopy((network.state_dict(), torch.get_rng_state()))
    assert checked_forms(network, network, WINDOWS)
    assert random.getstate() == pythons
    torch.testing.assert_close((network.state_dict(), torch.get_rng_state()), before)
    assert all(weight.grad is None for weight in network.parameters())


class Later(nn.Module):
    """It does nothing in its first call, which is all that the check sees."""

    def __init__(self, function):
        super().__init__()
        self.function, self.calls = function, 0

    def forward(self, values):
        self.calls += 1
        return self.function(values) if self.calls > 1 else values


def watched(values):
    with torch.no_grad():
        assert values.std() > 0
    return values


@pytest.mark.parametrize("function", [watched, Reversed.apply, torch.relu_, doubled_through_a_view])
def test_an_opening_that_is_read_only_after_the_check_still_trains_as_written(function):
    network = Opening(Later(function)).double()
    assert filter_over_time in checked_forms(network, network, WINDOWS.double())
    assert_trains_as_written(network, network, (4, 50))


def test_a_look_alike_leaves_the_true_opening_its_form():
    other = Opening(nn.ELU())
    other.over_time = nn.Conv2d(1, 3, (1, 5))
    network = nn.ModuleList([Opening(), other]).double()
    rewrite = checked_rewrite(network, partial(both, network), WINDOWS.double())
    assert filter_over_time in rewrite.forms
    assert len(rewrite.look_alikes) == 1
    assert_trains_as_written(network, partial(both, network), (4, 50))


def both(networks, windows):
    return networks[0](windows) + networks[1](windows)


def test_a_hook_gets_a_layers_real_output():
    network, seen = Opening(), []
    rewritten, windows = RewrittenScores(network, network), torch.randn(3, 4, 50)
    rewritten(windows)
    network.norm.register_forward_hook(lambda _, __, output: seen.append(output))
    assert torch.autograd.grad(rewritten(windows).sum(), seen)[0].any()


def test_a_rewritten_pass_does_not_spoil_an_earlier_plain_one():
    network, windows = Opening(), torch.randn(3, 4, 50)
    (network(windows) + RewrittenScores(network, network)(windows)).sum().backward()
    assert network.over_time.weight.grad.any()


def test_a_checkpointed_layer_runs_as_written_behind_a_rewritten_opening():
    network = Opening().double()
    dropped = Calling(lambda values: functional.dropout(values.repeat(1, 50), 0.2)[:, :6].sin())
    network.head = nn.Sequential(
        Calling(partial(checkpoint, dropped, use_reentrant=False)), network.head
    )
    assert checked_forms(network, network, WINDOWS.double()) == {filter_over_time}
    assert_trains_as_written(network, network, (4, 50))


def test_a_variance_stays_right_under_an_amplifiers_offsets():
    torch.manual_seed(0)
    signal = 10 * torch.randn(4, 8, 200) + 30_000 * torch.randn(8, 1)
    part = FilteredSignal(signal, torch.tensor([[1.0, 0.0, -1.0]]), torch.zeros(1))
    expected = (signal[..., :-2] - signal[..., 2:]).var(correction=0)
    torch.testing.assert_close(part.moments()[1][0], expected, rtol=1e-4, atol=0)


@given(
    n_taps=st.integers(2, 19),
    padding=st.sampled_from(["same", "valid", 3, 25]),
    groups=st.sampled_from([1, 2, 4]),
    time_first=st.booleans(),
)
def test_any_opening_gives_its_own_values_and_gradients(n_taps, padding, groups, time_first):
    def opening(image, taps, bias, gain, weight):
        pad = (0, padding) if isinstance(padding, int) else padding
        if time_first:
            image, taps, weight = image.mT, taps.mT, weight.mT
            pad = pad if isinstance(pad, str) else pad[::-1]
        filtered = functional.conv2d(image, taps, bias, padding=pad)
        normed = functional.batch_norm(filtered, None, None, gain, bias, training=True)
        return functional.conv2d(normed, weight, groups=groups)

    shapes = (2, 1, 3, 100), (4, 1, 1, n_taps), 4, 4, (8, 4 // groups, 3, 1)
    mode = assert_same_as_written(opening, *shapes, form=filter_over_time)
    assert all(one.value is None for one in mode.stand_ins)


@given(
    kernel=st.tuples(*[st.sampled_from([1, 3, 13])] * 2),
    margin=st.tuples(*[st.sampled_from([0, 17])] * 2),
    planes=st.sampled_from([(1, 1), (2, 1), (2, 2)]),
    options=st.sampled_from(
        [{}, {"stride": 2}, {"dilation": (1, 2), "padding": 12}, {"padding": (0, 15)}]
    ),
)
def test_any_convolution_gives_its_own_values_and_gradients(kernel, margin, planes, options):
    (n_planes, groups), sizes = planes, np.add(kernel, margin).tolist()
    shapes = (2, n_planes, *sizes), (4, n_planes // groups, *kernel), 4
    assert_same_as_written(
        lambda *tensors: functional.conv2d(*tensors, groups=groups, **options), *shapes
    )


@pytest.mark.parametrize(
    ("function", "shapes", "form"),
    [
        (lambda x, w: functional.conv1d(x, w / 20), [(2, 32, 99), (32, 32, 16)], None),
        (
            lambda x, w: functional.conv2d(x, w / 20, padding="same"),
            [(2, 24, 100, 2), (24, 24, 22, 1)],
            None,
        ),
        (lambda x, w: functional.conv1d(x, w, groups=3), [(2, 3, 50), (6, 1, 24)], None),
        (functional.elu, [(2, 4, 600)], layers.elu),
        (lambda x: functional.avg_pool2d(x, (7, 1)), [(2, 9, 999, 1)], layers.mean_over_time),
        (
            lambda x, w, b: functional.batch_norm(x + 9, None, None, w, b, training=True),
            [(2, 3, 3000), 3, 3],
            layers.batch_norm,
        ),
        (lambda x: functional.dropout(x.mT, 0.3), [(3, 20, 30)], layers.dropout),
        (
            lambda *parts: functional.scaled_dot_product_attention(*parts, dropout_p=0.4),
            [(2, 3, 9, 4), (2, 1, 7, 4), (2, 1, 7, 5)],
            layers.attention,
        ),
    ],
)
def test_a_layers_quicker_form_gives_its_values_and_gradients(function, shapes, form):
    assert_same_as_written(function, *shapes, form=form or convolution_over_time)


@given(before=st.integers(0, 700), size=st.integers(1, 5000), keep=st.floats(0.01, 0.99))
def test_a_mask_is_the_one_that_torch_draws(before, size, keep):
    found = []
    for draw in (dropout_mask, lambda like, keep: like.bernoulli_(keep).div_(keep)):
        torch.manual_seed(before)
        torch.rand(before)
        found.append((draw(torch.empty(size), keep), torch.rand(700)))
    torch.testing.assert_close(*found)


@pytest.mark.parametrize("fast", [True, False])
def test_only_fast_training_rewrites_a_users_network(fast):
    module = DecoderModule(Opening(), LAYOUT, fast=fast)
    batch = torch.randn(4, 4, 50), torch.arange(4) % 2
    module.training_step(batch)
    with profile() as steps:
        module.training_step(batch)
    assert ("aten::convolution" in {event.name for event in steps.events()}) != fast


def test_a_fit_ends_with_the_plain_modules_weights():
    windows = np.random.default_rng(0).normal(0, 10, (24, 4, 50))
    trials = Trials.from_arrays(windows, np.arange(24) % 2, LAYOUT)
    recipe = {"stopping": "none", "max_epochs": 3, "optimizer": "SGD", "lr": 0.01}
    network = Opening()
    model, states = model_in_python(network, {}, recipe), []
    for fast in (True, False):
        context = FitContext(model, options=TrainerOptions(fast=fast))
        decoder = context.fit(trials, [Split(np.arange(24), 0)]).fits[0].decoder
        assert type(decoder.module) is Opening
        states.append(decoder.state_dict())
    torch.testing.assert_close(*states, rtol=1e-4, atol=1e-5)
