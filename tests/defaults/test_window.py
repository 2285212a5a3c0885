"""The default window holds the movement, and neither the cue nor what follows the trial."""

from pathlib import Path

import mne
import numpy as np
import pytest

import rolandic as api
from tests.support.people import (
    FILES,
    assert_refused,
    auc,
    louder,
    noise,
    results_of,
    shuffled,
    store,
    succeeded,
)

pytestmark = pytest.mark.usefixtures("no_report")


def window(rolandic, *options):
    return results_of(rolandic, *options)[["tmin", "tmax"]].iloc[0].tolist()


def test_the_response_to_the_cue_is_scored_only_on_request(rolandic):
    store(louder(noise(0, shuffled(60)), period=(0.1, 0.4), gain=5))
    assert auc(rolandic) < 0.7
    for option in ("task.window=[0,3]", "preprocess=moabb", "preprocess.after_cue=0"):
        assert auc(rolandic, option) > 0.95


def test_a_saved_model_starts_after_the_cue_too(rolandic):
    recording = store(louder(noise(0)))
    succeeded(rolandic("train", *FILES, "model=csp_lda", "out=m"))
    assert api.load("m").manifest.tmin == pytest.approx(0.6, abs=0.01)
    said = succeeded(rolandic("predict", "m", recording)).out
    assert "24 of 24" in said
    assert "trained on this very recording" in said


def test_the_window_ends_with_the_trial(rolandic):
    store(louder(noise(0, shuffled(60), duration=2), period=(2.2, 4)))
    assert auc(rolandic) < 0.7
    assert window(rolandic) == pytest.approx([0.6, 2], abs=0.02)


def test_the_window_ends_before_the_next_cue(rolandic):
    store(noise(0, spacing=2.5))
    assert window(rolandic) == pytest.approx([0.6, 2.5], abs=0.02)


def test_the_time_for_which_a_cue_is_shown_shortens_nothing(rolandic):
    store(noise(0))
    usual = window(rolandic)
    store(noise(0, duration=1.25))  # as in BCI Competition IV 2a
    assert window(rolandic) == usual


def test_one_trial_that_was_cut_short_does_not_shorten_the_others(rolandic):
    store(noise(0, duration=4))
    whole = results_of(rolandic).iloc[0]
    store(noise(0, duration=[2, *[4] * 23]))
    row = results_of(rolandic).iloc[0]
    assert (row["tmax"], row["test_trials"]) == (whole["tmax"], 23)


def test_ready_cut_trials_that_state_no_cue_stay_whole(rolandic):
    Path("data").mkdir()
    trials = np.random.default_rng(0).normal(0, 10, (20, 3, 200))
    described = {"sfreq": 100, "ch_names": ["C3", "Cz", "C4"], "units": "uV"}
    np.savez("data/S1.npz", X=trials, y=shuffled(20), **described)
    assert window(rolandic) == pytest.approx([0, 1.99])


def test_epochs_that_hold_little_but_the_cue_are_refused(rolandic):
    Path("data").mkdir()
    epochs = mne.Epochs(noise(0), tmin=-0.2, tmax=0.8, baseline=None, verbose="error")
    epochs.save("data/S1-epo.fif", verbose="error")
    assert_refused(rolandic("benchmark", *FILES, "model=csp_lda"), "the cue", "task.window")
