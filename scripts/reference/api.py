"""The public names, from their signatures and docstrings."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import rolandic
from rolandic.deploy.saved_model import SavedModel

from .docstrings import Undocumented, entries, sections
from .markdown import link, page, paragraph, table

# In the order of use, each with the members that are ours and not its library's.
_NAMES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("benchmark", "train", "export", "load_epochs", "save", "load"), ()),
    "SavedModel": ("predict", "predict_proba", "preprocess", "adapted"),
    "DecoderModule": (),
    "TrialsDataModule": ("from_epochs", "layout"),
    "Classifier": ("fit", "predict", "predict_proba", "score"),
    "Regressor": ("fit", "predict", "score"),
    "UserError": (),
}
_TABLES = {"Parameters": "Parameter", "Attributes": "Attribute"}


def api_page() -> str:
    if lacking := set(rolandic.__all__) - set(_NAMES):
        raise Undocumented(f"{sorted(lacking)} need a place in {__file__}")
    blocks = [
        "These names are imported from `rolandic`, except `SavedModel`, which `load` returns.",
        paragraph(", ".join(map(link, _NAMES)) + "."),
    ]
    for name, members in _NAMES.items():
        thing = SavedModel if name == "SavedModel" else getattr(rolandic, name)
        blocks += described(name, thing, "##")
        for member in members:
            blocks += described(f"{name}.{member}", getattr(thing, member), "###")
    return page("API", blocks)


def described(name: str, thing: Any, level: str) -> Iterator[str]:
    parts = sections(thing)
    if not parts[""]:
        raise Undocumented(f"{name} needs a docstring")
    yield f"{level} {name}"
    if callable(thing) and thing is not SavedModel:
        yield f"```text\n{name}{_signature(name, thing, parts)}\n```"
    yield from map(paragraph, parts.pop("").split("\n\n"))
    for heading, text in parts.items():
        if heading in _TABLES:
            rows = ((f"`{one.name}`", one.kind, one.meaning) for one in entries(text))
            yield table((_TABLES[heading], "Type", "Meaning"), rows)
        elif heading == "Returns":
            yield from (paragraph(f"**Returns** `{e.name}`. {e.meaning}") for e in entries(text))
        elif heading == "Examples":
            yield f"```pycon\n{text}\n```"
        else:
            yield paragraph(f"**[{heading}](../references.md):** {text}")


def _signature(name: str, thing: Any, parts: dict[str, str]) -> inspect.Signature:
    """Without annotations, which the table gives in words."""
    parameters = [one for one in inspect.signature(thing).parameters.values() if one.name != "self"]
    if like := re.search(r"the parameters of `(\w+)`", parts[""]):
        parts = sections(getattr(rolandic, like[1]))
    told = {one.name.lstrip("*") for one in entries(parts.get("Parameters", "")) if one.meaning}
    if wrong := told ^ {one.name for one in parameters}:
        raise Undocumented(f"{name}'s docstring and signature differ in {sorted(wrong)}")
    return inspect.Signature([one.replace(annotation=one.empty) for one in parameters])
