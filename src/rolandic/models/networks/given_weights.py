"""Starting a module from weights that were saved elsewhere."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from rolandic.common.errors import UserError, listing, raise_unless_damage

_FORMATS = "Give a safetensors file, a state dict from torch.save, or a Lightning checkpoint."
_PARAMETRIZED = re.compile(r"parametrizations\.(\w+)\.original$")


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
            f"{path} is damaged, or holds objects that only running code could restore.", _FORMATS
        ) from None
    for key in ("state_dict", "model_state_dict", "model"):
        if isinstance(state, Mapping) and isinstance(state.get(key), Mapping):
            state = state[key]
    items = state.items() if isinstance(state, Mapping) else ()
    if tensors := {str(name): value for name, value in items if isinstance(value, Tensor)}:
        return tensors
    raise UserError(f"{path} holds no named tensors.", _FORMATS)


def start_from(module: nn.Module, path: Path) -> list[str]:
    """Load what fits, and return a note on the rest, such as a last layer for other classes."""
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
            f"{path} does not fit the network: it has nothing of the name and shape of "
            f"{listing(left, 5)}. It holds {listing(given, 5)}.",
            "Choose the architecture and the options that these weights were trained with.",
        )
    with torch.no_grad():
        for name, value in fitting.items():
            if not value.isfinite().all() and name in learned:
                raise UserError(f"{path} holds NaN or infinite values in {name}.", _FORMATS)
            own[name].copy_(value)
    if not left:
        return []
    return [f"{path.name} has nothing of the name and shape of {listing(left)}; they start anew."]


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
