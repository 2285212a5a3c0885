"""braindecode's architectures and a user's own module."""

import io
import sys

import numpy as np
import pytest
import torch

from rolandic.common.errors import UserError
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


def test_a_users_module_trains_reproducibly_with_its_options(user_file):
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
