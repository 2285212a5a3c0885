"""Finding a network's opening by what it does, while it runs.

A filter over time gives a stand-in in place of its result. A batch norm only changes what the
stand-in stands for, and a mix of the channels turns it into a real tensor the quick way. Anything
else that reads the stand-in gets its values, which are then computed after all.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from rolandic.training.rewriting.convolution import Setting, is_one, paddings
from rolandic.training.rewriting.filter_bank import FilteredSignal
from rolandic.training.rewriting.layers import remember

_AXES = "bfct"  # batch, filters, channels and time
_IMAGES = ("bfct", "bftc")
_DESCRIPTIONS = {
    *(Tensor.size, Tensor.dim, Tensor.__len__, Tensor.is_floating_point),
    *(getattr(Tensor, name).__get__ for name in ("shape", "ndim", "dtype", "device")),
}


class StandIn(Tensor):
    """Filtered signals, side by side along the filters' axis, with the axes in the order `axes`."""

    parts: Sequence[FilteredSignal]
    axes: str
    compute: Callable[[], Tensor]
    value: Tensor | None

    @classmethod
    def of(
        cls,
        parts: Sequence[FilteredSignal],
        axes: str,
        compute: Callable[[], Tensor] | None = None,
    ) -> "StandIn":
        signal, n_filters = parts[0].signal, sum(len(part.taps) for part in parts)
        sizes = (signal.shape[0], n_filters, signal.shape[1], parts[0].n_times)
        # Code that reads it behind torch's back meets NaN, and so fails the check.
        blank = signal.new_full((), math.nan).expand([sizes[_AXES.index(axis)] for axis in axes])
        stand_in = blank.as_subclass(cls)
        stand_in.parts, stand_in.axes, stand_in.value = parts, axes, None
        stand_in.compute = compute or partial(_computed, parts, axes)
        return stand_in

    @classmethod
    def __torch_function__(
        cls,
        func: Callable[..., Any],
        types: Any,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if func in _DESCRIPTIONS and args[0].value is None:
            return super().__torch_function__(func, types, args, kwargs)  # type: ignore[no-untyped-call]
        if func in _STEPS and args and (result := _STEPS[func](*args, **kwargs)) is not None:
            return result
        return func(*_real(args), **{name: _real(one) for name, one in kwargs.items()})


def filter_over_time(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Setting = 1,
    padding: Setting | str = 0,
    dilation: Setting = 1,
    groups: int = 1,
) -> StandIn | None:
    """Return a stand-in for this `conv2d`, if it filters each row of a single plane alike."""
    if input.dim() != 4 or input.shape[1] != 1 or not (is_one(stride) and is_one(dilation)):
        return None
    pads = paddings(padding, weight.shape[2:])
    for axes in _IMAGES:
        across, along = axes.index("c"), axes.index("t")
        is_a_filter = weight.shape[across] == 1 < weight.shape[along] < input.shape[along]
        if is_a_filter and input.shape[across] > 1 and not any(pads[across - 2]):
            # All three are copies, so that it stands for the same when the weights have changed.
            signal = functional.pad(input.movedim(along, 3)[:, 0], pads[along - 2]).contiguous()
            offset = weight.new_zeros(len(weight)) if bias is None else bias.clone()
            return StandIn.of([FilteredSignal(signal, weight.flatten(1).clone(), offset)], axes)
    return None


def _norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> StandIn | None:
    if not isinstance(input, StandIn) or not _is_open(input):
        return None
    mean, variance = running_mean, running_var
    if training or mean is None or variance is None:
        moments = zip(*(part.moments() for part in input.parts), strict=True)
        mean, variance = (torch.cat(each) for each in moments)
        remember(running_mean, running_var, mean, variance, input.parts[0].n_values, momentum)
    scale = torch.rsqrt(variance + eps) * (1 if weight is None else weight)
    shift = torch.zeros_like(scale) if bias is None else bias
    parts = [
        part.standardised(mean[own], scale[own], shift[own])
        for part, own in zip(input.parts, _shares(input.parts), strict=True)
    ]
    return StandIn.of(parts, input.axes)


def _mix(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Setting = 1,
    padding: Setting | str = 0,
    dilation: Setting = 1,
    groups: int = 1,
) -> Tensor | None:
    if not isinstance(input, StandIn) or not _is_open(input):
        return None
    across, along, parts = input.axes.index("c"), input.axes.index("t"), input.parts
    is_a_mix = weight.shape[across] == input.shape[across] and weight.shape[along] == 1
    is_padded = any(map(any, paddings(padding, weight.shape[2:])))
    splits_a_group = any(len(part.taps) % weight.shape[1] for part in parts)
    if not (is_a_mix and is_one(stride) and is_one(dilation)) or is_padded or splits_a_group:
        return None
    if weight.shape[1] * groups != input.shape[1]:
        return None  # so that torch names the mistake
    weights = weight.flatten(2).split([len(weight) * len(p.taps) // input.shape[1] for p in parts])
    mixed = _joined([part.mixed(own) for part, own in zip(parts, weights, strict=True)])
    return (mixed if bias is None else mixed + bias[:, None]).unsqueeze(across)


def _side_by_side(tensors: Sequence[Tensor], dim: int = 0, **others: Any) -> StandIn | None:
    open_ones = [one for one in tensors if isinstance(one, StandIn) and _is_open(one)]
    kinds = {(one.axes, one.shape[0], *one.shape[2:]) for one in open_ones}
    if dim != 1 or others or len(open_ones) < len(tensors) or len(kinds) > 1:
        return None
    return StandIn.of([part for one in open_ones for part in one.parts], open_ones[0].axes)


def _reordered(order: Callable[..., Tensor], input: StandIn, *args: Any, **kwargs: Any) -> Any:
    """The result is computed from its source, since a view shares its later changes."""
    if input.value is not None:
        return None
    places = order(torch.empty(2, 3, 4, 5), *args, **kwargs).shape
    axes = "".join(input.axes[size - 2] for size in places)
    return StandIn.of(input.parts, axes, lambda: order(_real(input), *args, **kwargs))


def _requires_grad(stand_in: StandIn) -> bool | None:
    sources = (one for part in stand_in.parts for one in (part.signal, part.taps, part.offset))
    return any(one.requires_grad for one in sources) if stand_in.value is None else None


_REORDERINGS = (Tensor.permute, torch.permute, Tensor.transpose, torch.transpose, Tensor.contiguous)
_STEPS: dict[Any, Callable[..., Any]] = {
    functional.batch_norm: _norm,
    torch.conv2d: _mix,
    torch.cat: _side_by_side,
    Tensor.requires_grad.__get__: _requires_grad,  # type: ignore[attr-defined]
    **{order: partial(_reordered, order) for order in _REORDERINGS},
}


def _is_open(stand_in: StandIn) -> bool:
    """Whether it is an image whose values nothing has read, and so nothing has changed."""
    return stand_in.value is None and stand_in.axes in _IMAGES


def _shares(parts: Sequence[FilteredSignal]) -> list[slice]:
    ends = accumulate(len(part.taps) for part in parts)
    return [slice(end - len(part.taps), end) for part, end in zip(parts, ends, strict=True)]


def _joined(tensors: list[Tensor]) -> Tensor:
    return torch.cat(tensors, dim=1) if len(tensors) > 1 else tensors[0]


def _computed(parts: Sequence[FilteredSignal], axes: str) -> Tensor:
    whole = _joined([part.computed() for part in parts])
    return whole.permute([_AXES.index(axis) for axis in axes]).contiguous()


def _real(argument: Any) -> Any:
    """Return the argument with the values in place of each stand-in."""
    if type(argument) in (list, tuple):
        return type(argument)(map(_real, argument))
    if not isinstance(argument, StandIn):
        return argument
    if argument.value is None:
        argument.value = argument.compute()
    return argument.value
