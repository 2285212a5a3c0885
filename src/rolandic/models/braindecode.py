"""Any of braindecode's architectures, by name."""

import inspect
import warnings
from typing import Any

import mne
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt
from torch import nn
from torch.nn.utils import parametrize

from rolandic.common.errors import UserError, missing_extra, unknown
from rolandic.data.channels import standard_montage
from rolandic.data.layout import Layout
from rolandic.models.foreign_network import ForeignNetwork, sizes_for
from rolandic.models.network import Auto, Recipe, Share, epoch_limits, own_band
from rolandic.signal.filters import Band

# A saved model names its architecture, and opening one must not reach the network.
_DOWNLOAD_WHEN_BUILT = ("REVE", "STEEGFormer")
_SET_BY_THE_DATA = ("n_chans", "n_times", "n_outputs", "sfreq", "chs_info", "input_window_seconds")


def _architecture(name: str) -> tuple[type[nn.Module], bool]:
    """The class in braindecode's own table, and whether it needs the channels' positions."""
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
            f"{spelled} downloads files when it is built, which a model's name may not cause.",
            f"To run it, use the family torch_module with `factory: braindecode.models:{spelled}`.",
        )
    needs = {known: parameters for known, parameters, _ in models_mandatory_parameters}
    return models_dict[spelled], "chs_info" in needs.get(spelled, ())


def _keywords(kind: type[nn.Module], options: dict[str, Any]) -> dict[str, Any]:
    """The options, checked. One that takes a class, such as `activation`, names one in torch.nn."""
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(kind).parameters.items()
        if name not in _SET_BY_THE_DATA and parameter.kind is not parameter.VAR_KEYWORD
    }
    layers = {name: layer for name, layer in vars(nn).items() if isinstance(layer, type)}
    keywords = dict(options)
    for name, value in options.items():
        if name not in defaults:
            raise unknown(f"option of {kind.__name__}", name, defaults)
        if isinstance(defaults[name], type):
            if str(value) not in layers:
                raise unknown(f"{name} in torch.nn", value, nn.modules.activation.__all__)
            keywords[name] = layers[value]
    return keywords


def _channel_info(layout: Layout) -> list[dict[str, Any]]:
    info = mne.create_info(list(layout.channels), layout.sfreq, "eeg")
    return list(info.set_montage(standard_montage(), on_missing="ignore", verbose="error")["chs"])


class Braindecode(ForeignNetwork):
    def __init__(
        self,
        layout: Layout,
        architecture: str = "ShallowFBCSPNet",
        options: dict[str, Any] | None = None,
        band: Band | Auto | None = "auto",
        lr: PositiveFloat = 1e-3,
        batch_size: PositiveInt = 16,
        patience: PositiveInt | Auto = "auto",
        max_epochs: PositiveInt | Auto = "auto",
        refit_epochs: NonNegativeInt | Auto = "auto",
        validation_share: Share = 0.2,
    ) -> None:
        patience, max_epochs, refit_epochs = epoch_limits(
            layout, (patience, max_epochs, refit_epochs), for_classes=(30, 200, 100)
        )
        recipe = Recipe(lr, batch_size, patience, max_epochs, refit_epochs, validation_share)
        kind, needs_channels = _architecture(architecture)
        keywords = _keywords(kind, options or {}) | sizes_for(kind, layout)
        if needs_channels:
            keywords["chs_info"] = _channel_info(layout)
        super().__init__(layout, recipe, own_band(layout, band), kind.__name__, kind, keywords)
        self._take_over_max_norms()

    def _take_over_max_norms(self) -> None:
        """braindecode applies them in `forward`, with an operation that ONNX lacks."""
        from braindecode.modules import MaxNormParametrize

        for path, layer in list(self.named_modules()):
            for name, steps in list(getattr(layer, "parametrizations", {}).items()):
                if len(steps) == 1 and isinstance(steps[0], MaxNormParametrize):
                    self.max_norms[f"{path}.{name}"] = steps[0].max_norm
                    parametrize.remove_parametrizations(layer, name)


DECODER = Braindecode
