"""The trial of a user's model refuses each breach of the contract, and no sound design."""

# ruff: noqa: NPY002

import random
import threading

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from torch import nn
from torch.nn import functional

import rolandic
from rolandic.common.errors import UserError
from rolandic.common.user_code import given_factory
from rolandic.models.config import FAMILIES
from rolandic.models.decoder import ClosedFormDecoder, Split
from rolandic.training.fit import FitContext
from rolandic.training.foreign.contract import try_model
from tests.support.networks import class_trials, layout_of
from tests.support.spine import config_of

CLASSES, COORDINATES = layout_of(), layout_of(goal="coordinates")


class Net(nn.Module):
    """A sound network, whose `forward` is `steps(self, windows)`."""

    def __init__(self, steps, **more):
        super().__init__()
        self.steps, self.filters = steps, nn.Conv1d(4, 8, 1, bias=False)
        self.norm, self.head = nn.BatchNorm1d(8), nn.Linear(8, 2)
        for name, make in more.items():
            setattr(self, name, make())

    def power(self, windows):
        return self.norm(self.filters(windows).var(dim=-1).log())

    def logits(self, windows):
        return self.head(self.power(windows))

    def forward(self, windows):
        return self.steps(self, windows)


def net(steps=Net.logits, **more):
    return lambda: Net(steps, **more)


def zeros():
    layer = nn.Linear(8, 2)
    nn.init.zeros_(layer.weight), nn.init.zeros_(layer.bias)
    return layer


def remembering(own, windows):
    power = own.power(windows)
    own.mean = 0.99 * own.mean + 0.01 * power.detach().mean(dim=0)
    return own.head(power - own.mean)


def learning_aside(own, windows):
    own.scale = float(windows.std()) if own.training else own.scale
    return own.logits(windows) / own.scale


def probing(own, windows):
    with torch.no_grad():
        power = own.power(windows)
    return own.head(power)


def recurrent(own, windows):
    return own.head(own.lstm(own.filters(windows).transpose(1, 2) / 10)[0][:, -1])


class OwnSteps(Net, pl.LightningModule):
    def training_step(self, batch):
        return self.power(batch[0]).var() + functional.cross_entropy(self(batch[0]), batch[1])


