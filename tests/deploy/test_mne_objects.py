"""Raw and Epochs keep their meaning in saved models and estimators."""

import mne
import numpy as np
import pytest

import rolandic
from rolandic.data.mne_raw import from_raw
from tests.support.deployment import CHANNELS, CUES, SFREQ, cut, make_raw

pytestmark = pytest.mark.usefixtures("_quiet_mne")


@pytest.fixture
def _quiet_mne():
    with mne.use_log_level("error"):
        yield


def filtered(seed):
    return make_raw(seed).filter(1, 40)


def fitted(epochs):
    return rolandic.Classifier("csp_lda").fit(epochs, epochs.events[:, 2])


def test_an_estimator_matches_epochs_by_name_rate_and_time():
    classifier, raw = fitted(cut(filtered(1))), filtered(9)
    expected = classifier.predict_proba(cut(raw))
    for same in (cut(raw).reorder_channels(CHANNELS[::-1]), cut(raw, -0.5, 3)):
        np.testing.assert_allclose(classifier.predict_proba(same), expected, atol=1e-6)
    faster = cut(raw.copy().resample(2 * SFREQ), 0, 3)
    np.testing.assert_allclose(classifier.predict_proba(faster), expected, atol=0.05)
    with pytest.raises(rolandic.UserError, match=r"tmin=0\.5, tmax=2\.5"):
        classifier.predict(cut(raw, 0, 2))


def test_an_estimator_keeps_its_channels_when_others_are_marked(caplog):
    train, test = cut(filtered(1)), cut(filtered(9))
    train.info["bads"], test.info["bads"] = ["Pz"], ["C3"]
    classifier = fitted(train)
    expected = classifier.predict_proba(test)
    test.apply_function(lambda row: row * 100, picks="C3")
    np.testing.assert_allclose(classifier.predict_proba(test), expected, atol=1e-6)
    assert "C3 (marked as bad) interpolated" in caplog.text


def test_dead_trials_are_neither_fitted_nor_scored():
    windows, labels = cut(filtered(1)).get_data() * 1e6, cut(filtered(1)).events[:, 2]
    spoilt = windows.copy()
    spoilt[:2] = 0
    one = rolandic.Classifier("csp_lda", sfreq=SFREQ).fit(spoilt, labels)
    other = rolandic.Classifier("csp_lda", sfreq=SFREQ).fit(windows[2:], labels[2:])
    np.testing.assert_allclose(one.predict_proba(windows), other.predict_proba(windows))
    assert one.score(spoilt, labels) == one.score(windows[2:], labels[2:])


def test_a_regressor_has_no_answer_for_a_dead_window():
    rng = np.random.default_rng(0)
    windows, targets = rng.normal(0, 10, (60, 3, 500)), rng.normal(size=60)
    regressor = rolandic.Regressor("pls", sfreq=500).fit(windows, targets)
    windows[7] = 0
    assert np.flatnonzero(np.isnan(regressor.predict(windows))).tolist() == [7]
    assert np.isfinite(regressor.score(windows, targets))


@pytest.mark.parametrize("date", [None, 1e9])
def test_a_cropped_raws_events_fit_its_preprocessed_copy(model, date):
    raw = make_raw(9).set_meas_date(date).crop(4.5, 40)
    copy = model.preprocess(raw)
    assert (copy.first_samp, copy.info["meas_date"]) == (raw.first_samp, raw.info["meas_date"])
    np.testing.assert_array_equal(cut(copy).events, cut(raw).events)


def test_projectors_are_applied_once_and_the_original_is_left_alone(model):
    raw = make_raw(9)
    raw.add_proj(mne.compute_proj_raw(raw, n_eeg=1))
    expected = model.preprocess(raw.copy().apply_proj())
    np.testing.assert_allclose(cut(model.preprocess(raw)).get_data(), cut(expected).get_data())
    assert not np.allclose(expected.get_data(), model.preprocess(make_raw(9)).get_data())
    assert not raw.info["projs"][0]["active"]


def test_each_side_of_a_seam_is_filtered_alone(model):
    joined = model.preprocess(mne.concatenate_raws([make_raw(8), make_raw(9)]))
    alone = np.hstack([model.preprocess(make_raw(seed)).get_data() for seed in (8, 9)])
    np.testing.assert_allclose(joined.get_data(), alone, atol=1e-12)
    assert from_raw(joined, "").breaks == (45 * SFREQ,)
    assert len(cut(joined)) == 2 * len(CUES)


@pytest.mark.parametrize(("label", "breaks"), [("edge", ()), ("EDGE boundary", (SFREQ,))])
def test_a_class_named_edge_is_no_seam(label, breaks):
    raw = make_raw(9).set_annotations(mne.Annotations([1], 0, [label]))
    assert from_raw(raw, "").breaks == breaks


def test_a_marked_channel_is_interpolated_as_mne_does(model, caplog):
    raw = make_raw(9).set_montage("standard_1005")
    raw.apply_function(lambda row: row * 100, picks="C3").info["bads"] = ["C3"]
    ours = model.preprocess(raw)
    assert "C3 (marked as bad) interpolated" in caplog.text
    theirs = model.preprocess(raw.copy().interpolate_bads(origin=(0, 0.01, 0.04)))
    assert np.corrcoef(ours.get_data("C3"), theirs.get_data("C3"))[0, 1] > 0.98
    assert (ours.info["bads"], raw.info["bads"]) == ([], ["C3"])
