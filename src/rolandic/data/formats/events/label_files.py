"""Reads labels or a header from a file beside the signal."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rolandic.common.errors import UserError, listing
from rolandic.data.formats.arrays.mat_file import load_mat
from rolandic.data.formats.arrays.variables import Variables
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.events.labels import label_text
from rolandic.data.formats.events.triggers import change_events
from rolandic.data.formats.file_names import bare_name, files_starting, suffix_of
from rolandic.data.formats.limits import (
    MAX_TABLE_BYTES,
    check_event_count,
    load_numpy,
    require_file,
)
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.text import is_number
from rolandic.data.recording import Event

_ARRAYS, _TEXTS = (".mat", ".npy", ".npz"), (".txt", ".csv", ".tsv")
_SIGNAL_WORD = re.compile(r"(?<![a-z])(x|s|data|eeg|signals?|epochs|trials)(?![a-z])", re.I)
_LABEL_WORDS = ("y", "label", "labels", "targets", "classes", "h", "hdr", "header")
_FOR_ANY_SIGNAL = ("y", "label", "labels", "classlabels", "true_labels", "trainingvec", "hdr")
_ONSET_WORD = re.compile(rb"onset|latency|sample|time|start", re.I)
_SMALLER = 4  # times; s1.mat and h1.mat of like size are two people
_UNKNOWN_CUE = "783"  # in GDF, where a competition withholds the class


def named_file(path: Path, options: ReadOptions) -> Path | None:
    """Return the file that `markers` names, if any. `{name}` stands for the recording's name."""
    if not options.markers or suffix_of(Path(options.markers)) not in (*_ARRAYS, *_TEXTS):
        return None
    name = options.markers.replace("{name}", bare_name(path))
    file = path.parent / Path(name).expanduser()
    if not file.is_file():
        raise UserError(
            f"{path} has no file {name} beside it.",
            "Give the path of the label file relative to the recording's folder.",
        )
    return file


def has_onsets(file: Path) -> bool:
    """Return whether the file is a table of events rather than a list of labels."""
    if suffix_of(file) not in _TEXTS:
        return False
    with file.open("rb") as text:
        header = text.readline(4096).replace(b"\0", b"")
    return bool(re.search(rb"[,;\t]", header) and _ONSET_WORD.search(header))


def companions(path: Path) -> list[Path]:
    """Return the small files whose names tie them to this one, as y_train.npy to X_train.npy."""
    name = bare_name(path)
    own = [f"{name}_{word}" for word in _LABEL_WORDS] + [
        name[: found.start()] + word + name[found.end() :]
        for found in _SIGNAL_WORD.finditer(name)
        for word in _LABEL_WORDS
    ]
    for stems in (own, _FOR_ANY_SIGNAL):
        files = [
            file
            for stem in stems
            for file in files_starting(path.parent, f"{stem}.")
            if suffix_of(file) in (*_ARRAYS, *_TEXTS)
            and len(bare_name(file)) == len(stem)
            and 0 < _SMALLER * file.stat().st_size < path.stat().st_size
        ]
        if files:
            return list(dict.fromkeys(files))
    return []


def load_variables(file: Path) -> dict[str, Any]:
    """Load a file of arrays, or of text with a label on each line, perhaps under a heading."""
    require_file(file, MAX_TABLE_BYTES)
    if suffix_of(file) in _ARRAYS:
        return load_mat(file) if suffix_of(file) == ".mat" else load_numpy(file, "labels")
    lines = [line for line in file.read_text("utf-8-sig", "replace").splitlines() if line.strip()]
    rows = [re.split(r"[,;\t]", line) for line in lines]
    cells = [label_text(cell) for cell in (rows[0] if len(rows) == 1 else [r[-1] for r in rows])]
    if len(cells) > 2 and cells.count(cells[0]) == 1 and not is_number(cells[0]):
        cells = cells[1:]
    numbers = all(map(is_number, cells))
    return {"labels": np.array([cell[:64] for cell in cells], float if numbers else str)}


def labelled_events(path: Path, file: Path, contents: Contents) -> list[Event]:
    """Give the file's labels to the samples, trials or cues, whichever are as many as they."""
    arrays = Variables.of(file, load_variables(file)).arrays
    vectors = [array for array in arrays.values() if array.ndim == 1]
    if len(vectors) != 1:
        raise UserError(
            f"{file} must contain one list of labels. It has {listing(arrays) or 'no arrays'}.",
            "Save the labels alone, one for each trial.",
        )
    if len(vectors[0]) == contents.n_samples:  # 0 is a class here, not the lack of one
        return change_events(vectors[0], None, contents.sfreq, contents.notes)
    check_event_count(str(file), len(vectors[0]))
    labels = list(map(label_text, vectors[0]))
    events = [event for found in contents.events.values() for event in found]
    events = [Event(cue, "trials") for cue in contents.cues] or events
    counts = Counter(event.label for event in events)
    fitting = [label for label, count in counts.items() if count == len(labels)]
    if not fitting:
        raise UserError(
            f"{file} has {len(labels)} labels, but no event occurs that many times in {path}: "
            f"{listing(f'{label} ({n})' for label, n in counts.most_common()) or 'it has none'}.",
            f"Put the onsets and labels in a table beside it, as {bare_name(path)}_events.csv.",
        )
    cue = _UNKNOWN_CUE if _UNKNOWN_CUE in fitting else fitting[0]
    if not contents.cues:
        others = [label for label in fitting if label != cue]
        doubt = f" If the cue is {listing(others)}, set dataset.cue_delay." if others else ""
        contents.notes.append(f"the labels in {file.name} are given to its events '{cue}'.{doubt}")
    cues = sorted((event for event in events if event.label == cue), key=lambda e: e.onset)
    return [replace(e, label=label, aliases=()) for e, label in zip(cues, labels, strict=True)]
