"""Guesses which events are the classes, from words for movements and from the events' timing."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.text import natural_key
from rolandic.data.recording import Event

_REST_WORDS = {"rest", "idle", "relax", "neutral", "none", "nothing"}
_MOVEMENTS = {
    *("left", "right", "both", "hand", "hands", "foot", "feet", "tongue", "arm", "arms", "leg"),
    *("legs", "elbow", "wrist", "fist", "fists", "finger", "thumb", "grasp", "grip", "push"),
    *("pull", "lift", "up", "down", "forward", "backward", "flexion", "extension", "pronation"),
    *("supination", "lefthand", "righthand", "lh", "rh"),
}

# GDF's cues, as codes and as OpenViBE names them; PhysioNet's.
_KNOWN_CUE = re.compile(r"769|77[0-9]|780|OVTK_GDF_(Left|Right|Foot|Tongue|Up|Down|class\d+)|T[12]")
# GDF's and OpenViBE's other codes: idling, a trial's phases, feedback, artefacts, the session's.
_KNOWN_OTHER = re.compile(
    r"27[67]|768|78[1-7]|800|89[78]|1010|1023|10[78]\d|32766|3277\d|3328\d|T0"
)
_BOOKKEEPING = {
    *("start", "started", "begin", "end", "ended", "stop", "stopped", "finished", "beep", "cross"),
    *("fixation", "baseline", "pause", "break", "feedback", "response", "received", "boundary"),
    *("edge", "segment", "sync", "ping", "impedance", "correct", "incorrect", "ready", "blink"),
}
_ENDINGS = {"end", "ended", "stop", "stopped", "finished", "off", "offset", "received", "response"}
_ECHO_SECONDS, _SHORTEST_TRIAL = 0.6, 0.5
_ALIKE = 0.75  # of the most frequent class; designs are balanced, and lose a few trials
_MOST_CLASSES, _MOST_LABELS = 8, 60
_APART = 1e7  # seconds between runs, on the one axis that they share here
# PhysioNet's T1 and T2 mean other movements in other runs, which must not be pooled.
_PHYSIONET_FILE = re.compile(r"S\d{3}(R\d\d)\.edf")
_PHYSIONET_TASKS = (
    (("R04", "R08", "R12"), {"left_hand": "T1", "right_hand": "T2"}),
    (("R06", "R10", "R14"), {"hands": "T1", "feet": "T2"}),
    (("R03", "R07", "R11"), {"left_hand": "T1", "right_hand": "T2"}),
    (("R05", "R09", "R13"), {"hands": "T1", "feet": "T2"}),
)


def physionet_task(file_names: Sequence[str]) -> tuple[Sequence[str], dict[str, str]] | None:
    """For PhysioNet's files, return the runs and the classes of the first task that is there."""
    matches = [_PHYSIONET_FILE.fullmatch(name) for name in file_names]
    present = {match[1] for match in matches if match}
    tasks = _PHYSIONET_TASKS if all(matches) else ()
    return next(((runs, classes) for runs, classes in tasks if present & set(runs)), None)


