"""The checks that apply only to networks: one training step, and the autograd graph.

The graph shows what an untrained network's scores cannot: which operation comes last, and which
weights take part. Each error message is worded to follow the model's name.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.autograd.graph import Node
from torch.nn.modules.module import register_module_forward_pre_hook

from rolandic.common.errors import UserError, listing
from rolandic.data.layout import Goal
from rolandic.models.network import Network
from rolandic.models.networks.layer_outputs import graph_behind
from rolandic.training.foreign.made_up import differ, refused_as, scores_of, seeded

PROBABILITIES: dict[Goal, tuple[str, str]] = {
    "classes": (
        "gives probabilities, but the loss and each prediction would apply a second softmax to "
        "them.",
        "Return the logits: leave out the last softmax, or make it a log_softmax.",
    ),
    "coordinates": (
        "gives scores that sum to one, but coordinates are standardised and take any value.",
        "Leave out the last softmax.",
    ),
}

# Operations by autograd's names. The first kind keeps the bounds of what it is given.
_KEEP_BOUNDS = re.compile(
    r"(Unsafe)?View|Reshape\w*|(Un)?[sS]queeze|Permute|T|Transpose|Select|Slice|Cat|Stack|Clone"
    r"|ToCopy|Alias|Mean|Max|Amax|\w*(Avg|Max)Pool\w*"
)
_SQUASHING = ("Softmax", "Sigmoid", "Hardsigmoid", "Tanh")
_ONE_SIDED = ("Relu", "Softplus", "Elu", "Gelu", "Silu", "Exp", "Abs", "LogSoftmax", "LogSigmoid")
_BOUNDED: dict[Goal, tuple[str, ...]] = {
    "classes": _SQUASHING,
    "coordinates": (*_SQUASHING, *_ONE_SIDED),
}
_WITHOUT_SLOPE = ("Round", "Floor", "Ceil", "Trunc", "Sign", "Sgn")

_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)
_KEEP_THE_GRADIENT = (
    "Look for detach, .data, numpy, torch.tensor(x), argmax or rounding in `forward`. To freeze a "
    "layer on purpose, use `requires_grad_(False)`."
)
_REGISTER = (
    "Make every layer and nn.Parameter in `__init__`, and keep several in an nn.ModuleList, "
    "nn.ModuleDict or nn.ParameterList. Do not call them through a stored lambda."
)


@torch.enable_grad()  # type: ignore[no-untyped-call]
def try_training_step(network: Network, windows: Tensor) -> None:
    """Run a step's forward and backward pass, which leaves the network changed."""
    known = set(network.parameters())
    _fill_zero_weights(network)
    # With steps of its own, a LightningModule may use `forward` only to answer.
    network.train(network.own_training is None)
    for layer in network.modules():
        if isinstance(layer, _BATCH_NORMS) and (layer.training or network.own_training):
            layer.train().momentum = 1.0  # so that eval mode is as well scaled as after training
    with seeded(0), _run_without_gradient() as held:
        scores = scores_of(network, windows)
    if network.own_training is not None:
        return
    nodes = list(graph_behind(scores.grad_fn))
    if strays := [one for one in _weights_in(nodes, network) if one not in known]:
        raise UserError(
            f"uses {sum(one.numel() for one in strays)} weights that are not among its parameters, "
            "so they would be neither trained nor saved.",
            _REGISTER,
        )
    if not scores.requires_grad:
        raise UserError("gives scores without a gradient, so nothing learns.", _KEEP_THE_GRADIENT)
    _require_unbounded(scores, network.layout.goal)
    with refused_as("fails in the backward pass", "Look for an in-place operation, such as `+=`."):
        (scores * torch.randn_like(scores)).sum().backward()  # type: ignore[no-untyped-call]

    learned = {name: one for name, one in network.named_parameters() if one.requires_grad}
    slopes = {name: one.grad for name, one in learned.items() if one.grad is not None}
    if spoiled := [name for name, slope in slopes.items() if not slope.sum().isfinite()]:
        raise UserError(
            f"gets a gradient of NaN or infinity for {_listed(spoiled)}.",
            "Clamp the input of each square root, logarithm or division, even inside a branch of "
            "torch.where.",
        )
    if any(_operation(node) in _WITHOUT_SLOPE for node in nodes):
        slopes = {name: slope for name, slope in slopes.items() if slope.any()}
    cut_off = {name: one for name, one in learned.items() if name not in slopes and one not in held}
    # Terms reach the layers that a detached head does not.
    if (
        cut_off
        and not network.training_recipe.terms
        and _affect_the_scores(list(cut_off.values()), network, windows, scores)
    ):
        raise UserError(
            f"cuts the gradient off, so that {_listed(list(cut_off))} would never learn.",
            _KEEP_THE_GRADIENT,
        )
    network.zero_grad()


