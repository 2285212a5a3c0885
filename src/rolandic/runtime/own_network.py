"""Saving a decoder that no registered family can rebuild: its graph stands in for its code."""

from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from rolandic.models.config import ModelConfig
from rolandic.models.decoder import Decoder
from rolandic.models.own_config import name_of
from rolandic.runtime.inference_module import InferenceModule, require_savable
from rolandic.runtime.manifest import Manifest

SAVED_AS_A_GRAPH = (
    "Your own network is saved as an ONNX graph, so that loading it runs no code. Write that step "
    "in another way; `rolandic benchmark` takes the network as it is."
)


def _own_parts(decoder: Decoder) -> list[Decoder]:
    return [part for part in decoder.modules() if isinstance(part, Decoder) and not part.savable]


def needs_graph(decoder: Decoder) -> bool:
    """Whether building it again from its config would take the user's code or files."""
    return bool(_own_parts(decoder)) or decoder.config.family == ModelConfig.family


def require_exportable(untrained: Decoder, manifest: Manifest) -> None:
    """Refuse, before it is trained, a decoder that needs a graph and cannot have one."""
    # The other parts may have no answer until they are fitted. Seeds of one design count once.
    designs = {(type(part), part.architecture_name): part for part in _own_parts(untrained)}
    for part in designs.values():
        from rolandic.runtime.export.checked_graph import checked_graph

        require_savable(manifest.model.name, type(part))
        checked_graph(InferenceModule(part, None), manifest, SAVED_AS_A_GRAPH)


def without_paths(config: Any, key: str = "") -> Any:
    """Return the config as a record for readers, which names classes and files but no path."""
    if isinstance(config, Mapping):
        return {
            "class" if name in ("factory", "_target_") else str(name): without_paths(value, name)
            for name, value in config.items()
        }
    if isinstance(config, list | tuple):
        return [without_paths(item) for item in config]
    if config is None or isinstance(config, int | float):
        return config
    if not isinstance(config, str | PurePath):
        return getattr(config, "__name__", type(config).__name__)
    if key in ("factory", "_target_"):
        return name_of(str(config))
    return PurePath(config).name if PurePath(config).is_absolute() else str(config)
