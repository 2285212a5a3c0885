"""The terms that a recipe can name. They use nothing that a user's term could not.

A constructor that raises `UserError` says that its term cannot work on the training at hand.
"""

import math
from typing import Annotated, Literal

import torch
from pydantic import Field, PositiveFloat, PositiveInt, validate_call
from torch import Tensor, nn

from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.networks.devices import sent
from rolandic.training.losses.step import Step

Between = Literal["subjects", "sessions"]


class Center(nn.Module):
    """Pulls each trial's features towards the centre of its class.

    The term is half the squared distance to that centre, averaged over the batch. Each step also
    moves the centres towards their trials by `rate`.

    Wen, Zhang, Li and Qiao (2016), "A discriminative feature learning approach for deep face
    recognition".
    """

    default_weight = 0.003
    centres: Tensor

    @validate_call
    def __init__(
        self, layout: Layout, n_features: int, rate: Annotated[float, Field(gt=0, le=1)] = 0.5
    ) -> None:
        super().__init__()
        _require_classes(layout)
        self.rate = rate
        self.register_buffer("centres", torch.zeros(layout.n_outputs, n_features))

    def forward(self, step: Step) -> Tensor:
        offsets = step.features - self.centres[step.targets]
        with torch.no_grad():
            one_hot = nn.functional.one_hot(step.targets, len(self.centres)).T.to(offsets)
            self.centres += self.rate * (one_hot @ offsets) / (1 + one_hot.sum(dim=1, keepdim=True))
        return offsets.square().sum(dim=1).mean() / 2


class Dann(nn.Module):
    """Makes the features hide which subject they come from.

    The term is the cross-entropy of a small network that learns to identify the subject from the
    features. Any unlabelled windows count as one more subject. The gradient reaches the features
    reversed, with a strength that rises from 0 to 1 during training.

    Ganin et al. (2016), "Domain-adversarial training of neural networks". Özdenizci et al. (2020)
    take each person of an EEG study as a domain.
    """

    default_weight = 0.1  # at 1, the features outrun the adversary and hide less

    @validate_call
    def __init__(
        self,
        n_features: int,
        n_subjects: int,
        n_sessions: int,
        n_unlabelled: int,
        between: Between = "subjects",
        hidden: PositiveInt = 64,
    ) -> None:
        super().__init__()
        self.between = between
        self.n_known = _count_domains(between, n_subjects, n_sessions, n_unlabelled)
        self.adversary = nn.Sequential(
            nn.Linear(n_features, hidden),
            nn.ReLU(),
            nn.Linear(hidden, self.n_known + bool(n_unlabelled)),
        )

    def forward(self, step: Step) -> Tensor:
        features, domains = step.features, getattr(step, self.between)
        if step.unlabelled is not None:
            others = step.embed(step.unlabelled)
            features = torch.cat([features, others])
            domains = torch.cat([domains, domains.new_full((len(others),), self.n_known)])
        strength = 2 / (1 + math.exp(-10 * step.progress)) - 1
        # These have the features' values, and -strength times their gradient.
        opposed = features.detach() - strength * (features - features.detach())
        return nn.functional.cross_entropy(self.adversary(opposed), domains)


class Coral(nn.Module):
    """Makes the covariance of the features the same for different subjects.

    The term is the squared distance between two covariance matrices of the features, divided by
    four times the squared number of features. It compares the batch with the unlabelled windows. If
    there are none, it compares two halves of the batch's subjects, which are drawn again in each
    step.

    Sun and Saenko (2016), "Deep CORAL: correlation alignment for deep domain adaptation".
    """

    default_weight = 100.0  # at 1, it is about a hundredth of the main loss or less

    @validate_call
    def __init__(
        self, n_subjects: int, n_sessions: int, n_unlabelled: int, between: Between = "subjects"
    ) -> None:
        super().__init__()
        self.between = between
        _count_domains(between, n_subjects, n_sessions, n_unlabelled)

    def forward(self, step: Step) -> Tensor:
        if step.unlabelled is not None:
            sides = step.features, step.embed(step.unlabelled)
        else:
            present, domains = step.on_host(self.between).unique(return_inverse=True)
            in_first = (torch.randperm(len(present)) % 2 == 0)[domains]
            first, second = (half.nonzero()[:, 0] for half in (in_first, ~in_first))
            device = step.features.device
            sides = step.features[sent(first, device)], step.features[sent(second, device)]
        if min(map(len, sides)) < 2:
            return 0 * step.features.sum()
        one, other = ((side - side.mean(dim=0)) / math.sqrt(len(side) - 1) for side in sides)
        # Products of trials give the same distance, and stay small however many features there are.
        within = (one @ one.T).square().sum() + (other @ other.T).square().sum()
        return (within - 2 * (one @ other.T).square().sum()) / (4 * one.shape[1] ** 2)


