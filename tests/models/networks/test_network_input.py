"""What a foreign network reads and returns: its scale, its features and a checkpoint's window."""

import io
import json
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import pytorch_lightning as pl
import safetensors.torch
import torch
from torch import nn

import rolandic
from rolandic.common.errors import UserError
from rolandic.models.decoder import Split
from rolandic.models.own_config import weight_files
from rolandic.training.fit import FitContext
from rolandic.training.progress import read_state
from tests.support.networks import class_trials, layout_of, network
from tests.support.spine import config_of
from tests.support.transfer import fitted_model, person, pool_of


class Pair(nn.Module):
    def __init__(self, layout, power=2):
        super().__init__()
        self.head, self.power = nn.Linear(layout.n_chans, layout.n_outputs), power

    def forward(self, windows):
        features = windows.abs().pow(self.power).mean(dim=-1)
        return self.head(features.log().softmax(dim=1)), features


class OwnSteps(Pair, pl.LightningModule):
    def training_step(self, batch):
        assert batch[0].std() < 1e-4
        return nn.functional.cross_entropy(self(batch[0])[0], batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-3)


def rhythms(layout, sfreq=None, n_times=None):
    """A rhythm of another size and frequency on each channel."""
    times = torch.arange(n_times or layout.n_times) / (sfreq or layout.sfreq)
    sizes = torch.arange(1.0, layout.n_chans + 1)[:, None]
    return (10 * sizes * torch.sin(2 * torch.pi * (1 + sizes) * times))[None]


def test_a_pair_gives_logits_and_features_of_the_scaled_input():
    decoder, windows = config_of(Pair, scale=0.5).build(layout_of()), torch.randn(3, 4, 96)
    expected = decoder.module(0.5 * windows)
    torch.testing.assert_close(decoder.scores_and_features(windows), expected)
    torch.testing.assert_close(decoder(windows), expected[0])


def test_own_steps_get_the_scale_once(monkeypatch):
    monkeypatch.setattr("rolandic.training.lightning.loop.available_cores", lambda: 1)
    config = config_of(OwnSteps, scale=1e-6, stopping="none", max_epochs=1, n_models=2)
    trials = class_trials(16)
    decoder = FitContext(config).fit(trials, [Split(np.arange(16), 0)]).fits[0].decoder
    windows = torch.from_numpy(trials.windows)
    each = [replica.module(1e-6 * windows)[0] for replica in decoder.replicas]
    torch.testing.assert_close(decoder(windows), sum(each) / 2)


def test_a_constructor_that_names_scale_keeps_it():
    class Named(Pair):
        def __init__(self, layout, scale=1):
            super().__init__(layout, power=scale)

    class Heir(Named):
        def __init__(self, layout, **options):
            super().__init__(layout, **options)

    for kind in (Named, Heir):
        config = config_of(kind, scale=3)
        assert (config.options["options"], config.options.get("scale")) == ({"scale": 3}, None)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (lambda logits: {"logits": logits}, r"returns \(dict\)"),
        (lambda logits: (logits, logits, logits), "Tensor, Tensor, Tensor"),
        (lambda logits: (logits, logits.sum()), "second output"),
    ],
)
def test_anything_else_than_logits_or_a_pair_is_refused(returned, message):
    class Mine(Pair):
        def forward(self, windows):
            return returned(super().forward(windows)[0])

    with pytest.raises(UserError, match=message):
        config_of(Mine).build(layout_of())


def checkpoint(folder, module, **settings):
    (folder / "config.json").write_text(json.dumps(settings))
    safetensors.torch.save_file(module.state_dict(), file := folder / "base.safetensors")
    return str(file)


def test_braindecodes_checkpoint_reads_its_own_channels_and_rate_unfiltered(tmp_path):
    models = pytest.importorskip("braindecode.models")
    names = [{"ch_name": name} for name in ("CZ", "C4", "C3")]
    source = models.EEGNet(
        n_outputs=2, chs_info=names, n_times=191, sfreq=256, F1=4, activation=nn.ReLU
    )
    weights = checkpoint(tmp_path, source.eval(), **source.get_config())
    decoder = network("braindecode", layout := layout_of(), architecture="EEGNet", weights=weights)
    as_trained = rhythms(layout, 256, 191)[:, [2, 1, 0]]
    expected = source(as_trained)
    torch.testing.assert_close(decoder.eval()(rhythms(layout)), expected, atol=2e-3, rtol=0)
    assert decoder.config.options["band"] is None
    filtered = network("braindecode", layout, architecture="EEGNet", weights=weights, band=[8, 30])
    assert filtered.behind_front_end.band == (8, 30)


