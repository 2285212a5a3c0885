"""Helpers for checking a user's code: synthetic trials, seeding, and guarded calls."""

# ruff: noqa: NPY002 (other people's code draws from NumPy's global generator)

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, raise_unless_damage
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.decoder import Decoder
from rolandic.models.network import Network
from rolandic.models.networks.devices import HOST, own_generators

_MICROVOLTS = 10.0
_EFFECT = 0.1  # so weak that a fit stays unsure, and any change shows in its scores


def made_up_trials(layout: Layout, n_trials: int) -> Trials:
    """Return noise with EEG-like amplitude, whose channel power depends weakly on the target."""
    draws = np.random.default_rng(0)
    targets: Array
    causes: Array
    if layout.goal == "classes":
        targets = np.arange(n_trials) % layout.n_outputs
        causes = np.eye(layout.n_outputs)[targets]
    else:
        causes = targets = draws.standard_normal((n_trials, layout.n_outputs), np.float32)
    patterns = draws.normal(size=(layout.n_outputs, layout.n_chans))
    gains = np.exp(_EFFECT * (causes @ patterns + draws.normal(size=(n_trials, layout.n_chans))))
    windows = draws.standard_normal((n_trials, layout.n_chans, layout.n_times), np.float32)
    windows *= _MICROVOLTS * gains[:, :, None]
    return Trials.from_arrays(windows, targets, layout)


@contextmanager
def seeded(seed: int, device: torch.device = HOST) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch, and put them back afterwards."""
    pythons, numpys = random.getstate(), np.random.get_state()
    try:
        with own_generators(seed, device):
            random.seed(seed)
            np.random.seed(seed)
            yield
    finally:
        random.setstate(pythons)
        np.random.set_state(numpys)


@contextmanager
def refused_as(cause: str, remedy: str) -> Iterator[None]:
    """Turn whatever someone else's code raises into a refusal that quotes it."""
    try:
        yield
    except Exception as error:
        raise_unless_damage(error)
        if isinstance(error, UserError):
            raise UserError(f"{cause}: {error.cause}", error.remedy or remedy) from error
        said = " ".join(str(error).split())[:400].rstrip(".")
        raise UserError(f"{cause}: {type(error).__name__}: {said}.", remedy) from error


def scores_of(
    decoder: Decoder,
    windows: Tensor,
    remedy: str = "It must map (batch, n_chans, n_times) in microvolts to (batch, n_outputs).",
) -> Tensor:
    """Return the decoder's scores, unless it fails, alters its input or gives no usable scores.

    A network's are those that its loss sees, before any scale of the coordinates.
    """
    where = f"a batch of {len(windows)} in {'train' if decoder.training else 'eval'} mode"
    answer: Callable[[Tensor], Tensor] = decoder
    has_own_forward = type(decoder).forward is not Network.forward
    if isinstance(decoder, Network) and (decoder.training or not has_own_forward):
        answer, windows = decoder.scores, decoder.own_filter(windows)
    with refused_as(f"fails on {where}", remedy):
        scores = answer(given := windows.clone(memory_format=torch.contiguous_format))
    if not (given.shape == windows.shape and torch.equal(given, windows)):
        raise UserError(
            "writes into its input, which other crops, seeds and models also read.",
            "Write `x = x - mean` instead of `x -= mean`, and leave out `inplace=True` in the "
            "first layer.",
        )
    wanted = (len(windows), decoder.layout.n_outputs)
    if not isinstance(scores, Tensor):
        raise UserError(
            f"gives a {type(scores).__name__} for {where}, but it must give a tensor.", remedy
        )
    if scores.shape != wanted:
        raise UserError(f"gives the shape {tuple(scores.shape)} for {where}, not {wanted}.", remedy)
    if not scores.is_floating_point():
        raise UserError(
            f"gives scores of the type {scores.dtype}.",
            "Return real logits or coordinates, without an argmax or a threshold.",
        )
    if not scores.isfinite().all():
        raise UserError(
            f"gives NaN or infinity for {where}, on noise of {_MICROVOLTS:g} microvolts.",
            "Clamp the input of each logarithm, square root or division, and scale the input of "
            "each exp.",
        )
    return scores


def differ(scores: Tensor, others: Tensor, slack: float = 1, *, row: int | None = None) -> bool:
    """Return whether `others` differ from the scores, or from one row, by more than rounding."""
    scores = scores.detach().double()
    spread = (scores - scores.mean(dim=0)).abs().max()
    allowed = slack * (1e-3 * spread + 1e-5 * scores.abs().max())
    return not (others - (scores if row is None else scores[row])).abs().max() <= allowed