def words_in(name: str) -> list[str]:
    """Split a name into lower-case words: left and hand for `LeftHand_01`."""
    return [word.casefold() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def class_words(name: str) -> list[str]:
    return [word for word in words_in(name) if word in _MOVEMENTS or word in _REST_WORDS]


class ClassGuess(NamedTuple):
    classes: list[str]  # as task.classes takes them; fewer than two where there are no more
    is_sure: bool
    candidates: Counter[str]  # the labels that could be trials, and how often each comes


def guess_classes(runs: Sequence[Sequence[Event]]) -> ClassGuess:
    """Guess the classes: by known cues, else words for movements, else equally frequent events."""
    onsets, names = defaultdict(list), {}
    for number, events in enumerate(_by_type(runs)):
        for event in events:
            if not event.label.casefold().startswith("bad"):
                onsets[event.label].append(number * _APART + event.onset)
                names[event.label] = (event.label, *event.aliases)
    counts = Counter({label: len(found) for label, found in onsets.items()})
    ranked = sorted(counts, key=lambda label: (-counts[label], natural_key(label)))[:_MOST_LABELS]
    times = {label: np.sort(onsets[label]) for label in ranked}

    def guess(labels: list[str], candidates: list[str], *, is_sure: bool) -> ClassGuess:
        # A standard cue is named by its meaning, and the classes are ordered by their codes.
        labels = sorted(labels, key=natural_key)
        meanings = [_class_name(names[label]) for label in labels]
        classes = meanings if len(set(meanings)) == len(labels) else labels
        is_sure &= len(labels) == len(counts) or min(map(counts.__getitem__, labels), default=0) > 1
        return ClassGuess(classes, is_sure, Counter({one: counts[one] for one in candidates}))

    known = [label for label in ranked if any(map(_KNOWN_CUE.fullmatch, names[label]))]
    # T1 and T2 are PhysioNet's only beside its T0.
    known = [label for label in known if "T0" in counts or label not in ("T1", "T2")]
    if len(known := _common(_without_echoes(known, times), counts)) > 1:
        return guess(known, known, is_sure=True)

    if len(ranked) == 2 and not any(map(_is_bookkeeping, ranked)):
        return guess(ranked, ranked, is_sure=True)

    possible = [label for label in ranked if _could_be_trials(label, times[label])]
    moving = [label for label in possible if set(class_words(label)) - _REST_WORDS]
    if 1 < len(moving := _common(_without_echoes(moving, times), counts)) <= _MOST_CLASSES:
        return guess(moving, moving, is_sure=True)

    possible = _without_echoes([one for one in possible if not _is_bookkeeping(one)], times)
    possible = _common(possible, counts)
    active = [label for label in possible if not _REST_WORDS & set(words_in(label))]
    possible = active if len(active) > 1 else possible
    if len(possible) < 2:
        others = [label for label in ranked if label not in possible]
        return guess([*possible, *others][:2], ranked, is_sure=False)
    if len(common := _common(possible, counts)) == 2:
        return guess(common, possible, is_sure=True)
    groups = _equally_frequent(common, counts)
    totals = [sum(counts[label] for label in group) for group in groups]
    # Markers of a trial's phases each come as often as all the classes together.
    groups = [g for g in groups if not any(0.9 <= counts[g[0]] / n <= 1.1 for n in totals)]
    shuffled = [group for group in groups if _is_shuffled(group, times)]
    if not (groups := shuffled or groups):
        rest = sum(counts[label] for label in common[1:])
        chosen = common[1:] if 0.9 * rest <= counts[common[0]] <= 1.1 * rest else common
        return guess((chosen if len(chosen) > 1 else possible)[:4], possible, is_sure=False)
    best = max(groups, key=len)
    is_sure = len(best) <= _MOST_CLASSES and sum(len(g) >= len(best) for g in groups) == 1
    return guess(best[:_MOST_CLASSES], possible, is_sure=is_sure and len(counts) <= _MOST_LABELS)


def _by_type(runs: Sequence[Sequence[Event]]) -> Sequence[Sequence[Event]]:
    """Relabel `left/1` and `left/2` as `left`, where BIDS's trial types name the classes."""
    types = {
        event.label: kind if kind in event.aliases else event.label
        for events in runs
        for event in events
        if class_words(kind := event.label.partition("/")[0])
    }
    if len(set(types.values())) < 2:
        return runs
    return [[replace(e, label=types.get(e.label, e.label)) for e in events] for events in runs]


def _class_name(names: Sequence[str]) -> str:
    codes = [name for name in names if name.isdecimal() and _KNOWN_CUE.fullmatch(name)]
    if not codes or not names[0].endswith(codes[0]):
        return names[0]
    return next((name for name in names[1:] if class_words(name)), codes[0])


def _is_bookkeeping(label: str) -> bool:
    is_known = _KNOWN_OTHER.fullmatch(label.rpartition("/")[2])
    return bool(is_known or (_BOOKKEEPING & set(words_in(label)) and not class_words(label)))


def _could_be_trials(label: str, times: Array) -> bool:
    """Return False for a label that ends something, or that comes too fast for a movement."""
    if class_words(label) and _ENDINGS & set(words_in(label)):
        return False
    return len(times) < 2 or bool(np.median(np.diff(times)) >= _SHORTEST_TRIAL)


def _common(labels: list[str], counts: Counter[str]) -> list[str]:
    """Drop the labels that are far rarer than the second most frequent, such as a baseline's."""
    second = sorted((counts[label] for label in labels), reverse=True)[:2][-1:]
    return [label for label in labels if 4 * counts[label] > second[0]]


def _without_echoes(labels: list[str], times: dict[str, Array]) -> list[str]:
    """Drop each label that regularly comes just after another one."""

    def follows(later: str, earlier: str) -> bool:
        own, other = times[later], times[earlier]
        if not 0.8 <= len(own) / len(other) <= 1.25:
            return False
        is_same_class = bool(class_words(later)) and class_words(later) == class_words(earlier)
        previous = np.searchsorted(other, own + 1e-3) - 1
        delays = np.where(previous >= 0, own - other[previous], np.inf)
        period = np.median(np.diff(other)) if len(other) > 1 else 0.0
        longest = period / 2.5 if is_same_class else min(_ECHO_SECONDS, period / 4.5)
        return bool(np.mean(delays <= longest + 1e-3) >= 0.8)

    kept = list(labels)
    for label in sorted(labels, key=len, reverse=True):
        if any(other != label and follows(label, other) for other in kept):
            kept.remove(label)
    return kept


def _equally_frequent(labels: list[str], counts: Counter[str]) -> list[list[str]]:
    """Group the labels, most frequent first, by their counts. Lone ones are dropped."""
    groups: list[list[str]] = []
    for label in labels:
        if groups and counts[label] >= _ALIKE * counts[groups[-1][0]]:
            groups[-1].append(label)
        else:
            groups.append([label])
    return [group for group in groups if len(group) > 1]


def _is_shuffled(labels: list[str], times: dict[str, Array]) -> bool:
    """Return whether the labels come in random order, as classes do and a trial's phases do not."""
    order = [label for _, label in sorted((at, one) for one in labels for at in times[one])]
    steps = Counter(pairwise(order))
    return sum(n for _, n in steps.most_common(len(labels))) < 0.8 * steps.total()
