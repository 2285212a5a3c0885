"""Extracts any network's features: the last layer's input, or a named layer's output."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node
from torch.nn.utils import parametrize

from rolandic.common.errors import UserError, listing, unknown

if TYPE_CHECKING:
    from rolandic.models.network import Network

_NAME_A_LAYER = (
    "Name the layer that gives the features with model.NAME.features, or let the network return "
    "(logits, features)."
)


class LayerCall(NamedTuple):
    path: str
    number: int  # among the calls of that layer in one pass


def graph_behind(
    start: Node | None, passes: Callable[[Node], bool] = lambda _: True
) -> Iterator[Node]:
    """Yield each node of autograd's graph once, without going behind those that do not pass."""
    seen, waiting = set(), [start]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            yield node
            if passes(node):
                waiting += [earlier for earlier, _ in node.next_functions]


def last_layers(network: "Network") -> tuple[LayerCall, ...]:
    """Return the last layers with a weight matrix on each path to the scores.

    Most networks have one. For a network that averages several heads, all heads are returned in the
    order in which they run.
    """
    layout, calls, counts = network.layout, dict[Any, LayerCall](), defaultdict[str, int](int)

    def record(path: str, _: nn.Module, inputs: Any, output: Any) -> None:
        if inputs and isinstance(first := _first(output), Tensor):
            calls[first.grad_fn] = LayerCall(path, counts[path])
        counts[path] += 1

    with torch.inference_mode(False), torch.enable_grad(), torch.random.fork_rng(devices=[]):
        network = copy.deepcopy(network).cpu().float().eval().requires_grad_()
        for path, layer in network.named_modules():
            if _mixes_its_input(layer):
                layer.register_forward_hook(partial(record, path))
        scores = network.scores(torch.randn(2, layout.n_chans, layout.n_times))
    nodes = set(graph_behind(scores.grad_fn, lambda node: node not in calls))
    used = {node.variable for node in nodes if hasattr(node, "variable")}
    bare = [name for name, one in network.named_parameters() if one in used and _is_matrix(one)]
    if bare or not (found := tuple(call for node, call in calls.items() if node in nodes)):
        weights = f" with {listing(name.removeprefix('module.') for name in bare)}" if bare else ""
        raise UserError(
            f"the network's last step{weights} is not a torch module, so rolandic cannot find the "
            "features that it reads.",
            _NAME_A_LAYER,
        )
    return found


def scores_and_inputs(
    network: "Network", calls: tuple[LayerCall, ...], windows: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the scores, and the concatenated inputs of these layers."""
    read = defaultdict[str, list[Any]](list)

    def record(path: str, _: nn.Module, inputs: Any) -> None:
        read[path].append(inputs[0] if inputs else None)

    with ExitStack() as hooks:
        for path in {call.path for call in calls}:
            layer = network.get_submodule(path)
            hooks.enter_context(layer.register_forward_pre_hook(partial(record, path)))
        scores = network.scores(windows)
    parts = [
        _by_trial(read[path][number], windows, "its last layer reads") for path, number in calls
    ]
    return scores, torch.cat(parts, dim=1)


def scores_and_output(network: "Network", name: str, windows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the scores, and the output of the layer with this name."""
    given: list[Any] = []
    with _layer(network, name).register_forward_hook(lambda _, __, output: given.append(output)):
        scores = network.scores(windows)
    if not given:
        raise UserError(f"its layer {name} never runs.", "Name another layer in `features`.")
    return scores, _by_trial(_first(given[-1]), windows, f"its layer {name} gives")


def _layer(network: nn.Module, name: str) -> nn.Module:
    """Return the outermost layer whose path ends in this name, such as `block.2`."""
    layers = dict(network.named_modules())
    found = [path for path in layers if f".{path}".endswith(f".{name}")]
    if not found:
        raise unknown("layer in features", name, [path for path in layers if path])
    depth = min(path.count(".") for path in found)
    if len(found := [path for path in found if path.count(".") == depth]) > 1:
        raise UserError(
            f"features={name} could mean {listing(found)}.", "Give the layer's whole path."
        )
    return layers[found[0]]


def _mixes_its_input(layer: nn.Module) -> bool:
    """Return whether the layer has a weight matrix, and contains no other layer that has one."""
    if isinstance(layer, parametrize.ParametrizationList | nn.LayerNorm):
        return False
    weights = [*layer.parameters(recurse=False)]
    if parametrize.is_parametrized(layer):
        weights += layer.get_submodule("parametrizations").parameters()
    inner = (one for one in layer.modules() if one is not layer)
    return any(weight.dim() > 1 for weight in weights) and not any(map(_mixes_its_input, inner))


def _is_matrix(weight: Tensor) -> bool:
    return weight.squeeze().dim() > 1


def _first(output: Any) -> Any:
    """Return a layer's main output. A recurrent layer also returns its state."""
    return output[0] if isinstance(output, tuple) else output


def _by_trial(values: Any, windows: Tensor, source: str) -> Tensor:
    """Return a row for each trial, also where a layer has several rows for each."""
    n_trials = windows.shape[0]  # unlike `len`, this stays free in an exported graph
    if not isinstance(values, Tensor) or not values.dim() or len(values) % n_trials:
        raise UserError(f"what {source} has no row for each trial.", _NAME_A_LAYER)
    return values.reshape(n_trials, -1)
