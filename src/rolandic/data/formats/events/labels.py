"""Event labels: one spelling for each, and the codes by which a task may also name them."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from rolandic.common.text import folded
from rolandic.data.formats.text import is_blank, tidy
from rolandic.data.recording import JOIN, Event

_BRAINVISION_TYPE = re.compile(r"(?:stimulus|response|comment|event|marker|optic)/(.+)", re.I)
_BRAINVISION_CODE = re.compile(r"([A-Z]) *([0-9]{1,5})")
_MOST_VALUES = 12  # of one trial type; more of them count its trials or stimuli


def label_text(value: object) -> str:
    """Return any cell or array element as a label, with 1.0 written as 1."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return re.sub(r"^(-?[0-9]+)[.,]0+$", r"\1", tidy(text))


def common_spellings(labels: Iterable[str]) -> dict[str, str]:
    """Map each label to the commonest of those that differ from it only in case and spaces."""
    counts = Counter(labels)
    commonest: dict[str, str] = {}
    for label, _ in counts.most_common():
        commonest.setdefault(folded(label), label)
    return {label: commonest[folded(label)] for label in counts}


def aliases_of(label: str) -> tuple[str, ...]:
    """Return a label's other names, such as `S  1`, `S1` and `1` for `Stimulus/S  1`."""
    typed = _BRAINVISION_TYPE.fullmatch(label)
    description = typed[1].strip() if typed else label
    names = [description]
    # Unpadded, `S1` may be anybody's label; BrainVision pads to three digits.
    if (code := _BRAINVISION_CODE.fullmatch(description)) and (typed or len(description) >= 4):
        names += [code[1] + code[2], *([code[2]] if code[1] == "S" else [])]
    return tuple(name for name in dict.fromkeys(names) if name != label)


def typed_labels(kinds: list[str], cells: list[str]) -> tuple[list[str], list[tuple[str, ...]]]:
    """Return labels and aliases from BIDS's columns `trial_type` and `value`.

    As in mne-bids, a type with several values is `cue/11`. It is also `cue`, and `11` if no other
    type has that name or value.
    """
    kinds = list(map(common_spellings(kinds).__getitem__, kinds))
    rows = [(k, "" if is_blank(c) else label_text(c)) for k, c in zip(kinds, cells, strict=True)]
    values, owners = defaultdict(set), defaultdict(set, {kind: {kind} for kind in kinds})
    for kind, value in rows:
        values[kind].add(value)
        owners[value].add(kind)
    counts, found = Counter(kinds), []
    for kind, value in rows:
        names = [kind, f"{kind}/{value}"] if kind and value else [kind]
        if JOIN.fullmatch(value):
            names = [value]
        elif 1 < len(values[kind]) <= min(counts[kind] / 2, _MOST_VALUES) and not JOIN.match(kind):
            names.reverse()
        if value and len(owners[value] - {""}) == 1:
            names += [*aliases_of(value), value]
        found.append(list(dict.fromkeys(names)))
    return [names[0] for names in found], [tuple(names[1:]) for names in found]


def tidy_events(events: Sequence[Event]) -> tuple[Event, ...]:
    """Return the events in order of time, with their commonest spellings and their aliases."""
    texts = {label: label_text(label) for label in {event.label for event in events}}
    spelling = common_spellings(texts[event.label] for event in events)
    # `typed_labels` has already judged which aliases a label such as `response/left` may have.
    typed = {texts[one.label] for one in events if one.label.partition("/")[0] in one.aliases}
    aliases = {label: () if label in typed else aliases_of(label) for label in spelling.values()}
    return tuple(
        replace(event, label=label, aliases=(*event.aliases, *aliases[label]))
        for event in sorted(events, key=lambda event: event.onset)
        if (label := spelling[texts[event.label]])
    )