class Mcc(nn.Module):
    """Discourages predictions that are split between classes. It needs no labels.

    The term measures how much the predicted probabilities of different classes overlap, and
    confident trials count more. It is computed on the unlabelled windows, or on the batch if there
    are none.

    Jin, Wang, Long and Wang (2020), "Minimum class confusion for versatile domain adaptation".
    """

    @validate_call
    def __init__(self, layout: Layout, temperature: PositiveFloat = 2.5) -> None:
        super().__init__()
        _require_classes(layout)
        self.temperature = temperature

    def forward(self, step: Step) -> Tensor:
        logits = step.logits if step.unlabelled is None else step.predict(step.unlabelled)
        probabilities = (logits / self.temperature).softmax(dim=1)
        certainty = 1 + torch.exp(-torch.special.entr(probabilities.detach()).sum(dim=1))
        # The paper scales these weights to a mean of one, which the division below undoes.
        confusion = probabilities.T @ (certainty[:, None] * probabilities)
        totals = confusion.sum(dim=1).clamp_min(torch.finfo(confusion.dtype).tiny)
        return 1 - (confusion.diagonal() / totals).mean()


class Contrastive(nn.Module):
    """Pulls together the features of two views of a window, and pushes other windows away.

    It needs no labels. A view is the window, shifted circularly in time by a random amount, with a
    random sign and gain. That keeps each rhythm's location on the scalp and removes its phase. If
    there are unlabelled windows, they replace half of the batch.

    Chen, Kornblith, Norouzi and Hinton (2020), "A simple framework for contrastive learning of
    visual representations".
    """

    default_weight = 0.1  # it starts at several times a cross-entropy of a few classes

    @validate_call
    def __init__(
        self, n_features: int, temperature: PositiveFloat = 0.5, hidden: PositiveInt = 64
    ) -> None:
        super().__init__()
        self.temperature = temperature
        self.projection = nn.Sequential(
            nn.Linear(n_features, hidden), nn.ReLU(), nn.Linear(hidden, hidden)
        )

    def forward(self, step: Step) -> Tensor:
        windows = step.windows
        if step.unlabelled is not None:
            half = len(windows) // 2
            windows = torch.cat([windows[half:], step.unlabelled[:half]])
        projected = self.projection(step.embed(self.two_views(windows)))
        directions = nn.functional.normalize(projected, dim=1)
        itself = torch.eye(len(directions), dtype=torch.bool, device=directions.device)
        likeness = (directions @ directions.T / self.temperature).masked_fill(itself, -math.inf)
        twins = torch.arange(len(directions), device=directions.device).roll(len(windows))
        return nn.functional.cross_entropy(likeness, twins)

    def two_views(self, windows: Tensor) -> Tensor:
        """Return a view of each window, and then another one of each."""
        n_windows, _, n_times = windows.shape
        rows, starts = torch.arange(n_windows).repeat(2), torch.randint(n_times, (2 * n_windows,))
        gains = (2 * torch.randint(2, rows.shape) - 1) * 1.25 ** (2 * torch.rand(rows.shape) - 1)
        rows, starts, gains = (sent(one, windows.device) for one in (rows, starts, gains))
        rolled = torch.cat([windows, windows], dim=-1).unfold(-1, n_times, 1)[rows, :, starts]
        return rolled.mul_(gains.to(rolled.dtype)[:, None, None])


TERMS: dict[str, type[nn.Module]] = {
    "center": Center,
    "dann": Dann,
    "coral": Coral,
    "mcc": Mcc,
    "contrastive": Contrastive,
}


def _require_classes(layout: Layout) -> None:
    if layout.goal != "classes":
        raise UserError(
            "it has a meaning only for classes, and this task has coordinates.", "Leave it out."
        )


def _count_domains(between: Between, n_subjects: int, n_sessions: int, n_unlabelled: int) -> int:
    """Return the number of labelled domains, and refuse a training that has none to compare."""
    count = n_subjects if between == "subjects" else n_sessions
    if count < 2 and not n_unlabelled:
        raise UserError(
            f"it compares {between}, but a fit's training trials come from one {between[:-1]}.",
            "Train on several subjects, with protocol=cross_subject or with protocol=transfer and "
            "pretrain=true, so that each fold trains on at least two. Alternatively, the term's "
            "keyword between=sessions compares one subject's sessions, and "
            "protocol.unlabelled=only compares the training trials with the test windows.",
        )
    return count
