"""Starting a module from weights that were saved elsewhere."""

import json
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import safetensors.torch
import torch
from pydantic import PositiveFloat, PositiveInt
from torch import Tensor, nn

from rolandic.common.errors import UserError, listing, raise_unless_damage, unknown
from rolandic.common.settings import Settings
from rolandic.data.layout import Layout
from rolandic.models.own_config import parameters_of, weight_files

SET_BY_THE_DATA = ("n_chans", "n_times", "n_outputs", "sfreq", "chs_info", "input_window_seconds")
ROUNDING = 2  # samples by which one window may differ at two rates
_FORMATS = "Give a safetensors file, a state dict from torch.save, or a Lightning checkpoint."
_PARAMETRIZED = re.compile(r"parametrizations\.(\w+)\.original$")


class TrainedInput(Settings):
    """The input that given weights were trained on, as far as their config.json records it."""

    channels: tuple[str, ...] | None = None
    sfreq: PositiveFloat | None = None
    n_times: PositiveInt | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        names = settings.get("ch_names") or [
            one.get("ch_name") for one in settings.get("chs_info") or ()
        ]
        keys = ("sfreq", "n_times", "input_window_seconds")
        sfreq, n_times, seconds = (settings.get(key) for key in keys)
        if seconds and sfreq and not n_times:
            n_times = round(seconds * sfreq)
        if seconds and n_times and not sfreq:
            sfreq = n_times / seconds
        channels = names if names and all(names) else None
        return cls.model_validate({"channels": channels, "sfreq": sfreq, "n_times": n_times})


@dataclass(frozen=True)
class GivenWeights:
    """A file of tensors, with the settings in the config.json beside it, if there is one."""

    path: Path
    settings: Mapping[str, Any]
    trained_on: TrainedInput

    @classmethod
    def at(cls, source: str | Path) -> Self:
        path, config = weight_files(str(source))
        try:
            settings = dict(json.loads(config.read_bytes())) if config else {}
            return cls(path, settings, TrainedInput.of(settings))
        except (ValueError, TypeError, AttributeError):
            raise UserError(
                f"{config} is not the config of a checkpoint.",
                f"Use an intact copy, or put {path.name} in a folder of its own.",
            ) from None

    def keywords_for(self, factory: Callable[..., Any], chosen: Collection[str]) -> dict[str, Any]:
        """Return the saved keywords that are not `chosen` otherwise. Classes come from torch.nn."""
        keywords = {}
        for name, parameter in parameters_of(factory).items():
            if name not in self.settings or name in (*chosen, *SET_BY_THE_DATA):
                continue
            saved, default = self.settings[name], parameter.default
            if default is parameter.empty or not callable(default):
                keywords[name] = saved
            elif isinstance(default, type):
                layer = str(saved).rpartition(".")[2]
                keywords[name] = default if layer == default.__name__ else torch_layer(name, layer)
        return keywords

    def load_into(self, module: nn.Module, layout: Layout) -> list[str]:
        """Load the matching tensors. Return notes on the others, and on an unexpected input."""
        notes, known = start_from(module, self.path), self.trained_on
        gaps = {"channels' names": known.channels, "rate": known.sfreq}
        lacking = " or ".join(name for name, value in gaps.items() if value is None)
        if self.settings and lacking:
            notes.append(
                f"the checkpoint does not give its {lacking}, so the network reads the data "
                "unchanged in that respect."
            )
        if known.n_times and abs(known.n_times - layout.n_times) > ROUNDING:
            before, now = (n_times / layout.sfreq for n_times in (known.n_times, layout.n_times))
            notes.append(
                f"the checkpoint was trained on windows of {before:.3g} s, but here it reads "
                f"windows of {now:.3g} s. Use task.window or crop to change that length."
            )
        return notes


def torch_layer(option: str, name: object) -> type:
    """Return the class in torch.nn that an option, such as `activation`, names."""
    if not isinstance(layer := vars(nn).get(str(name)), type):
        raise unknown(f"{option} in torch.nn", name, nn.modules.activation.__all__)
    return layer


def read_tensors(path: Path) -> dict[str, Tensor]:
    """Return a file's named tensors. Only plain data is read, so the file can run no code."""
    try:
        with path.open("rb") as file:
            has_header = file.read(9)[8:] == b"{"
        if has_header:
            return safetensors.torch.load_file(path)
        state = torch.load(path, map_location="cpu", weights_only=True)
    except OSError:
        raise
    except Exception as error:  # damage surfaces as zip, pickle and runtime errors alike
        raise_unless_damage(error)
        raise UserError(
            f"{path} is damaged, or contains objects that could only be loaded by running code "
            "from the file.",
            _FORMATS,
        ) from None
    for key in ("state_dict", "model_state_dict", "model"):
        if isinstance(state, Mapping) and isinstance(state.get(key), Mapping):
            state = state[key]
    items = state.items() if isinstance(state, Mapping) else ()
    if tensors := {str(name): value for name, value in items if isinstance(value, Tensor)}:
        return tensors
    raise UserError(f"{path} holds no named tensors.", _FORMATS)


def start_from(module: nn.Module, path: Path) -> list[str]:
    """Load the matching tensors, and return a note on the others, such as a new last layer."""
    own = {_plain(name): value for name, value in module.state_dict().items()}
    given = {_plain(name): value for name, value in read_tensors(path).items()}
    if isinstance(renamed := getattr(module, "mapping", None), dict):  # braindecode's former names
        given = {_plain(renamed.get(name, name)): value for name, value in given.items()}
    prefix = _wrapper_prefix(given, own)
    fitting = {
        name: given[prefix + name]
        for name, value in own.items()
        if prefix + name in given and given[prefix + name].shape == value.shape
    }
    learned = [_plain(name) for name, _ in module.named_parameters()]
    left = [name for name in learned if name not in fitting]
    if 2 * len(left) > len(learned):
        raise UserError(
            f"{path} does not fit the network: it has no tensors with the names and shapes of "
            f"{listing(left, 5)}. The file contains {listing(given, 5)}.",
            "Choose the architecture and the options that these weights were trained with.",
        )
    with torch.no_grad():
        for name, value in fitting.items():
            if not value.isfinite().all() and name in learned:
                raise UserError(f"{path} holds NaN or infinite values in {name}.", _FORMATS)
            own[name].copy_(value)
    if not left:
        return []
    return [
        f"{path.name} has no tensors with the names and shapes of {listing(left)}, so they start "
        "anew from random values."
    ]


def _plain(name: str) -> str:
    return _PARAMETRIZED.sub(r"\1", name)


def _wrapper_prefix(given: Mapping[str, Tensor], own: Mapping[str, Tensor]) -> str:
    """Return the prefix of a module that was saved within another, such as `net.`."""
    votes = Counter(
        name[:start]
        for name in given
        for start in (0, *(dot.end() for dot in re.finditer(r"\.", name)))
        if name[start:] in own
    )
    return max(votes, key=lambda prefix: (votes[prefix], -len(prefix)), default="")
