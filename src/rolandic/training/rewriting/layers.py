"""Quicker forms of single layers. Each takes its torch function's arguments, and may decline."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from rolandic.training.rewriting.convolution import Setting, for_each_axis
from rolandic.training.rewriting.masks import dropout_mask

# For each trial. With fewer values, a form's further calls cost more than it saves.
_FEW_TO_DRAW, _FEW_TO_COMPUTE = 256, 8192
_THIN = 16  # columns, below which a product of matrices is quicker transposed


def dropout(
    input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
) -> Tensor | None:
    if inplace or not (training and 0 < p < 1) or input.shape[1:].numel() < _FEW_TO_DRAW:
        return None
    return input * dropout_mask(input, 1 - p)


def batch_norm(
    input: Tensor,
    running_mean: Tensor | None,
    running_var: Tensor | None,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    training: bool = False,
    momentum: float = 0.1,
    eps: float = 1e-5,
) -> Tensor | None:
    """Return a batch norm with vectorised statistics. torch sums them one value at a time."""
    is_large = input.dim() > 2 and input.shape[1:].numel() >= _FEW_TO_COMPUTE
    if not (training and is_large and input.is_contiguous()):
        return None
    with torch.no_grad():
        rows, count = input.flatten(2), input.numel() // input.shape[1]
        mean = rows.sum(dim=(0, 2)) / count
        lengths = torch.linalg.vector_norm(rows - mean[:, None], dim=2)
        variance = lengths.square().sum(dim=0) / count
    remember(running_mean, running_var, mean, variance, count, momentum)
    result: Tensor = _Norm.apply(input, weight, bias, mean, variance, eps)  # type: ignore[no-untyped-call]
    return result


@torch.no_grad()
def remember(
    running_mean: Tensor | None,
    running_var: Tensor | None,
    mean: Tensor,
    variance: Tensor,
    count: int,
    momentum: float,
) -> None:
    """Move a norm's running statistics towards those of a batch of `count` values."""
    if running_mean is not None and running_var is not None:
        # Like torch's norm, this must not spoil an earlier pass that has saved them.
        running_mean.data.lerp_(mean, momentum)
        running_var.data.lerp_(variance * (count / (count - 1)), momentum)


def elu(input: Tensor, alpha: float = 1.0, inplace: bool = False) -> Tensor | None:
    """Return an ELU that uses `exp`. torch's uses `expm1`, which can be ten times as slow."""
    if inplace or alpha != 1 or input.shape[1:].numel() < _FEW_TO_COMPUTE // 4:
        return None
    result: Tensor = _Elu.apply(input)  # type: ignore[no-untyped-call]
    return result


def mean_over_time(
    input: Tensor,
    kernel_size: Setting,
    stride: Setting | None = None,
    padding: Setting = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Tensor | None:
    """Return this `avg_pool2d` as a product, if it averages a single row in adjoining pieces."""
    kernel, steps, pads = (
        for_each_axis(one, 2) for one in (kernel_size, stride or kernel_size, padding)
    )
    if steps != kernel or any(pads) or ceil_mode or divisor_override or input.dim() != 4:
        return None
    for across, along in ((2, 3), (3, 2)):
        length, n_samples = kernel[along - 2], input.shape[along]
        is_one_row = input.shape[across] == kernel[across - 2] == 1 and length <= n_samples
        if is_one_row and input.shape[1:].numel() >= _FEW_TO_COMPUTE:
            rows = input.flatten(2)[..., : n_samples // length * length]
            means = rows.reshape(-1, length) @ input.new_full((length,), 1 / length)
            return means.view(*input.shape[:2], -1).unsqueeze(across)
    return None


def attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor | None:
    """Return attention with a faster dropout mask. On a CPU, torch has no fused form of it."""
    if attn_mask is not None or is_causal or enable_gqa or not 0 < dropout_p < 1:
        return None
    scale = 1 / math.sqrt(query.shape[-1]) if scale is None else scale
    weights = _product(query * scale, key.mT).softmax(dim=-1)
    return _product(weights * dropout_mask(weights, 1 - dropout_p), value).contiguous()


class _Norm(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, *arguments: Any) -> Tensor:
        values, weight, bias, mean, variance, context.eps = arguments
        context.save_for_backward(values, weight, mean, torch.rsqrt(variance + context.eps))
        return functional.batch_norm(values, mean, variance, weight, bias, eps=context.eps)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        (values, weight, *statistics), wanted = context.saved_tensors, context.needs_input_grad[:3]
        gradients = torch.ops.aten.native_batch_norm_backward(
            gradient.contiguous(),
            values,
            weight,
            None,
            None,
            *statistics,
            True,
            context.eps,
            wanted,
        )
        return *gradients, None, None, None


class _Elu(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        context.save_for_backward(values)
        below = values.clamp(max=0).exp_().sub_(1)
        return torch.maximum(below, values, out=below)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:
        return torch.ops.aten.elu_backward(gradient, 1, 1, 1, False, *context.saved_tensors)


class _Product(torch.autograd.Function):
    """A product of matrices that, like its gradients, is transposed where it has few columns."""

    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor) -> Tensor:
        context.save_for_backward(left, right)
        is_thin = right.shape[-1] < min(_THIN, left.shape[-2])
        return (right.mT @ left.mT).mT if is_thin else left @ right

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        left, right = context.saved_tensors
        return _product(gradient, right.mT), _product(left.mT, gradient)


def _product(left: Tensor, right: Tensor) -> Tensor:
    result: Tensor = _Product.apply(left, right)  # type: ignore[no-untyped-call]
    return result
