"""Infers subjects, sessions and runs from the names of folders and files.

The names are read by `dataset.pattern`, or else by common naming conventions. If a name is
ambiguous, an error shows the user a pattern that would resolve it.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from shlex import quote

from rolandic.common.errors import UserError, listing, override
from rolandic.data.formats.file_names import bare_name, suffix_of
from rolandic.data.formats.text import tidy
from rolandic.data.tasks.class_guess import class_words

_SESSION_FOLDER = re.compile(r"(openbci)?session.*|\d{4}-?\d\d-?\d\d.*", re.I)
_PLAIN_FOLDER = re.compile(r"i?eeg|ecog|raw|(raw_?)?data|recordings|[ebgx]df|csv|mat|fif", re.I)

_FIELDS = ("subject", "session", "run", "label")
_FIELD = re.compile(r"\{(\w*)(?::([^{}]+))?\}")

_SUBJECT_WORDS = "subject|subj|sub|sbj|participant|patient|pat|vp|user|person|volunteer|proband"
NUMBERED_SUBJECT = re.compile(rf"({_SUBJECT_WORDS}|s|p)[-_ ]?\d+", re.I)
_SESSION_NAME = re.compile(r"(session|sess|ses|day).*|\d{4}-?\d\d-?\d\d.*", re.I)
_DATED = re.compile(r"\d{4}-?\d\d-?\d\d[-_ T.:\d]*?[-_ ]+([^\W\d_][^/]*|\d{3,4})/[^/]+")
_LETTERED = re.compile(r"(?i:sub(?:j|ject)?)[_ ]?[A-Z](?![a-z])")
_LEADING_WORD = re.compile(r"[A-Z]\d\d(?=\d\d[TE]$)|[^\W\d_]+\d*")  # the first as in B0103T
_CONDITION = re.compile(
    r"(train|test|calib|eval|valid|online|offline|imag|exec|real|base)[a-z]*|pre|post|m[ie]|eeg|raw",
    re.I,
)
_LAYOUTS = (
    *("{session}/{subject}", "{subject}", "{subject}{session:T|E}"),
    *(f"{{subject}}{mark}{{session}}" for mark in ("_", "-", " ", ".", "")),
    *(f"{{session}}{mark}{{subject}}/{{run}}" for mark in "_- "),
    *("{subject}*", "*{subject}*"),
)
_MOST_CLASSES = 12

Doubt = tuple[str, str | None] | None  # what may be so, and the pattern for it


def _token(bids_key: str, words: str) -> re.Pattern[str]:
    """Return a regex for the value of BIDS's `key-value`, or for one of `words` with a number."""
    bids = rf"(?<![a-z0-9]){bids_key}-(?P<value>[^\W_]+)"
    return re.compile(rf"{bids}|(?<![a-z])(?:{words})[-_ ]?[0-9]+", re.I)


_SUBJECT = _token("sub", _SUBJECT_WORDS)
_SHORT_SUBJECT = _token("sub", "s|p(?!300)")
_SESSION = _token("ses", "session|sess|ses|day|visit|week")
_RUN = _token("run", "run|block|part|r")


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
    expression, entries, own_name = _compile_pattern(pattern), [], _own_name(root)
    for file in files:
        if match := _match_path(expression, path := file.relative_to(root)):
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
        _check_subjects(root, paths, subjects)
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


def pattern_option(pattern: str) -> str:
    """Return how to set the pattern, as a Hydra override and as a flag, for a message."""
    return f"{override('dataset.pattern', pattern)} (for inspect: --pattern={quote(pattern)})"


def label_pattern(paths: Sequence[Path]) -> str | None:
    """Return a pattern with `{label}` where the names most look like classes, if any do."""
    shape = Counter((len(path.parts), suffix_of(path)) for path in paths).most_common(1)[0][0]
    paths = [path for path in paths if (len(path.parts), suffix_of(path)) == shape]
    # A row holds a path's folders and then the words of its name, with what separates them.
    rows = [
        re.split("(/)", path.as_posix())[:-1] + re.split("([-_. ]+)", bare_name(path))
        for path in paths
    ]
    columns, name_at = list(zip(*rows, strict=False)), 2 * shape[0] - 2
    labels = {
        at: [one if at < name_at else one.rstrip("0123456789") or one for one in columns[at]]
        for at in range(0, min(len(columns), name_at + 12), 2)
    }
    likely = [at for at in labels if any(_class_evidence(labels[at]))]
    for at in sorted(likely, key=lambda at: _class_evidence(labels[at]), reverse=True):
        label = "{label}" if labels[at] == list(columns[at]) else "{label}*"
        pattern = _pattern_of(columns, name_at, at).replace("{label}", label)
        if len(set(map(len, rows))) > 1:
            pattern += "*"
        pattern = re.sub(r"\*[-_. *]*$", "*", pattern)
        if found := _first_fitting([pattern + shape[1]], "label", paths, labels[at]):
            return found
    return None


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
                f"{root} has '{subject}' under {listing(sorted(above))}. It may be one subject, or "
                "a session of each of those subjects.",
                "Give a pattern that says which, as in "
                f"{pattern_option(pattern or '{subject}/{session}/{run}')}",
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


