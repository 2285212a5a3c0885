import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import cohen_kappa_score
from sklearn.multiclass import OneVsOneClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from rolandic.models.classifiers import Lda, Logistic, NearestNeighbours, OneAgainstOne, Svm
from rolandic.models.selection.inner import kappa

PAIR_HEADS = {"lda": lambda: Lda(2), "svm": Svm, "knn": NearestNeighbours}


def problem(n_classes, n_features=5, seed=0):
    """Unbalanced training features, their classes, and test features."""
    rng = np.random.default_rng(seed)
    targets = np.arange(120) % (n_classes + 1) % n_classes
    features = (
        rng.normal(size=(120, n_features)) + rng.normal(size=(n_classes, n_features))[targets]
    )
    return features[:80] + 3, targets[:80], features[80:] + 3


def logits(head, train, targets, test):
    head.fit(torch.from_numpy(train), torch.from_numpy(targets))
    return head(torch.from_numpy(test))


@pytest.mark.parametrize("n_classes", [2, 4])
@pytest.mark.parametrize(
    ("head", "reference", "n_features"),
    [
        (Lda, LinearDiscriminantAnalysis(solver="lsqr"), 5),
        (Logistic, LogisticRegression(tol=1e-8, max_iter=5000), 200),
    ],
)
def test_linear_heads_give_scikit_learns_probabilities(head, reference, n_features, n_classes):
    train, targets, test = problem(n_classes, n_features)
    train, test = train - 3, test - 3
    ours = logits(head(n_classes), train, targets, test).softmax(dim=1)
    np.testing.assert_allclose(ours, reference.fit(train, targets).predict_proba(test), atol=0.01)


@pytest.mark.parametrize(("kernel", "theirs"), [("gaussian", "rbf"), ("linear", "linear")])
def test_svms_vote_as_scikit_learns(kernel, theirs):
    train, targets, test = problem(3)
    ours = logits(OneAgainstOne(3, lambda: Svm(kernel, 2.0)), train, targets, test)
    pair = make_pipeline(StandardScaler(), SVC(C=2, kernel=theirs, gamma="auto"))
    expected = OneVsOneClassifier(pair).fit(train, targets).decision_function(test)
    np.testing.assert_allclose(ours + 1, expected, atol=1e-3)


def test_neighbours_vote_as_scikit_learns():
    train, targets, test = problem(2)
    expected = make_pipeline(StandardScaler(), KNeighborsClassifier(7)).fit(train, targets)
    ours = logits(NearestNeighbours(7), train, targets, test)
    np.testing.assert_array_equal(ours.argmax(dim=1), expected.predict(test))


def test_more_neighbours_than_trials_still_tell_classes_apart():
    train = np.array([[0.0], [0.1], [1.0], [1.1]])
    ours = logits(NearestNeighbours(15), train, np.array([0, 0, 1, 1]), train)
    assert ours.argmax(dim=1).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize("for_pair", PAIR_HEADS.values(), ids=PAIR_HEADS)
def test_problems_solved_together_equal_those_solved_alone(for_pair):
    problems = [problem(3, seed=seed) for seed in range(3)]
    trains, (targets, *_), tests = map(np.stack, zip(*problems, strict=True))
    together = logits(OneAgainstOne(3, for_pair), trains, targets, tests)
    alone = [logits(OneAgainstOne(3, for_pair), *one) for one in problems]
    torch.testing.assert_close(together, torch.stack(alone))


@pytest.mark.parametrize("for_pair", PAIR_HEADS.values(), ids=PAIR_HEADS)
def test_constant_and_repeated_features_do_no_harm(for_pair):
    train, targets, test = problem(2)
    padded = [np.hstack([x, x, np.full((len(x), 1), -27.6)]) for x in (train, test)]
    plain = logits(for_pair(), train, targets, test).argmax(dim=1)
    assert (logits(for_pair(), padded[0], targets, padded[1]).argmax(dim=1) == plain).sum() >= 39


@given(st.lists(st.integers(0, 2), min_size=12, max_size=12))
def test_kappa_is_cohens(predicted):
    truth = [0] * 6 + [1] * 4 + [2] * 2
    ours = kappa(torch.tensor(predicted), torch.tensor(truth), 3)
    assert float(ours) == pytest.approx(cohen_kappa_score(predicted, truth))
