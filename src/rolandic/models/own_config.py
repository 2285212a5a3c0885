"""Model configs that name a user's own code and weights. Nothing here needs torch."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from rolandic.common.code_digest import code_at
from rolandic.common.errors import UserError, listing, missing_extra
from rolandic.common.shipped import model_path
from rolandic.common.user_code import code_root, given_factory, is_given, require_users_config

CODE_KEYS = ("factory", "_target_")
_HUB = "hf://"
MANIFEST = "manifest.json"  # of a saved model
_SAFETENSORS, _PICKLED, _CONFIG = "model.safetensors", "pytorch_model.bin", "config.json"
_WEIGHT_SUFFIXES = (".safetensors", ".bin", ".pt", ".pth", ".ckpt")
_ABSENT = ("RemoteEntryNotFoundError", "EntryNotFoundError", "FileNotFoundError")


def given_model(source: Any) -> tuple[str, dict[str, Any]]:
    """Return the name and the config of a torch module or class that is passed from Python."""
    if not callable(source):
        raise UserError(
            f"the model is a {type(source).__name__}.",
            "Give a model's name, or a torch module or its class.",
        )
    factory = given_factory(source)
    return factory.rpartition(":")[2], {"_target_": factory}


def parameters_of(factory: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(factory).parameters
    except (TypeError, ValueError):  # compiled code may not say
        return {}


def takes_any_keyword(factory: Callable[..., Any]) -> bool:
    """Return whether it has a parameter such as `**options`."""
    return any(one.kind is one.VAR_KEYWORD for one in parameters_of(factory).values())


def keywords_of(factory: Callable[..., Any]) -> set[str]:
    """Return the factory's parameters, and those of any parent that `**options` can reach."""
    names: set[str] = set()
    for each in getattr(factory, "__mro__", [factory]):
        names |= set(parameters_of(each))
        if not takes_any_keyword(each):
            break
    return names


def has_own_steps(module: Any) -> bool:
    """Return whether a module or its class has a `training_step` that Lightning did not give it."""
    home = getattr(getattr(module, "training_step", None), "__module__", "pytorch_lightning")
    return home.partition(".")[0] not in ("pytorch_lightning", "lightning")


def with_given_code(config: Any, key: str = "") -> Any:
    """Return the config with a `_target_` for each class, module or function that it holds."""
    if callable(config):
        return given_factory(config) if key == "_target_" else {"_target_": given_factory(config)}
    if isinstance(config, Mapping):
        return {name: with_given_code(value, name) for name, value in config.items()}
    return (
        [with_given_code(item) for item in config] if isinstance(config, list | tuple) else config
    )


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
        code = code_at(root)
        return [code.file.name if code.file else root, name_of(config), code.key]
    return config


def with_code(saved: Mapping[str, Any], chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Return saved options with the user's code and files, of which only names were saved."""
    options = {key: value for key, value in saved.items() if key != "class"}
    if "class" in saved:
        options |= {key: chosen[key] for key in CODE_KEYS if key in chosen}
    for key, value in saved.items():
        theirs = chosen.get(key)
        if any(values_of(value, "class")):
            are_configs = isinstance(value, Mapping) and isinstance(theirs, Mapping)
            options[key] = with_code(value, chosen[key]) if are_configs else theirs
        elif key == "weights" or (isinstance(theirs, str) and Path(theirs).name == value):
            options[key] = theirs
    return options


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
    config: Path | None = None  # beside the tensors; it has the network's keywords


def weight_files(source: str) -> WeightFiles:
    """Find the weights in a file, a folder, or `hf://owner/name[/file][@revision]`."""
    require_users_config("read files")
    if source.startswith(_HUB):
        return _from_the_hub(source)
    path = model_path(source)
    file = path if path.is_file() else _only_weights_in(path, source)
    return WeightFiles(file, config if (config := file.with_name(_CONFIG)).is_file() else None)


def _only_weights_in(path: Path, source: str) -> Path:
    if not path.is_dir():
        raise UserError(
            f"weights is {source}, but there is no such file or folder.",
            f"Correct the path. A checkpoint on the Hugging Face Hub is written {_HUB}OWNER/NAME.",
        )
    usual = [path / name for name in (_SAFETENSORS, _PICKLED) if (path / name).is_file()]
    found = usual[:1] or sorted(f for f in path.iterdir() if f.suffix.lower() == ".safetensors")
    if len(found) != 1:
        held = listing(file.name for file in found) or f"no safetensors file and no {_PICKLED}"
        raise UserError(
            f"weights is the folder {source}, which holds {held}.", "Name one file of weights."
        )
    return found[0]


def saved_model_of(weights: object) -> Path | None:
    """Return the folder of the saved model that these weights belong to, if there is one."""
    if not isinstance(weights, str | Path) or str(weights).startswith(_HUB):
        return None
    file = weight_files(str(weights)).tensors
    is_ours = file.match("weights-*.safetensors") and file.with_name(MANIFEST).is_file()
    return file.parent if is_ours else None


def _from_the_hub(source: str) -> WeightFiles:
    repository, place, revision = _hub_address(source)
    names_a_file = place.suffix in _WEIGHT_SUFFIXES
    folder = place.parent if names_a_file else place
    files = [place] if names_a_file else [folder / _SAFETENSORS, folder / _PICKLED]
    for file in files:
        if tensors := _downloaded(source, repository, str(file), revision):
            config = _downloaded(source, repository, str(folder / _CONFIG), revision)
            return WeightFiles(tensors, config)
    raise UserError(
        f"{_HUB}{repository} holds no {' and no '.join(map(str, files))}.",
        f"Name the file that contains the weights, as in {_HUB}{repository}/FILE.",
    )


def _hub_address(source: str) -> tuple[str, PurePosixPath, str | None]:
    """Return the repository, the file or folder in it, and the revision."""
    address, _, revision = source.removeprefix(_HUB).partition("@")
    if revision.endswith(_WEIGHT_SUFFIXES):  # the Hub itself writes owner/name@revision/file
        revision, _, file = revision.partition("/")
        address = f"{address}/{file}"
    parts = address.split("/")
    return "/".join(parts[:2]), PurePosixPath(*parts[2:]), revision or None


def _downloaded(source: str, repository: str, file: str, revision: str | None) -> Path | None:
    """Return the file in the Hub's cache, or None if the repository is known to lack it."""
    try:
        import huggingface_hub as hub
    except ModuleNotFoundError:
        raise missing_extra("huggingface_hub", "hub") from None
    try:
        return Path(hub.hf_hub_download(repository, file, revision=revision))
    except Exception as error:  # of the network, the hub and its cache
        # A lost connection must not pass for an absent file, unless the cache remembers that.
        kind = type(error).__name__
        is_offline = kind == "LocalEntryNotFoundError"
        if kind in _ABSENT or (
            is_offline and hub.try_to_load_from_cache(repository, file, revision=revision)
        ):
            return None
        cause = " ".join(str(error).split())[:200]
        remedy = "Check the repository's name and your internet connection."
        raise UserError(f"cannot fetch {file} of {source}: {cause}", remedy) from None
