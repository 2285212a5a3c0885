"""The peers against which the networks are timed: braindecode's own, in a bare loop."""

import time
import warnings
from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.arrays import Indices
from rolandic.common.threads import available_cores
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from speed import SHAPES, seconds

N_TRIALS, N_VALIDATION, BATCH = 100, 10, 16
N_TRAINING = N_TRIALS - N_VALIDATION
PEER_SECONDS = 3.0
SCALED = "braindecode's time is scaled up from its median epoch"


class Pace(NamedTuple):
    """Seconds for one trial."""

    training: float
    scoring: float

    def seconds(self, n_trained: float, n_scored: float) -> float:
        return n_trained * self.training + n_scored * self.scoring


def noise(shape: str) -> Trials:
    n_chans, n_times, sfreq = SHAPES[shape]
    channels = tuple(f"E{number}" for number in range(n_chans))
    layout = Layout(channels=channels, sfreq=sfreq, n_times=n_times, outputs=("left", "right"))
    windows = np.random.default_rng(0).normal(0, 10, (N_TRIALS, n_chans, n_times))
    return Trials.from_arrays(windows, np.arange(N_TRIALS) % 2, layout)


def _peer(name: str, layout: Layout) -> nn.Module:
    sizes = {"n_chans": layout.n_chans, "n_times": layout.n_times, "n_outputs": 2}
    with warnings.catch_warnings(action="ignore"):
        from braindecode.models import EEGNet, FBCNet

        if name == "fbcnet":
            same_size = {"n_filters_spat": 4, "temporal_layer": "VarLayer", "stride_factor": 1}
            return FBCNet(**sizes, **same_size, sfreq=layout.sfreq, activation=nn.ELU)
        return EEGNet(**sizes)


class _BareLoop:
    """Trains braindecode's network with Adam on all cores."""

    def __init__(self, model: nn.Module, windows: Tensor, trials: Trials) -> None:
        torch.set_num_threads(available_cores())
        self.model, self.windows, self.labels = model, windows, torch.tensor(trials.targets)
        self.optimiser = torch.optim.Adam(model.parameters(), 1e-3)

    def learn(self, rows: Indices) -> None:
        self.model.train()
        for batch in torch.from_numpy(rows)[torch.randperm(len(rows))].split(BATCH):
            self.optimiser.zero_grad()
            scores = self.model(self.windows[batch])
            nn.functional.cross_entropy(scores, self.labels[batch]).backward()
            self.optimiser.step()

    @torch.no_grad()
    def validate(self, rows: Indices) -> tuple[float, float]:
        """Return the loss and the accuracy."""
        scores, labels = self.model.eval()(self.windows[rows]), self.labels[rows]
        accuracy = (scores.argmax(dim=1) == labels).float().mean()
        return nn.functional.cross_entropy(scores, labels).item(), accuracy.item()


def _loops(name: str, trials: Trials, count: int, *, filtered: bool) -> list[_BareLoop]:
    """Return loops with a new network each, and after one step of a further one as a warm-up."""
    models = [_peer(name, trials.layout) for _ in range(count + 1)]
    windows = torch.tensor(trials.windows)
    if filtered:
        bank = models[0].get_submodule("spectral_filtering")
        windows = torch.cat([bank(batch) for batch in windows.split(BATCH)])
        for model in models:
            model.spectral_filtering = nn.Identity()
    spare, *loops = (_BareLoop(model, windows, trials) for model in models)
    spare.learn(np.arange(BATCH))
    return loops


@cache
def peer_pace(name: str, shape: str, *, filtered: bool = False) -> Pace:
    """Return braindecode's median pace over a few whole epochs."""
    (loop,) = _loops(name, noise(shape), 1, filtered=filtered)
    learn = partial(loop.learn, np.arange(N_TRAINING))
    validate = partial(loop.validate, np.arange(N_TRAINING, N_TRIALS))
    epochs, deadline = list[tuple[float, float]](), time.perf_counter() + PEER_SECONDS
    while len(epochs) < 3 or time.perf_counter() < deadline:
        epochs.append((seconds(learn) / N_TRAINING, seconds(validate) / N_VALIDATION))
    return Pace(*map(float, np.median(epochs, axis=0)))


def prefiltered_seconds(trials: Trials, validated: Sequence[Indices], n_epochs: int) -> float:
    """Time braindecode's FBCNet in full. Each fold trains on all rows but its `validated` ones."""
    loops = _loops("fbcnet", trials, len(validated), filtered=True)
    started = time.perf_counter()
    for loop, validation in zip(loops, validated, strict=True):
        training = np.setdiff1d(np.arange(len(trials)), validation)
        for _ in range(n_epochs):
            loop.learn(training)
            loop.validate(validation)
    return time.perf_counter() - started
