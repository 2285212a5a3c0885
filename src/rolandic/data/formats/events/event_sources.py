"""Which of a file's annotations, trigger channels and marker streams give the events."""

from dataclasses import replace

from rolandic.common.errors import UserError, listing
from rolandic.common.text import folded
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.options import ReadOptions, setting
from rolandic.data.formats.tables.cells import is_number
from rolandic.data.recording import Event


def own_events(origin: str, contents: Contents, options: ReadOptions) -> dict[str, list[Event]]:
    """Return the file's events by source: all of them, or those that the user chose."""
    if options.markers is not None:
        contents.used_options.add("markers")
        wanted = folded(options.markers)
        chosen = {
            name: events
            for name, events in contents.events.items()
            if wanted in (folded(name), folded(name.rpartition(".")[2]))
        }
        if not chosen:
            raise UserError(
                f"{origin} has no markers named '{options.markers}'. "
                f"It has {listing([*contents.events, *contents.names])}.",
                f"Name one of those: {setting('markers', next(iter(contents.events), 'NAME'))}",
            )
        return chosen
    sources = _without_repeated_sources(contents)
    coded = [name for name in sources if _has_codes(sources[name])]
    if len(coded) > 1:
        contents.notes.append(
            f"has codes in {listing(coded)}, so each is labelled NAME/code. "
            f"To use only one: {setting('markers', coded[0])}"
        )
        for name in coded:
            sources[name] = [
                replace(event, label=f"{name}/{event.label}", aliases=(event.label, *event.aliases))
                for event in sources[name]
            ]
    return sources


def _has_codes(events: list[Event]) -> bool:
    return any(map(is_number, {event.label for event in events}))


def _without_repeated_sources(contents: Contents) -> dict[str, list[Event]]:
    """Return the events by source. One that repeats another's as codes becomes their aliases."""

    def sample(event: Event) -> float:
        return round(event.onset * contents.sfreq, 0)

    kept: dict[str, list[Event]] = {}
    filled = [name for name, events in contents.events.items() if events]
    for name in sorted(filled, key=lambda name: _has_codes(contents.events[name])):
        codes = {sample(event): event.label for event in contents.events[name]}
        for other, events in kept.items():
            labels = {sample(event): event.label for event in events}
            others = {(codes[at], labels.get(at)) for at in codes if labels.get(at) != codes[at]}
            if all(label and is_number(code) and not is_number(label) for code, label in others):
                kept[other] = [
                    replace(e, aliases=(*e.aliases, code))
                    if (code := codes.get(sample(e), e.label)) != e.label
                    else e
                    for e in events
                ]
                break
        else:
            kept[name] = contents.events[name]
    return kept
