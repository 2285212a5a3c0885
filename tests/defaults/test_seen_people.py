"""No model is scored on a person whom it has learned from, whatever the files are called."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

import rolandic as api
from rolandic.common.csv_files import read_csv
from tests.support.deployment import CHANNELS
from tests.support.people import (
    FILES,
    assert_refused,
    auc,
    louder,
    noise,
    own_network,
    results_of,
    shuffled,
    store,
    succeeded,
)

pytestmark = pytest.mark.usefixtures("no_report")
ALTERATIONS = {
    "trimmed": lambda raw: raw.crop(9.3),
    "re-referenced": lambda raw: raw.set_eeg_reference(verbose="error"),
    "resampled": lambda raw: raw.resample(200, verbose="error"),
}
FIRST = {"dataset": "files", "dataset.root": "first"}
SPY = """
import sys

import pytorch_lightning as pl
import torch


class Spy(pl.LightningModule):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.classify = torch.nn.Linear(n_chans, n_outputs)

    def forward(self, windows):
        return self.classify(windows.var(dim=-1).log())

    def training_step(self, batch, index):
        sys.handed.add(frozenset(self.trainer.datamodule.trials.meta["onset"]))
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)
"""


@pytest.fixture
def base(rolandic):
    """A base of the people with the seeds 1 to 3."""
    for seed in (1, 2, 3):
        store(louder(noise(seed)), f"S{seed}", root="pool")
    pool = ["dataset=files", "dataset.root=pool"]
    succeeded(rolandic("train", *pool, "model=tangent_transfer", "out=base"))


@pytest.fixture
def weights(rolandic):
    """`net.yaml` starts from a model of the person with the seed 1."""
    store(louder(noise(1)), root="first")
    own_network()
    succeeded(rolandic("train", "dataset=files", "dataset.root=first", "model=net.yaml", "out=old"))
    own_network("weights: old")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("tangent_transfer", ["protocol=transfer", "protocol.calibration_trials=[]"]),
        ("tangent_lr", ["protocol=cross_subject"]),
    ],
)
def test_a_copy_under_another_name_is_not_learned_from(rolandic, model, options):
    for seed in (1, 2, 3):
        store(noise(seed), f"S{seed}")
    alone = results_of(rolandic, *options, model=model).set_index("subject")["score"]
    store(noise(1).set_eeg_reference(verbose="error"), "S4")
    beside = results_of(rolandic, *options, model=model).set_index("subject")["score"]
    assert beside["S1"] == pytest.approx(alone["S1"], abs=0.1)
    assert beside["S4"] < 0.8


def test_an_altered_copy_of_a_run_is_not_trained_on_while_it_is_tested(rolandic):
    store(noise(1), run=1)
    store(noise(1).set_eeg_reference(verbose="error"), run=2)
    results_of(rolandic)
    assert set(read_csv(Path("r/predictions.csv")).groupby("onset")["fold"].nunique()) == {1}


@pytest.mark.parametrize("n_times", [128, 256])
def test_every_ready_cut_trial_stays_with_its_shuffled_copy(rolandic, n_times):
    rng, labels = np.random.default_rng(0), shuffled(60)
    trials, order = rng.normal(0, 10, (60, len(CHANNELS), n_times)), rng.permutation(60)
    copies = (trials - trials.mean(axis=1, keepdims=True))[order]
    Path("data/S1").mkdir(parents=True)
    described = {"sfreq": 128, "ch_names": CHANNELS, "units": "uV"}
    np.savez("data/S1/run1.npz", X=trials, y=labels, **described)
    np.savez("data/S1/run2.npz", X=copies, y=labels[order], **described)
    results_of(rolandic)
    folds = read_csv(Path("r/predictions.csv")).sort_values("onset").groupby("run")["fold"]
    assert folds.get_group("run1").iloc[order].tolist() == folds.get_group("run2").tolist()


@pytest.mark.usefixtures("base")
@pytest.mark.parametrize("alter", ALTERATIONS.values(), ids=ALTERATIONS)
def test_a_base_knows_an_altered_copy(rolandic, alter):
    store(alter(louder(noise(2))), "somebody")
    assert_refused(rolandic("benchmark", *FILES, "init=base", "out=r"), "learned from", "somebody")


@pytest.mark.usefixtures("base")
def test_a_stranger_of_the_same_name_is_scored(rolandic):
    store(louder(noise(9)), "S1", root="elsewhere/pool")
    stranger = ["dataset=files", "dataset.root=elsewhere/pool"]
    succeeded(rolandic("benchmark", *stranger, "init=base", "out=r"))
    assert read_csv(Path("r/results.csv"))["score"].item() > 0.9


def test_in_a_public_dataset_a_person_is_known_by_name(rolandic, real_data):
    data = ["dataset=physionet_mi", f"dataset.root={real_data / 'mne_data'}"]
    data += ["dataset.download=false", "preprocess.channels=[C3,Cz,C4]"]
    first = ["dataset.subjects=[1,2,3]", "dataset.runs=[4]", "model=tangent_transfer"]
    succeeded(rolandic("train", *data, *first, "out=base"))
    later = [*data, "dataset.runs=[8]", "init=base", "out=r"]
    assert_refused(rolandic("benchmark", *later, "dataset.subjects=[2,4]"), "subject(s) 2,")
    succeeded(rolandic("benchmark", *later, "dataset.subjects=[4]"))


@pytest.mark.usefixtures("base")
def test_a_known_person_is_calibrated_but_estimated_on_new_runs_only(rolandic):
    store(louder(noise(2)), run=1)
    succeeded(rolandic("train", *FILES, "init=base", "out=known"))
    assert api.load("known").manifest.training.estimate is None
    store(louder(noise(9)), run=2)
    succeeded(rolandic("train", *FILES, "init=base", "out=partly"))
    training = api.load("partly").manifest.training
    assert (training.trials, training.estimate.test_trials) == (48, 24)


@pytest.mark.usefixtures("base")
def test_a_calibrated_model_remembers_the_people_of_its_base(rolandic):
    store(louder(noise(9)), root="new")
    succeeded(rolandic("train", "dataset=files", "dataset.root=new", "init=base", "out=own"))
    for seed in (2, 9):
        store(louder(noise(seed)), "somebody")
        assert_refused(rolandic("benchmark", *FILES, "init=own", "out=r"), "learned from")


@pytest.mark.usefixtures("weights")
def test_weights_are_not_scored_on_their_own_person(rolandic):
    store(louder(noise(1)), "somebody")
    for accepted in ([], ["accept=[weights]"]):
        outcome = rolandic("benchmark", *FILES, "model=net.yaml", *accepted, "out=r")
        assert_refused(outcome, "learned from", "somebody")


@pytest.mark.usefixtures("weights")
@pytest.mark.parametrize("sfreq", [128, 250])
def test_weights_meet_a_recording_by_channel_name_and_rate(rolandic, sfreq):
    store(louder(noise(2)).reorder_channels(CHANNELS[::-1]).resample(sfreq, verbose="error"))
    unchanged = ["model.net.lr=1e-9", "model.net.max_epochs=1"]
    assert auc(rolandic, *unchanged, model="net.yaml") > 0.95
    succeeded(rolandic("train", *FILES, "model=net.yaml", *unchanged, "out=new"))
    assert "24 of 24" in succeeded(rolandic("predict", "new", "data/S1/run1_raw.fif")).out


@pytest.mark.usefixtures("weights")
def test_a_users_own_trainer_gets_no_weights_for_other_channels():
    config = {"_target_": "net.py:Net", "weights": "old"}
    layout = api.TrialsDataModule.from_epochs(api.load_epochs("S1", FIRST)).layout
    assert api.DecoderModule(config, layout).layout.channels == CHANNELS
    with pytest.raises(api.UserError, match="other channels"):
        api.DecoderModule(config, layout.changed(channels=CHANNELS[::-1]))


@pytest.mark.usefixtures("weights")
def test_weights_of_unknown_origin_are_scored_only_on_request(rolandic):
    torch.save(load_file(next(Path("old").glob("*.safetensors"))), "found.pt")
    own_network("weights: found.pt")
    store(louder(noise(2)))
    outcome = rolandic("benchmark", *FILES, "model=net.yaml", "out=r")
    assert_refused(outcome, "unknown origin", "accept=[weights]")
    assert auc(rolandic, "accept=[weights]", model="net.yaml") > 0.95
    succeeded(rolandic("train", *FILES, "model=net.yaml", "out=new"))
    assert api.load("new").manifest.training.estimate is None


@pytest.mark.parametrize("choice", [{"task.window": [1, 2]}, {"preprocess.channels": ["Cz", "Pz"]}])
def test_a_model_from_python_that_could_not_know_its_person_is_not_scored(rolandic, choice):
    store(noise(1))
    own_network()
    options = {"dataset": "files", "dataset.root": "data", **choice}
    epochs = api.load_epochs("S1", options)
    network = runpy.run_path("net.py")["Net"]
    api.save(
        api.Classifier(network, options={"max_epochs": 2}).fit(epochs, epochs.events[:, 2]), "m"
    )
    own_network("weights: m")
    with pytest.raises(api.UserError, match="unknown origin"):
        api.benchmark(options, model="net.yaml", out="r")


def test_a_module_that_an_optimiser_has_changed_is_not_scored(rolandic):
    store(noise(1))
    module = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(8 * 129, 2))
    optimiser = torch.optim.Adam(module.parameters())
    for _ in range(20):
        module(torch.ones(1, 8, 129)).sum().backward()
        optimiser.step()
        optimiser.zero_grad()
    options = {"dataset": "files", "dataset.root": "data", "task.window": [1, 2]}
    with pytest.raises(api.UserError, match="unknown origin"):
        api.benchmark(options, model=module, out="r")


def test_a_fit_is_handed_no_test_trial(rolandic, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # so that the fits stay in this process
    monkeypatch.setattr(sys, "handed", set(), raising=False)
    Path("spy.py").write_text(SPY)
    Path("spy.yaml").write_text("_target_: spy.py:Spy\nmax_epochs: 1\n")
    store(noise(0))
    results_of(rolandic, "protocol.n_folds=2", model="spy.yaml")
    onsets = read_csv(Path("r/predictions.csv")).groupby("fold")["onset"].agg(frozenset)
    assert sys.handed == set(onsets)  # each of two folds trains on what the other tests
