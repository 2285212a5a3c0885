"""A step of each of braindecode's architectures, in its quicker form and as it is written."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import mne
import torch
from torch import Tensor

from rolandic.common.errors import UserError
from rolandic.common.threads import available_cores
from rolandic.data.layout import Layout
from rolandic.models.networks.braindecode import Braindecode
from rolandic.training.rewriting.scores import RewrittenScores, checked_rewrite
from speed import SHAPES, Row, seconds

SHAPE, BATCH, SECONDS_FOR_EACH = "22 x 1000", 16, 4.0
GAIN, NOISE = 1.2, 0.9  # ratios of times beyond which a difference counts


def _networks() -> Iterator[Braindecode]:
    with warnings.catch_warnings(action="ignore"):
        from braindecode.models.util import models_dict

    n_chans, n_times, sfreq = SHAPES[SHAPE]
    channels = tuple(mne.channels.make_standard_montage("biosemi32").ch_names[:n_chans])
    layout = Layout(channels=channels, sfreq=sfreq, n_times=n_times, outputs=("a", "b"))
    for name in models_dict:
        try:
            yield Braindecode(layout, name, band=None)
        except UserError:  # it does not classify such windows
            continue


def _gain(network: Braindecode) -> float | None:
    """Return the ratio of the best times, or None if it trains as it is written."""
    windows = 10 * torch.randn(BATCH, network.layout.n_chans, network.layout.n_times)
    if not checked_rewrite(network, network.scores, windows).forms:
        return None

    def step(scores: Callable[[Tensor], Tensor], size: int = BATCH) -> None:
        network.zero_grad()
        loss = torch.nn.functional.cross_entropy(scores(windows[:size]), torch.arange(size) % 2)
        torch.autograd.backward(loss)

    ways = RewrittenScores(network, network.scores), network.scores
    step(ways[0], 2)
    rounds, deadline = list[list[float]](), time.perf_counter() + SECONDS_FOR_EACH
    while len(rounds) < 2 or time.perf_counter() < deadline:
        rounds.append([seconds(partial(step, way)) for way in ways])
    ours, plain = (min(times) for times in zip(*rounds, strict=True))
    return plain / ours


def measure() -> Iterator[Row]:
    torch.set_num_threads(available_cores())
    gains = {}
    for network in _networks():
        with warnings.catch_warnings(action="ignore"):
            gains[name := network.architecture_name] = (gain := _gain(network)) or 1
        yield Row(f"a step of {name}", f"{gain:.2f}x" if gain else "trains as it is written")
    counts = [sum(gain >= least for gain in gains.values()) for least in (GAIN, 2)]
    slowest = min(gains, key=gains.__getitem__)
    yield Row(
        f"braindecode's {len(gains)} architectures that classify {SHAPE}",
        f"{counts[0]} gain at least {GAIN}x, and {counts[1]} at least 2x; the least is "
        f"{gains[slowest]:.2f}x ({slowest})",
        f"none below {NOISE}x",
        gains[slowest] >= NOISE,
        f"the scores and gradients of {BATCH} trials of noise on all cores, the best of several",
    )
