"""A torch module that someone else wrote, under the decoder contract.

Its constructor is told about the data in the keywords that it names, and it is tried once before
any training.
"""

import copy
import inspect
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import mne
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from rolandic.common.errors import UserError, listing
from rolandic.common.user_code import instantiated, load_factory
from rolandic.data.channels import scalp_positions, standard_montage
from rolandic.data.layout import Layout
from rolandic.models.network import Network
from rolandic.models.networks.given_weights import start_from
from rolandic.models.own_config import name_of, weight_files
from rolandic.signal.filters import Band

_CONTRACT = (
    "It is built with its options and those of n_chans, n_times and n_outputs that it takes, and "
    "must map (batch, n_chans, n_times) to (batch, n_outputs)."
)
# torch's remarks on speed and style, which it attributes to its caller.
_HARMLESS = re.compile(
    r"deprecat|nested_tensor|padding='same'|to copy construct|zero-element|lazy modules|"
    r"dropout option adds|extremely slow|already saved during checkpointing",
    re.IGNORECASE,
)

# A LightningModule's own steps and optimisers take the place of these.
_OWN_TRAINING_REPLACES = (
    *("optimizer", "lr", "weight_decay", "scheduler", "warmup", "loss", "label_smoothing"),
    *("class_weights", "augment"),
)

_HYDRAS_OWN = ("_convert_", "_recursive_")


def packed(module: nn.Module) -> nn.Module:
    """Return the module or, if a layer is parametrized, a copy that works again once `unpack`ed."""
    if not any(parametrize.is_parametrized(layer) for layer in module.modules()):
        return module
    module = copy.deepcopy(module)
    for layer in module.modules():
        layer.__class__ = parametrize.type_before_parametrizations(layer)
    return module


def unpack(module: nn.Module) -> None:
    for layer in list(module.modules()):
        steps = getattr(layer, "parametrizations", None)
        if not isinstance(steps, nn.ModuleDict) or all(hasattr(type(layer), one) for one in steps):
            continue
        del layer.parametrizations
        for name in steps:
            layer.register_buffer(name, torch.zeros(1))
            parametrize.register_parametrization(layer, name, nn.Identity(), unsafe=True)
        layer.parametrizations = steps


