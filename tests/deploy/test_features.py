"""A saved model's features and its torch module, and a variant's way from training to a stream."""

import json
from pathlib import Path

import numpy as np
import onnx
import pytest
import safetensors.torch
import torch

import rolandic
from rolandic.common.errors import UserError
from rolandic.deploy.inference_module import InferenceModule
from rolandic.models.decoder import Split
from rolandic.training.fit import FitContext
from tests.support.deployment import cut, make_raw
from tests.support.manual import listings, write_files
from tests.support.networks import class_trials
from tests.support.spine import config_of

SMALL = {"dataset.n_subjects": 1, "dataset.n_trials": 10, "protocol.n_folds": 2}
SMALL |= {"trainer.max_epochs": 1, "preprocess.channels": ["C3", "Cz", "C4"]}
BRIEF = {"stopping": "none", "max_epochs": 1, "bands": [(8, 12)]}


def fitted(model, **options):
    trials = class_trials(24)
    fits = FitContext(config_of(model, **options)).fit(trials, [Split(np.arange(24), 0)]).fits
    return fits[0].decoder, torch.from_numpy(trials.windows[:5])


@torch.no_grad()
def test_the_last_layer_makes_the_scores_of_them_behind_the_front_end():
    decoder, windows = fitted("tangent_lr", align=True)
    features = InferenceModule(decoder, None).embed(windows)
    torch.testing.assert_close(decoder.decoder.head(features.double()).float(), decoder(windows))


def test_crops_give_their_mean_and_seeds_stand_side_by_side():
    decoder, windows = fitted("fbcnet", crop=0.5, n_models=2, resample=100, **BRIEF)
    features = InferenceModule(decoder, None).embed(windows).chunk(2, dim=1)
    each = [one.core.head(own) for one, own in zip(decoder.decoder.replicas, features, strict=True)]
    torch.testing.assert_close(sum(each) / 2, decoder(windows))


def test_the_module_takes_the_manifests_channels():
    decoder, windows = fitted("csp_lda")
    inference = InferenceModule(decoder, torch.eye(4) - 0.1)
    torch.testing.assert_close(inference.scoring_module()(windows).softmax(1), inference(windows))


def test_a_loaded_model_takes_trials_as_for_its_predictions(files):
    model = rolandic.load(files.folder)
    epochs = cut(model.preprocess(make_raw(9)))
    features = torch.from_numpy(model.features(epochs.reorder_channels(epochs.ch_names[::-1])))
    logits = model.module.decoder.head(features.double()[:, None])[:, 0]
    np.testing.assert_allclose(logits.softmax(dim=1), model.predict_proba(epochs), atol=1e-4)

    windows = 1e6 * epochs.get_data(picks=list(model.manifest.channels))
    windows[0] = 0
    windows[1] *= 10
    assert np.isnan(model.features(windows)).all(axis=1).nonzero()[0].tolist() == [0, 1]
    with pytest.raises(UserError, match="adapted model"):
        model.adapted().features(windows)


def test_a_variant_saves_as_a_graph_with_features_and_starts_another(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("rolandic.training.lightning.loop.available_cores", lambda: 1)
    write_files(listings("variants.py", "with_dropout.yaml"), Path())
    pooling = {"model.fbcnet.pooling": {"_target_": f"{tmp_path}/variants.py:Attention"}}
    own = {"model.fbcnet.activation": "swish", "model.fbcnet.bands": [[8, 12]]}
    folder = rolandic.train(SMALL | pooling | own, model="fbcnet", out="base")
    for file in folder.glob("*.*"):
        assert b"variants.py" not in file.read_bytes()

    saved = rolandic.load(folder, accept=["signal"])
    epochs = rolandic.load_epochs(1, SMALL)
    weights = safetensors.torch.load_file(next(folder.glob("weights-*")))
    logits = torch.from_numpy(saved.features(epochs)) @ weights["decoder.head.weight"].T
    probabilities = (logits + weights["decoder.head.bias"]).softmax(dim=1)
    np.testing.assert_allclose(probabilities, saved.predict_proba(epochs), atol=1e-5)
    with pytest.raises(UserError, match="no torch module"):
        assert saved.module

    file = rolandic.export(folder, "base.onnx")
    assert len(onnx.load(file).graph.output) == 1
    with pytest.raises(UserError, match="load the model's folder"):
        rolandic.load(file).features(epochs)
    rolandic.export(folder, "live.onnx", streaming=True)

    again = SMALL | {"seed": 1, "init": folder}
    with pytest.raises(UserError, match="Name it again"):
        rolandic.train(again, model="fbcnet", out="tuned")
    tuned = rolandic.train(again | pooling, model="fbcnet", out="tuned")
    config = json.loads((tuned / "manifest.json").read_text())["model"]["config"]
    assert (config["activation"], config["pooling"]) == ("swish", {"class": "Attention"})
