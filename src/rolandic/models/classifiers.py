"""Classifiers for the features of closed-form decoders, and their cross-validation.

Each classifier is solved once and then runs in torch. It maps float64 features (..., trials,
features) to logits (..., trials, classes). In `fit`, leading dimensions are separate problems with
the same targets, such as the bands of a search.
"""

import copy
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Literal

import torch
from torch import Tensor, nn

from rolandic.common.arrays import Indices
from rolandic.common.threads import map_in_threads
from rolandic.data.trials import Trials
from rolandic.models.selection.inner import Folds, HeldOut, held_out_rows

Kernel = Literal["gaussian", "linear"]
# This ridge makes duplicate features solvable, and is too small to affect any others.
_RIDGE = 1e-6
# Features are near one in size, so a smaller spread is rounding, which must not be magnified.
_LEAST_SPREAD = 1e-6

# Maps training sets to features (sets, candidates, all trials, features). Each set's features are
# learned from that set alone.
Candidates = Callable[[Sequence[Indices]], Tensor]
_FOLDS_AT_ONCE = 5


class FeatureClassifier(nn.Module):
    def __init__(self, n_classes: int, *learned: str) -> None:
        super().__init__()
        self.n_classes = n_classes
        for name in learned:
            self.register_buffer(name, torch.empty(0))

    def fit(self, features: Tensor, targets: Tensor) -> None:
        """Learn from the features and their classes (trials,). Every class must occur."""
        raise NotImplementedError


class _Linear(FeatureClassifier):
    weight: Tensor  # (..., features, classes)
    bias: Tensor  # (..., 1, classes)

    def __init__(self, n_classes: int) -> None:
        super().__init__(n_classes, "weight", "bias")

    def forward(self, features: Tensor) -> Tensor:
        return features @ self.weight + self.bias


class Lda(_Linear):
    """Linear discriminant analysis, with the classes' frequencies as priors."""

    def fit(self, features: Tensor, targets: Tensor) -> None:
        one_hot = nn.functional.one_hot(targets, self.n_classes).to(features.dtype)
        counts = one_hot.sum(dim=0).clamp_min(1e-30)
        centre = features.mean(dim=-2, keepdim=True)
        centred = features - centre
        means = (one_hot / counts).T @ centred
        residuals = centred - one_hot @ means
        scatter = residuals.mT @ residuals / len(targets)
        scatter += torch.diag_embed(_RIDGE * centred.square().mean(dim=-2) + _LEAST_SPREAD**2)
        self.weight = torch.linalg.solve(scatter, means.mT).contiguous()
        offsets = ((means / 2 + centre).mT * self.weight).sum(dim=-2, keepdim=True)
        self.bias = (counts / len(targets)).log() - offsets


class Logistic(_Linear):
    """Logistic regression with scikit-learn's L2 penalty, one problem at a time."""

    def __init__(self, n_classes: int, c: float = 1.0) -> None:
        super().__init__(n_classes)
        self.c = c

    def fit(self, features: Tensor, targets: Tensor) -> None:
        from sklearn.linear_model import LogisticRegression

        # The solution lies in the span of the trials, which are often far fewer than the features.
        basis, coordinates = torch.linalg.qr(features.T)
        solver = LogisticRegression(C=self.c, max_iter=1000)
        solver.fit(coordinates.T.numpy(), targets.numpy())
        weight = basis @ torch.from_numpy(solver.coef_).T
        bias = torch.from_numpy(solver.intercept_)[None]
        if self.n_classes == 2:
            weight, bias = _both_sides(weight), _both_sides(bias)
        self.weight, self.bias = weight, bias.contiguous()


class _ByExample(FeatureClassifier):
    """A two-class classifier that compares standardised features with the training trials."""

    mean: Tensor
    scale: Tensor
    examples: Tensor  # (..., examples, features)
    weight: Tensor  # the weight of each example

    def __init__(self, *learned: str) -> None:
        super().__init__(2, "mean", "scale", "examples", "weight", *learned)

    def keep_examples(self, features: Tensor) -> None:
        self.mean = features.mean(dim=-2, keepdim=True)
        self.scale = features.std(dim=-2, keepdim=True, correction=0).clamp_min(_LEAST_SPREAD)
        self.examples = ((features - self.mean) / self.scale).contiguous()

    def products(self, features: Tensor) -> Tensor:
        return (features - self.mean) / self.scale @ self.examples.transpose(-2, -1)

    def squared_distances(self, features: Tensor) -> Tensor:
        own = ((features - self.mean) / self.scale).square().sum(dim=-1, keepdim=True)
        theirs = self.examples.square().sum(dim=-1).unsqueeze(-2)
        return own + theirs - 2 * self.products(features)


