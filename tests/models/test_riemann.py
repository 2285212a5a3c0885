import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.covariance import matrix_log, mean_whitener, oas_covariance, on_eigenvalues
from tests.support.planted import fitted, rhythm_trials
from tests.support.spine import config_of
from tests.support.transfer import model_auc


def random_matrices(seed, decades, count=6, size=8):
    rng = np.random.default_rng(seed)
    vectors = np.linalg.qr(rng.normal(size=(count, size, size))).Q
    return torch.from_numpy(vectors * 10 ** rng.uniform(0, decades, (count, 1, size)) @ vectors.mT)


@given(st.integers(0, 999), st.floats(0, 9), st.floats(-6, 6))
def test_the_exportable_logarithm_is_the_logarithm(seed, decades, scale):
    matrices = 10**scale * random_matrices(seed, decades)
    expected = on_eigenvalues(torch.log, matrices)
    torch.testing.assert_close(matrix_log(matrices), expected, atol=1e-5, rtol=0)


@given(st.integers(0, 999), st.floats(0, 6))
def test_the_logarithms_balance_at_the_mean(seed, decades):
    matrices = random_matrices(seed, decades)
    whitener = mean_whitener(matrices)
    assert on_eigenvalues(torch.log, whitener @ matrices @ whitener.T).mean(0).abs().max() < 0.01


@pytest.mark.parametrize("shape", [(4, 6, 200), (4, 20, 10), (4, 1, 50)])
def test_oas_is_pyriemanns(shape):
    signals = np.random.default_rng(0).normal(size=shape) * np.arange(1, shape[1] + 1)[:, None] + 5
    expected = Covariances("oas").transform(signals)
    np.testing.assert_allclose(oas_covariance(torch.from_numpy(signals)), expected, atol=1e-9)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_tangent_lr_gives_pyriemanns_probabilities(n_classes):
    trials, train = rhythm_trials(n_classes), np.arange(40)
    ours = fitted("tangent_lr", trials, train, band=None)(torch.from_numpy(trials.windows[40:]))
    reference = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression())
    reference.fit(trials.windows[train].astype(float), trials.targets[train])
    expected = reference.predict_proba(trials.windows[40:].astype(float))
    np.testing.assert_allclose(ours.softmax(dim=1), expected, atol=2e-3)


def test_parts_of_the_band_tell_apart_rhythms_of_one_place_and_power():
    random, targets, times = np.random.default_rng(0), np.arange(80) % 2, np.arange(256) / 128
    rhythms = np.sin(2 * np.pi * np.where(targets, 13, 19)[:, None, None] * times)
    layout = Layout(channels=("C3", "Cz", "C4"), sfreq=128, n_times=256, outputs=("a", "b"))
    trials = Trials.from_arrays(random.normal(size=(80, 3, 256)) + rhythms, targets, layout)
    whole, split = (fitted("tangent_lr", trials, np.arange(40), n_bands=n) for n in (1, "auto"))
    assert model_auc(whole, trials, 40) < 0.75 < 0.99 < model_auc(split, trials, 40)


@pytest.mark.parametrize(
    ("n_chans", "passband", "band", "n_bands"),
    [
        (12, (None, None), [8, 32], 4),
        (13, (None, None), [8, 32], 1),
        (3, (1, 16), [8, 32], 2),
        (3, (0.3, 3), [8, 32], 1),
        (3, (None, None), None, 1),
    ],
)
def test_few_channels_split_what_preprocessing_has_left(n_chans, passband, band, n_bands):
    channels = tuple(f"E{number}" for number in range(n_chans))
    layout = Layout(channels=channels, sfreq=128, n_times=64, outputs=("a", "b"), passband=passband)
    model = config_of("tangent_lr", band=band, n_bands="auto").build(layout)
    assert len(model.band_passes) == n_bands


def test_no_band_cannot_be_split():
    with pytest.raises(UserError, match="no band to split"):
        config_of("tangent_lr", band=None, n_bands=2).build(rhythm_trials(2).layout)
