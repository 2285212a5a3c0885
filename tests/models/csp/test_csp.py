import io
import warnings

import mne
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from onnxruntime import InferenceSession
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from scipy.linalg import eigh
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import mutual_info_classif
from sklearn.pipeline import make_pipeline

from rolandic.common.errors import UserError
from rolandic.data.trials import Trials
from rolandic.models.covariance import class_means, covariance, log_power
from rolandic.models.csp.filter_bank import mutual_information
from rolandic.models.csp.spatial_filters import csp_filters, tikhonov_filters, view_sources
from tests.support.planted import (
    TIMED,
    fitted,
    layout_of,
    rhythm_trials,
    unfitted,
    validated,
    with_windows,
)

POWER_MODELS = ["csp_lda", "csp_svm", "fbcsp_svm", "tangent_lr", "cspb_lda", "trcsp_lda"]


def means_of(trials):
    covariances, targets = (
        covariance(torch.from_numpy(trials.windows)),
        torch.tensor(trials.targets),
    )
    return class_means(covariances, targets, [np.arange(len(trials))])[0]


def cosines(ours, theirs):
    ours, theirs = (
        x / np.linalg.norm(x, axis=1, keepdims=True) for x in (np.asarray(ours), theirs)
    )
    return np.abs(np.sum(ours * theirs, axis=1))


def test_unregularised_filters_are_mnes():
    trials = rhythm_trials()
    centred = trials.windows - trials.windows.mean(axis=-1, keepdims=True, dtype=float)
    with mne.use_log_level("error"):
        ranked = mne.decoding.CSP(4).fit(centred, trials.targets).filters_
        ends = (
            mne.decoding.CSP(4, component_order="alternate").fit(centred, trials.targets).filters_
        )
    assert cosines(csp_filters(means_of(trials), 4), ranked[:4]).min() > 0.9999
    assert cosines(tikhonov_filters(means_of(trials), 2, 0), ends[[0, 2, 1, 3]]).min() > 0.999


def test_each_end_of_each_class_has_its_own_tikhonov_problem():
    means = means_of(rhythm_trials(3))
    filters = tikhonov_filters(means, 2, 0.5).reshape(3, 2, 2, -1)
    own, rest = means[1].numpy(), means[[0, 2]].mean(dim=0).numpy()
    penalty = 0.5 * np.trace(own + rest) / (2 * len(own)) * np.eye(len(own))
    for end, (above, below) in enumerate([(own, rest), (rest, own)]):
        assert cosines(filters[1, end], eigh(above, below + penalty)[1].T[:-3:-1]).min() > 0.9999


@pytest.mark.parametrize("n_classes", [2, 3])
def test_csp_lda_gives_pyriemanns_probabilities(n_classes):
    trials, train = rhythm_trials(n_classes, depth=0.3), np.arange(42)
    ours = fitted("csp_lda", trials, train, band=None)(torch.from_numpy(trials.windows[42:]))
    reference = make_pipeline(Covariances("oas"), CSP(6), LinearDiscriminantAnalysis(solver="lsqr"))
    reference.fit(trials.windows[train].astype(float), trials.targets[train])
    expected = reference.predict_proba(trials.windows[42:].astype(float))
    np.testing.assert_allclose(ours.softmax(dim=1), expected, atol=2e-3)


@pytest.mark.parametrize("name", ["fbcsp_svm", "trcsp_lda"])
def test_filtering_the_sources_equals_filtering_the_channels(name):
    trials = rhythm_trials()
    power = fitted(name, trials).power
    bank = power.bank.covariances(trials)
    plain = [log_power(bank[i], f) for i, f in zip(power.chosen, power.filters, strict=True)]
    fast = power(torch.from_numpy(trials.windows))
    torch.testing.assert_close(fast, torch.cat(plain, dim=1), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("name", "options"), [*((x, {}) for x in POWER_MODELS), ("csp_lda", TIMED)]
)
def test_rank_deficient_data_decodes_well(name, options):
    trials = rhythm_trials()
    windows = trials.windows.copy()
    windows[:, :-1] -= windows[:, :-1].mean(axis=1, keepdims=True)
    windows[:, -1] = 7
    windows[0] = 0
    assert validated(name, with_windows(trials, windows), **options).accuracy > (
        0.6 if options else 0.8
    )


