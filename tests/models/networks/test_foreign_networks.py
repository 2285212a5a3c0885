"""braindecode's architectures and a user's own module."""

import io
import json
import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.torch
import torch
from torch import nn

from rolandic.common.errors import UserError
from rolandic.common.user_code import as_data_only, given_factory
from rolandic.models.decoder import Split
from tests.support.networks import assert_same_fit, class_trials, layout_of, network, train

USER_CODE = """
from torch import nn

def small(n_chans, n_times, n_outputs, sfreq, hidden=4):
    layers = nn.Flatten(), nn.LazyLinear(hidden), nn.BatchNorm1d(hidden), nn.Dropout()
    module = nn.Sequential(*layers, nn.Linear(hidden, n_outputs))
    module.sfreq = sfreq
    return module

def too_wide(n_chans, n_times, n_outputs):
    return nn.Linear(n_times, n_outputs)

def too_narrow(n_chans, n_times, n_outputs):
    return nn.Linear(n_times - 1, n_outputs)

def no_module(**sizes):
    return "text"
"""


@pytest.fixture
def user_file(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(USER_CODE)
    return path


@pytest.fixture
def _braindecode():
    pytest.importorskip("braindecode")


def test_a_users_module_trains_reproducibly_with_its_options(monkeypatch, user_file):
    monkeypatch.setattr("rolandic.training.lightning.loop.available_cores", lambda: 1)
    trials, options = class_trials(), {"factory": f"{user_file}:small", "options": {"hidden": 7}}
    # 33 trials would leave a last batch of one, which its norm refuses.
    splits = [Split(np.arange(33), seed) for seed in (1, 2)]
    (alone,) = train("torch_module", trials, splits[1:], **options)
    assert_same_fit(alone, train("torch_module", trials, splits, **options)[1])
    assert (alone.decoder.module[1].out_features, alone.decoder.module.sfreq) == (7, 128)
    assert not alone.decoder.savable


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("too_wide", {}, "gives 8 scores for a window, not 2"),
        ("too_narrow", {}, r"fails on windows of shape \(2, 4, 96\)"),
        ("no_module", {}, "not a torch module"),
        ("small", {"depth": 2}, "cannot be built.*depth"),
    ],
)
def test_a_module_that_breaks_the_contract_is_refused(user_file, name, options, message):
    with pytest.raises(UserError, match=message):
        network("torch_module", layout_of(), factory=f"{user_file}:{name}", options=options)


@pytest.mark.usefixtures("_braindecode")
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.filterwarnings("ignore:Constant folding")
def test_max_norms_hold_in_training_and_stay_out_of_the_graph():
    options = {"activation": "ReLU", "conv_spatial_max_norm": 0.3}
    trials = class_trials(n_outputs=3)
    (fit,) = train("braindecode", trials, architecture="eegnet", options=options, lr=0.05)
    module = fit.decoder.module
    assert isinstance(module.elu_1, torch.nn.ReLU)
    assert module.conv_spatial.weight.flatten(1).norm(dim=1).max() <= 0.3 + 1e-6
    example = (torch.from_numpy(trials.windows[:2]),)
    torch.onnx.export(fit.decoder, example, io.BytesIO(), dynamo=False)


@pytest.mark.usefixtures("_braindecode")
def test_an_architecture_that_needs_positions_gets_them():
    model = network("braindecode", layout_of(), architecture="DGCNN")
    assert model.module.chs_info[0]["loc"][0] < 0  # C3 is on the left


@pytest.mark.usefixtures("_braindecode")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"architecture": "ShalowFBCSPNet"}, "Did you mean 'ShallowFBCSPNet'"),
        ({"architecture": "torch.nn.Linear"}, "unknown architecture"),
        ({"options": {"drop_probb": 0.1}}, "Did you mean 'drop_prob'"),
        ({"architecture": "EEGNet", "options": {"activation": "torch.nn.ELU"}}, "unknown activ"),
        ({"architecture": "Deep4Net", "options": {"n_filters_time": -1}}, "cannot be built"),
    ],
)
def test_bad_names_and_options_are_refused(options, message):
    with pytest.raises(UserError, match=message):
        network("braindecode", layout_of(n_times=500), **options)


@pytest.mark.usefixtures("_braindecode")
@pytest.mark.parametrize("name", ["REVE", "STEEGFormer"])
def test_an_architecture_that_would_download_is_never_built(name, monkeypatch):
    from braindecode.models.util import models_dict

    monkeypatch.setitem(models_dict, name, None)
    with pytest.raises(UserError, match="downloads files"):
        network("braindecode", layout_of(), architecture=name)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "braindecode.models.util", None)
    with pytest.raises(UserError, match="'braindecode' extra"):
        network("braindecode", layout_of())


