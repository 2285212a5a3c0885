"""A torch module that someone else wrote, under the decoder contract."""

import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.network import Network
from rolandic.models.networks.data_keywords import parameters_of
from rolandic.models.networks.given_weights import start_from
from rolandic.models.networks.parametrized import packed, unpack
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
    """Such as braindecode's, when it shrinks an architecture to fit the window."""
    torchs = Path(torch.__file__).parent
    others = (one for one in caught if not Path(one.filename).is_relative_to(torchs))
    said = dict.fromkeys(" ".join(str(warning.message).split()) for warning in others)
    return [text for text in said if not _HARMLESS.search(text)]
