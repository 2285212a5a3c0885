"""Finding a network's opening by what it does, while it runs.

A filter over time gives a stand-in in place of its result. A batch norm only changes what the
stand-in stands for, and a mix of the channels turns it into a real tensor the quick way. Anything
else that reads the stand-in gets its values, which are then computed after all.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn import functional

from rolandic.training.rewriting.convolution import Setting, for_each_axis, is_one, paddings
from rolandic.training.rewriting.filter_bank import FilteredSignal
from rolandic.training.rewriting.layers import remember

_AXES = "bfct"  # batch, filters, channels and time
_IMAGES = ("bfct", "bftc")
_PROPERTIES = ("shape", "ndim", "dtype", "device", "is_cuda", "requires_grad")
_DESCRIPTIONS = {
    *(Tensor.size, Tensor.dim, Tensor.__len__, Tensor.numel, Tensor.is_floating_point),
    *(getattr(Tensor, name).__get__ for name in _PROPERTIES),
}


class _Blank(torch.autograd.Function):
    """A stand-in's place in the graph, for an autograd function of the user's that is given one.

    It takes the order of the axes, and then each part's signal, taps and offset.
    """

    @staticmethod
    def forward(context: Any, axes: str, *sources: Tensor) -> Tensor:
        context.axes, parts = axes, _parts_of(sources)
        context.save_for_backward(*sources)
        batch, n_chans, _ = parts[0].signal.shape
        sizes = (batch, sum(len(part.taps) for part in parts), n_chans, parts[0].n_times)
        # Code that reads it behind torch's back meets NaN, and so fails the check.
        return sources[0].new_full((), math.nan).expand([sizes[_AXES.index(axis)] for axis in axes])

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        sources = [one.detach().requires_grad_() for one in context.saved_tensors]
        with torch.enable_grad():
            value = _computed(_parts_of(sources), context.axes)
        return None, *torch.autograd.grad(value, sources, gradient)


class StandIn(Tensor):
    """Filtered signals, side by side along the filters' axis, with the axes in the order `axes`."""

    parts: Sequence[FilteredSignal]
    axes: str
    compute: Callable[[], Tensor]
    value: Tensor | None
    has_graph: bool  # which its value needs too, even if it is first read under `no_grad`

    @classmethod
    def of(
        cls,
        parts: Sequence[FilteredSignal],
        axes: str,
        compute: Callable[[], Tensor] | None = None,
    ) -> "StandIn":
        sources = (one for part in parts for one in (part.signal, part.taps, part.offset))
        stand_in = cast(Tensor, _Blank.apply(axes, *sources)).as_subclass(cls)  # type: ignore[no-untyped-call]
        stand_in.parts, stand_in.axes, stand_in.value = parts, axes, None
        stand_in.compute = compute or partial(_computed, parts, axes)
        stand_in.has_graph = torch.is_grad_enabled()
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
        is_a_filter = weight.shape[across] == 1 < weight.shape[along] and not any(pads[across - 2])
        n_times = input.shape[along] + sum(pads[along - 2]) - weight.shape[along] + 1
        if is_a_filter and _mixing_first_pays(input.shape[across], n_times, weight.shape[along]):
            # All three are copies, so that it stands for the same when the weights have changed.
            signal = functional.pad(input.movedim(along, 3)[:, 0], pads[along - 2]).contiguous()
            offset = weight.new_zeros(len(weight)) if bias is None else bias.clone()
            return StandIn.of([FilteredSignal(signal, weight.flatten(1).clone(), offset)], axes)
    return None


def _mixing_first_pays(n_chans: int, n_times: int, n_taps: int) -> bool:
    """The norm's statistics cost work for each pair of taps."""
    return n_chans > 1 and n_taps <= 2 * n_times and n_taps**2 <= 32 * n_chans * n_times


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
    is_strided = for_each_axis(stride, 2)[along - 2] > 1
    if not (is_a_mix and is_one(dilation)) or is_strided or is_padded or splits_a_group:
        return None
    if weight.shape[1] * groups != input.shape[1]:
        return None  # so that torch names the mistake
    has_long_taps = any(4 * part.taps.shape[1] > part.n_times for part in parts)
    if len(weight) >= input.shape[1] * input.shape[across] or (groups == 1 and has_long_taps):
        return None  # mixing first would leave more to filter, and not less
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
    """Return the stand-in with reordered axes. Its value is a view of its source's value."""
    if input.value is not None:
        return None
    # Each size of this probe shows where an axis has gone.
    places = order(torch.empty(2, 3, 4, 5), *args, **kwargs).shape
    axes = "".join(input.axes[size - 2] for size in places)
    return StandIn.of(input.parts, axes, lambda: order(_real(input), *args, **kwargs))


def _inactive_dropout(
    input: StandIn, p: float = 0.5, training: bool = True, inplace: bool = False
) -> StandIn | None:
    return None if training and p else input


_REORDERINGS = (Tensor.permute, torch.permute, Tensor.transpose, torch.transpose, Tensor.contiguous)
_STEPS: dict[Any, Callable[..., Any]] = {
    functional.batch_norm: _norm,
    torch.conv2d: _mix,
    torch.cat: _side_by_side,
    torch.concat: _side_by_side,
    functional.dropout: _inactive_dropout,
    **{order: partial(_reordered, order) for order in _REORDERINGS},
}


def _is_open(stand_in: StandIn) -> bool:
    """Return whether the stand-in is an image whose values have not been computed yet."""
    return stand_in.value is None and stand_in.axes in _IMAGES


def _parts_of(sources: Sequence[Tensor]) -> list[FilteredSignal]:
    return [FilteredSignal(*sources[at : at + 3]) for at in range(0, len(sources), 3)]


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
        with torch.set_grad_enabled(argument.has_graph):
            argument.value = argument.compute()
    return argument.value
