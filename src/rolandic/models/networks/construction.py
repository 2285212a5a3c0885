"""Builds a user's module, and passes it the facts about the data that its constructor names."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import mne
import numpy as np
import torch
from torch import Tensor, nn

from rolandic.common.errors import UserError
from rolandic.common.user_code import instantiated, load_factory
from rolandic.data.channels import scalp_positions, standard_montage
from rolandic.data.layout import Layout
from rolandic.models.own_config import name_of, parameters_of, takes_any_keyword

_HYDRAS_OWN = ("_convert_", "_recursive_")
_BATCHES_TO_TRY = (2, 3)  # one of them may equal another axis by chance


def sizes_for(
    factory: Callable[..., Any], layout: Layout, *, named: bool = False
) -> dict[str, Any]:
    """Return the sizes that a factory takes. With `named`, none goes through `**kwargs`."""
    parameters = parameters_of(factory)
    takes_any = not named and takes_any_keyword(factory)
    sizes = {"n_chans": layout.n_chans, "n_times": layout.n_times, "n_outputs": layout.n_outputs}
    taken: dict[str, Any] = {k: v for k, v in sizes.items() if takes_any or k in parameters}
    return taken | ({"sfreq": layout.sfreq} if "sfreq" in parameters else {})


def channel_info(layout: Layout) -> list[dict[str, Any]]:
    """Return MNE's `info["chs"]` for the layout's channels."""
    info = mne.create_info(list(layout.channels), layout.sfreq, "eeg")
    return list(info.set_montage(standard_montage(), on_missing="ignore", verbose="error")["chs"])


def _names(layout: Layout) -> list[str]:
    return list(layout.channels)


def _positions(layout: Layout) -> Tensor:
    """Return the positions (n_chans, 3) in metres, with NaN outside the 10-05 system."""
    return torch.tensor(np.array([one["loc"][:3] for one in channel_info(layout)])).float()


_NAMES = dict.fromkeys(("ch_names", "channels", "channel_names"), _names)
_PLACES: dict[str, Callable[[Layout], Any]] = {
    "chs_info": channel_info,
    **dict.fromkeys(("positions", "ch_positions", "channel_positions"), _positions),
}


def channels_for(factory: Callable[..., Any], layout: Layout) -> dict[str, Any]:
    """Return the layout, names and positions that it asks for. `channels=16` is only a width."""
    makers = {"layout": lambda whole: whole, **_NAMES, **_PLACES}
    return {
        name: make(layout)
        for name, parameter in parameters_of(factory).items()
        if (make := makers.get(name))
        and _has_no_default(parameter)
        and parameter.annotation not in (int, "int", int | None, "int | None")
    }


def without_position(keywords: Mapping[str, Any], layout: Layout) -> list[str]:
    """Return the channels whose position these keywords give as NaN."""
    asked = set(keywords) & set(_PLACES)
    return [name for name in layout.channels if asked and name not in scalp_positions()]


def built(name: str, make: Callable[[], Any], contract: str) -> nn.Module:
    """Return the module that `make` builds. If it fails, the error quotes the `contract`."""
    try:
        module = make()
    except UserError:
        raise
    except Exception as error:  # someone else's code may raise anything
        raise UserError(f"{name} cannot be built: {error!r}.", contract) from None
    if not isinstance(module, nn.Module):
        raise UserError(f"{name} gives a {type(module).__name__}, not a torch module.", contract)
    return module


def with_data_keywords(config: Any, layout: Layout) -> Any:
    """Return the config, in which each `_target_` also gets what it asks to know about the data."""
    if isinstance(config, list):
        return [with_data_keywords(item, layout) for item in config]
    if not isinstance(config, Mapping):
        return config
    keywords = {
        k: with_data_keywords(value, layout) for k, value in config.items() if k not in _HYDRAS_OWN
    }
    if "_target_" not in config or "_args_" in config:
        return keywords
    make = load_factory(str(config["_target_"]))
    return channels_for(make, layout) | sizes_for(make, layout, named=True) | keywords


def called(factory: Callable[..., Any], keywords: Mapping[str, Any]) -> Any:
    """Call the factory, once each `_target_` among its keywords is built."""
    values = {key: instantiated(value) for key, value in keywords.items()}
    return factory(*values.pop("_args_", ()), **values)


class BuiltBlock(NamedTuple):
    """A built block of a network: either the built-in one, or the user's replacement."""

    name: str  # of the user's class; ours has none
    module: nn.Module
    shape: tuple[int, ...]  # of its output for one window
    taken: set[str]  # the model's options that it was given


def own_block(
    choice: Any,
    layout: Layout,
    sizes: Mapping[str, Any],
    options: Mapping[str, Any],
    example: Tensor,
    contract: str,
) -> BuiltBlock:
    """Build a block from its `_target_` config or its class, and try it on the `example` batch.

    It gets the `sizes` that it names, and those `options` for which it has no default of its own.
    """
    keywords, factory = {}, choice
    name = getattr(choice, "__name__", type(choice).__name__)
    if isinstance(choice, Mapping):
        keywords = {key: value for key, value in choice.items() if key != "_partial_"}
        name, factory = name_of(target := keywords.pop("_target_")), load_factory(target)
        factory = copy.deepcopy(factory)  # each fit starts from its own copy of a built module
    if isinstance(factory, nn.Module):
        return BuiltBlock(name, factory, _output_shape(name, factory, example, contract), set())
    named = parameters_of(factory)
    taken = {key for key in options if key in named and _has_no_default(named[key])} - set(keywords)
    filled = channels_for(factory, layout) | sizes_for(factory, layout, named=True)
    filled |= {key: value for key, value in sizes.items() if key in named}
    filled |= {key: options[key] for key in taken} | with_data_keywords(keywords, layout)
    module = built(name, lambda: called(factory, filled), contract)
    return BuiltBlock(name, module, _output_shape(name, module, example, contract), taken)


@torch.no_grad()
def _output_shape(name: str, module: nn.Module, example: Tensor, contract: str) -> tuple[int, ...]:
    """Return the shape of the block's output for one window. Lazy layers get their sizes."""
    module.eval()
    for size in _BATCHES_TO_TRY:
        given = f"an input of shape {(size, *example.shape[1:])}"
        try:
            output = module(example[:size].clone())
        except Exception as error:  # someone else's code may raise anything
            raise UserError(f"{name} fails on {given}: {error!r}.", contract) from None
        if not isinstance(output, Tensor) or output.dtype != example.dtype:
            kind = getattr(output, "dtype", type(output).__name__)
            raise UserError(f"{name} gives a {kind}, not a float32 tensor.", contract)
        if output.shape[:1] != (size,) or not output.numel():
            raise UserError(f"{name} gives the shape {tuple(output.shape)} for {given}.", contract)
        if not output.isfinite().all():
            raise UserError(
                f"{name} gives NaN or infinite values on noise.",
                "The block's input can be negative or zero, so clamp it before a logarithm or a "
                "square root.",
            )
    module.train()
    return tuple(output.shape[1:])


def _has_no_default(parameter: inspect.Parameter) -> bool:
    return parameter.default is None or parameter.default is parameter.empty
