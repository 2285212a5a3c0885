"""Losses and terms as a user would write them, good and bad."""

import torch
from torch import nn


def mine(name, **keywords):
    return {"_target_": f"{__file__}:{name}", **keywords}


class Focal(nn.Module):
    def __init__(self, gamma=2):
        super().__init__()
        self.gamma = gamma

    def forward(self, logits, labels):
        surprise = -logits.log_softmax(dim=1).gather(1, labels[:, None])
        return ((1 - (-surprise).exp()) ** self.gamma * surprise).mean()


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.warmth = nn.Parameter(torch.zeros(()))

    def forward(self, logits, labels):
        return nn.functional.cross_entropy(logits * self.warmth.exp(), labels)


class Power(nn.Module):
    """It has weights, one of them unused, and reads the windows and who they are from."""

    def __init__(self, n_features, n_chans, n_sessions):
        super().__init__()
        self.guess, self.unused = nn.Linear(n_features, n_chans), nn.Linear(1, 1)
        self.offsets = nn.Embedding(n_sessions, n_chans)

    def forward(self, step):
        guessed = self.guess(step.features) + self.offsets(step.sessions)
        return step.progress * (guessed - step.windows.var(dim=-1).log()).square().mean()


def consistency(step, gain=2):
    reversed_in_time = step.embed(step.windows.flip(-1))
    louder = step.predict(gain * step.windows)
    return (step.features - reversed_in_time).square().mean() + louder.square().mean()


def sparse_head(step):
    return step.network.head.weight.abs().sum()


def by_the_windows(step):
    windows = step.windows.clone().requires_grad_()
    return step.embed(windows).square().mean()


def supervised(step):
    return nn.functional.cross_entropy(step.logits, step.targets)


def per_trial(step):
    return step.features.sum(dim=1)


def detached(step):
    return 1 + step.features.detach().var()


def not_a_number(step):
    return (-1 - step.features.square()).log().mean()


def needs_unlabelled(step):
    return step.embed(step.unlabelled).square().mean()


def misspelt(step):
    return step.feature.mean()


def reward(logits, labels):
    return -nn.functional.cross_entropy(logits, labels)


def on_probabilities(probabilities, labels):
    return -probabilities.gather(1, labels[:, None]).log().mean()


def error_rate(logits, labels):
    return (logits.argmax(dim=1) != labels).float().mean()


def clamped(probabilities, labels):
    return on_probabilities(probabilities.clamp(1e-7, 1), labels)


def broadcast(predicted, targets):
    return (predicted[:, None] - targets).square().mean()


def class_spread(step):
    return sum(step.features[step.targets == label].var(dim=0).mean() for label in (0, 1))


class OnlyItself(nn.Linear):
    def __init__(self, n_features):
        super().__init__(n_features, 1)

    def forward(self, step):
        return super().forward(step.features.detach()).square().mean()


class Unregistered(nn.Module):
    def __init__(self, n_features):
        super().__init__()
        self.layers = [nn.Linear(n_features, 1)]

    def forward(self, step):
        return self.layers[0](step.features).square().mean()


class Headed(nn.Module):
    """A network whose scores come about in one of several ways."""

    def __init__(self, n_chans, n_outputs, way):
        super().__init__()
        self.way, self.filters = way, nn.Conv1d(n_chans, 5, 1)
        self.head, self.other = nn.Linear(5, n_outputs), nn.Linear(5, n_outputs)

    def forward(self, windows):
        power = self.filters(windows).var(dim=-1).log()
        if self.way == "functional":
            return nn.functional.linear(nn.functional.normalize(power), self.head.weight)
        scores, later = self.head(power), self.other(2 * power)
        return scores + later if self.way == "two heads" else scores
