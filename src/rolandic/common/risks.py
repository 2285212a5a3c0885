"""The risks that a user may knowingly take with `accept`, and what a result then has to say."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import AfterValidator

from rolandic.common.errors import UserError, listing, override
from rolandic.common.settings import Texts

RISKS = {
    "drift": "if a class has only one recording run or block, signal drift can look like a class "
    "difference",
    "eyes": "eye movements are not removed, and can look like a class difference",
    "conditions": "recordings of different conditions, such as imagined and executed movement, "
    "may be scored as one",
    "implants": "different people's implanted contacts are matched by their names",
    "weights": "starting weights of unknown origin may have learned from the tested people",
    "signal": "decisions are made on any signal, even if it is unlike the training signal",
    "steps": "the training trials went through a step that the saved model does not repeat, so its "
    "predictions on a recording or a stream may differ from those on such trials",
}


def _known(names: tuple[str, ...]) -> tuple[str, ...]:
    if strange := [name for name in names if name not in RISKS]:
        raise ValueError(f"has no risk named '{strange[0]}'; choose from {listing(RISKS)}")
    return tuple(name for name in RISKS if name in names)


Accepted = Annotated[Texts, AfterValidator(_known)]


def accepted_in_python(names: Iterable[str], risk: str) -> tuple[str, ...]:
    """Check the `accept` argument of a function that has only this one risk."""
    given = (names,) if isinstance(names, str) else tuple(names)
    if strange := [name for name in given if name != risk]:
        raise UserError(f"accept has no risk named '{strange[0]}' here.", f"Give ['{risk}'].")
    return given[:1]


def how_to_accept(risk: str, accepted: Iterable[str] = ()) -> str:
    """Return the last sentence of a refusal."""
    return f"To continue anyway, add {override('accept', [*accepted, risk])}."


def risk_statements(accepted: Iterable[str]) -> list[str]:
    """Return what the report and the model card say about the risks that were accepted."""
    return [f"The risk '{name}' was accepted: {RISKS[name]}." for name in RISKS if name in accepted]