def _compile_pattern(pattern: str) -> re.Pattern[str]:
    """Return a pattern's regex. `{run}` is any text within a name, and `{run:a|b}` is a or b."""
    pieces, seen = [], set()
    for piece in re.split(r"(\{\w*(?::[^{}]+)?\}|\*\*/|\*+)", pattern.replace("\\", "/")):
        if not (field := _FIELD.fullmatch(piece)):
            wildcard = "(?:.*/)?" if piece == "**/" else "[^/]*"
            pieces.append(wildcard if piece.startswith("*") else re.escape(piece))
        elif (name := field[1]) not in _FIELDS:
            raise UserError(
                f"dataset.pattern has the field {piece}.",
                "Use {subject}, {session}, {run}, {label} and *.",
            )
        else:
            text = "|".join(map(re.escape, field[2].split("|"))) if field[2] else "[^/]+?"
            pieces.append(f"(?P={name})" if name in seen else f"(?P<{name}>{text})")
            seen.add(name)
    return re.compile("".join(pieces), re.I)


def _match_path(expression: re.Pattern[str], path: Path) -> re.Match[str] | None:
    """Match a path with or without its suffix, which a pattern may leave out."""
    bare = path.with_name(bare_name(path)).as_posix()
    return expression.fullmatch(path.as_posix()) or expression.fullmatch(bare)


def _first_fitting(
    patterns: Sequence[str], field: str, paths: Sequence[Path], values: Sequence[str]
) -> str | None:
    """Return the first pattern that gives each path its value, listing the values if need be."""
    # The longest come first, since the first that matches wins.
    choices = "|".join(sorted(set(values), key=lambda one: (-len(one), one)))
    listed = [one.replace(f"{{{field}}}", f"{{{field}:{choices}}}") for one in patterns]
    for pattern in (*patterns, *listed):
        expression = _compile_pattern(pattern)
        matches = (_match_path(expression, path) for path in paths)
        if all(m and m[field] == value for m, value in zip(matches, values, strict=True)):
            return pattern
    return None


def _check_subjects(root: Path, paths: Sequence[Path], subjects: Sequence[str]) -> None:
    """Stop where the guessed `subjects` of these files may be wrong, and name a pattern."""
    for check in (_classes, _shared_token, _dated_folders, _shared_start):
        if doubt := check(paths, subjects):
            problem, pattern = doubt[0], doubt[1] or "{subject}/{session}/{run}"
            otherwise = pattern.replace("{label", "{run")
            if otherwise == pattern:
                otherwise = _subject_pattern(paths, subjects) or "{session}/{run}"
            raise UserError(
                f"{root} {problem}",
                f"If so, add {pattern_option(pattern)}\nOtherwise, try a pattern such as "
                f"{otherwise}",
            )


def _class_evidence(values: Sequence[str]) -> tuple[int, bool]:
    """Rank names as classes: first by how many are words for classes, then by repetition."""
    counts = Counter(value.casefold() for value in values)
    is_taken = any(NUMBERED_SUBJECT.fullmatch(one) or _SESSION_NAME.match(one) for one in counts)
    are_words = all(re.search(r"[^\W\d]", one) for one in counts)
    if is_taken or not are_words or not 1 < len(counts) <= _MOST_CLASSES:
        return 0, False
    n_words = sum(bool(class_words(value)) for value in counts)
    return n_words if n_words > 1 else 0, min(counts.values()) > 3


