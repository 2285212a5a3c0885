"""Refuses to pool recordings of different conditions, or implants of different people."""

import re
from collections.abc import Sequence

from rolandic.common.errors import UserError, listing
from rolandic.common.risks import how_to_accept
from rolandic.data.recording import Recording
from rolandic.data.task import Task
from rolandic.data.tasks.class_task import ClassTask

IMAGINED, EXECUTED = "imagined", "executed"
_BIDS_TASK = re.compile(r"(?<![A-Za-z0-9])task-[A-Za-z0-9]+")
_WORDS = {
    IMAGINED: re.compile(r"(?i:imagin|imagery)|(?<![A-Za-z])MI(?![A-Za-z])"),
    EXECUTED: re.compile(
        r"(?i:execut|(?<![a-z])(real(?![\W_]*(time|data|world))|overt)(?![a-z]))"
        r"|(?<![A-Za-z])ME(?![A-Za-z])"
    ),
}


def movement_in(name: str) -> str | None:
    """Return `imagined` or `executed`, if a file's or session's name says just one of them."""
    found = [movement for movement, words in _WORDS.items() if words.search(name)]
    return found[0] if len(found) == 1 else None


def condition_of_file(path: str) -> str | None:
    """Return a file's BIDS task, or else the last kind of movement that its path names."""
    if tasks := _BIDS_TASK.findall(path):
        return str(tasks[-1])
    return next(filter(None, map(movement_in, reversed(path.split("/")))), None)


def require_one_condition(
    recordings: Sequence[Recording], task: Task, choice: str, accepted: Sequence[str]
) -> None:
    """Refuse a class whose trials come from several conditions. Each class may have its own.

    `choice` names the options that choose among the source's recordings.
    """
    firsts: dict[int | None, Recording] = {}
    for one in recordings:
        if one.condition is None or "conditions" in accepted:
            continue
        classes: set[int | None] = {None}  # a trajectory has none
        if isinstance(task, ClassTask):
            classes = set(map(task.class_of, one.events)) - {None}
        for number in classes:
            if (first := firsts.setdefault(number, one)).condition != one.condition:
                raise UserError(
                    f"subject {one.subject}'s recordings come from different conditions, which "
                    f"would be scored together: {first.condition} ({first.origin}) and "
                    f"{one.condition} ({one.origin}).",
                    f"Choose one of them with {choice}. {how_to_accept('conditions', accepted)}",
                )


def require_no_implants(implanted: Sequence[str], accepted: Sequence[str]) -> None:
    """Refuse to match these subjects' channels to other people's."""
    if implanted and "implants" not in accepted:
        raise UserError(
            f"subject(s) {listing(implanted)} have implanted contacts, whose names do not mean "
            "the same place in another person, so the subjects cannot be pooled.",
            "Use one subject at a time, with dataset.subjects or with a benchmark protocol that "
            f"stays within a person. {how_to_accept('implants', accepted)}",
        )
