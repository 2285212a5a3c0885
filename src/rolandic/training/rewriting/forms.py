"""The quicker forms, and the context within which torch's calls are offered to them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from rolandic.training.rewriting import layers
from rolandic.training.rewriting.convolution import convolution_over_time
from rolandic.training.rewriting.opening import StandIn, filter_over_time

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


class Rewriting(TorchFunctionMode):
    """A context in which calls of torch functions are replaced by these faster forms.

    `look_alikes` are the `sizes` of temporal filters that turned out not to be part of an opening.
    """

    def __init__(self, forms: Collection[Form], look_alikes: Collection[object] = ()) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.used: set[Form] = set()
        self.stand_ins: list[StandIn] = []
        self._look_alikes = look_alikes
        self._forms: dict[Callable[..., Any], list[Form]] = {}
        for form in (one for one in FORMS if one in forms):
            for function in FORMS[form]:
                self._forms.setdefault(function, []).append(form)

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs, result = kwargs or {}, None
        if func in self._forms and all(kind is Tensor for kind in types) and _runs_only_here():
            result = self._offered(func, args, kwargs)
        if result is None:
            result = func(*args, **kwargs)
        if type(result) is StandIn:
            self.stand_ins.append(result)
        return result

    def _offered(
        self, func: Callable[..., Any], args: Sequence[Any], kwargs: Mapping[str, Any]
    ) -> Tensor | None:
        for form in self._forms[func]:
            result = form(*args, **kwargs)
            if isinstance(result, StandIn) and result.parts[0].sizes in self._look_alikes:
                continue
            if result is not None:
                self.used.add(form)
                return result
        return None


def _runs_only_here() -> bool:
    """Whether no compiler is tracing this call, and no checkpoint will repeat it as written."""
    if torch.compiler.is_compiling():
        return False
    try:
        with disable_saved_tensors_hooks("checkpointed"):  # which refuses while any are active
            return True
    except RuntimeError:
        return False
