"""Where the EOG alone tells the classes, no model gets to read it from the scalp."""

from pathlib import Path

import numpy as np
import pytest

import rolandic as api
from rolandic.common.csv_files import read_csv
from rolandic.data.preprocessing.eyes import EYES_REMOVED
from tests.support.deployment import CHANNELS, SFREQ, save
from tests.support.people import (
    FILES,
    assert_refused,
    auc,
    during,
    louder,
    noise,
    results_of,
    shuffled,
    store,
    succeeded,
)

pytestmark = pytest.mark.usefixtures("no_report")
REACH = np.array([1, -1, 0.5, 0, -0.5, 0.2, -0.2, 0, 4])[:, None]  # of the eyes, in each channel


def person(seed, *, eyes_in="left_hand", n_trials=48):
    """The eye muscles work in one class's trials."""
    kinds = ["eeg"] * len(CHANNELS) + ["eog"]
    raw = noise(seed, shuffled(n_trials, seed), channels=(*CHANNELS, "EOG"), kinds=kinds)
    muscles = np.random.default_rng(seed + 100).normal(0, 2e-5, raw.n_times)
    raw[:, :] = raw.get_data() + REACH * muscles * during(raw, eyes_in, 0, 4)
    return raw


def test_the_eyes_are_scored_only_on_request(rolandic):
    store(person(0))
    assert auc(rolandic) < 0.7
    assert auc(rolandic, "preprocess=moabb") > 0.95
    assert auc(rolandic, "accept=[eyes]") > 0.95


@pytest.mark.parametrize("protocol", ["within_session", "cross_subject"])
def test_one_recording_without_eog_does_not_let_the_eyes_back_in(rolandic, protocol):
    for seed in range(3):
        raw = person(seed, n_trials=30)
        raw.info["bads"] = ["EOG"] * (seed == 2)
        store(raw, f"S{seed * (protocol == 'cross_subject')}", run=seed + 1)
    assert auc(rolandic, f"protocol={protocol}") < 0.7
    succeeded(rolandic("train", *FILES, "model=csp_lda", "out=m"))
    assert api.load("m").manifest.channels == CHANNELS


def test_loaded_epochs_are_without_the_eyes(rolandic):
    store(person(0))
    epochs = api.load_epochs("S1", {"dataset": "files", "dataset.root": "data"})
    power, left = epochs.get_data("FC3").var(axis=-1), epochs.metadata["label"] == "left_hand"
    assert power[left].mean() == pytest.approx(power[~left].mean(), rel=0.1)


def test_no_model_is_saved_that_would_forget_to_remove_the_eyes(rolandic):
    def fitted(**more):
        epochs = api.load_epochs("S1", {"dataset": "files", "dataset.root": "data"}, **more)
        return api.Classifier("csp_lda").fit(epochs, epochs.metadata["label"])

    store(person(0))
    with pytest.raises(api.UserError, match="removal of the eyes"):
        api.save(fitted(), "m")
    assert api.load(api.save(fitted(accept=["eyes"]), "m")).manifest.channels == CHANNELS


def test_a_slow_potential_that_reaches_the_eog_is_kept(rolandic):
    raw = person(0, eyes_in="no trial")
    potential = 3e-5 * during(raw, "left_hand", 1, 3)
    for channel, share in (("Cz", 1), ("EOG", 0.2)):
        raw[channel, :] = raw.get_data(channel) + share * potential
    store(raw)
    succeeded(rolandic("train", *FILES, "model=csp_lda", "out=m"))
    assert api.load("m").manifest.channels == CHANNELS


def test_a_learning_curve_does_not_start_with_the_eyes(rolandic):
    store(person(0))
    results_of(rolandic, "protocol.calibration_trials=[4]", model="tangent_lr")
    assert read_csv(Path("r/learning_curve.csv"))["score"].max() < 0.7