def _pattern_of(columns: Sequence[Sequence[str]], name_at: int, label_at: int) -> str:
    """Return a pattern that takes subjects and sessions from the parts of the paths that vary."""
    numbered = [all(map(NUMBERED_SUBJECT.fullmatch, values)) for values in columns]
    pattern = ""
    for at, values in enumerate(columns):
        varies = len(set(values)) > 1
        is_person = at == name_at < label_at and varies and all(map(str.isalpha, values))
        if at % 2 or at == label_at:
            fields = [values[0] if at % 2 else "{label}"]
        elif at >= name_at:
            fields = ["{subject}"] if numbered[at] or (is_person and not any(numbered)) else []
        elif all(map(_SESSION_NAME.match, values)):
            fields = ["{session}"]
        else:
            fields = ["{subject}", "{session}"] if varies else []
        pattern += next((field for field in fields if at % 2 or field not in pattern), "*")
    return pattern


def _subject_pattern(paths: Sequence[Path], subjects: Sequence[str]) -> str | None:
    above = "**/" if any(len(path.parts) > 1 for path in paths) else ""
    suffix = paths[0].suffix if len({path.suffix for path in paths}) == 1 else ".*"
    run = paths[0].stem if len({path.name for path in paths}) == 1 else "*"
    patterns = [above + layout.replace("{run}", run) + suffix for layout in _LAYOUTS]
    return _first_fitting(patterns, "subject", paths, subjects)


def _classes(paths: Sequence[Path], subjects: Sequence[str]) -> Doubt:
    words = {word for subject in set(subjects) for word in class_words(subject)}
    if len(words) < 2 or not (pattern := label_pattern(paths)):
        return None
    return f"has {listing(sorted(words))} in its names, which may be classes.", pattern


def _shared_token(paths: Sequence[Path], subjects: Sequence[str]) -> Doubt:
    """Doubt a subject that may be a session, such as the s1 of SubA_s1 and SubC_s1."""
    before: dict[str, set[str]] = defaultdict(set)
    for path, subject in zip(paths, subjects, strict=True):
        start, is_in_name, _ = bare_name(path).partition(subject)
        is_short = re.fullmatch(r"[sp][-_ ]?\d+", subject, re.I)
        if is_short and is_in_name and subject not in path.parent.as_posix():
            words = re.findall(r"[^\W\d_]+", start)
            named = [one for one in words if not (_CONDITION.fullmatch(one) or class_words(one))]
            before[subject].update(named[:1])
    for subject, starts in before.items():
        if len(starts) > 1 or any(map(_LETTERED.match, starts)):
            problem = f"has '{subject}' after {listing(sorted(starts))}, so it may be a session."
            heads = [_leading_word(bare_name(path)) for path in paths]
            return problem, _subject_pattern(paths, heads)
    return None


def _dated_folders(paths: Sequence[Path], subjects: Sequence[str]) -> Doubt:
    """Doubt a subject whose folders may name several, as 2021-12-21_ann and 2021-12-22_bob do."""
    endings = {path: found[1] for path in paths if (found := _DATED.fullmatch(path.as_posix()))}
    for subject in dict.fromkeys(subjects) if endings else ():
        pairs = zip(paths, subjects, strict=True)
        own = {path: endings[path] for path, one in pairs if one == subject and path in endings}
        if len(names := set(own.values())) > 1 and not any(subject in name for name in names):
            problem = f"has folders that end in {listing(sorted(names))}, which may be subjects."
            return problem, _subject_pattern(list(own), list(own.values()))
    return None


def _shared_start(paths: Sequence[Path], subjects: Sequence[str]) -> Doubt:
    """Doubt subjects that may be one person, such as A01T and A01E, or ann_calm and ann_tired."""
    groups: dict[str, set[str]] = defaultdict(set)
    for path, subject in zip(paths, subjects, strict=True):
        is_loose = bare_name(path).startswith(subject) and subject not in path.parts[:-1]
        if is_loose and not NUMBERED_SUBJECT.fullmatch(subject):
            groups[_leading_word(subject)].add(subject)
    for head, names in groups.items():
        rests = [name.removeprefix(head).strip("-_. ") for name in names]
        # One word before every name, as in mi_ann and mi_bob, is the study's.
        is_person = len(groups) > 1 or head[-1:].isdigit() or all(map(_CONDITION.match, rests))
        if len(names) > 1 and is_person:
            problem = f"has {listing(sorted(names), 4)}, which may all be of one subject, {head}."
            return problem, _subject_pattern(paths, list(map(_leading_word, subjects)))
    return None


def _leading_word(name: str) -> str:
    return found[0] if (found := _LETTERED.match(name) or _LEADING_WORD.match(name)) else name