def parameters_of(factory: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(factory).parameters
    except (TypeError, ValueError):  # compiled code may not say
        return {}


def sizes_for(
    factory: Callable[..., Any], layout: Layout, *, named: bool = False
) -> dict[str, Any]:
    """Return the sizes that a factory takes. With `named`, none goes through `**kwargs`."""
    parameters = parameters_of(factory)
    takes_any = not named and any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    sizes = {"n_chans": layout.n_chans, "n_times": layout.n_times, "n_outputs": layout.n_outputs}
    taken: dict[str, Any] = {k: v for k, v in sizes.items() if takes_any or k in parameters}
    return taken | ({"sfreq": layout.sfreq} if "sfreq" in parameters else {})


def channel_info(layout: Layout) -> list[dict[str, Any]]:
    """Return MNE's `info["chs"]` for the layout's channels."""
    info = mne.create_info(list(layout.channels), layout.sfreq, "eeg")
    return list(info.set_montage(standard_montage(), on_missing="ignore", verbose="error")["chs"])


def _names(layout: Layout) -> list[str]:
    return list(layout.channels)


def _positions(layout: Layout) -> torch.Tensor:
    """Return the positions (n_chans, 3) in metres, with NaN outside the 10-05 system."""
    return torch.tensor(np.array([one["loc"][:3] for one in channel_info(layout)])).float()


_NAMES = dict.fromkeys(("ch_names", "channels", "channel_names"), _names)
_PLACES: dict[str, Callable[[Layout], Any]] = {
    "chs_info": channel_info,
    **dict.fromkeys(("positions", "ch_positions", "channel_positions"), _positions),
}


def channels_for(factory: Callable[..., Any], layout: Layout) -> dict[str, Any]:
    """Return the names and positions that it asks for. `channels=16` is only a width."""
    return {
        name: make(layout)
        for name, parameter in parameters_of(factory).items()
        if (make := (_NAMES | _PLACES).get(name))
        and (parameter.default is None or parameter.default is parameter.empty)
        and parameter.annotation not in (int, "int", int | None, "int | None")
    }


def without_position(keywords: Mapping[str, Any], layout: Layout) -> list[str]:
    """Return the channels whose position these keywords give as NaN."""
    asked = set(keywords) & set(_PLACES)
    return [name for name in layout.channels if asked and name not in scalp_positions()]


class ForeignNetwork(Network):
    """`factory(**keywords)` gives the module, which then takes the tensors in `weights`."""

    savable = False

    def __init__(
        self,
        layout: Layout,
        band: Band | None,
        name: str,
        factory: Callable[..., Any],
        keywords: Mapping[str, Any],
        weights: Path | None = None,
    ) -> None:
        super().__init__(layout, band=band)
        self._name = name
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            self.module = _built(name, factory, keywords)
            self.notes += [f"{name} warns: {text}" for text in _worth_telling(caught)]
            # braindecode's Labram learns the channels' names only when it is called.
            self._asks_for_names = "ch_names" in parameters_of(self.module.forward)
            self._try_out()
        if self.own_training is not None:
            self.notes.append("it trains by its own steps and optimisers.")
            self.unused = {f"recipe.{key}" for key in _OWN_TRAINING_REPLACES}
        if weights is not None:
            self.notes += start_from(self.module, weights)

    @property
    def architecture_name(self) -> str:
        return self._name

    @property
    def own_training(self) -> Any:
        kind = type(self.module)
        packages = {base.__module__.partition(".")[0] for base in kind.__mro__}
        home = getattr(getattr(kind, "training_step", None), "__module__", "pytorch_lightning")
        if home.partition(".")[0] in ("pytorch_lightning", "lightning"):
            return None
        if "pytorch_lightning" in packages:
            return self.module
        if any(base.__module__.startswith("lightning.pytorch.") for base in kind.__mro__):
            raise UserError(
                f"{self._name} is a LightningModule of the package `lightning`, but rolandic's "
                "Trainer is that of `pytorch_lightning`, and the two do not mix.",
                "In its file, write `import pytorch_lightning as L`; the classes are the same.",
            )
        return None

    def scores(self, windows: Tensor) -> Tensor:
        names = {"ch_names": list(self.layout.channels)} if self._asks_for_names else {}
        scores: Tensor = self.module(windows, **names)
        return scores.flatten(1)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()  # type: ignore[no-untyped-call]
        return state | {"_modules": {**state["_modules"], "module": packed(self.module)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        unpack(self.module)

    @torch.no_grad()
    def _try_out(self) -> None:
        """Refuse a module that does not fit before any training. Lazy layers get their sizes."""
        layout, name = self.layout, self._name
        windows = torch.randn(2, layout.n_chans, layout.n_times)
        try:
            shape = tuple(self.eval().scores(windows).shape)
        except Exception as error:
            cause = f"{name} fails on windows of shape {tuple(windows.shape)}: {error!r}."
            raise UserError(cause, _CONTRACT) from None
        self.train()
        if shape != (2, layout.n_outputs):
            cause = f"{name} gives {shape[1]} scores for a window, not {layout.n_outputs}."
            raise UserError(cause, _CONTRACT)
        if not any(parameter.requires_grad for parameter in self.parameters()):
            raise UserError(f"{name} has no weights to train.", _CONTRACT)


class TorchModule(ForeignNetwork):
    """Your own torch module or LightningModule. A `_target_` config is read as this family.

    Parameters
    ----------
    factory
        What builds it: `file.py:Name`, which is looked for beside the config, or
        `package.module:Name`.
    options
        The factory's keywords.
    band
        A zero-phase band-pass in Hz in front of it; without it there is none.
    weights
        The starting weights: a file, a folder or `hf://OWNER/NAME`.
    recipe
        The model's own recipe keys. A LightningModule also gets those that its constructor names,
        such as `lr`.
    """

    def __init__(
        self,
        layout: Layout,
        factory: str,
        options: dict[str, Any] | None = None,
        band: Band | None = None,
        weights: str | Path | None = None,
        recipe: dict[str, Any] | None = None,
    ) -> None:
        source, name, options = load_factory(factory), name_of(factory), options or {}
        file = weight_files(str(weights)).tensors if weights else None
        if isinstance(source, nn.Module):
            if options:
                raise UserError(
                    f"{name} is already built, so it takes no {listing(options)}.",
                    "Pass its class, or leave that out.",
                )
            super().__init__(layout, band, name, lambda: copy.deepcopy(source), {}, file)
            return
        named = parameters_of(source) if hasattr(source, "training_step") else {}
        taken = {key: value for key, value in (recipe or {}).items() if key in named}
        channels = channels_for(source, layout)
        keywords = (
            channels | taken | _with_data_keywords(options, layout) | sizes_for(source, layout)
        )
        super().__init__(layout, band, name, lambda: _called(source, keywords), {}, file)
        if self.own_training is not None and "stopping" not in (recipe or {}):
            self.unused |= {f"recipe.{key}" for key in _of_our_stopping(self.module, recipe or {})}
        self.unused -= {f"recipe.{key}" for key in taken}
        if unplaced := without_position(channels, layout):
            self.notes.append(f"{name} gets NaN as the position of {listing(unplaced)}.")


def _of_our_stopping(module: Any, chosen: Mapping[str, Any]) -> set[str]:
    """Return the recipe keys that a LightningModule leaves unread unless it asks for `stopping`."""
    keys = {"stopping", "patience", "refit_epochs"} | ({"max_epochs"} - chosen.keys())
    validates = not module.validation_step.__module__.startswith("pytorch_lightning")
    return keys if validates else keys | {"validation_share"}


def _built(name: str, factory: Callable[..., Any], keywords: Mapping[str, Any]) -> nn.Module:
    try:
        module = factory(**keywords)
    except UserError:
        raise
    except Exception as error:  # someone else's code may raise anything
        raise UserError(f"{name} cannot be built: {error!r}.", _CONTRACT) from None
    if not isinstance(module, nn.Module):
        raise UserError(f"{name} gives a {type(module).__name__}, not a torch module.", _CONTRACT)
    return module


def _worth_telling(caught: list[warnings.WarningMessage]) -> list[str]:
    """Return the warnings that matter, such as that braindecode has shrunk an architecture."""
    torchs = Path(torch.__file__).parent
    others = (one for one in caught if not Path(one.filename).is_relative_to(torchs))
    said = dict.fromkeys(" ".join(str(warning.message).split()) for warning in others)
    return [text for text in said if not _HARMLESS.search(text)]


def _with_data_keywords(config: Any, layout: Layout) -> Any:
    """Return the config, in which each `_target_` also gets what it asks to know about the data."""
    if isinstance(config, list):
        return [_with_data_keywords(item, layout) for item in config]
    if not isinstance(config, Mapping):
        return config
    keywords = {
        k: _with_data_keywords(value, layout) for k, value in config.items() if k not in _HYDRAS_OWN
    }
    if "_target_" not in config or "_args_" in config:
        return keywords
    make = load_factory(str(config["_target_"]))
    return channels_for(make, layout) | sizes_for(make, layout, named=True) | keywords


def _called(factory: Callable[..., Any], keywords: Mapping[str, Any]) -> Any:
    built = {key: instantiated(value) for key, value in keywords.items()}
    return factory(*built.pop("_args_", ()), **built)
