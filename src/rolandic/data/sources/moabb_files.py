"""Which of the files that MOABB names belong to one subject."""

import os
import re
from pathlib import Path
from typing import Any

_SUBJECT_FOLDER = re.compile(r"(?:s|p|sub|subj|subject)[-_ ]?([0-9]+)(?![0-9])", re.I)
# The numbers in the folders' names, from MOABB's subject 1 on, where the two differ.
FOLDER_NUMBERS = {
    "Chang2025": [number for number in range(201, 231) if number not in (207, 218)],
    "Kumar2024": [number for number in range(1, 20) if number != 10],
}


def subject_files(found: Any, code: str, subject: int) -> list[Path]:
    """List a subject's files, from the file, folder or nested lists that `data_path` returns."""
    if isinstance(found, dict):
        found = list(found.values())
    if isinstance(found, list | tuple):
        return [path for item in found for path in subject_files(item, code, subject)]
    if found is None:
        return []
    path = Path(str(found))
    number = FOLDER_NUMBERS[code][subject - 1] if code in FOLDER_NUMBERS else subject
    parts = [path]
    if _number_in(path.name) is None and (own := _own_folders(path, number)):
        parts = [*own, *path.glob("*.txt")]  # such as a list of everyone's labels
    return sorted(one for part in parts for one in (part, *part.rglob("*")) if one.is_file())


def _number_in(name: str) -> int | None:
    match = _SUBJECT_FOLDER.match(name)
    return int(match[1]) if match else None


def _own_folders(whole: Path, number: int) -> list[Path]:
    """Return the subject's folders within `whole`, the folder of the whole dataset."""
    own = []
    for parent, folders, _ in os.walk(whole):
        own += [Path(parent, name) for name in folders if _number_in(name) == number]
        folders[:] = [name for name in folders if _number_in(name) is None]
    return own
