"""Finding a class by the name of its module, so that a new one needs no central list."""

import importlib
import pkgutil
from typing import Any

from rolandic.common.errors import unknown


def find_plugin(package: str, name: str, attribute: str, what: str) -> Any:
    """`attribute` of the module `name` in one of our packages. No other module is reachable."""
    modules = [
        module.name for module in pkgutil.iter_modules(importlib.import_module(package).__path__)
    ]

    def exported(module: str) -> Any:
        return getattr(importlib.import_module(f"{package}.{module}"), attribute, None)

    if name in modules and (found := exported(name)) is not None:
        return found
    raise unknown(what, name, [module for module in modules if exported(module)])
