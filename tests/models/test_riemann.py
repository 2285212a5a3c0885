import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from rolandic.models.covariance import matrix_log, mean_whitener, oas_covariance, on_eigenvalues
from tests.support.planted import fitted, rhythm_trials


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