BROKEN = {
    "softmax": (net(lambda m, x: m.logits(x).softmax(1)), "second softmax"),
    "softmax by hand": (net(lambda m, x: (e := m.logits(x).exp()) / e.sum(1, True)), "softmax"),
    "softmax in eval": (
        net(lambda m, x: m.logits(x) if m.training else m.logits(x).softmax(1)),
        "second softmax",
    ),
    "softmax under own steps": (lambda: OwnSteps(lambda m, x: m.logits(x).softmax(1)), "softmax"),
    "sigmoid": (net(lambda m, x: m.logits(x).sigmoid()[..., None]), "ends in sigmoid"),
    "dropout": (net(lambda m, x: m.head(functional.dropout(m.power(x)))), "random in eval"),
    "slight dropout": (net(lambda m, x: m.head(functional.dropout(m.power(x), 0.05))), "random"),
    "plain tensor": (
        net(lambda m, x: m.logits(m.mix @ x), mix=lambda: torch.eye(4, requires_grad=True)),
        "16 weights that are not among",
    ),
    "dropout behind zeros": (
        net(lambda m, x: m.head(functional.dropout(m.power(x))), head=zeros),
        "random in eval",
    ),
    "numpy's noise": (net(lambda m, x: m.logits(x) + np.random.rand()), "random in eval"),
    "batch statistics": (
        net(norm=lambda: nn.BatchNorm1d(8, track_running_stats=False)),
        "rest of its batch",
    ),
    "batch's scale": (net(lambda m, x: m.logits(x / x.std())), "rest of its batch"),
    "no batch_first": (net(recurrent, lstm=lambda: nn.LSTM(8, 8)), "rest of its batch"),
    "mixing reshape": (
        net(lambda m, x: m.logits(x.transpose(0, 1).reshape(x.shape))),
        "rest of its batch",
    ),
    "place in the batch": (
        net(lambda m, x: m.head(m.power(x) + torch.arange(len(x))[:, None])),
        "rest of its batch",
    ),
    "memory": (net(remembering, mean=lambda: torch.zeros(8)), "changes its state"),
    "squeeze": (net(lambda m, x: m.logits(x).squeeze()), r"batch of 1[\s\S]*squeeze"),
    "fixed batch": (net(lambda m, x: m.logits(x).view(2, -1)), r"batch of 3"),
    "in-place": (net(lambda m, x: m.logits(x.div_(10))), "writes into its input"),
    "overflow": (net(lambda m, x: m.logits((5 * x).exp())), "NaN or infinity"),
    "NaN gradient": (
        net(lambda m, x: m.head((0 * m.power(x)).sqrt() + m.power(x))),
        "gradient of NaN",
    ),
    "no gradient": (net(lambda m, x: m.logits(x).detach()), "nothing learns"),
    "detach": (net(lambda m, x: m.head(m.power(x).detach())), "filters.weight.*never learn"),
    "sign": (net(lambda m, x: m.head((4 * m.power(x)).round())), "never learn"),
    "integers": (net(lambda m, x: m.logits(x).long()), "torch.int64"),
    "plain list": (
        net(lambda m, x: m.head(m.more[0](m.power(x))), more=lambda: [nn.Linear(8, 8)]),
        "72 weights that are not among",
    ),
    "made in forward": (net(lambda m, x: nn.Linear(8, 2)(m.power(x))), "not among"),
    "learned aside": (net(learning_aside, scale=lambda: 1.0), "once it is restored"),
    "drawn aside": (
        net(lambda m, x: m.logits(m.mix @ x), mix=lambda: torch.randn(4, 4)),
        "once it is restored",
    ),
    "train mode": (net(lambda m, x: m.logits(x[:, m.training :])), "in train mode"),
    "backward": (net(lambda m, x: m.head(m.power(x).sigmoid().mul_(2))), "backward pass"),
    "no copy": (net(lock=threading.Lock), "cannot be copied"),
}
SOUND = {
    "plain": net(),
    "log_softmax": net(lambda m, x: m.logits(x).log_softmax(1)),
    "log of softmax": net(lambda m, x: m.logits(x).softmax(1).log()),
    "zeros": net(head=zeros),
    "dropout": net(lambda m, x: m.head(functional.dropout(m.power(x), 0.5, m.training))),
    "unused head": net(other=lambda: nn.Linear(8, 5)),
    "frozen": net(filters=lambda: nn.Conv1d(4, 8, 1).requires_grad_(False)),
    "under no_grad": net(probing),
    "cosine": net(lambda m, x: torch.cosine_similarity(m.power(x)[:, None], m.head.weight, dim=2)),
    "distances": net(lambda m, x: -torch.cdist(m.power(x), m.head.weight)),
    "scaled tanh": net(lambda m, x: 10 * m.logits(x).tanh()),
    "batch_first": net(recurrent, lstm=lambda: nn.LSTM(8, 8, batch_first=True)),
    "constant": net(lambda m, x: m.logits(x * m.taper), taper=lambda: torch.hann_window(96)),
    "spectral norm": net(
        head=lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(8, 2)),
        other=lambda: nn.Linear(8, 5),
    ),
    "lazy": net(head=lambda: nn.LazyLinear(2)),
    "own steps": lambda: OwnSteps(lambda m, x: m.head(m.power(x).detach())),
}


def tried(model, layout=CLASSES, **options):
    context = FitContext(config_of(model, **options))
    try_model(decoder := context.build(layout), context)
    return decoder


def module(make):
    return {"family": "torch_module", "factory": given_factory(make)}


@pytest.mark.parametrize("name", BROKEN)
def test_a_network_that_breaks_the_contract_is_refused(name):
    make, message = BROKEN[name]
    with pytest.raises(UserError, match=message):
        tried(module(make))


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_network_passes_and_nothing_is_changed(name):
    def states():
        numpys = np.random.get_state()[1].tolist()
        return torch.get_rng_state().tolist(), numpys, random.getstate(), decoder.training

    context = FitContext(config_of(module(SOUND[name])))
    decoder = context.build(CLASSES)
    weights, before = {key: one.clone() for key, one in decoder.state_dict().items()}, states()
    try_model(decoder, context)
    torch.testing.assert_close(decoder.state_dict(), weights, rtol=0, atol=0)
    assert states() == before
    assert all(weight.grad is None for weight in decoder.parameters())


@pytest.mark.parametrize("last", [torch.relu, torch.sigmoid, torch.tanh, functional.softplus])
def test_coordinates_cannot_be_bounded(last):
    assert tried(module(SOUND["plain"]), COORDINATES)
    make = net(lambda m, x: last(m.logits(x)))
    with pytest.raises(UserError, match=f"ends in {last.__name__}, but coordinates"):
        tried(module(make), COORDINATES)


