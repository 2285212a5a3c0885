"""Any of braindecode's architectures, by name."""

import inspect
import json
import warnings
from pathlib import Path
from typing import Any

from torch import nn
from torch.nn.utils import parametrize

from rolandic.common.errors import UserError, missing_extra, unknown
from rolandic.data.layout import Layout
from rolandic.models.network import Auto, own_band
from rolandic.models.networks.foreign import ForeignNetwork, channel_info, sizes_for
from rolandic.models.own_config import weight_files
from rolandic.signal.filters import Band

# A saved model names its architecture, and opening one must not reach the network.
_DOWNLOAD_WHEN_BUILT = ("REVE", "STEEGFormer")
_SET_BY_THE_DATA = ("n_chans", "n_times", "n_outputs", "sfreq", "chs_info", "input_window_seconds")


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
            f"{spelled} downloads files when it is built, which a model's name may not cause.",
            f"To run it, use the family torch_module with `factory: braindecode.models:{spelled}`.",
        )
    needs = {known: parameters for known, parameters, _ in models_mandatory_parameters}
    return models_dict[spelled], "chs_info" in needs.get(spelled, ())


def _defaults(kind: type[nn.Module]) -> dict[str, Any]:
    return {
        name: parameter.default
        for name, parameter in inspect.signature(kind).parameters.items()
        if name not in _SET_BY_THE_DATA and parameter.kind is not parameter.VAR_KEYWORD
    }


def _keywords(kind: type[nn.Module], options: dict[str, Any]) -> dict[str, Any]:
    """Check the options. One that takes a class, such as `activation`, names one in torch.nn."""
    defaults = _defaults(kind)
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


def _saved_options(kind: type[nn.Module], file: Path | None) -> dict[str, Any]:
    """Read the options in a checkpoint's config.json. Classes are only looked up in torch.nn."""
    try:
        saved = dict(json.loads(file.read_bytes())) if file else {}
    except (ValueError, TypeError):
        raise UserError(f"{file} is not a braindecode config.", "Use an intact copy.") from None
    options = {}
    for name, default in _defaults(kind).items():
        if name in saved and not callable(default):
            options[name] = saved[name]
        elif name in saved and isinstance(default, type):
            layer = str(saved[name]).rpartition(".")[2]
            options |= {} if layer == default.__name__ else {name: layer}
    return options


class Braindecode(ForeignNetwork):
    """Any architecture in braindecode's own table of models.

    Parameters
    ----------
    architecture
        Its name; a wrong one lists the choices.
    options
        The architecture's own keywords, such as `{drop_prob:0.25,activation:ReLU}`. One that takes
        a class names it in `torch.nn`.
    band
        A zero-phase Butterworth band-pass in Hz within the window. `auto` is 4-40 Hz for classes,
        and for coordinates 8-200 Hz as far as the rate allows. It is skipped if it is `null` or
        preprocessing is narrower.
    weights
        A pretrained checkpoint, whose own options give way to `options`: its folder, or
        `hf://OWNER/NAME`, which needs `huggingface_hub` and downloads it.
    """

    savable = True

    def __init__(
        self,
        layout: Layout,
        architecture: str = "ShallowFBCSPNet",
        options: dict[str, Any] | None = None,
        band: Band | Auto | None = "auto",
        weights: str | Path | None = None,
    ) -> None:
        kind, needs_channels = _architecture(architecture)
        tensors, config = weight_files(str(weights)) if weights else (None, None)
        chosen = _saved_options(kind, config) | (options or {})
        keywords = _keywords(kind, chosen) | sizes_for(kind, layout)
        if needs_channels:
            keywords["chs_info"] = channel_info(layout)
        super().__init__(layout, own_band(layout, band), kind.__name__, kind, keywords, tensors)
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
