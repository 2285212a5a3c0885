"""Model configs that name a user's own code and weights. Nothing here needs torch."""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from rolandic.common.code_digest import users_code
from rolandic.common.errors import UserError, listing
from rolandic.common.user_code import code_root, given_factory, is_given, require_users_config

CODE_KEYS = ("factory", "_target_")
_HUB = "hf://"
MANIFEST = "manifest.json"  # of a saved model
_SAFETENSORS, _PICKLED, _CONFIG = "model.safetensors", "pytorch_model.bin", "config.json"


def given_model(source: Any) -> tuple[str, dict[str, Any]]:
    """Return the name and the config of a torch module or class that is passed from Python."""
    if not callable(source):
        raise UserError(
            f"the model is a {type(source).__name__}.",
            "Give a model's name, or a torch module or its class.",
        )
    factory = given_factory(source)
    return factory.rpartition(":")[2], {"_target_": factory}


def values_of(config: Any, *keys: str) -> Iterator[str]:
    """Yield the texts under these keys, at any depth."""
    if isinstance(config, Mapping):
        for key, value in config.items():
            yield from (
                [value] if key in keys and isinstance(value, str) else values_of(value, *keys)
            )
    elif isinstance(config, list | tuple):
        for item in config:
            yield from values_of(item, *keys)


def by_content(config: Any, key: str = "") -> Any:
    """Return the config with a digest of the code in place of each path that leads to code."""
    if isinstance(config, Mapping):
        return {name: by_content(value, name) for name, value in config.items()}
    if isinstance(config, list | tuple):
        return [by_content(item) for item in config]
    if key in CODE_KEYS and isinstance(config, str) and not is_given(config):
        root = code_root(config)
        return [root.name if isinstance(root, Path) else root, name_of(config), users_code(root)]
    return config


def name_of(factory: str) -> str:
    """Return the class or function that a factory names, without its file or module."""
    return re.split(r"[:.]", factory)[-1]


def found_beside(config: Any, folder: Path, key: str = "") -> Any:
    """Return the config with the whole path of each named file that lies in `folder`."""
    if isinstance(config, Mapping):
        return {name: found_beside(value, folder, name) for name, value in config.items()}
    if isinstance(config, list):
        return [found_beside(item, folder) for item in config]
    if key == "weights" and isinstance(config, str) and config and (folder / config).exists():
        return str((folder / config).absolute())
    if key in CODE_KEYS and isinstance(config, str):
        where, _, name = config.rpartition(":" if ":" in config else ".")
        file = folder / (where if where.lower().endswith(".py") else f"{where}.py")
        if file.is_file():
            return f"{file.absolute()}:{name}"
    return config


class WeightFiles(NamedTuple):
    tensors: Path
    config: Path | None = None  # braindecode's, with the architecture's options


def weight_files(source: str) -> WeightFiles:
    """Find the weights in a file, a folder, or `hf://owner/name` with an optional `@revision`."""
    require_users_config("read files")
    if source.startswith(_HUB):
        return _from_the_hub(source)
    path = Path(source).expanduser()
    if path.is_file():
        return WeightFiles(path)
    if not path.is_dir():
        raise UserError(
            f"weights is {source}, but there is no such file or folder.",
            f"Correct the path. A checkpoint on the Hugging Face Hub is written {_HUB}OWNER/NAME.",
        )
    usual = [path / name for name in (_SAFETENSORS, _PICKLED) if (path / name).is_file()]
    found = usual[:1] or sorted(f for f in path.iterdir() if f.suffix.lower() == ".safetensors")
    if len(found) != 1:
        held = listing(file.name for file in found) or f"no safetensors file and no {_PICKLED}"
        raise UserError(f"weights is the folder {source}, which holds {held}.", "Name one file.")
    return WeightFiles(found[0], path / _CONFIG if (path / _CONFIG).is_file() else None)


def saved_model_of(weights: object) -> Path | None:
    """Return the folder of the saved model whose weights these are, if they are one's."""
    if not isinstance(weights, str | Path) or str(weights).startswith(_HUB):
        return None
    file = weight_files(str(weights)).tensors
    is_ours = file.match("weights-*.safetensors") and file.with_name(MANIFEST).is_file()
    return file.parent if is_ours else None


def _from_the_hub(source: str) -> WeightFiles:
    download: Callable[..., str]
    try:
        from huggingface_hub import hf_hub_download as download  # type: ignore[import-not-found,no-redef,unused-ignore]
    except ModuleNotFoundError:
        raise UserError(
            f"weights is {source}, which needs huggingface_hub.",
            "Run `pip install huggingface_hub`, or give a folder that holds the checkpoint.",
        ) from None
    name, _, revision = source.removeprefix(_HUB).partition("@")
    found, errors = {}, []
    for file in (_CONFIG, _SAFETENSORS, _PICKLED):
        try:
            if _SAFETENSORS not in found:
                found[file] = Path(download(name, file, revision=revision or None))
        except Exception as error:  # of the network, the hub and its cache
            errors.append(" ".join(str(error).split())[:200])
    if tensors := found.get(_SAFETENSORS) or found.get(_PICKLED):
        return WeightFiles(tensors, found.get(_CONFIG))
    raise UserError(f"cannot fetch {source}: {errors[-1]}", "Check the name and the connection.")
