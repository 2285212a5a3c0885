"""Wraps a torch module from braindecode or from the user as a decoder.

The module's constructor is passed the facts about the data that it names. The module is run once
before any training, to check its shapes.
"""

import copy
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from pydantic import PositiveFloat
from torch import Tensor, nn
from torch.nn.utils import parametrize

from rolandic.common.errors import UserError, listing
from rolandic.common.user_code import load_factory
from rolandic.data.layout import Layout
from rolandic.models.network import Network
from rolandic.models.networks.construction import (
    built,
    called,
    channels_for,
    sizes_for,
    with_data_keywords,
    without_position,
)
from rolandic.models.networks.given_weights import GivenWeights
from rolandic.models.own_config import has_own_steps, name_of, parameters_of
from rolandic.models.recipe import OWN_TRAINING
from rolandic.signal.filters import Band

_CONTRACT = (
    "The module is built with its options, and with n_chans, n_times and n_outputs if it takes "
    "them. It must map (batch, n_chans, n_times) to (batch, n_outputs), or to a pair (logits, "
    "features)."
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


class ForeignNetwork(Network):
    """A network around the module `factory(**keywords)`, which starts from any `weights`."""

    savable = False

    def __init__(
        self,
        layout: Layout,
        band: Band | None,
        name: str,
        factory: Callable[..., Any],
        keywords: Mapping[str, Any],
        weights: GivenWeights | None = None,
        scale: float = 1.0,
    ) -> None:
        super().__init__(layout, band=band)
        self._name, self._scale = name, scale
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", UserWarning)
            self.module = built(name, partial(factory, **keywords), _CONTRACT)
            self.notes += [f"{name} warns: {text}" for text in _relevant_warnings(caught)]
            # braindecode's Labram learns the channels' names only when it is called.
            self.reads_any_montage = "ch_names" in parameters_of(self.module.forward)
            try_out(self, name, _CONTRACT)
        if self.own_training is not None:
            self.notes.append(f"it {OWN_TRAINING} training_step and optimisers.")
            self.unused = {f"recipe.{key}" for key in _OWN_TRAINING_REPLACES}
            # Its steps never pass through `scores`, so the filter scales their batches.
            self.own_filter.gain, self._scale = scale, 1.0
        if weights is not None:
            self.notes += weights.load_into(self.module, layout)

    @property
    def architecture_name(self) -> str:
        return self._name

    @property
    def own_training(self) -> Any:
        kind = type(self.module)
        packages = {base.__module__.partition(".")[0] for base in kind.__mro__}
        if not has_own_steps(kind):
            return None
        if "pytorch_lightning" in packages:
            return self.module
        if any(base.__module__.startswith("lightning.pytorch.") for base in kind.__mro__):
            raise UserError(
                f"{self._name} is a LightningModule of the package `lightning`, but rolandic uses "
                "the Trainer of `pytorch_lightning`, and the two packages cannot be mixed.",
                "In the model's file, write `import pytorch_lightning as L`. The classes are the "
                "same.",
            )
        return None

    def scores(self, windows: Tensor) -> Tensor:
        return self._outputs(windows)[0].flatten(1)

    def scores_and_features(self, windows: Tensor) -> tuple[Tensor, Tensor]:
        """Return the module's own features if it gives a pair, else what its last layer reads."""
        if not self._gives_features:
            return super().scores_and_features(windows)
        scores, features = self._outputs(windows)
        return scores.flatten(1), features.flatten(1)

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = super().__getstate__()  # type: ignore[no-untyped-call]
        return state | {"_modules": {**state["_modules"], "module": packed(self.module)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        unpack(self.module)

    def _outputs(self, windows: Tensor) -> tuple[Tensor, ...]:
        """Return the module's logits, and its features if it gives them too."""
        names = {"ch_names": list(self.layout.channels)} if self.reads_any_montage else {}
        outputs = self.module(windows if self._scale == 1 else self._scale * windows, **names)
        parts = tuple(outputs) if isinstance(outputs, tuple | list) else (outputs,)
        if not (0 < len(parts) <= 2 and all(isinstance(part, Tensor) for part in parts)):
            kinds = listing(type(part).__name__ for part in parts)
            raise UserError(f"{self._name} returns ({kinds}).", _CONTRACT)
        self._gives_features = len(parts) == 2
        if self._gives_features and (parts[1].dim() < 2 or parts[1].shape[0] != windows.shape[0]):
            raise UserError(
                f"the second output of {self._name} has the shape {tuple(parts[1].shape)}.",
                "The second output is read as the features, so it needs a row for each window.",
            )
        return parts


@torch.no_grad()
def try_out(network: Network, name: str, contract: str) -> None:
    """Run the network once to check its output. This also gives lazy layers their sizes."""
    layout = network.layout
    windows = torch.randn(2, layout.n_chans, layout.n_times)
    try:
        scores = network.eval().scores(windows)
    except UserError:
        raise
    except Exception as error:
        cause = f"{name} fails on windows of shape {tuple(windows.shape)}: {error!r}."
        raise UserError(cause, contract) from None
    network.train()
    if not isinstance(scores, Tensor):
        raise UserError(f"{name} gives a {type(scores).__name__} as its scores.", contract)
    if scores.shape != (2, layout.n_outputs):
        cause = f"{name} gives {scores.numel() // 2} scores for a window, not {layout.n_outputs}."
        raise UserError(cause, contract)
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise UserError(f"{name} has no weights to train.", contract)


class TorchModule(ForeignNetwork):
    """Your own torch module or LightningModule. A `_target_` config is read as this family.

    Parameters
    ----------
    factory
        The class or function that builds the module: `package.module:Name` or `file.py:Name`. The
        file is looked for beside the config.
    options
        The factory's keywords.
    band
        A zero-phase band-pass in Hz that is applied before the module. By default there is none.
    weights
        The starting weights: a file, a folder, `hf://OWNER/NAME` or `hf://OWNER/NAME/FILE`.
    scale
        A factor by which the input is multiplied, for weights that expect a unit other than
        microvolts.
    recipe
        The model's own recipe keys. A LightningModule is also passed those keys that its
        constructor names, such as `lr`.
    """

    def __init__(
        self,
        layout: Layout,
        factory: str,
        options: dict[str, Any] | None = None,
        band: Band | None = None,
        weights: str | Path | None = None,
        scale: PositiveFloat = 1.0,
        recipe: dict[str, Any] | None = None,
    ) -> None:
        source, name, options = load_factory(factory), name_of(factory), options or {}
        given = GivenWeights.at(weights) if weights else None
        if isinstance(source, nn.Module):
            if options:
                raise UserError(
                    f"{name} is already built, so it cannot take {listing(options)}.",
                    "Pass its class instead, or leave those options out.",
                )
            super().__init__(layout, band, name, lambda: copy.deepcopy(source), {}, given, scale)
            return
        named = parameters_of(source) if hasattr(source, "training_step") else {}
        taken = {key: value for key, value in (recipe or {}).items() if key in named}
        channels = channels_for(source, layout)
        keywords = channels | taken | with_data_keywords(options, layout)
        keywords |= sizes_for(source, layout)
        # What a checkpoint says stays plain data, so no `_target_` in it is built.
        make = partial(source, **given.keywords_for(source, keywords)) if given else source
        super().__init__(layout, band, name, lambda: called(make, keywords), {}, given, scale)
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


def _relevant_warnings(caught: list[warnings.WarningMessage]) -> list[str]:
    """Return the warnings that matter, such as that braindecode has shrunk an architecture."""
    torchs = Path(torch.__file__).parent
    others = (one for one in caught if not Path(one.filename).is_relative_to(torchs))
    said = dict.fromkeys(" ".join(str(warning.message).split()) for warning in others)
    return [text for text in said if not _HARMLESS.search(text)]
