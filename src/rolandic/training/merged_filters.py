"""A quicker form of a filter over time and all channels, as ShallowFBCSPNet's first is.

Networks write it as a 2-D convolution of one image, which the CPU computes several times more
slowly than the same sums as a 1-D convolution of the channels.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_PLAIN = {"stride": 1, "padding": 0, "dilation": 1, "groups": 1}
_DEFAULTS = {"bias": None, **_PLAIN}


def _as_conv1d(arguments: Mapping[str, Any]) -> Tensor | None:
    image, weight = arguments["input"], arguments["weight"]
    plain = all(arguments[key] in (one, (one, one), [one, one]) for key, one in _PLAIN.items())
    if not plain or image.dim() != 4 or image.shape[1] != 1 or 1 in weight.shape[2:]:
        return None
    for across in (2, 3):
        if weight.shape[across] == image.shape[across]:
            signal, taps = (one.movedim(across, 2).squeeze(1) for one in (image, weight))
            return torch.conv1d(signal, taps, arguments["bias"]).unsqueeze(across)
    return None


class _Rewriting(TorchFunctionMode):
    found = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if func is torch.conv2d:
            given = dict(zip(("input", "weight", *_DEFAULTS), args, strict=False))
            if (result := _as_conv1d({**_DEFAULTS, **given, **(kwargs or {})})) is not None:
                self.found = True
                return result
        return func(*args, **(kwargs or {}))


class MergedFilterScores:
    """`scores` with such filters rewritten. A network that has none is watched only once."""

    def __init__(self, scores: Callable[[Tensor], Any]) -> None:
        self._scores, self._watched = scores, True

    def __call__(self, windows: Tensor) -> Any:
        if not self._watched or torch.compiler.is_compiling():
            return self._scores(windows)
        mode = _Rewriting()
        with mode:
            scores = self._scores(windows)
        self._watched = mode.found
        return scores
