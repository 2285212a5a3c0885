"""`rolandic.save`, for what was fitted in Python."""

from pathlib import Path

import mne
import numpy as np
import pytest
import pytorch_lightning as pl
import torch

import rolandic as api
from rolandic.common.errors import UserError
from rolandic.deploy.cues import CueReader
from rolandic.online.decoder import LiveDecoder
from tests.api.test_own_networks import Power
from tests.support.deployment import make_raw, save
from tests.support.manual import python_block

pytestmark = pytest.mark.filterwarnings(
    "ignore::lightning_fabric.utilities.warnings.PossibleUserWarning"
)
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


def cut(raw):
    return mne.Epochs(raw, tmin=0.5, tmax=2.5, baseline=None, preload=True, verbose="error")


@pytest.fixture
def epochs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return cut(make_raw(1))


def fitted(model, epochs, **recipe):
    data = api.TrialsDataModule.from_epochs(epochs)
    module = api.DecoderModule(model, data.layout, recipe or None, fast=False)
    pl.Trainer(max_epochs=1, enable_model_summary=False, **QUIET).fit(module, data)
    return module, data


def assert_ships(folder, epochs, expected):
    for path in (folder, api.export(folder, "model.onnx")):
        model = api.load(path)
        decode = model.predict_proba if model.manifest.goal == "classes" else model.predict
        np.testing.assert_allclose(decode(epochs), expected, atol=2e-4)


@torch.no_grad()
def probabilities(module, data):
    return module.eval()(torch.tensor(data.trials.windows)).softmax(dim=1)


def test_the_manuals_example_decodes_a_recording(epochs, rolandic, monkeypatch):
    monkeypatch.setattr(api, "load_epochs", lambda subject: epochs)
    code = python_block("rolandic.DecoderModule(")
    exec(code, names := {})
    folder = names["folder"]
    assert_ships(folder, epochs, probabilities(names["module"], names["data"]))
    card = (folder / "model_card.md").read_text()
    assert "No score on held-out trials" in card
    model = api.load(folder)
    assert CueReader(model.manifest).markers == ["T1", "T2"]
    LiveDecoder(model, step=1.0).connect(128)
    recording = save(make_raw(2), Path("new_raw.fif"))
    assert rolandic("predict", folder, recording, "--out", "decoded.csv").status == 0
    assert len(Path("decoded.csv").read_text().splitlines()) == 1 + 12


@pytest.mark.parametrize(
    ("model", "recipe"),
    [("csp_lda", {}), ("eegnet", {"crop": 1.5, "n_models": 2}), (Power(8), {"crop": 1.5})],
    ids=["closed form", "crops and seeds", "own module"],
)
def test_a_module_answers_the_same_once_it_is_saved(epochs, model, recipe):
    module, data = fitted(model, epochs, **recipe)
    folder = api.save(module, "model")
    assert (api.load(folder).manifest.graph is None) == isinstance(model, str)
    assert api.load(folder).manifest.training.trials == len(data.training_rows)
    assert_ships(folder, epochs, probabilities(module, data))


@pytest.mark.parametrize("model", ["csp_lda", Power, Power(8)], ids=["name", "class", "module"])
def test_a_classifier_answers_the_same_once_it_is_saved(epochs, model):
    options = {} if model == "csp_lda" else {"stopping": "none", "max_epochs": 1}
    estimator = api.Classifier(model, options=options).fit(epochs, epochs.events[:, 2])
    assert_ships(api.save(estimator, "model"), epochs, estimator.predict_proba(epochs))
    assert api.load("model").manifest.markers == {"1": ("T1",), "2": ("T2",)}


def test_a_regressor_keeps_its_units(epochs):
    targets = 500 + 40 * np.random.default_rng(0).normal(size=(len(epochs), 2))
    regressor = api.Regressor(Power, options={"stopping": "none", "max_epochs": 1})
    folder = api.save(regressor.fit(epochs, targets), "model")
    np.testing.assert_allclose(api.load(folder).predict(epochs), regressor.predict(epochs), 1e-4)


def test_given_filters_and_an_average_reference_are_repeated_on_a_recording(epochs):
    raw, iir = make_raw(1), {"order": 2, "ftype": "butter", "output": "sos"}
    ready = raw.copy().filter(4, 40, method="iir", iir_params=iir, phase="forward", verbose="error")
    epochs = cut(ready.set_eeg_reference(verbose="error"))
    module, data = fitted(Power(8), epochs)
    model = api.load(api.save(module, "model", data, preprocess={"band": [4, 40], "order": 2}))
    found = model.predict_proba(cut(model.preprocess(raw)))
    np.testing.assert_allclose(found, probabilities(module, data), atol=1e-3)


def test_a_model_is_replaced_only_when_asked_and_leaves_nothing_behind(epochs):
    api.save(fitted(Power(8), epochs)[0], "model")
    other = api.Classifier("csp_lda").fit(epochs, epochs.events[:, 2])
    with pytest.raises(UserError, match="overwrite=True"):
        api.save(other, "model")
    assert len(list(api.save(other, "model", overwrite=True).iterdir())) == 3


@pytest.mark.parametrize("name", ["eegnet", "csp_lda"])
def test_what_is_not_fitted_is_not_saved(epochs, name):
    data = api.TrialsDataModule.from_epochs(epochs)
    for model in (api.DecoderModule(name, data.layout), api.Classifier(name)):
        with pytest.raises(UserError, match=r"not (been trained|fitted)"):
            api.save(model, "model", data)
    assert not Path("model").exists()


def test_a_model_of_simulated_epochs_says_so(tmp_path):
    epochs = api.load_epochs(1, {"dataset.n_trials": 10})
    estimator = api.Classifier("csp_lda").fit(epochs, epochs.metadata["label"])
    assert api.load(api.save(estimator, tmp_path / "model")).manifest.training.simulated
