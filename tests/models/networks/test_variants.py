"""Variants of FBCNet: a block by option, a subclass, and a network made of the blocks."""

import copy
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn

from rolandic.common.errors import UserError
from rolandic.common.user_code import as_data_only
from rolandic.models.decoder import ScoredFold, Split
from rolandic.models.stored_config import stored_config
from rolandic.nn import FBCNet, FilterBank, Network, SpatialFilters, Variance
from rolandic.training.compiled.torch_bridge import has_kernels
from rolandic.training.fit import FitContext
from tests.support.manual import listings, write_files
from tests.support.networks import class_trials, layout_of, network, trajectory_trials
from tests.support.spine import config_of

BRIEF = {"stopping": "none", "max_epochs": 6, "lr": 0.05}
BANDS = [(8, 12), (20, 30)]


class Blocks(nn.Module):
    def __init__(self, layout):
        super().__init__()
        bank = FilterBank(layout, BANDS if layout.goal == "classes" else [(60, 90)])
        spatial = SpatialFilters(layout.n_chans, bank.n_bands, 2, max_norm=0.1)
        head = nn.Linear(spatial.n_sources, layout.n_outputs)
        self.layers = nn.Sequential(bank, spatial, Variance(log_variance=True), head)

    def forward(self, windows):
        return self.layers(windows)


class OfBlocks(Network):
    def __init__(self, layout):
        super().__init__(layout)
        self.layers = Blocks(layout).layers

    def scores(self, windows):
        return self.layers(windows)


class Around(nn.Module):
    def __init__(self, layout):
        super().__init__()
        self.inner = FBCNet(layout, bands=[(60, 90)])

    def forward(self, windows):
        return self.inner(windows)


class Same(FBCNet):
    pass


class Mean(nn.Module):
    def forward(self, sources):
        return sources.mean(dim=-1)


class Replaced(FBCNet):
    def __init__(self, layout, **options):
        super().__init__(layout, **options)
        self.pooling = Mean()


@pytest.fixture
def ideas(tmp_path):
    write_files(listings("variants.py", "with_dropout.yaml"), tmp_path)
    return lambda name, **more: {"_target_": f"{tmp_path}/variants.py:{name}", **more}


def fitted(config, trials):
    return FitContext(config).fit(trials, [Split(np.arange(36), seed=1)]).fits[0].decoder


def test_the_package_offers_nn_without_loading_torch():
    code = "import sys, rolandic; assert 'nn' in dir(rolandic) and 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
    import rolandic

    assert rolandic.nn.FBCNet is FBCNet


def test_the_blocks_in_their_order_are_fbcnet_with_its_first_weights():
    torch.manual_seed(0)
    model = FBCNet(layout := layout_of(), n_windows=5).eval()
    torch.manual_seed(0)
    spatial, head = nn.Linear(4, 36, bias=False), nn.Linear(180, 2)
    assert torch.equal(model.spatial.weight, spatial.weight)
    assert torch.equal(model.head.bias, head.bias)
    assert [name for name in model.state_dict() if "norm" not in name] == [
        "spatial.weight",
        "head.weight",
        "head.bias",
    ]
    layers = FilterBank(layout), model.spatial, model.norm, nn.ELU(), Variance(5), model.head
    windows = 10 * torch.randn(3, 4, 96)
    torch.testing.assert_close(nn.Sequential(*layers)(windows), model(windows))


@pytest.mark.parametrize("kind", ["pooling", "filter_bank", "subclass", "network", "module"])
def test_a_variant_learns_within_its_max_norm_and_shows_its_patterns(kind, ideas):
    own = {"spatial_max_norm": 0.1, "n_filters": 2, **BRIEF}
    config = {
        "pooling": lambda: config_of("fbcnet", pooling=ideas("Attention"), bands=BANDS, **own),
        "filter_bank": lambda: config_of("fbcnet", filter_bank=ideas("LearnedBank"), **own),
        "subclass": lambda: config_of(ideas("WithDropout", dropout=0.1), bands=BANDS, **own),
        "network": lambda: config_of(OfBlocks, **BRIEF),
        "module": lambda: config_of(Blocks, **BRIEF),
    }[kind]()
    decoder = fitted(config, trials := class_trials())
    predictions = decoder(torch.from_numpy(trials.windows[36:])).argmax(dim=1).numpy()
    assert (predictions == trials.targets[36:]).mean() > 0.8
    (spatial,) = (layer for layer in decoder.modules() if isinstance(layer, SpatialFilters))
    assert spatial.weight.norm(dim=1).max() <= 0.1 + 1e-6
    assert not decoder.savable
    assert not has_kernels(decoder)
    table = decoder.tables(trials, [ScoredFold(decoder, np.arange(36), [])], None)["patterns"]
    assert table["band"].iloc[0] == ("band 1" if kind == "filter_bank" else "8-12 Hz")
    assert table["channel"][table["weight"][:4].idxmax()] in ("C3", "C4")


