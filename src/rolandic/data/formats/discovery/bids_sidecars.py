"""Finds and applies the sidecar files that BIDS keeps beside or above a recording."""

import json
import os
import re
from pathlib import Path

import numpy as np

from rolandic.common.errors import UserError, listing
from rolandic.common.text import folded
from rolandic.data.formats.channel_kinds import is_undeclared
from rolandic.data.formats.contents import Contents
from rolandic.data.formats.file_names import files_starting
from rolandic.data.formats.limits import require_fetched
from rolandic.data.formats.options import ReadOptions
from rolandic.data.formats.tables.table import TextTable, find_column, read_table
from rolandic.data.formats.text import is_blank, number

_PLACE = re.compile(r"/sub-[^/]+(/ses-[^/]+)?/i?eeg/sub-[^/]+_i?eeg\.\w+(\.gz)?$")
SIDECARS = ("channels.tsv", "events.tsv", "electrodes.tsv", "eeg.json", "ieeg.json")
_KINDS = {
    **{kind: kind for kind in ("eeg", "ecog", "seeg", "dbs", "eog", "emg", "ecg")},
    **{"heog": "eog", "veog": "eog", "trig": "stim"},
}


def bids_levels(path: Path) -> list[Path]:
    """Return the folders from a BIDS dataset's root down to the recording, or none outside BIDS."""
    # Links are not followed, since git-annex keeps the content elsewhere.
    whole = os.path.normpath(path.absolute()) if path.name.startswith("sub-") else ""
    place = _PLACE.search(whole.replace(os.sep, "/"))
    return list(Path(whole).parents[: place[0].count("/")])[::-1] if place else []


def entities(path: Path) -> set[str]:
    """Return the `key-value` parts of a BIDS file name, with run-01 written as run-1."""
    parts = re.sub(r"(_run-|_split-)0+\B", r"\1", f"_{path.name.casefold()}").split("_")[1:-1]
    # Electrodes name the space of their coordinates, which a recording never does.
    return {part for part in parts if not part.startswith("space-")}


def applying_to(path: Path, *kinds: str) -> list[Path]:
    """Return the sidecars of these kinds that apply to the recording, from the top folder down.

    mne-bids' search also takes files with entities that the recording lacks.
    """
    own, found = entities(path), []
    for folder in bids_levels(path):
        files = [f for f in files_starting(folder, "") if f.name.lower().split("_")[-1] in kinds]
        # BIDS allows one of a kind at each level. Of several, the most specific is meant.
        found += sorted((f for f in files if entities(f) <= own), key=lambda f: len(entities(f)))
    return found


def sidecar(path: Path, kind: str) -> Path | None:
    """Return the recording's table of this kind. Of several, the nearest to it counts."""
    files = applying_to(path, f"{kind}.tsv")
    for file in files:
        if file.parent == files[-1].parent and not entities(file) <= entities(files[-1]):
            raise UserError(
                f"{file} and {files[-1].name} both apply to {path.name}.",
                "Give the right one all the entities of the recording's name.",
            )
    return files[-1] if files else None


def apply_description(path: Path, contents: Contents) -> None:
    """Add the breaks of a recording that its JSON files call epoched or discontinuous."""
    described: dict[str, object] = {}
    for file in applying_to(path, path.stem.rpartition("_")[2] + ".json"):
        require_fetched(file)
        try:
            described |= {**json.loads(file.read_bytes())}
        except (ValueError, TypeError, RecursionError):
            contents.notes.append(f"ignores {file.name}, which is not valid JSON.")
    kind, seconds = described.get("RecordingType"), described.get("EpochLength")
    if kind not in ("epoched", "discontinuous") or contents.breaks or len(contents.cues) == 1:
        return
    length = round((number(str(seconds)) or 0) * contents.sfreq) if kind == "epoched" else 0
    # An epoch's length is given with or without its last sample.
    if fitting := [n for n in (length, length + 1) if n > 1 and not contents.n_samples % n]:
        contents.breaks += range(fitting[0], contents.n_samples, fitting[0])
    else:
        contents.notes.append(
            f"is {kind} according to its JSON file, but nothing marks where its parts are joined."
        )


def apply_channels(path: Path, contents: Contents, options: ReadOptions) -> None:
    """Apply channels.tsv: each channel's type and status, and any unit that the file lacks."""
    if (table := _table(path, "channels", options)) is None:
        return
    contents.used_options.add("encoding")
    rows = {folded(name): row for row, name in enumerate(contents.names)}
    missing = {}  # and whether it would matter under another name
    columns = map(table.named, ("name", "type", "status", "units"))
    for name, kind, status, unit in zip(*columns, strict=True):
        if (row := rows.pop(folded(name), None)) is None:
            if name not in contents.events and folded(kind) != "trig":
                missing[name] = folded(status) == "bad" or folded(kind).endswith(("emg", "eog"))
            continue
        if not is_blank(kind):
            contents.kinds[row] = _KINDS.get(folded(kind), "misc")
        if folded(status) == "bad":
            contents.bads.add(row)
        if is_undeclared(contents.units[row]) and not is_undeclared(unit) and not options.units:
            contents.units[row] = unit
    if rows and missing and (len(missing) == len(table.rows) or any(missing.values())):
        raise UserError(
            f"{table.path} lists {listing(missing)}, but the signal has {listing(contents.names)}.",
            "Give the channels the same names in both.",
        )
    if missing:
        contents.notes.append(f"lacks channels that {table.path.name} lists: {listing(missing)}.")


def grid_positions(
    path: Path, channels: tuple[str, ...], options: ReadOptions
) -> dict[str, tuple[float, float]]:
    """Return the electrodes' positions in the plane that fits them best, in the table's unit."""
    if not channels or (table := _table(path, "electrodes", options)) is None:
        return {}
    points = {
        name: [number(x), number(y), number(z) or 0.0]
        for name, x, y, z in zip(*map(table.named, ("name", "x", "y", "z")), strict=True)
        if name in channels and None not in (number(x), number(y))
    }
    if len(points) < 2:
        return {}
    centred = np.array(list(points.values()), float)
    centred -= centred.mean(axis=0)
    if centred[:, 2].any():
        centred = centred @ np.linalg.svd(centred, full_matrices=False).Vh.T
    return {name: (x, y) for name, (x, y) in zip(points, centred[:, :2].tolist(), strict=True)}


def _table(path: Path, kind: str, options: ReadOptions) -> TextTable | None:
    if (file := sidecar(path, kind)) is None:
        return None
    if table := read_table(file, options, lambda cells: find_column(cells, ["name"]) is not None):
        return table
    raise UserError(f"{file} has no column `name`.", "Add it, as BIDS requires.")
