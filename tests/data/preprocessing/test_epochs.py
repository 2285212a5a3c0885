import mne
import numpy as np
import pandas as pd
import pytest

from rolandic.common.errors import UserError
from rolandic.data.overlap import Overlap
from rolandic.data.preprocessing.epochs import trials_from_epochs
from tests.support.deployment import CHANNELS, CUES, make_raw


def cut(tmax=2, **options):
    raw = make_raw(0)
    events = mne.events_from_annotations(raw, verbose="error")[0]
    options = {"baseline": None, "preload": True, "verbose": "error", **options}
    return mne.Epochs(raw, events, {"right": 2, "left": 1}, 0, tmax, **options)


def test_events_give_the_classes_and_annotations_their_markers():
    epochs = cut(metadata=pd.DataFrame({"subject": [7] * 6 + [9] * 6}))
    epochs.info["bads"] = ["Pz"]
    trials = trials_from_epochs(epochs)
    assert (trials.layout.outputs, trials.layout.channels) == (("right", "left"), CHANNELS[:-1])
    assert trials.intake.markers == {"right": ["T2"], "left": ["T1"]}
    assert trials.meta["subject"].tolist() == ["7"] * 6 + ["9"] * 6
    np.testing.assert_array_equal(trials.targets, 2 - epochs.events[:, 2])
    np.testing.assert_allclose(trials.windows, epochs.get_data()[:, :-1] * 1e6, rtol=1e-6)


@pytest.mark.parametrize("tmax", [2, 4])
def test_onsets_stay_true_after_resampling_so_that_overlap_is_known(tmax):
    trials = trials_from_epochs(cut(tmax).resample(64, verbose="error"))
    np.testing.assert_allclose(trials.meta["onset"], CUES)
    assert Overlap.of(trials).exists == (tmax == 4)


def test_made_up_events_claim_no_overlap_and_a_dead_trial_is_left_out():
    signal = cut().get_data()
    signal[3] = 0
    epochs = mne.EpochsArray(signal, cut().info, verbose="error")
    trials = trials_from_epochs(epochs, ["a", "b"] * 6)
    assert len(trials) == 11
    assert not Overlap.of(trials).exists


def test_a_table_of_targets_names_the_coordinates():
    trials = trials_from_epochs(cut(), pd.DataFrame(np.ones((12, 2)), columns=["x", "y"]))
    assert (trials.layout.goal, trials.layout.outputs) == ("coordinates", ("x", "y"))


@pytest.mark.parametrize(
    ("factor", "targets", "message"),
    [
        (1e6, None, "Epochs` in volts"),
        (np.nan, None, "NaN"),
        (1, [0, 1], "12 epochs"),
        (1, [0] * 12, "one class"),
    ],
)
def test_unusable_epochs_are_refused(factor, targets, message):
    epochs = cut().apply_function(lambda signal: signal * factor, verbose="error")
    with pytest.raises(UserError, match=message):
        trials_from_epochs(epochs, targets)
