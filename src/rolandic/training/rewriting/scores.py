"""Running a network with its layers in quicker forms, once those have given the original's results.

The network itself is not changed, so what is saved is always the plain module.
"""

import copy
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from rolandic.common.errors import is_machines_fault
from rolandic.training.rewriting import layers
from rolandic.training.rewriting.convolution import convolution_over_time
from rolandic.training.rewriting.opening import StandIn, filter_over_time

log = logging.getLogger(__name__)

Scores = Callable[[Tensor], Any]  # gives the scores, or the scores and the features
Form = Callable[..., Tensor | None]

# Each quicker form, with the torch function whose calls it is offered.
FORMS: dict[Form, tuple[Callable[..., Any], ...]] = {
    filter_over_time: (torch.conv2d,),
    convolution_over_time: (torch.conv1d, torch.conv2d),
    layers.dropout: (functional.dropout,),
    layers.batch_norm: (functional.batch_norm,),
    layers.elu: (functional.elu,),
    layers.mean_over_time: (functional.avg_pool2d,),
    layers.attention: (functional.scaled_dot_product_attention,),
}

_N_WINDOWS = 3  # a norm across two trials would give 1 and -1, whatever it reads
_MICROVOLTS = 10.0
# A tensor may be off by these shares of its own size, and of the largest size among its kind. The
# latter is for the likes of a bias before a norm, whose gradient is nothing but rounding.
_OWN_SHARE, _LARGEST_SHARE = 2e-3, 1e-4


class Rewriting(TorchFunctionMode):
    """Within it, these forms are offered the calls of their torch functions."""

    def __init__(self, forms: Sequence[Form]) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.used: set[Form] = set()
        self.stand_ins: list[StandIn] = []
        self._forms: dict[Callable[..., Any], list[Form]] = {}
        for form in forms:
            for function in FORMS[form]:
                self._forms.setdefault(function, []).append(form)

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        is_offered = func in self._forms and not torch.compiler.is_compiling()
        if is_offered and all(kind is Tensor for kind in types):
            for form in self._forms[func]:
                if (result := form(*args, **kwargs)) is not None:
                    self.used.add(form)
                    return self._noted(result)
        return self._noted(func(*args, **kwargs))

    def _noted(self, result: Any) -> Any:
        if type(result) is StandIn:
            self.stand_ins.append(result)
        return result


class RewrittenScores:
    """`scores` of this network, in the quicker forms that have passed their check.

    They are made for a CPU at full precision. Elsewhere the network runs as it is written.
    """

    def __init__(self, network: nn.Module, scores: Scores) -> None:
        self._network, self._scores = network, scores
        self._forms: dict[tuple[bool, bool], list[Form]] = {}

    def __call__(self, windows: Tensor) -> Any:
        if torch.compiler.is_compiling() or not windows.is_cpu or torch.is_autocast_enabled("cpu"):
            return self._scores(windows)
        if (use := (self._network.training, torch.is_grad_enabled())) not in self._forms:
            self._forms[use] = checked_forms(self._network, self._scores, windows)
        with Rewriting(self._forms[use]) if self._forms[use] else nullcontext():
            return self._scores(windows)


class _CheckedPass(NamedTuple):
    """All that one pass gives or changes."""

    outputs: Sequence[Tensor]
    gradients: Sequence[Tensor | None]
    buffers: Sequence[Tensor]
    random_state: Tensor

    def agrees_with(self, original: "_CheckedPass") -> bool:
        each_buffer = zip(self.buffers, original.buffers, strict=True)
        return (
            _close(self.outputs, original.outputs)
            and _close(self.gradients, original.gradients)
            and all(_close([ours], [theirs], usual=1.0) for ours, theirs in each_buffer)
            and torch.equal(self.random_state, original.random_state)
        )


def checked_forms(network: nn.Module, scores: Scores, like: Tensor) -> list[Form]:
    """Return the forms that this network has a use for, or none unless they give its own results.

    Copies of it run on made-up windows, so neither the network nor torch's random state changes.
    """
    shape = (_N_WINDOWS, *like.shape[1:])
    windows = _MICROVOLTS * torch.randn(shape, dtype=like.dtype, generator=torch.Generator())
    try:
        ours = _step(network, scores, windows, mode := Rewriting(list(FORMS)))
        if any(one.value is not None for one in mode.stand_ins):  # it only looks like an opening
            forms = [form for form in FORMS if form is not filter_over_time]
            ours = _step(network, scores, windows, mode := Rewriting(forms))
        if not mode.used or ours.agrees_with(_step(network, scores, windows, nullcontext())):
            return [form for form in FORMS if form in mode.used]
    except Exception as error:  # if the fault is the network's own, its real step will show it
        if is_machines_fault(error):
            raise
    if network.training:
        _announce_original(getattr(network, "architecture_name", None) or type(network).__name__)
    return []


def _step(
    network: nn.Module, scores: Scores, windows: Tensor, mode: AbstractContextManager[Any]
) -> _CheckedPass:
    network, scores = copy.deepcopy((network, scores))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        with mode:
            given = scores(windows.clone())
        outputs = given if isinstance(given, tuple) else (given,)
        loss = torch.stack([(one * torch.randn(one.shape)).sum() for one in outputs]).sum()
        if loss.requires_grad:
            loss.backward()  # type: ignore[no-untyped-call]
        gradients = [weight.grad for weight in network.parameters()]
        outputs = tuple(one.detach() for one in outputs)
        return _CheckedPass(outputs, gradients, list(network.buffers()), torch.get_rng_state())


def _close(
    ours: Sequence[Tensor | None], theirs: Sequence[Tensor | None], usual: float = 0
) -> bool:
    """Whether they differ only by rounding. Their kind has at least the size `usual`."""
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
    return float(values.abs().float().norm())


@cache
def _announce_original(name: str) -> None:
    log.info("%s trains as it is written, since its quicker form did not give its results.", name)