class Svm(_ByExample):
    """A support vector machine. Its logit is the margin, which is not calibrated."""

    bias: Tensor

    def __init__(self, kernel: Kernel = "gaussian", c: float = 1.0) -> None:
        super().__init__("bias")
        self.kernel, self.c = kernel, c

    def fit(self, features: Tensor, targets: Tensor) -> None:
        from sklearn import config_context
        from sklearn.svm import SVC

        self.keep_examples(features)
        *problems, n_trials, n_features = features.shape
        weight = features.new_zeros(*problems, n_trials, 1)
        bias = features.new_zeros(*problems, 1, 1)
        kernel = "rbf" if self.kernel == "gaussian" else "linear"
        solver = SVC(C=self.c, kernel=kernel, gamma="auto", random_state=0)
        # A band search fits thousands of small problems, which cost less than the checks.
        with config_context(assume_finite=True, skip_parameter_validation=True):
            for index, points in enumerate(self.examples.view(-1, n_trials, n_features).numpy()):
                solver.fit(points, targets.numpy())
                weight.view(-1, n_trials).numpy()[index, solver.support_] = solver.dual_coef_[0]
                bias.view(-1).numpy()[index] = solver.intercept_[0]
        self.weight, self.bias = weight, bias

    def forward(self, features: Tensor) -> Tensor:
        if self.kernel == "linear":
            similarity = self.products(features)
        else:
            similarity = (self.squared_distances(features) / -int(features.shape[-1])).exp()
        return _both_sides(similarity @ self.weight + self.bias)


class NearestNeighbours(_ByExample):
    """The nearest training trials vote. The nearest one breaks a tie."""

    def __init__(self, n_neighbours: int = 5) -> None:
        super().__init__()
        self.n_neighbours = n_neighbours

    def fit(self, features: Tensor, targets: Tensor) -> None:
        self.keep_examples(features)
        self.weight = targets.double()

    def forward(self, features: Tensor) -> Tensor:
        count = min(self.n_neighbours, int(self.weight.shape[0]))
        nearest = self.squared_distances(features).topk(count, dim=-1, largest=False).indices
        votes = self.weight[nearest]
        second = votes.sum(dim=-1, keepdim=True) + votes[..., :1] / 2
        # Half a vote more for each side keeps a unanimous logit finite.
        return _both_sides(((second + 0.5) / (count + 1 - second)).log())


class OneAgainstOne(FeatureClassifier):
    """Each pair of classes has a classifier. The class with most wins is predicted.

    The margins break ties.
    """

    sides: Tensor

    def __init__(self, n_classes: int, for_pair: Callable[[], FeatureClassifier]) -> None:
        super().__init__(n_classes)
        self.pairs = {pair: for_pair() for pair in combinations(range(n_classes), 2)}
        self.duels = nn.ModuleList(self.pairs.values())
        one_hot = torch.eye(n_classes, dtype=torch.float64)
        sides = torch.stack([one_hot[second] - one_hot[first] for first, second in self.pairs])
        self.register_buffer("sides", sides, persistent=False)

    def fit(self, features: Tensor, targets: Tensor) -> None:
        for (first, second), duel in self.pairs.items():
            rows = ((targets == first) | (targets == second)).nonzero()[:, 0]
            duel.fit(features.index_select(-2, rows), (targets[rows] == second).long())

    def forward(self, features: Tensor) -> Tensor:
        logits = [duel(features) for duel in self.duels]
        if len(logits) == 1:
            return logits[0]
        margins = torch.cat([pair[..., 1:] - pair[..., :1] for pair in logits], dim=-1)
        wins, lead = margins.sign() @ self.sides / 2, margins @ self.sides
        return wins + lead / (3 * (lead.abs() + 1))


def targets_of(trials: Trials) -> Tensor:
    return torch.tensor(trials.targets, dtype=torch.int64)


def held_out(
    head: FeatureClassifier, candidates: Candidates, targets: Tensor, folds: Folds
) -> HeldOut:
    """Cross-validate a copy of `head` on every candidate, all at once."""

    def classify(start: int) -> Tensor:
        some, classifier, logits = folds[start : start + _FOLDS_AT_ONCE], copy.deepcopy(head), []
        for features, (train, test) in zip(candidates([t for t, _ in some]), some, strict=True):
            classifier.fit(features[:, train].double(), targets[train])
            logits.append(classifier(features[:, test].double()))
        return torch.cat(logits, dim=1)

    logits = map_in_threads(classify, range(0, len(folds), _FOLDS_AT_ONCE))
    return HeldOut(torch.cat(logits, dim=1), targets[held_out_rows(folds)])


def _both_sides(margin: Tensor) -> Tensor:
    """Return the second class's margin (..., 1) as two logits (..., 2)."""
    return torch.cat([-margin, margin], dim=-1) / 2