def test_simulated_eye_movements_are_not_decoded(rolandic):
    only_eyes = ["dataset.effect=0", "dataset.eye_effect=1", "dataset.n_subjects=2"]
    succeeded(rolandic("benchmark", *only_eyes, "model=csp_lda", "out=r"))
    assert read_csv(Path("r/results.csv"))["score"].mean() < 0.7


@pytest.mark.parametrize("eye_effect", [0, 1])
def test_a_blink_in_overlapping_windows_counts_once(rolandic, eye_effect):
    options = "protocol=self_paced", "dataset.subjects=1", f"dataset.eye_effect={eye_effect}"
    outcome = rolandic("benchmark", *options, "model=csp_lda", "out=r")
    assert outcome.status == 0, outcome.err
    assert (EYES_REMOVED in outcome.out + outcome.err) == bool(eye_effect)


def test_the_cortex_is_still_decoded_and_the_model_repeats_the_removal(rolandic):
    store(louder(person(0), channels=("Cz", "Pz"), gain=1.5))
    succeeded(rolandic("train", *FILES, "model=csp_lda", "out=m"))
    succeeded(rolandic("export", "m", "--out", "m.onnx"))
    # A model that read the eyes would now get every trial wrong.
    later = louder(person(1, eyes_in="right_hand"), channels=("Cz", "Pz"), gain=1.5)
    for model in ("m", "m.onnx"):
        succeeded(rolandic("predict", model, save(later, Path("new_raw.fif")), "--out", "p.csv"))
        table = read_csv(Path("p.csv"))
        assert (table["label"] == table["prediction"]).mean() > 0.9
    without = save(later.drop_channels("EOG"), Path("bare_raw.fif"))
    assert_refused(rolandic("predict", "m", without), "EOG")


def test_a_model_needs_no_eog_that_tells_nothing(rolandic):
    store(louder(person(0, eyes_in="no trial")))
    succeeded(rolandic("train", *FILES, "model=csp_lda", "out=m"))
    assert api.load("m").manifest.channels == CHANNELS


def test_an_eog_that_only_picks_up_the_cortex_costs_nothing(rolandic):
    raw = louder(person(0, eyes_in="no trial"), channels=("C3", "Pz"), gain=8)
    rhythms = raw.copy().filter(10, 30, verbose="error")
    raw[-1, :] = raw.get_data("EOG") + 0.12 * rhythms.get_data("C3")
    store(raw)
    results = results_of(rolandic, "controls.eog=true").set_index("pipeline")
    assert results.loc["csp_lda:eog", "score"] > 0.9
    succeeded(rolandic("train", *FILES, "model=csp_lda", "out=m"))
    assert api.load("m").manifest.channels == CHANNELS


@pytest.mark.parametrize("model", ["csp_lda", "tangent_transfer"])
def test_several_subjects_train_together_without_their_eyes(rolandic, model):
    for seed in range(3):
        store(person(seed, n_trials=30), f"S{seed + 1}")
    succeeded(rolandic("train", *FILES, f"model={model}", "out=m"))
    assert api.load("m").manifest.training.estimate.scores["roc_auc"] < 0.7


def test_the_eog_of_one_test_trial_changes_no_other_prediction(rolandic):
    def predictions(raw):
        store(raw)
        auc(rolandic)
        return read_csv(Path("r/predictions.csv")).set_index("onset")

    raw = person(0)
    before, cue = predictions(raw), raw.annotations.onset[10]
    within = slice(round((cue + 1) * SFREQ), round((cue + 2) * SFREQ))
    raw[-1, within] = np.random.default_rng(0).normal(0, 2e-4, SFREQ)
    after = predictions(raw)
    beside = before.index[before["fold"] == before.loc[cue, "fold"]].drop(cue)
    np.testing.assert_allclose(
        after.loc[beside, "p_left_hand"], before.loc[beside, "p_left_hand"], atol=1e-4
    )
    assert not np.allclose(after["p_left_hand"], before["p_left_hand"], atol=1e-3)