@pytest.mark.parametrize("kind", [Replaced, Around])
def test_coordinates_come_out_in_their_units(kind):
    trials = trajectory_trials(60)
    options = {"n_windows": 1} if kind is Replaced else {}
    decoder = fitted(config_of(kind, stopping="none", max_epochs=1, **options), trials)
    assert abs(decoder(torch.from_numpy(trials.windows[:8])).mean() - 900) < 400


def test_a_subclass_has_its_familys_options_and_recipe():
    torch.manual_seed(0)
    model = config_of(Same, n_filters=2, crop=0.5, n_models=2).build(layout_of())
    torch.manual_seed(0)
    stock = config_of("fbcnet", n_filters=2, crop=0.5, n_models=2).build(layout_of())
    torch.testing.assert_close(model.replicas[0].state_dict(), stock.replicas[0].state_dict())
    assert model.training_recipe == stock.training_recipe
    assert model.architecture_name == "Same"
    with pytest.raises(UserError, match=r"model\.Same\.n_filters"):
        config_of(Same, n_filters=0).build(layout_of())


@pytest.mark.parametrize(
    ("family", "change"),
    [
        ("fbcnet", lambda model: setattr(model, "pooling", Mean())),
        ("fbcnet", lambda model: setattr(model, "bank", FilterBank(model.layout, stop_db=20))),
        ("fbcnet", lambda model: setattr(model.pooling, "log_variance", True)),
        ("fbcnet", lambda model: setattr(model, "sources", lambda windows: windows)),
        ("fbcnet", lambda model: model.norm.register_forward_hook(print)),
        ("eegnet", lambda model: setattr(model.layers, "first_elu", nn.ReLU())),
    ],
)
def test_a_network_that_is_changed_in_place_leaves_the_kernels(family, change):
    model = copy.deepcopy(network(family, layout_of()))
    assert has_kernels(model)
    change(model)
    assert not has_kernels(model)


def test_options_that_a_replaced_block_leaves_without_effect_are_told():
    def unread(model, **options):
        decoder = (config := config_of(model, **options)).build(layout_of())
        read = config.keys_read(pool=False, unused=decoder.unused_options())
        return {key.rpartition(".")[2] for key in config.keys_given() - read}

    def in_parts(n_windows):
        return Variance(n_windows)

    options = {"n_windows": 1, "log_variance": True, "stop_db": 20}
    assert unread("fbcnet", pooling=Mean, **options) == {"n_windows", "log_variance"}
    assert unread("fbcnet", pooling=in_parts, **options) == {"log_variance"}
    assert unread(Replaced, **options) == {"n_windows", "log_variance"}
    assert not unread(Same, **options)


def computing(function):
    return type("Mine", (nn.Module,), {"forward": lambda self, given: function(given)})


@pytest.mark.parametrize(
    ("option", "block", "message"),
    [
        ("pooling", nn.Identity, r"gives the shape \(36, 96\) for each window"),
        ("pooling", computing(lambda given: given.mean(dim=(0, 2))), r"the shape \(36,\) for an"),
        ("pooling", computing(lambda given: given.mean(dim=-1).log()), "NaN"),
        ("pooling", computing(lambda given: given.max(dim=-1)), "not a float32 tensor"),
        ("pooling", computing(lambda given: given.view(7)), "Mine fails on an input"),
        ("pooling", nn.Linear, "Linear cannot be built"),
        ("pooling", "attention", "must name a class"),
        ("filter_bank", nn.Identity, r"gives the shape \(4, 96\)"),
    ],
)
def test_a_block_that_cannot_work_is_refused(option, block, message):
    with pytest.raises(UserError, match=message):
        config_of("fbcnet", **{option: block}).build(layout_of())


def test_a_subclass_that_would_train_otherwise_than_it_answers_is_refused():
    class Forward(FBCNet):
        def forward(self, windows):
            return -self.scores(windows)

    class DeepHead(FBCNet):
        def __init__(self, layout):
            super().__init__(layout)
            self.head = nn.Sequential(self.head)

    for kind, message in ((Forward, "trained through `scores`"), (DeepHead, "has head.weight")):
        with pytest.raises(UserError, match=message):
            config_of(kind).build(layout_of())


def test_a_blocks_file_is_in_the_key_and_no_saved_config_can_run_it(ideas, tmp_path):
    key = config_of("fbcnet", pooling=ideas("Attention")).key
    (file := tmp_path / "variants.py").write_text(file.read_text().replace("1e-6", "1e-5"))
    assert config_of("fbcnet", pooling=ideas("Attention")).key != key
    for options in ({"pooling": ideas("Attention")}, {"factory": ideas("WithDropout")["_target_"]}):
        saved = stored_config("mine", {"family": "fbcnet", **options})
        with as_data_only(), pytest.raises(UserError, match="would run code"):
            saved.build(layout_of())
        with pytest.raises(UserError, match="names the code"):
            saved.with_code_of(config_of("fbcnet"))
