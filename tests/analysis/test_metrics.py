import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn import metrics

from rolandic.analysis.metrics import chance_accuracy, measure
from rolandic.data.layout import Layout


def layout(n_outputs, goal="classes"):
    return Layout(
        channels=("C3",), sfreq=1, n_times=1, outputs=tuple("abcd"[:n_outputs]), goal=goal
    )


@given(st.integers(2, 4), st.integers(0, 40), st.integers(0, 2**16))
def test_class_metrics_are_scikit_learns(n_classes, extra, seed):
    rng = np.random.default_rng(seed)
    truth = np.append(np.arange(n_classes), rng.integers(n_classes, size=extra))
    weights = 2.0 ** rng.integers(3, size=(len(truth), n_classes))  # ties are common
    proba = weights / weights.sum(axis=1, keepdims=True)
    predicted, average = proba.argmax(axis=1), "binary" if n_classes == 2 else "macro"
    positives = [1] if n_classes == 2 else range(n_classes)
    expected = {
        "accuracy": metrics.accuracy_score(truth, predicted),
        "balanced_accuracy": metrics.balanced_accuracy_score(truth, predicted),
        "roc_auc": np.mean([metrics.roc_auc_score(truth == k, proba[:, k]) for k in positives]),
        "kappa": metrics.cohen_kappa_score(truth, predicted),
        "sensitivity": metrics.recall_score(truth, predicted, average=average),
        "specificity": np.mean(
            [metrics.recall_score(truth != k, predicted != k) for k in positives]
        ),
        "f1": metrics.f1_score(truth, predicted, average=average),
    }
    assert measure(truth, proba, layout(n_classes)) == pytest.approx(expected)


def test_confident_trials_keep_their_order():
    proba = np.array([[1e-20, 1.0], [1e-30, 1.0]])
    assert measure(np.array([0, 1]), proba, layout(2))["roc_auc"] == 1


@given(st.integers(0, 2**16))
def test_coordinate_metrics_are_scipys_and_scikit_learns(seed):
    truth, noise = np.random.default_rng(seed).normal(size=(2, 30, 2))
    found = measure(truth, truth + noise, layout(2, "coordinates"))
    assert found["r_b"] == pytest.approx(stats.pearsonr(truth[:, 1], (truth + noise)[:, 1])[0])
    assert found["r2"] == pytest.approx(metrics.r2_score(truth, truth + noise))
    assert found["rmse"] == pytest.approx(metrics.root_mean_squared_error(truth, truth + noise))


def test_a_constant_prediction_has_no_correlation():
    truth = np.arange(10.0)[:, None]
    assert measure(truth, np.full((10, 1), 0.1), layout(1, "coordinates"))["r"] == 0


def test_chance_follows_the_trial_count_and_the_commonest_class():
    assert chance_accuracy(np.arange(80) % 2) == pytest.approx(0.59, abs=0.005)
    assert chance_accuracy(np.arange(80) // 72) > 0.9
