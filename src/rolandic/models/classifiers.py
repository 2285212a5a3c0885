"""Classifiers for the features of closed-form decoders. They are solved, then run in torch.

Each maps float64 features (batch, n_features) to logits (batch, n_classes).
"""

from collections.abc import Callable
from itertools import combinations
from typing import Literal

import torch
from torch import Tensor, nn

Kernel = Literal["gaussian", "linear"]
# Enough to solve for features that repeat one another, and too little to change any others.
_RIDGE = 1e-9


class Classifier(nn.Module):
    def __init__(self, n_classes: int, *learned: str) -> None:
        super().__init__()
        self.n_classes = n_classes
        for name in learned:
            self.register_buffer(name, torch.empty(0))

    def fit(self, features: Tensor, targets: Tensor) -> None:
        """Learn from (trials, n_features) and (trials,). Every class must occur."""
        raise NotImplementedError


def lda_weights(features: Tensor, targets: Tensor, n_classes: int) -> tuple[Tensor, Tensor]:
    """Many discriminants at once: (..., trials, features) -> (..., features, classes) and a bias
    (..., 1, classes). A class without trials is never the answer."""
    members = nn.functional.one_hot(targets, n_classes).to(features.dtype)
    counts = members.sum(dim=0)
    centre = features.mean(dim=-2, keepdim=True)
    centred = features - centre
    means = (members / counts.clamp_min(1)).T @ centred
    residuals = centred - members @ means
    scatter = residuals.mT @ residuals / len(targets)
    variances = scatter.diagonal(dim1=-2, dim2=-1)
    variances += _RIDGE * (variances + centred.square().mean(dim=-2)) + 1e-30
    weight = torch.linalg.solve(scatter, means.mT)
    priors = (counts / len(targets)).clamp_min(1e-30).log()
    return weight, priors - ((means / 2 + centre).mT * weight).sum(dim=-2, keepdim=True)


class LinearClassifier(Classifier):
    weight: Tensor  # (features, classes)
    bias: Tensor  # (1, classes)

    def __init__(self, n_classes: int) -> None:
        super().__init__(n_classes, "weight", "bias")

    def forward(self, features: Tensor) -> Tensor:
        return features @ self.weight + self.bias


class Lda(LinearClassifier):
    """Linear discriminant analysis, with the classes' frequencies as priors."""

    def fit(self, features: Tensor, targets: Tensor) -> None:
        weight, self.bias = lda_weights(features, targets, self.n_classes)
        self.weight = weight.contiguous()


class Logistic(LinearClassifier):
    """Logistic regression with scikit-learn's L2 penalty."""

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


def _both_sides(margin: Tensor) -> Tensor:
    """The second class's margin (n, 1) as two logits (n, 2)."""
    return torch.cat([-margin, margin], dim=1) / 2


def _squared_distances(features: Tensor, others: Tensor) -> Tensor:
    lengths = features.square().sum(dim=1, keepdim=True) + others.square().sum(dim=1)
    return lengths - 2 * features @ others.T


class _ByExample(Classifier):
    """Compares standardised features with training trials that it keeps."""

    mean: Tensor
    scale: Tensor
    examples: Tensor  # (examples, features)
    weight: Tensor  # what each example counts for

    def __init__(self, *learned: str) -> None:
        super().__init__(2, "mean", "scale", "examples", "weight", *learned)

    def learn_scale(self, features: Tensor) -> Tensor:
        self.mean = features.mean(dim=0)
        self.scale = (features - self.mean).square().mean(dim=0).sqrt().clamp_min(1e-6)
        return self.standardised(features)

    def standardised(self, features: Tensor) -> Tensor:
        return (features - self.mean) / self.scale


class Svm(_ByExample):
    """A support vector machine for two classes. Its logit is the margin, which is uncalibrated."""

    bias: Tensor

    def __init__(self, kernel: Kernel = "gaussian", c: float = 1.0) -> None:
        super().__init__("bias")
        self.kernel, self.c = kernel, c

    def _similarity(self, points: Tensor, examples: Tensor) -> Tensor:
        if self.kernel == "linear":
            return points @ examples.T
        return (_squared_distances(points, examples) / -examples.shape[1]).exp()

    def fit(self, features: Tensor, targets: Tensor) -> None:
        from sklearn import config_context
        from sklearn.svm import SVC

        points = self.learn_scale(features)
        kernel = "rbf" if self.kernel == "gaussian" else "linear"
        solver = SVC(C=self.c, kernel=kernel, gamma="auto", random_state=0)
        # A band search fits thousands of small problems, which cost less than the checks.
        with config_context(assume_finite=True, skip_parameter_validation=True):
            solver.fit(points.numpy(), targets.numpy())
        self.examples = torch.from_numpy(solver.support_vectors_)
        self.weight = torch.from_numpy(solver.dual_coef_[0])
        self.bias = torch.from_numpy(solver.intercept_)

    def forward(self, features: Tensor) -> Tensor:
        similarity = self._similarity(self.standardised(features), self.examples)
        return _both_sides(similarity @ self.weight[:, None] + self.bias)


class NearestNeighbours(_ByExample):
    """The vote of the nearest training trials, for two classes. A tie goes to the nearer side."""

    def __init__(self, n_neighbours: int = 5) -> None:
        super().__init__()
        self.n_neighbours = n_neighbours

    def fit(self, features: Tensor, targets: Tensor) -> None:
        self.examples, self.weight = self.learn_scale(features), targets.double()

    def forward(self, features: Tensor) -> Tensor:
        distances = _squared_distances(self.standardised(features), self.examples)
        count = min(self.n_neighbours, len(self.examples))
        votes = self.weight[distances.topk(count, dim=1, largest=False).indices]
        second = votes.sum(dim=1, keepdim=True) + votes[:, :1] / 2
        # Half a vote more for each side keeps a unanimous logit finite.
        return _both_sides(((second + 0.5) / (count + 1 - second)).log())


class OneAgainstOne(Classifier):
    """A classifier for each pair of classes. The most wins decide, and margins break ties."""

    sides: Tensor

    def __init__(self, n_classes: int, for_pair: Callable[[], Classifier]) -> None:
        super().__init__(n_classes)
        self.pairs = list(combinations(range(n_classes), 2))
        self.members = [for_pair() for _ in self.pairs]
        self.duels = nn.ModuleList(self.members)
        one_hot = torch.eye(n_classes, dtype=torch.float64)
        sides = torch.stack([one_hot[second] - one_hot[first] for first, second in self.pairs])
        self.register_buffer("sides", sides, persistent=False)

    def fit(self, features: Tensor, targets: Tensor) -> None:
        for (first, second), member in zip(self.pairs, self.members, strict=True):
            rows = (targets == first) | (targets == second)
            member.fit(features[rows], (targets[rows] == second).long())

    def forward(self, features: Tensor) -> Tensor:
        logits = [duel(features) for duel in self.duels]
        if len(logits) == 1:
            return logits[0]
        margins = torch.stack([pair[:, 1] - pair[:, 0] for pair in logits], dim=1)
        wins, lead = margins.sign() @ self.sides / 2, margins @ self.sides
        return wins + lead / (3 * (lead.abs() + 1))