def test_a_checkpoint_tells_what_the_recording_lacks(tmp_path):
    source = Pair(layout_of(), power=3)
    settings = {"ch_names": ["C3", "C4", "C1", "Cz"], "sfreq": 128, "power": 3}
    weights = checkpoint(tmp_path, source, input_window_seconds=2, **settings)
    decoder = config_of(Pair, weights=weights).build(layout_of())
    assert decoder.decoder.module.power == 3
    assert "windows of 2 s, but here it reads windows of 0.75 s" in decoder.notes[0]
    assert "estimates C1 from" in decoder.notes[1]
    with pytest.raises(UserError, match="the checkpoint cannot work on these channels"):
        config_of(Pair, weights=weights).build(layout_of().changed(channels=("O1", "O2", "Cz")))


def test_a_checkpoint_with_missing_channels_pretrains(tmp_path):
    trials = person(0, 12)
    layout = trials.layout.changed(channels=(*trials.layout.channels, "FC5"))
    weights = checkpoint(tmp_path, Pair(layout), ch_names=layout.channels)
    config = config_of(Pair, weights=weights, pretrain=True, pretraining={"max_steps": 1})
    assert fitted_model(config, trials, 0, pool_of(2, n_trials=12)).has_base


def test_a_saved_model_keeps_its_scale_and_lends_it_with_its_weights(tmp_path):
    trials = class_trials(12)
    options = {"scale": 0.01, "band": [8, 30], "stopping": "none", "max_epochs": 1}
    names = {"sfreq": 128, "channels": trials.layout.channels}
    fitted = rolandic.Classifier(Pair, options=options, **names).fit(trials.windows, trials.targets)
    saved = rolandic.load(folder := rolandic.save(fitted, tmp_path / "saved"), accept=["signal"])
    windows = torch.from_numpy(trials.windows)
    features = fitted.decoder_.module(0.01 * fitted.decoder_.own_filter(windows))[1]
    np.testing.assert_allclose(saved.features(trials.windows), features, rtol=1e-4)
    heir = config_of(Pair, weights=str(folder)).build(fitted.decoder_.layout)
    torch.testing.assert_close(heir(windows), fitted.decoder_(windows))


def test_a_checkpoint_may_hold_the_layout_as_a_hyperparameter():
    torch.save({"layout": layout_of()}, file := io.BytesIO())
    assert read_state(file.getvalue()) == {"layout": layout_of()}


def test_no_target_in_a_checkpoints_config_is_built(tmp_path):
    class Keeps(Pair):
        def __init__(self, layout, part=None):
            super().__init__(layout)
            self.part = part

    part = {"_target_": "torch.nn.ReLU"}
    weights = checkpoint(tmp_path, Pair(layout_of()), part=part)
    assert config_of(Keeps, weights=weights).build(layout_of()).module.part == part


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """A stand-in for the Hub. It maps a file's name to the error that it raises, if any."""

    def download(repository, file, revision):
        assert repository == "owner/name"
        if error := files.get(file, "RemoteEntryNotFoundError"):
            raise type(error, (Exception,), {})(file)
        return tmp_path / (revision or "main") / file

    files = {}
    made = SimpleNamespace(hf_hub_download=download, try_to_load_from_cache=lambda *_, **__: None)
    monkeypatch.setitem(sys.modules, "huggingface_hub", made)
    return files


@pytest.mark.parametrize(
    ("address", "tensors", "config"),
    [
        ("", "main/pytorch_model.bin", None),
        ("@refs/pr/1", "refs/pr/1/pytorch_model.bin", None),
        ("/big/net.safetensors", "main/big/net.safetensors", "main/big/config.json"),
        ("/big/net.safetensors@v2", "v2/big/net.safetensors", "v2/big/config.json"),
        ("@v2/big/net.safetensors", "v2/big/net.safetensors", "v2/big/config.json"),
    ],
)
def test_the_hub_gives_a_named_file_and_the_config_beside_it(
    hub, tmp_path, address, tensors, config
):
    hub |= dict.fromkeys(["pytorch_model.bin", "big/net.safetensors", "big/config.json"])
    found = weight_files(f"hf://owner/name{address}")
    assert found == (tmp_path / tensors, config and tmp_path / config)


def test_a_config_that_could_not_be_fetched_does_not_pass_for_absent(hub, monkeypatch):
    with pytest.raises(UserError, match=r"holds no model\.safetensors"):
        weight_files("hf://owner/name")
    hub |= {"model.safetensors": None, "config.json": "LocalEntryNotFoundError"}
    with pytest.raises(UserError, match=r"cannot fetch config\.json"):
        weight_files("hf://owner/name")
    monkeypatch.setitem(sys.modules, "huggingface_hub", None)
    with pytest.raises(UserError, match="'hub' extra"):
        weight_files("hf://owner/name")
