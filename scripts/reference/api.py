"""The public names, from their signatures and docstrings."""

import inspect
import re
from collections.abc import Iterator
from typing import Any

import rolandic
from rolandic import nn
from rolandic.deploy.saved_model import SavedModel

from .docstrings import Undocumented, entries, sections
from .markdown import link, page, paragraph, sentence, table

# In the order of use, each with the members that are ours and not its library's.
_NAMES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("benchmark", "train", "export", "load_epochs", "save", "load"), ()),
    "SavedModel": ("predict", "predict_proba", "features", "module", "preprocess", "adapted"),
    "DecoderModule": (),
    "TrialsDataModule": ("from_epochs", "layout"),
    "Classifier": ("fit", "predict", "predict_proba", "score"),
    "Regressor": ("fit", "predict", "score"),
    "UserError": (),
}
# What `rolandic.nn` has to build a model of. Each is shown with its signature and parameters.
_BLOCKS = ("Network", "FBCNet", "EEGNet", "FilterBank", "SpatialFilters", "Variance")
# Its other names, each with the members that a model's author writes or calls.
_CONTRACT: dict[str, tuple[str, ...]] = {
    "Decoder": ("learn", "pretrain", "has_base", "take_base"),
    "ClosedFormDecoder": ("features", "fit", "decide"),
    "Network": ("scores", "scores_and_features"),
    "Trainer": ("train", "tell"),
    "Pool": ("others",),
    "Step": ("windows", "unlabelled", "embed", "predict", "network"),
}
_HANDED_OVER = ("Pool", "Step", "Trainer", "Trials")  # a model gets these, and never makes one
_RECORDS = ("Layout", "Split", "Trials")  # a comment beside each field describes it
_TABLES = {"Parameters": "Parameter", "Attributes": "Attribute"}


def api_page() -> str:
    if lacking := set(rolandic.__all__) - {*_NAMES, "nn"}:
        raise Undocumented(f"{sorted(lacking)} need a place in {__file__}")
    blocks = [
        "These names are imported from `rolandic`, except `SavedModel`, which `load` returns.",
        paragraph(", ".join(map(link, [*_NAMES, "rolandic.nn"])) + "."),
    ]
    for name, members in _NAMES.items():
        thing = SavedModel if name == "SavedModel" else getattr(rolandic, name)
        blocks += described(name, thing, "##")
        for member in members:
            blocks += described(f"{name}.{member}", getattr(thing, member), "###")
    return page("API", [*blocks, *_for_authors()])


def _for_authors() -> Iterator[str]:
    """Describe every name in `rolandic.nn`."""
    yield "## rolandic.nn"
    yield paragraph(
        f"{nn.__doc__} [Your own networks](../own-networks.md#a-variant-of-fbcnet) and "
        "[Extending](../extending.md) show them at work."
    )
    yield paragraph(", ".join(map(link, nn.__all__)) + ".")
    for name in nn.__all__:
        thing = getattr(nn, name)
        if name == "Band":
            yield from ("### Band", "The type of a band: its low and its high edge in Hz.")
        elif name in _BLOCKS:
            yield from described(name, thing, "###")
        else:
            yield f"### {name}"
            yield from _in_brief(name, thing)
        for member in _CONTRACT.get(name, ()):
            yield f"#### {name}.{member}"
            yield from _in_brief(f"{name}.{member}", getattr(thing, member))


def _in_brief(name: str, thing: Any) -> Iterator[str]:
    """Yield what `described` would, for a name whose parameters need no table."""
    parts = sections(thing)
    if not parts[""]:
        raise Undocumented(f"{name} needs a docstring")
    if callable(thing) and name not in _HANDED_OVER:
        yield f"```text\n{name}{_bare_signature(thing)}\n```"
    yield from map(paragraph, parts[""].split("\n\n"))
    rows = [(one.name, one.meaning) for one in entries(parts.get("Attributes", ""))]
    if name in _RECORDS:
        rows += re.findall(r"^    ([a-z]\w*): .*  # (.*)$", inspect.getsource(thing), re.M)
    if rows:
        yield table(("Attribute", "Meaning"), [(f"`{key}`", sentence(text)) for key, text in rows])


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
    """Return the signature, once the docstring is known to describe all of it."""
    signature = _bare_signature(thing)
    if like := re.search(r"the same parameters as `(\w+)`", parts[""]):
        parts = sections(getattr(rolandic, like[1]))
    told = {one.name.lstrip("*") for one in entries(parts.get("Parameters", "")) if one.meaning}
    told |= set(signature.parameters) & {"layout"}  # a family lists only its options
    if wrong := told ^ set(signature.parameters):
        raise Undocumented(f"{name}'s docstring and signature differ in {sorted(wrong)}")
    return signature


def _bare_signature(thing: Any) -> inspect.Signature:
    """Without annotations, which the table gives in words."""
    parameters = [one for one in inspect.signature(thing).parameters.values() if one.name != "self"]
    return inspect.Signature([one.replace(annotation=one.empty) for one in parameters])
