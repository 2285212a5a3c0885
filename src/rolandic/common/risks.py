"""The risks that a user may knowingly take with `accept`, and what a result then has to say."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import AfterValidator

from rolandic.common.errors import listing, override
from rolandic.common.settings import Texts

RISKS = {
    "drift": "where a class has only one run or block, drift can pass for a class difference",
    "eyes": "eye movements are not removed, and can pass for a class difference",
    "conditions": "recordings of different conditions, such as imagined and executed movement, "
    "may be scored as one",
    "implants": "different people's implanted contacts are matched by their names",
    "weights": "starting weights of unknown origin may have learned from the tested people",
}


def _known(names: tuple[str, ...]) -> tuple[str, ...]:
    if strange := [name for name in names if name not in RISKS]:
        raise ValueError(f"has no risk named '{strange[0]}'; choose from {listing(RISKS)}")
    return tuple(name for name in RISKS if name in names)


Accepted = Annotated[Texts, AfterValidator(_known)]


def how_to_accept(risk: str, accepted: Iterable[str] = ()) -> str:
    """The last sentence of a refusal."""
    return f"To go on in spite of this, add {override('accept', [*accepted, risk])}."


def risk_statements(accepted: Iterable[str]) -> list[str]:
    """What the report and the model card say about the risks that were accepted."""
    return [f"The risk '{name}' was accepted: {RISKS[name]}." for name in RISKS if name in accepted]
