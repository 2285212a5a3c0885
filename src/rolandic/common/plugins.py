"""Classes by name: our own, and those that installed packages add through entry points."""

import importlib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, reduce
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rolandic.common.errors import UserError, listing, unknown


@cache
def installed(group: str) -> list[tuple[str, str]]:
    """The name and the `module:attribute` of each entry point in a group. None is imported."""
    from importlib import metadata

    return sorted({(point.name, point.value) for point in metadata.entry_points(group=group)})


def package_folder(package: str) -> Path | None:
    """Where a package lies, found without running it or its parents, which may import torch."""
    top, *inner = package.split(".")
    spec = find_spec(top)
    homes = (spec and spec.submodule_search_locations) or ()
    return next((path for home in homes if (path := Path(home, *inner)).is_dir()), None)


@dataclass(frozen=True)
class Registry:
    """Names for classes, each written `module:Class` so that it can be looked up unimported.

    A config or a saved model only ever gives a name, so it can reach no other code.
    """

    what: str
    built_in: Mapping[str, str]
    group: str  # of entry points

    def module(self, name: str) -> str:
        return self._target(name).partition(":")[0].strip()

    def load(self, name: str, base: type) -> Any:
        module, _, attribute = (target := self._target(name)).partition(":")
        try:
            found = reduce(getattr, attribute.strip().split("."), importlib.import_module(module))
        except Exception as error:
            if name in self.built_in:
                raise
            raise UserError(
                f"the {self.what} '{name}' is {target}, which fails to load: {error!r}.",
                "Correct or reinstall the package that holds it.",
            ) from None
        if not (isinstance(found, type) and issubclass(found, base)):
            raise UserError(
                f"the {self.what} '{name}' is {target}, which is no {base.__name__}.",
                f"Register a subclass of {base.__module__}.{base.__name__}.",
            )
        return found

    def _target(self, name: str) -> str:
        if name in self.built_in:
            return self.built_in[name]
        added = installed(self.group)
        targets = [target for known, target in added if known == name]
        if len(targets) > 1:
            raise UserError(
                f"the {self.what} '{name}' is registered more than once: {listing(targets)}.",
                "Uninstall or rename all but one.",
            )
        if not targets:
            error = unknown(self.what, name, sorted({*self.built_in, *dict(added)}))
            raise UserError(f"{error.cause} If a package adds it, install that.", error.remedy)
        return targets[0]
