"""Subjects, sessions and runs from the names of folders and files."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

from rolandic.common.errors import UserError, listing
from rolandic.data.formats.discovery.doubts import SUBJECT_WORDS, check_subjects, label_pattern
from rolandic.data.formats.discovery.patterns import compile_pattern, match_path, pattern_option
from rolandic.data.formats.suffixes import bare_name
from rolandic.data.formats.tables.cells import tidy
from rolandic.data.tasks.class_words import class_words


def _token(bids_key: str, words: str) -> re.Pattern[str]:
    """Return a regex for the value of BIDS's `key-value`, or for one of `words` with a number."""
    bids = rf"(?<![a-z0-9]){bids_key}-(?P<value>[^\W_]+)"
    return re.compile(rf"{bids}|(?<![a-z])(?:{words})[-_ ]?[0-9]+", re.I)


_SUBJECT = _token("sub", SUBJECT_WORDS)
_SHORT_SUBJECT = _token("sub", "s|p(?!300)")
_SESSION = _token("ses", "session|sess|ses|day|visit|week")
_RUN = _token("run", "run|block|part|r")
_SESSION_FOLDER = re.compile(r"(openbci)?session.*|\d{4}-?\d\d-?\d\d.*", re.I)
_PLAIN_FOLDER = re.compile(r"i?eeg|ecog|raw|(raw_?)?data|recordings|[ebgx]df|csv|mat|fif", re.I)


@dataclass(frozen=True)
class RecordingEntry:
    """A recording's place in a dataset."""

    path: Path
    origin: str  # from the dataset's root
    subject: str
    session: str  # empty where nothing names it, until the source has looked at the dates
    run: str
    label: str | None = None  # the class of all its trials, where its name gives one


def name_by_pattern(root: Path, files: Sequence[Path], pattern: str) -> list[RecordingEntry]:
    """Name the files that match a pattern such as `{subject}/day{session}_*.edf`."""
    expression, entries, own_name = compile_pattern(pattern), [], _own_name(root)
    for file in files:
        if match := match_path(expression, path := file.relative_to(root)):
            names = {"subject": own_name, "session": "", "run": bare_name(file)}
            fields = match.groupdict()
            if label := fields.get("label"):
                fields["label"] = label = label.removesuffix(file.name.removeprefix(names["run"]))
                # What is left of the name is often a time, which then orders the trials.
                names["run"] = names["run"].replace(label, "", 1).strip(" _-.") or label
            entries.append(RecordingEntry(file, path.as_posix(), **names | fields))
    if not entries:
        raise UserError(
            f"dataset.pattern matches none of the recordings in {root}: "
            f"{listing((file.relative_to(root).as_posix() for file in files), 5)}.",
            "It must cover the whole path below dataset.root; * stands for any text in a name.",
        )
    return distinct(entries)


def name_by_habit(root: Path, files: Sequence[Path]) -> list[RecordingEntry]:
    """Name the files by words such as `sub-01`, `session2` and `run3`, or else by their folders."""
    paths = [file.relative_to(root) for file in files]
    parts = [
        [*(name for name in path.parts[:-1] if not _PLAIN_FOLDER.fullmatch(name)), bare_name(path)]
        for path in paths
    ]
    subjects = _subjects(root, paths, parts)
    if len(files) > 1:
        check_subjects(root, paths, subjects)
    n_shared = len(list(takewhile(lambda names: len(set(names)) == 1, zip(*parts, strict=False))))
    entries = []
    for file, path, names, subject in zip(files, paths, parts, subjects, strict=True):
        own = (subject, f"sub-{subject}")
        # What lies above every subject's folder is no session.
        below = names[n_shared:-1] if set(own) & set(names[n_shared:-1]) else names[:-1]
        folders = [name for name in below if name not in own and not _RUN.fullmatch(name)]
        session = _find(_SESSION, names) or " ".join(folders)
        run = _find(_RUN, names[::-1]) or names[-1]
        entries.append(RecordingEntry(file, path.as_posix(), subject, session, run))
    return distinct(entries)


def _find(token: re.Pattern[str], names: Sequence[str]) -> str | None:
    matches = (match for name in names if (match := token.search(name)))
    return next((match["value"] or match[0] for match in matches), None)


def _subject_in(name: str) -> str | None:
    return _find(_SUBJECT, [name]) or _find(_SHORT_SUBJECT, [name])


def _own_name(root: Path) -> str:
    return root.resolve().name or "1"


def _subjects(root: Path, paths: Sequence[Path], parts: Sequence[Sequence[str]]) -> list[str]:
    own = _subject_in(_own_name(root))
    loose = _loose_subjects(root, [names[-1] for names in parts])
    subjects = []
    holders: dict[str, set[str]] = defaultdict(set)  # the folders above each S1 or P1
    for names in parts:
        folders = [
            name
            for name in names[:-1]
            if not (_SESSION.match(name) or _SESSION_FOLDER.fullmatch(name) or _RUN.fullmatch(name))
        ]
        subject = _find(_SUBJECT, names)
        if subject is None and (subject := _find(_SHORT_SUBJECT, [*folders, names[-1]])):
            holders[subject].update(one for one in folders[:1] if _subject_in(one) != subject)
        subjects.append(subject or own or next(iter(folders), None) or loose[names[-1]])
    for subject, above in holders.items():
        if len(above) > 1:
            pattern = label_pattern(paths) if all(map(class_words, above)) else None
            raise UserError(
                f"{root} has '{subject}' under {listing(sorted(above))}; it may be one subject, or "
                "a session of each.",
                f"Say which, as in {pattern_option(pattern or '{subject}/{session}/{run}')}",
            )
    return subjects


def _loose_subjects(root: Path, names: Sequence[str]) -> dict[str, str]:
    """Return a subject for each file name: ann for `ann_run1`, and the root's name for `run1`."""
    rests = {name: _RUN.sub("", _SESSION.sub("", name)).strip(" _-.") for name in names}
    words = {re.sub(r"[\W\d_]", "", rest).casefold() for rest in rests.values()}
    is_one_series = len(names) > 1 and len(words) == 1 and len(next(iter(words))) > 1
    # The number in A01T and A02T counts people.
    is_one_series &= not any(re.match(r"[A-Za-z]\d", rest) for rest in rests.values())
    own = _own_name(root)
    return {name: own if is_one_series or not rest else rest for name, rest in rests.items()}


def distinct(entries: Sequence[RecordingEntry]) -> list[RecordingEntry]:
    """Return the entries with unique run names, by adding the label, file name or path."""
    named = [
        replace(e, subject=tidy(e.subject) or "_", session=tidy(e.session), run=tidy(e.run) or "_")
        for e in entries
    ]
    longer_names: list[Callable[[RecordingEntry], str]] = [
        lambda entry: f"{entry.run} {entry.label or ''}",
        lambda entry: bare_name(entry.path),
        lambda entry: entry.origin,
    ]
    for longer in longer_names:
        counts = Counter(places := [(e.subject, e.session or "1", e.run) for e in named])
        named = [
            replace(e, run=tidy(longer(e))) if counts[place] > 1 else e
            for e, place in zip(named, places, strict=True)
        ]
    return named
