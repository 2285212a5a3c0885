"""A loss and a term as a user would write them."""

from torch import Tensor, nn

from rolandic.nn import Step


class Focal(nn.Module):
    def forward(self, logits: Tensor, labels: Tensor) -> Tensor:
        surprise = nn.functional.cross_entropy(logits, labels, reduction="none")
        return ((1 - (-surprise).exp()) ** 2 * surprise).mean()


class Reconstruction(nn.Module):
    """How badly the features pass through a narrow layer."""

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.narrow = nn.Sequential(nn.Linear(n_features, 8), nn.Linear(8, n_features))

    def forward(self, step: Step) -> Tensor:
        return nn.functional.mse_loss(self.narrow(step.features), step.features)
