"""Any of braindecode's architectures, by name."""

import inspect
import warnings
from pathlib import Path
from typing import Any

from pydantic import PositiveFloat
from torch import nn
from torch.nn.utils import parametrize

from rolandic.common.errors import UserError, missing_extra, unknown
from rolandic.data.layout import Layout
from rolandic.models.network import Auto, own_band
from rolandic.models.networks.construction import channel_info, sizes_for
from rolandic.models.networks.foreign import ForeignNetwork
from rolandic.models.networks.given_weights import SET_BY_THE_DATA, GivenWeights, torch_layer
from rolandic.signal.filters import Band

# A saved model names its architecture, and opening one must not reach the network.
_DOWNLOAD_WHEN_BUILT = ("REVE", "STEEGFormer")


def _architecture(name: str) -> tuple[type[nn.Module], bool]:
    """Return the class in braindecode's own table, and whether it needs the channels' positions."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # on import it asks MNE for a montage by an old name
            from braindecode.models.util import models_dict, models_mandatory_parameters
    except ModuleNotFoundError:
        raise missing_extra("braindecode", "braindecode") from None
    spelled = {known.casefold(): known for known in models_dict}.get(name.casefold())
    if spelled is None:
        raise unknown("architecture", name, sorted(set(models_dict) - set(_DOWNLOAD_WHEN_BUILT)))
    if spelled in _DOWNLOAD_WHEN_BUILT:
        raise UserError(
            f"{spelled} downloads files when it is built, so it cannot be chosen by name.",
            f"To run it, use the family torch_module with `factory: braindecode.models:{spelled}`.",
        )
    needs = {known: parameters for known, parameters, _ in models_mandatory_parameters}
    return models_dict[spelled], "chs_info" in needs.get(spelled, ())


def _defaults(kind: type[nn.Module]) -> dict[str, Any]:
    return {
        name: parameter.default
        for name, parameter in inspect.signature(kind).parameters.items()
        if name not in SET_BY_THE_DATA and parameter.kind is not parameter.VAR_KEYWORD
    }


def _keywords(kind: type[nn.Module], options: dict[str, Any]) -> dict[str, Any]:
    """Check the options. One that takes a class, such as `activation`, names one in torch.nn."""
    defaults = _defaults(kind)
    keywords = dict(options)
    for name, value in options.items():
        if name not in defaults:
            raise unknown(f"option of {kind.__name__}", name, defaults)
        if isinstance(defaults[name], type):
            keywords[name] = torch_layer(name, value)
    return keywords


class Braindecode(ForeignNetwork):
    """Any architecture in braindecode's own table of models.

    Parameters
    ----------
    architecture
        The architecture's name in braindecode. An unknown name gives an error that lists the
        choices.
    options
        The architecture's own keywords, such as `{drop_prob:0.25,activation:ReLU}`. For a keyword
        that takes a class, give its name in `torch.nn`.
    band
        A zero-phase Butterworth band-pass in Hz, applied within the window. `auto` is 4-40 Hz for
        classes. For coordinates it is 8-200 Hz, as far as the sampling rate allows. With `weights`,
        `auto` means no filter, or the saved model's own filter. The filter is skipped if it is
        `null`, or if preprocessing has already narrowed the signal to this band.
    weights
        Pretrained weights to start from: a file, a folder, or `hf://OWNER/NAME` with an optional
        `/FILE`, which is downloaded. `options` take precedence over the options that are stored
        with the weights.
    scale
        A factor by which the input is multiplied, for weights that expect a unit other than
        microvolts.
    """

    savable = True

    def __init__(
        self,
        layout: Layout,
        architecture: str = "ShallowFBCSPNet",
        options: dict[str, Any] | None = None,
        band: Band | Auto | None = "auto",
        weights: str | Path | None = None,
        scale: PositiveFloat = 1.0,
    ) -> None:
        kind, needs_channels = _architecture(architecture)
        given = GivenWeights.at(weights) if weights else None
        keywords = _keywords(kind, options or {}) | sizes_for(kind, layout)
        keywords |= given.keywords_for(kind, keywords) if given else {}
        if needs_channels:
            keywords["chs_info"] = channel_info(layout)
        super().__init__(
            layout, own_band(layout, band), kind.__name__, kind, keywords, given, scale
        )
        self._take_over_max_norms()
        if weights:  # opening a saved model must not need the checkpoint again
            self.savable = False  # type: ignore[misc]

    def _take_over_max_norms(self) -> None:
        """Move the max-norms out of `forward`, where they use an operation that ONNX lacks."""
        from braindecode.modules import MaxNormParametrize

        for path, layer in list(self.named_modules()):
            for name, steps in list(getattr(layer, "parametrizations", {}).items()):
                if len(steps) == 1 and isinstance(steps[0], MaxNormParametrize):
                    self.max_norms[f"{path}.{name}"] = steps[0].max_norm
                    parametrize.remove_parametrizations(layer, name)