@pytest.mark.parametrize("options", [{"align": True}, {"crop": 0.5, "n_models": 2}])
def test_a_network_is_found_within_our_own_models(options):
    member = module(BROKEN["dropout"][0]) | options
    for model in (member, {"family": "ensemble", "members": ["csp_lda", {"name": "a", **member}]}):
        with pytest.raises(UserError, match="random in eval"):
            tried(model)


def test_the_estimators_and_the_lightning_module_try_it_too():
    trials, make = class_trials(), BROKEN["softmax"][0]
    with pytest.raises(UserError, match="second softmax"):
        rolandic.Classifier(make(), sfreq=128).fit(trials.windows, trials.targets)
    assert rolandic.DecoderModule(SOUND["plain"](), CLASSES)
    with pytest.raises(UserError, match="second softmax"), torch.no_grad():
        rolandic.DecoderModule(make(), CLASSES)


def test_a_design_is_tried_once():
    calls = []
    make = net(lambda m, x: calls.append(m.training) or m.logits(x))
    context = FitContext(config_of(module(make)))
    for _ in range(3):
        try_model(context.build(CLASSES), context)
    assert calls.count(True) == 1


@pytest.mark.parametrize("name", ["ShallowFBCSPNet", "EEGNet", "FBCNet", "CTNet"])
def test_braindecodes_architectures_pass(name):
    pytest.importorskip("braindecode")
    assert tried({"family": "braindecode", "architecture": name}, layout_of(n_times=256))


def tangent(tsupdate=False, trees=False):
    last = RandomForestClassifier(10) if trees else LogisticRegression()
    return make_pipeline(Covariances("oas"), TangentSpace(tsupdate=tsupdate), last)


def needing_many_trials():
    def centred(windows):
        return (windows - windows.mean(axis=0)).reshape(len(windows), -1)

    return make_pipeline(FunctionTransformer(centred), PCA(40), LogisticRegression())


def pipeline(make, **options):
    return {"family": "sklearn_pipeline", "factory": given_factory(make), "options": options}


@pytest.mark.parametrize("trees", [False, True])
def test_a_pipeline_must_not_refit_on_the_trials_that_it_answers(trees):
    assert tried(pipeline(tangent, trees=trees))
    with pytest.raises(UserError, match="tsupdate"):
        tried(pipeline(tangent, tsupdate=True, trees=trees))


def test_a_pipeline_that_cannot_learn_from_made_up_trials_is_tried_on_its_first_fit():
    decoder = tried(pipeline(needing_many_trials))
    with pytest.raises(UserError, match="rest of its batch"):
        FitContext(decoder.config).fit(class_trials(), [Split(np.arange(48), 0)])


class Means(ClosedFormDecoder):
    def __init__(self, layout):
        super().__init__(layout)
        self.register_buffer("means", torch.zeros(2, 4))

    def features(self, windows):
        return windows.var(dim=-1).log()

    def fit(self, shared, trials, split):
        own, targets = shared[split.train], trials.targets[split.train]
        self.means = torch.stack([own[targets == label].mean(dim=0) for label in range(2)])

    def decide(self, features):
        return -torch.cdist(features, self.means)


class Forgetful(Means):
    def __init__(self, layout):
        ClosedFormDecoder.__init__(self, layout)
        self.means = torch.zeros(2, 4)


class Leaking(Means):
    def prepare(self, trials, splits):
        return (power := super().prepare(trials, splits)) - power.mean(dim=0)


class Unseeded(Means):
    def fit(self, shared, trials, split):
        super().fit(shared + np.random.rand(), trials, split)


class Probable(Means):
    def decide(self, features):
        return super().decide(features).softmax(dim=1)


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Forgetful, "once it is restored"),
        (Leaking, "must not mix trials"),
        (Unseeded, "split.seed"),
        (Probable, "second softmax"),
    ],
)
def test_a_packages_family_keeps_the_contract_too(monkeypatch, kind, message):
    kinds = {one.__name__: one for one in (Means, kind)}
    monkeypatch.setattr(type(FAMILIES), "load", lambda own, name, base: kinds[name])
    monkeypatch.setattr(type(FAMILIES), "module", lambda own, name: "json")
    assert tried({"family": "Means"})
    with pytest.raises(UserError, match=message):
        tried({"family": kind.__name__})