def test_braindecodes_warning_that_it_shrinks_an_architecture_becomes_a_note():
    pytest.importorskip("braindecode")
    shrunk = network("braindecode", layout_of(n_times=256), architecture="ATCNet")
    assert any("ATCNet warns" in note for note in shrunk.notes)


def own(source, layout=None, **options):
    return network("torch_module", layout or layout_of(), factory=given_factory(source), **options)


def layers(n_outputs):
    return nn.Sequential(nn.Flatten(), nn.Linear(4 * 96, 5), nn.Linear(5, n_outputs))


def test_a_constructor_gets_the_names_and_positions_that_it_asks_for():
    told = {}

    def asking(ch_names, positions, chs_info=None, channels=16):
        told.update(names=ch_names, positions=positions, info=chs_info, width=channels)
        return layers(2)

    own(asking)
    assert (told["names"], told["width"]) == (["C3", "C4", "Cz", "Pz"], 16)
    assert told["positions"][0, 0] < 0 < told["positions"][1, 0]
    np.testing.assert_allclose(told["info"][3]["loc"][:3], told["positions"][3], rtol=1e-5)


@pytest.mark.parametrize(
    "write",
    [
        safetensors.torch.save_file,
        torch.save,
        lambda state, path: torch.save(
            {"epoch": 3, "state_dict": {f"net.{k}": v for k, v in state.items()}}, path
        ),
    ],
    ids=["safetensors", "state dict", "checkpoint"],
)
def test_given_weights_are_the_start_but_for_a_last_layer_of_other_classes(tmp_path, write):
    write((source := layers(3)).state_dict(), path := tmp_path / "start")
    same, other = (own(layers, layout_of(n_outputs=n), weights=str(path)) for n in (3, 2))
    torch.testing.assert_close(same.module.state_dict(), source.state_dict())
    assert torch.equal(other.module[1].weight, source[1].weight)
    assert not same.notes
    assert "2.weight, 2.bias, so they start anew" in other.notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (layers(2), "by running code"),
        ({"other": torch.ones(1)}, "does not fit"),
        ([], "no named"),
    ],
)
def test_weights_that_are_code_or_do_not_fit_are_refused(tmp_path, content, message):
    torch.save(content, tmp_path / "start.pt")
    with pytest.raises(UserError, match=message):
        own(layers, weights=str(tmp_path / "start.pt"))


def test_a_module_of_the_other_lightning_package_is_told_apart():
    base = type("LightningModule", (nn.Sequential,), {"__module__": "lightning.pytorch.core"})
    kind = type("Mine", (base,), {"training_step": lambda *batch: None})
    module = kind(*layers(2))
    with pytest.raises(UserError, match="import pytorch_lightning as L"):
        assert own(module).own_training


def test_torchs_harmless_warnings_become_no_notes():
    def wordy():
        layer = nn.TransformerEncoderLayer(96, 2, 8, norm_first=True)
        return nn.Sequential(nn.TransformerEncoder(layer, 1), layers(2))

    assert own(wordy).notes == []


def test_a_parametrized_network_can_be_sent_to_another_process():
    module = layers(2)
    nn.utils.parametrize.register_parametrization(module[1], "weight", nn.Tanh())
    decoder, windows = own(module), torch.randn(2, 4, 96)
    sent = pickle.loads(pickle.dumps(decoder))
    assert list(sent.state_dict()) == list(decoder.state_dict())
    assert torch.equal(sent(windows), decoder(windows))


@pytest.mark.usefixtures("_braindecode")
def test_a_pretrained_checkpoint_brings_its_options_and_is_never_needed_again(
    tmp_path, monkeypatch
):
    from braindecode.models import EEGNet
    from braindecode.models.util import build_model_config

    source = EEGNet(n_chans=4, n_times=96, n_outputs=2, F1=4, activation=nn.ReLU)
    (tmp_path / "config.json").write_text(json.dumps(build_model_config(source)))
    safetensors.torch.save_file(source.state_dict(), tmp_path / "model.safetensors")
    hub = SimpleNamespace(hf_hub_download=lambda name, file, revision: tmp_path / file)
    monkeypatch.setitem(sys.modules, "huggingface_hub", hub)
    windows = torch.randn(2, 4, 96)
    for weights in (str(tmp_path), "hf://owner/name"):
        options = {"architecture": "EEGNet", "weights": weights, "band": None}
        model = network("braindecode", layout_of(), **options)
        torch.testing.assert_close(model.eval()(windows), source.eval()(windows))
        assert (model.savable, model.architecture_name) == (False, "EEGNet")
        with as_data_only(), pytest.raises(UserError, match="would read files"):
            network("braindecode", layout_of(), **options)
