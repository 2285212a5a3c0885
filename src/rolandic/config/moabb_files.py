"""MOABB's pipeline files as model configs. Reading one imports none of what it names."""

from pathlib import Path
from typing import Any

import yaml

from rolandic.common.code_digest import users_code
from rolandic.common.errors import UserError


class _Loader(yaml.SafeLoader):
    """MOABB's loader also knows tuples."""


_Loader.add_constructor(
    "tag:yaml.org,2002:python/tuple",
    lambda loader, node: loader.construct_sequence(node),  # type: ignore[arg-type]
)


def moabb_model(path: Path) -> dict[str, Any] | None:
    """The file's model under its `name`, or None if the file is not in MOABB's form."""
    try:
        content = yaml.load(path.expanduser().read_text("utf-8-sig"), _Loader)
    except (yaml.YAMLError, ValueError):
        return None  # the reader of our own files says why
    if not isinstance(content, dict) or {"family", "_target_"} & set(content):
        return None
    if not isinstance(steps := content.get("pipeline"), list):
        return None
    if not steps or not all(isinstance(s, dict) and {"name", "from"} <= set(s) for s in steps):
        raise UserError(
            f"{path} has no steps in its pipeline, or one without `name` or `from`.",
            "Give each step a class as `name`, and its module as `from`.",
        )
    config = {
        "family": "moabb_pipeline",
        "pipeline": steps,
        "paradigms": content.get("paradigms") or [],
        "param_grid": content.get("param_grid"),
        "code": users_code(*sorted({str(step["from"]) for step in steps})),
    }
    return {str(content.get("name") or path.stem): config}
