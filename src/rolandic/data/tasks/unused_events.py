"""Runs that give no trial, and labels that just miss a class."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from rolandic.common.errors import UserError, listing, override
from rolandic.common.text import folded
from rolandic.data.formats.file_names import READERS, suffix_of
from rolandic.data.recording import Event, Recording
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.tasks.class_words import class_words, words_in

_NO_TASK = re.compile(
    r"(task|pre|post)?(rest(ing)?(state)?|base(line)?|idle|relax(ed|ation)?|rs|e[oc]|eyes?)"
    r"(eeg|e[oc]|(eyes?)?(open|closed?))?|impedances?|noise|empty(room)?|eog|blinks?|sleep"
)
_PART = re.compile(r"(?<=data)\.\d+(?=\.bdf$)")  # Neuracle's parts share one file of events
_CHOICES = "dataset.runs or dataset.sessions."
_MOST_RUNS = 20  # that a remedy lists
_SHORTEST_RUN = 5.0  # seconds; a shorter file is a false start
_SHORTEST_WORD = 4  # shorter words are often one letter apart by design


def require_events(task: ClassTask, recordings: Sequence[Recording]) -> None:
    """Refuse a file that has no events beside files that have trials, unless it needs none."""
    fellows = [one for one in recordings if _has_trials(task, one)]
    # Where the trials come from tables, a file's own markers are no sign that it needs none.
    by_table = all(one.tabled for one in fellows)
    lacking = [
        one
        for one in recordings
        if (not _marked(one) or (by_table and not one.tabled)) and not _needs_none(one, fellows)
    ]
    if fellows and lacking:
        others = list(dict.fromkeys(one.run for one in fellows))
        is_plain = len(others) <= _MOST_RUNS and not any(one.run in others for one in lacking)
        option = override("dataset.runs", others) if is_plain else _CHOICES
        raise UserError(
            f"{listing(one.origin for one in lacking)}: has no events of the task, though "
            f"{fellows[0].origin} has trials.",
            f"Put its table of events beside it, as NAME_events.tsv, or leave it out with {option}",
        )


def notes_on_unused(task: ClassTask, recordings: Sequence[Recording]) -> list[str]:
    """Return notes on the runs without trials, and on labels that are nearly a class."""
    notes = []
    # A self-paced task learns idle time from such runs.
    unused = [one for one in recordings if task.one_for_each_cue and not _has_trials(task, one)]
    if unused:
        labels = dict.fromkeys(f"'{e.label[:40]}'" for one in unused for e in _marked(one))
        why = f"the events there are {listing(labels, 6)}" if labels else "there are no events"
        notes.append(f"No trial comes from {listing(one.origin for one in unused)}, as {why}.")
    if strays := _strays(task, recordings):
        counts = Counter(event.label for one in recordings for event in one.events)
        classes = {
            name: [*labels, *(stray for stray in strays if strays[stray] == name)]
            for name, labels in task.classes.items()
        }
        named = listing(f"'{stray}' ({counts[stray]})" for stray in strays)
        notes.append(
            f"The events {named} are left out, though they are nearly a class. To use them, add "
            f"{override('task.classes', classes)}"
        )
    return notes


def _has_trials(task: ClassTask, recording: Recording) -> bool:
    return any(task.class_of(event) is not None for event in recording.events)


def _marked(recording: Recording) -> list[Event]:
    """Return the events, except those that mark bad signal."""
    return [one for one in recording.events if not re.match(r"(\w+/)?bad", one.label, re.I)]


def _needs_none(recording: Recording, fellows: Sequence[Recording]) -> bool:
    """Return whether it may lack events: it is plainly no run of the task, or no user's file."""
    origin = recording.origin
    # A word that the runs of the task have too, as in MIvsRest, says nothing.
    words = set(words_in(origin)).difference(*(words_in(one.origin) for one in fellows))
    return (
        suffix_of(Path(origin)) not in READERS
        or recording.n_samples < _SHORTEST_RUN * recording.sfreq
        or any(map(_NO_TASK.fullmatch, words))
        or recording.condition not in {None, *(one.condition for one in fellows)}
        or any(_PART.sub("", one.origin) == _PART.sub("", origin) for one in fellows)
    )


def _strays(task: ClassTask, recordings: Sequence[Recording]) -> dict[str, str]:
    """Map each label that looks like a misspelt class to that class."""
    counts = Counter(event.label for one in recordings for event in one.events)
    examples = {event.label: event for one in recordings for event in one.events}
    classes = {label: task.class_of(event) for label, event in examples.items()}
    runs = [{event.label for event in one.events} for one in recordings]
    strays = {}
    for number, (name, labels) in enumerate(task.classes.items()):
        own = {label for label in classes if classes[label] == number}
        for label in (label for label in classes if classes[label] is None):
            # Another class comes about as often, and in the same runs.
            is_slip = 2 * counts[label] <= sum(counts[one] for one in own) or not any(
                label in run and own & run for run in runs
            )
            texts = (label, *examples[label].aliases)
            if any(_is_near(text, one, is_slip=is_slip) for text in texts for one in labels):
                strays[label] = name
    return strays


def _is_near(text: str, label: str, *, is_slip: bool) -> bool:
    """Return whether they differ only in punctuation or, with `is_slip`, by one typing error."""
    if re.findall(r"(?:^-)?\d+", text) != re.findall(r"(?:^-)?\d+", label):
        return False
    bare, wanted = (re.sub(r"[\W_]", "", folded(one)) for one in (text, label))
    if bare == wanted:
        return bool(bare)
    words, meant = (
        set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", one).casefold()))
        for one in (text, label)
    )
    is_long = all(len(word) >= _SHORTEST_WORD for word in meant - words)
    is_word = any(map(class_words, words - meant))
    return is_slip and is_long and not is_word and _is_typo(bare, wanted)


def _is_typo(text: str, meant: str) -> bool:
    """Return whether one letter is extra, missing, swapped or, after the first, wrong."""
    at = next((n for n, (a, b) in enumerate(zip(text, meant, strict=False)) if a != b), None)
    if at is None:
        return abs(len(text) - len(meant)) == 1
    text, meant = text[at:], meant[at:]
    is_swap = text[1::-1] + text[2:] == meant
    return is_swap or text[1:] == meant or text == meant[1:] or (at > 0 and text[1:] == meant[1:])
