"""A torch module that someone else wrote, under the decoder contract."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from rolandic.common.errors import UserError
from rolandic.data.layout import Layout
from rolandic.models.network import Network, Recipe
from rolandic.models.window_filter import BandPass
from rolandic.signal.filters import Band

_CONTRACT = (
    "It is built with n_chans, n_times, n_outputs and its `options`, and must map "
    "(batch, n_chans, n_times) to (batch, n_outputs)."
)


def sizes_for(factory: Callable[..., Any], layout: Layout) -> dict[str, Any]:
    """The keywords that describe the data, in braindecode's names."""
    sizes = {"n_chans": layout.n_chans, "n_times": layout.n_times, "n_outputs": layout.n_outputs}
    wants_rate = "sfreq" in inspect.signature(factory).parameters
    return {**sizes, "sfreq": layout.sfreq} if wants_rate else sizes


class ForeignNetwork(Network):
    def __init__(
        self,
        layout: Layout,
        recipe: Recipe,
        band: Band | None,
        name: str,
        factory: Callable[..., Any],
        keywords: Mapping[str, Any],
    ) -> None:
        super().__init__(layout, recipe)
        self.band_pass = BandPass(layout, band)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DeprecationWarning)
                module = factory(**keywords)
        except Exception as error:  # someone else's code may raise anything
            raise UserError(f"{name} cannot be built: {error!r}.", _CONTRACT) from None
        if not isinstance(module, nn.Module):
            raise UserError(
                f"{name} gives a {type(module).__name__}, not a torch module.", _CONTRACT
            )
        self.module = module
        self._try_out(name)

    def scores(self, windows: Tensor) -> Tensor:
        scores: Tensor = self.module(self.band_pass(windows))
        return scores.flatten(1)

    @torch.no_grad()
    def _try_out(self, name: str) -> None:
        """Refuse a module that does not fit before any training. Lazy layers get their sizes."""
        layout = self.layout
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
