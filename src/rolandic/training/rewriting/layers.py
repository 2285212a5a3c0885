"""Quicker forms of single layers. Each takes its torch function's arguments, and may decline."""

import math

from torch import Tensor

from rolandic.training.rewriting.masks import dropout_mask

_FEW_VALUES = 128  # for each trial; with fewer, a further call costs more than it saves


def dropout(
    input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
) -> Tensor | None:
    if inplace or not (training and 0 < p < 1) or input.shape[1:].numel() < _FEW_VALUES:
        return None
    return input * dropout_mask(input, 1 - p)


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
    """With dropout, torch has no fused attention for a CPU, and guards against masks it lacks."""
    if attn_mask is not None or is_causal or enable_gqa or not 0 < dropout_p < 1:
        return None
    scale = 1 / math.sqrt(query.shape[-1]) if scale is None else scale
    weights = ((query * scale) @ key.mT).softmax(dim=-1)
    weights = weights * dropout_mask(weights, 1 - dropout_p)
    # A head has few dimensions, and a product with few rows is quicker than one with few columns.
    return (value.mT @ weights.mT).mT.contiguous()