@torch.enable_grad()  # type: ignore[no-untyped-call]
def try_last_step(network: Network, windows: Tensor) -> None:
    """Refuse an operation that bounds the scores. Some networks add one only in eval mode."""
    _require_unbounded(scores_of(network, windows), network.layout.goal)


@torch.no_grad()
def _fill_zero_weights(network: Network) -> None:
    """Fill the weights that start at zero, which would hide whatever comes before them."""
    for weight in network.parameters():
        if weight.requires_grad and not nn.parameter.is_lazy(weight) and not weight.any():
            weight.copy_(0.1 * torch.rand(weight.shape))


@contextmanager
def _run_without_gradient() -> Iterator[set[Tensor]]:
    """Collect the weights of layers that run under `torch.no_grad`, and so count as frozen."""
    held: set[Tensor] = set()

    def note(layer: nn.Module, given: object) -> None:
        if not torch.is_grad_enabled():
            held.update(layer.parameters())

    with register_module_forward_pre_hook(note):
        yield held


@torch.no_grad()
def _affect_the_scores(
    weights: list[nn.Parameter], network: Network, windows: Tensor, scores: Tensor
) -> bool:
    """Return whether the scores depend on these weights. An unused head does not affect them."""

    def has_changed() -> bool:
        with seeded(0):
            return differ(scores, network.scores(network.own_filter(windows)))

    originals, buffers = ([one.clone() for one in each] for each in (weights, network.buffers()))
    for weight in weights:
        weight.mul_(torch.rand(weight.shape) + 0.5)
    changed = has_changed()
    for weight, original in zip(weights, originals, strict=True):
        weight.copy_(original)
    changed = changed and not has_changed()  # a network may change with each step anyway
    for buffer, original in zip(network.buffers(), buffers, strict=True):
        buffer.copy_(original)
    return changed


def _weights_in(nodes: list[Node], network: Network) -> list[Tensor]:
    """Return the graph's leaves, except for temporary ones such as an RNN's initial state."""
    held = {id(value) for layer in network.modules() for value in vars(layer).values()}
    leaves = [node.variable for node in nodes if hasattr(node, "variable")]
    return [one for one in leaves if isinstance(one, nn.Parameter) or id(one) in held]


def _require_unbounded(scores: Tensor, goal: Goal) -> None:
    def keeps_bounds(node: Node) -> bool:
        return bool(_KEEP_BOUNDS.fullmatch(_operation(node)))

    last = {_operation(node) for node in graph_behind(scores.grad_fn, keeps_bounds)}
    last = {name for name in last if not _KEEP_BOUNDS.fullmatch(name)}
    if not last or not last <= set(_BOUNDED[goal]):
        return
    if last == {"Softmax"}:
        raise UserError(*PROBABILITIES[goal])
    name = listing(sorted(last)).lower()
    why = {
        "classes": "bounded logits keep every probability near chance",
        "coordinates": "coordinates are standardised, and so take any value of either sign",
    }
    raise UserError(f"ends in {name}, but {why[goal]}.", f"Leave out the last {name}.")


def _operation(node: Node) -> str:
    return node.name().partition("Backward")[0]


def _listed(names: list[str]) -> str:
    return listing([name.removeprefix("module.") for name in names], 4)
