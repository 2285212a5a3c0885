"""The kernels as an autograd function, against the module's own `scores`."""

import copy
import pickle

import pytest
import torch

from rolandic.training.compiled.torch_bridge import KernelScores
from tests.support.networks import layout_of, network

FAMILIES = {"fbcnet": {}, "eegnet": {"dropout": 0}}


def windows_of(n_trials, seed=0):
    return 10 * torch.randn(n_trials, 4, 96, generator=torch.Generator().manual_seed(seed))


def by_kernels(scores):
    return "_Function" in type(scores.grad_fn).__name__


def assert_same(one, other):
    torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=1e-3, atol=1e-4)
    gradients = [{name: p.grad for name, p in net.named_parameters()} for net in (one, other)]
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=1e-3)


@pytest.fixture(params=FAMILIES)
def pair(request):
    torch.manual_seed(0)
    plain = network(request.param, layout_of(), **FAMILIES[request.param]).train()
    return plain, KernelScores(copy.deepcopy(plain))


def test_training_follows_the_module_in_batches_of_any_size(pair):
    plain, kernels = pair
    for net, scores in ((plain, plain.scores), (kernels.network, kernels)):
        optimiser = torch.optim.SGD(net.parameters(), 0.01)
        for size in (3, 9, 1):
            optimiser.zero_grad()
            result = scores(windows_of(size, size))
            result.square().mean().backward()
            optimiser.step()
    assert by_kernels(result)
    assert_same(plain, kernels.network)
    with torch.no_grad():
        plain.eval(), kernels.network.eval()
        expected = plain.scores(windows_of(20))
        torch.testing.assert_close(kernels(windows_of(20)), expected, rtol=1e-3, atol=1e-4)
    assert_same(plain, kernels.network)


def test_passes_may_overlap_and_gradients_accumulate(pair):
    plain, kernels = pair
    for net, scores in ((plain, plain.scores), (kernels.network, kernels)):
        net.head.bias.requires_grad_(False)
        loss = scores(windows_of(3, 1)).square().mean() + scores(windows_of(5, 2)).mean()
        loss.backward(retain_graph=True)
        loss.backward()
    assert_same(plain, kernels.network)


# Signals that fill no whole vector, with one feature for each and with several.
DESIGNS = [
    ("fbcnet", {}),
    ("fbcnet", {"n_filters": 3, "n_windows": 3, "log_variance": True}),
    ("eegnet", {"dropout": 0}),
    ("eegnet", {"dropout": 0, "n_pointwise": 19}),
]


@pytest.mark.parametrize(("family", "options"), DESIGNS)
@pytest.mark.parametrize("used", [[0], [1], [0, 1]], ids=["scores", "features", "both"])
def test_features_and_their_gradients_are_the_modules(family, options, used):
    torch.manual_seed(0)
    plain = network(family, layout_of(), **options).train()
    kernels, found = KernelScores(copy.deepcopy(plain)), []
    for source, net in ((plain, plain), (kernels, kernels.network)):
        # The second pass overwrites the working arrays of the first.
        passes = [source.scores_and_features(windows_of(size, size)) for size in (5, 3)]
        torch.manual_seed(1)
        loss = sum((torch.randn(one[i].shape) * one[i]).sum() for one in passes for i in used)
        loss.backward()
        if 0 not in used:  # the module gives the head no gradient, and the kernels give it zeros
            assert all(p.grad is None or not p.grad.any() for p in net.head.parameters())
            net.head.zero_grad()
        with torch.no_grad():
            net.eval()
            found.append([*passes, source.scores_and_features(windows_of(7))])
    assert all(by_kernels(output) for output in passes[0])
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-4)
    assert_same(plain, kernels.network)


def test_features_are_what_the_head_reads_after_dropout():
    kernels = KernelScores(network("eegnet", layout_of(), dropout=0.5).train())
    scores, features = kernels.scores_and_features(windows_of(4))
    again = kernels.network.head(features)
    assert (features == 0).any()
    torch.testing.assert_close(again, scores)
    weight = kernels.network.layers.spatial.weight
    found = [torch.autograd.grad(x.sum(), weight, retain_graph=True) for x in (scores, again)]
    torch.testing.assert_close(*found, rtol=1e-3, atol=1e-5)


def test_the_module_gives_the_features_where_the_kernels_cannot(pair):
    plain, kernels = pair
    windows = windows_of(4).requires_grad_()
    found = kernels.scores_and_features(windows)
    assert not by_kernels(found[1])
    torch.testing.assert_close(found, plain.scores_and_features(windows))


def first_norm(net):
    return next(layer for layer in net.modules() if hasattr(layer, "running_mean"))


CHANGES = {
    "eval mode": lambda net: net.eval(),
    "a norm in eval mode": lambda net: first_norm(net).eval(),
    "a cumulative norm": lambda net: setattr(first_norm(net), "momentum", None),
    "a hook": lambda net: net.head.register_forward_hook(lambda layer, x, y: 2 * y),
    "a new head": lambda net: setattr(net, "head", torch.nn.Identity()),
}


@pytest.mark.parametrize("change", CHANGES)
def test_the_module_computes_what_the_kernels_cannot(pair, change):
    plain, kernels = pair
    for net, scores in ((plain, plain.scores), (kernels.network, kernels)):
        CHANGES[change](net)
        scores(windows_of(4)).square().mean().backward()
    assert_same(plain, kernels.network)


def test_windows_get_their_gradient(pair):
    windows = windows_of(4).requires_grad_()
    plain, kernels = pair
    found = [
        torch.autograd.grad(f(windows).square().sum(), windows) for f in (plain.scores, kernels)
    ]
    torch.testing.assert_close(*found)


def test_dropout_follows_the_global_seed_also_after_pickling():
    kernels = KernelScores(network("eegnet", layout_of()).train())
    torch.manual_seed(1)
    first, second = kernels(windows_of(4)), kernels(windows_of(4))
    copied = pickle.loads(pickle.dumps(kernels))
    torch.manual_seed(1)
    assert torch.equal(copied(windows_of(4)), first)
    assert not torch.equal(first, second)
