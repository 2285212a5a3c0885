"""The code behind a model config, found without importing torch."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rolandic.common.code_digest import FITS, our_code, users_code
from rolandic.common.storage import digest, file_digest
from rolandic.common.user_code import code_root, is_given
from rolandic.models.families import FAMILIES, member_configs
from rolandic.models.own_config import CODE_KEYS, starting_weights, values_of, weight_files


def model_code(config: Mapping[str, Any]) -> str:
    """A digest of the model's source, libraries and given weights, and of `procedure`'s modules."""
    module = FAMILIES.module(str(config.get("family")))
    roots: list[str | Path] = [module]
    roots += [code_root(name) for name in values_of(config, *CODE_KEYS) if not is_given(name)]
    files = [file for source in starting_weights(config) for file in weight_files(source) if file]
    ensemble = config.get("family") == "ensemble"
    members = [model_code(one) for one in member_configs(config["members"])] if ensemble else []
    return digest([our_code(*FITS), users_code(*roots), *map(file_digest, files), *members])
