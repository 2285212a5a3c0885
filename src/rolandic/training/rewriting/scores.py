"""Running a network with its layers in quicker forms, once those have given the original's results.

The network itself is not changed, so what is saved is always the plain module.
"""

import copy
import logging
import weakref
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from rolandic.common.errors import is_machines_fault
from rolandic.models.networks.blocks import HOOKS
from rolandic.training.foreign.made_up import seeded
from rolandic.training.rewriting.forms import FORMS, Form, Rewriting

log = logging.getLogger(__name__)

Scores = Callable[[Tensor], Any]  # gives the scores, or the scores and the features

_N_WINDOWS = 3  # a norm across two trials would give 1 and -1, whatever it reads
_MICROVOLTS = 10.0
# A tensor may be off by these shares of its own size, and of the largest size among its kind. The
# latter is for the likes of a bias before a norm, whose gradient is nothing but rounding.
_OWN_SHARE, _LARGEST_SHARE = 2e-3, 1e-4
# Hooks that run before a layer mostly prepare its weights, as pruning does.
_WATCHING_HOOKS = [name for name in HOOKS if name != "_forward_pre_hooks"]


class Rewrite(NamedTuple):
    """The faster forms that passed the check for one network."""

    forms: frozenset[Form] = frozenset()
    look_alikes: frozenset[object] = frozenset()


class RewrittenScores:
    """`scores` of this network, in the quicker forms that have passed their check."""

    def __init__(self, network: nn.Module, scores: Scores) -> None:
        self._network, self._scores, self._layers = network, scores, list(network.modules())
        self._rewrites: dict[tuple[bool, bool], Rewrite] = {}

    def __call__(self, windows: Tensor) -> Any:
        if not self._suits(windows):
            return self._scores(windows)
        if (use := (self._network.training, torch.is_grad_enabled())) not in self._rewrites:
            self._rewrites[use] = checked_rewrite(self._network, self._scores, windows)
        rewrite = self._rewrites[use]
        with Rewriting(*rewrite) if rewrite.forms else nullcontext():
            return self._scores(windows)

    def _suits(self, windows: Tensor) -> bool:
        """Return whether this is a plain pass on a CPU, without hooks, tracing or autocast."""
        if torch.compiler.is_compiling() or not windows.is_cpu or torch.is_autocast_enabled("cpu"):
            return False
        if windows.requires_grad or unpack_dual(windows).tangent is not None:
            return False
        return not any(vars(layer)[hooks] for layer in self._layers for hooks in _WATCHING_HOOKS)


class _CheckedPass(NamedTuple):
    """The outputs, gradients and side effects of one pass."""

    outputs: Sequence[Tensor]
    gradients: Sequence[Tensor | None]
    buffers: Sequence[Tensor]
    random_state: Tensor
    look_alikes: frozenset[object]  # the filters whose results the network has read or kept

    def agrees_with(self, original: "_CheckedPass") -> bool:
        each_buffer = zip(self.buffers, original.buffers, strict=True)
        return (
            _close(self.outputs, original.outputs)
            and _close(self.gradients, original.gradients)
            and all(_close([ours], [theirs], usual=1.0) for ours, theirs in each_buffer)
            and torch.equal(self.random_state, original.random_state)
        )


def checked_rewrite(network: nn.Module, scores: Scores, like: Tensor) -> Rewrite:
    """Return the faster forms that this network uses, or none if they change its results.

    Copies of it run on made-up windows, so neither the network nor any random state changes.
    """
    shape = (_N_WINDOWS, *like.shape[1:])
    windows = _MICROVOLTS * torch.randn(shape, dtype=like.dtype, generator=torch.Generator())
    try:
        ours = _step(network, scores, windows, mode := Rewriting(FORMS))
        if look_alikes := ours.look_alikes:
            ours = _step(network, scores, windows, mode := Rewriting(FORMS, look_alikes))
        if not mode.used or ours.agrees_with(_step(network, scores, windows, Rewriting(()))):
            return Rewrite(frozenset(mode.used), look_alikes)
        cause = "gave other results"
    except Exception as error:  # if the fault is the network's own, its real step will show it
        if is_machines_fault(error):
            raise
        cause = f"failed with a {type(error).__name__}"
    if network.training:
        _announce(getattr(network, "architecture_name", None) or type(network).__name__, cause)
    return Rewrite()


def _step(network: nn.Module, scores: Scores, windows: Tensor, mode: Rewriting) -> _CheckedPass:
    network, scores = copy.deepcopy((network, scores))
    with seeded(0):
        with mode:
            given = scores(windows.clone())
        outputs = given if isinstance(given, tuple) else (given,)
        loss = torch.stack([(one * torch.randn(one.shape)).sum() for one in outputs]).sum()
        if loss.requires_grad:
            loss.backward()  # type: ignore[no-untyped-call]
        return _CheckedPass(
            [one.detach() for one in outputs],
            [weight.grad for weight in network.parameters()],
            list(network.buffers()),
            torch.get_rng_state(),
            _read_or_kept(mode),
        )


def _read_or_kept(mode: Rewriting) -> frozenset[object]:
    """Return the sizes of the filters whose stand-ins were read, or are still held by others."""
    found = [(weakref.ref(one), one.value is not None, one.parts) for one in mode.stand_ins]
    mode.stand_ins.clear()
    needed = (parts for held, was_read, parts in found if was_read or held() is not None)
    return frozenset(part.sizes for parts in needed for part in parts)


def _close(
    ours: Sequence[Tensor | None], theirs: Sequence[Tensor | None], usual: float = 0
) -> bool:
    """Return whether they differ only by rounding. `usual` is the smallest scale to assume."""
    if [getattr(one, "shape", None) for one in ours] != [getattr(o, "shape", None) for o in theirs]:
        return False
    pairs = [
        (one, other)
        for one, other in zip(ours, theirs, strict=True)
        if one is not None and other is not None
    ]
    largest = max([usual, *(_size(other) for _, other in pairs)])
    return all(
        torch.equal(one, other)
        or _size(one - other) <= _OWN_SHARE * _size(other) + _LARGEST_SHARE * largest
        for one, other in pairs
    )


def _size(values: Tensor) -> float:
    return float((1.0 * values).norm())  # a buffer may hold integers or truth values


@cache
def _announce(name: str, cause: str) -> None:
    log.info(
        "%s trains as it is written, because the faster form of its layers %s when it was checked.",
        name,
        cause,
    )