@pytest.mark.parametrize("name", ["csp_lda", "fbcsp_svm", "cspb_lda", "trcsp_lda"])
def test_patterns_peak_where_each_class_desynchronises(name):
    patterns = validated(name, rhythm_trials(3)).tables["patterns"]
    if name == "fbcsp_svm":
        assert patterns["band"].nunique() == 9
        patterns = patterns[patterns["band"] == "8-12 Hz"]
    peaks = patterns[patterns["weight"] == 1].groupby("component")["channel"].first()
    assert peaks.to_dict() == {"a": "C3", "b": "C4", "c": "Cz"}


def test_fbcsp_prefers_a_weak_rhythm_to_noise_that_it_can_overfit():
    few = rhythm_trials(n_trials=40, depth=0.4)
    noise = np.random.default_rng(1).normal(0, 5, (40, 40, few.layout.n_times))
    layout = layout_of(channels=(*few.layout.channels, *(f"E{number}" for number in range(40))))
    trials = Trials.from_arrays(np.hstack([few.windows, noise]), few.targets, layout)
    decoder = fitted("fbcsp_svm", trials, bands=[[8, 12], [24, 28], [32, 36]])
    assert decoder.selected["band"] == "8-12 Hz"


def test_mutual_information_is_close_to_scikit_learns():
    rng, targets = np.random.default_rng(0), np.arange(900) % 3
    features = rng.normal(size=(900, 4)) + targets[:, None] * [0, 0.5, 1, 2]
    ours = mutual_information(torch.from_numpy(features), torch.from_numpy(targets))
    assert ours.argsort().tolist() == [0, 1, 2, 3]
    np.testing.assert_allclose(
        ours, mutual_info_classif(features, targets, random_state=0), atol=0.1
    )


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("csp_lda", {"window": [0.5, 4]}, "window is 0.5 to 4 s, outside the trial"),
        ("trcsp_lda", {"window": [-1, 2]}, "window is -1 to 2 s, outside the trial"),
        ("cspb_lda", TIMED | {"feedback": [3, 4]}, "feedback is 3 to 4 s, outside the trial"),
        ("cspb_lda", TIMED | {"feedback": [0.5, 0.55]}, "no whole segment"),
        ("cspb_lda", {"feedback": [0.5, 1]}, "needs both"),
        ("csp_lda", {"segment": 0.125, "decide_on": "feedback"}, "needs both"),
        ("csp_lda", {"segment": 5}, "segment is 5 s"),
        ("cspb_lda", {"delays": [15, 30]}, "delays in seconds"),
        ("cspb_lda", {"bands": []}, "model.cspb_lda.bands"),
        ("fbcsp_svm", {"bands": [[40, 60]]}, "Nyquist"),
        ("csp_lda", {"band": [30, 8]}, "no band"),
        ("trcsp_lda", {"search": [8, 10]}, "search is 8 to 10 Hz"),
        ("plane_regression", {"lag": 2}, "too short"),
        ("plane_regression", {"pace": 30}, "pace is 30 Hz"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(UserError, match=message):
        unfitted(name, layout_of(), **options)


def test_emptied_bands_are_noted():
    (note,) = unfitted("fbcsp_svm", layout_of(passband=(8, 32))).notes
    assert "empties 4-8, 32-36, 36-40 Hz" in note


@given(st.integers(0, 12), st.integers(0, 20), st.integers(1, 10))
def test_delaying_the_sources_equals_appending_delayed_channels(lag, start, size):
    rng, samples = np.random.default_rng(0), slice(start, start + size)
    signals = rng.normal(size=(2, 3, 30))
    delayed = np.pad(signals, [(0, 0), (0, 0), (lag, 0)])[..., :30]
    appended = np.concatenate([signals, delayed], axis=1) if lag else signals
    filters = rng.normal(size=(4, appended.shape[1]))
    sources = view_sources(torch.from_numpy(signals), lag, torch.from_numpy(filters), samples)
    np.testing.assert_allclose(sources, (filters @ appended)[..., samples])


@pytest.mark.parametrize("decide_on", ["segment", "feedback"])
def test_a_decoder_of_segments_exports(decide_on):
    trials, graph = rhythm_trials(3), io.BytesIO()
    decoder = fitted("cspb_lda", trials, **TIMED, decide_on=decide_on)
    windows = torch.from_numpy(trials.windows)
    free = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}}
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(decoder, (windows[:2],), graph, dynamo=False, **free)
    (scores,) = InferenceSession(graph.getvalue()).run(None, {"x": trials.windows})
    np.testing.assert_allclose(scores, decoder(windows), atol=1e-4)
