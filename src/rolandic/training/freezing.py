"""`recipe.freeze`: layers whose weights and running statistics stay as they are."""

from collections.abc import Sequence

from torch import nn

from rolandic.common.errors import UserError, listing, unknown


def freeze(network: nn.Module, layers: Sequence[str]) -> None:
    """Freeze each layer that has one of these names, at any depth."""
    weights = dict(network.named_parameters())
    for layer in layers:
        held = [weight for path, weight in weights.items() if _lies_in(path, layer)]
        if not (held or frozen_norms(network, [layer])):
            known = dict.fromkeys(part for path in weights for part in path.split(".")[:-1])
            raise unknown("layer in recipe.freeze", layer, known)
        for weight in held:
            weight.requires_grad_(False)
    if layers and not any(weight.requires_grad for weight in weights.values()):
        raise UserError(
            f"recipe.freeze names every layer, so nothing would be trained: {listing(layers)}.",
            "Leave at least one layer out.",
        )
    for norm in frozen_norms(network, layers):
        norm.register_forward_pre_hook(_stay_in_eval_mode)


def frozen_norms(network: nn.Module, layers: Sequence[str]) -> list[nn.Module]:
    """Return the norms with running statistics that lie in these layers."""
    return [
        module
        for path, module in network.named_modules()
        if getattr(module, "track_running_stats", False)
        and any(_lies_in(path, layer) for layer in layers)
    ]


def _lies_in(path: str, layer: str) -> bool:
    return f".{layer}." in f".{path}."


def _stay_in_eval_mode(norm: nn.Module, inputs: object) -> None:
    """Put the layer back in eval mode. As a hook, this also undoes later calls of `train()`."""
    if norm.training:
        norm.eval()
