"""Layouts whose usual reading could be wrong, and the patterns that would settle them."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from rolandic.common.errors import UserError, listing
from rolandic.data.formats.discovery.patterns import first_fitting, pattern_option
from rolandic.data.formats.suffixes import bare_name, suffix_of
from rolandic.data.tasks.class_words import class_words

SUBJECT_WORDS = "subject|subj|sub|sbj|participant|patient|pat|vp|user|person|volunteer|proband"
NUMBERED_SUBJECT = re.compile(rf"({SUBJECT_WORDS}|s|p)[-_ ]?\d+", re.I)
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


def check_subjects(root: Path, paths: Sequence[Path], subjects: Sequence[str]) -> None:
    """Stop where the guessed `subjects` of these files may be wrong, and name a pattern."""
    for check in (_classes, _shared_token, _dated_folders, _shared_start):
        if doubt := check(paths, subjects):
            problem, pattern = doubt[0], doubt[1] or "{subject}/{session}/{run}"
            otherwise = pattern.replace("{label", "{run")
            if otherwise == pattern:
                otherwise = _subject_pattern(paths, subjects) or "{session}/{run}"
            raise UserError(
                f"{root} {problem}",
                f"If so, add {pattern_option(pattern)}\nOtherwise try one such as {otherwise}",
            )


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
        if found := first_fitting([pattern + shape[1]], "label", paths, labels[at]):
            return found
    return None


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
    return first_fitting(patterns, "subject", paths, subjects)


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
            return problem, _subject_pattern(
                paths, [_leading_word(bare_name(path)) for path in paths]
            )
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
