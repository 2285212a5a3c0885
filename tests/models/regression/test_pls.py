from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from ikpls.numpy import PLS as KernelPls
from sklearn.cross_decomposition import PLSRegression

from rolandic.data.preprocessing.options import filtered_signal
from rolandic.data.windows import SlidingWindows
from rolandic.models.decoder import Split
from rolandic.models.regression.pls import Pls, TwoStagePls
from rolandic.models.regression.pls_solver import TrainingRows, fit_pls, pls_components
from rolandic.models.threads import in_batches
from tests.support.ecog import CLEANING, TASK, simulated_trials, simulator

BOTH = pytest.mark.parametrize("kind", [Pls, TwoStagePls])


def problem(seed, n_rows=200, n_features=30, n_targets=3, rank=4):
    rng = np.random.default_rng(seed)
    causes = rng.standard_normal((n_rows, rank))
    x = causes @ rng.standard_normal((rank, n_features)) + rng.standard_normal((n_rows, n_features))
    y = causes @ rng.standard_normal((rank, n_targets)) + rng.standard_normal((n_rows, n_targets))
    return x * rng.uniform(0.1, 10, n_features) + 20, y * rng.uniform(1, 50, n_targets) - 100


def solved(x, y, n_components):
    """Coefficients (features, targets) and intercept on the raw features, and their number."""
    data = TrainingRows(x, y, np.arange(len(x)))
    regression, _ = fit_pls(data, data.rows, n_components, 25)
    weight = regression.weight / data.scale[: x.shape[1], None]
    return weight, regression.bias - data.mean[: x.shape[1]] @ weight, regression.n_components


@given(seed=st.integers(0, 99), n_targets=st.integers(1, 6), n_components=st.integers(1, 10))
def test_coefficients_agree_with_scikit_learn(seed, n_targets, n_components):
    x, y = problem(seed, n_targets=n_targets)
    reference = PLSRegression(n_components, tol=1e-22, max_iter=50_000).fit(x, y)
    for dtype, tolerance in ((np.float64, 1e-7), (np.float32, 1e-3)):
        weight, bias, _ = solved(x.astype(dtype), y, n_components)
        assert np.abs(weight - reference.coef_.T).max() < tolerance * np.abs(weight).max()
        np.testing.assert_allclose(x @ weight + bias, reference.predict(x), atol=300 * tolerance)


def test_the_recursion_agrees_with_ikpls():
    x, y = (values - values.mean(axis=0) for values in problem(0, n_features=80))
    reference = KernelPls(algorithm=2, scale_X=False, scale_Y=False)
    reference.fit(x, y, 40)
    rotations, loadings = pls_components(x.T @ x, x.T @ y, 40)
    np.testing.assert_allclose(rotations.T @ loadings, reference.B[-1], atol=1e-8)


@pytest.mark.parametrize("n_rows", [2, 12, 200])
def test_more_components_than_the_data_has_give_least_squares(n_rows):
    x, y = problem(1, n_rows)
    x[:, 0], x[:, 1], y[:, 0] = 7, x[:, 2], 3
    weight, bias, count = solved(x.astype(np.float32), y, 300)
    design = np.column_stack([x, np.ones(n_rows)])
    assert count < min(n_rows, 30)
    np.testing.assert_allclose(x @ weight + bias, design @ np.linalg.lstsq(design, y)[0], atol=0.5)


def test_inner_folds_find_the_number_of_causes():
    assert solved(*problem(2, n_rows=600, n_features=200, n_targets=6), None)[2] == 4


def fitted(kind, trials, rows, **options):
    decoder = kind(trials.layout, n_frequencies=4, n_lags=2, **options)
    shared = decoder.prepare(trials, [])
    decoder.fit(shared, trials, Split(rows, 0))
    return decoder, shared


@BOTH
def test_nothing_outside_the_training_rows_reaches_the_fit(kind):
    trials, rows = simulated_trials(), np.r_[0:600, 1000:1600]
    signal, targets = trials.windows.signal.copy(), trials.targets.copy()
    signal[:, trials.windows.starts[599] + 501 : trials.windows.starts[1000]] *= 50
    targets[600:1000] = 9999
    other = replace(
        trials,
        windows=replace(trials.windows, signal=signal),
        targets=targets,
        meta=trials.meta.assign(state="both"),
        _memo={},
    )
    one, two = (fitted(kind, data, rows)[0].state_dict() for data in (trials, other))
    assert all(torch.equal(one[name], two[name]) for name in one)


@BOTH
def test_a_restored_decoder_gives_the_scores_of_the_fit(kind):
    trials, rows = simulated_trials(), np.arange(2000, 2100)
    decoder, shared = fitted(kind, trials, np.arange(1500), n_components=8)
    restored = kind(trials.layout, n_frequencies=4, n_lags=2)
    restored.restore(decoder.state_dict())
    live = in_batches(restored, trials.windows, rows)
    torch.testing.assert_close(live, decoder.score(shared, rows), atol=0.01, rtol=0)


@BOTH
def test_no_later_sample_changes_a_prediction(kind):
    trials = simulated_trials()
    decoder, _ = fitted(kind, trials, np.arange(1500), n_components=8)
    (recording,) = simulator(n_sessions=1, duration=10).recordings("1", TASK)
    signal = recording.signal[[recording.channels.index(name) for name in trials.layout.channels]]
    cuts = TASK.cut([recording])
    now = cuts.meta["onset"].iloc[100]

    def predictions(samples):
        raw, sections = replace(recording, signal=samples), CLEANING.sections(1000)
        clean = filtered_signal(raw, sections, zero_phase=CLEANING.zero_phase)
        windows = SlidingWindows(clean, cuts.starts, cuts.n_times)
        return decoder.score(decoder.scalogram.of_all(windows), np.arange(len(windows)))

    changed = signal.copy()
    changed[:, round(now * 1000) + 1 :] *= -30
    before, after = predictions(signal), predictions(changed)
    assert torch.equal(before[:101], after[:101])
    assert not torch.allclose(before[101], after[101])
