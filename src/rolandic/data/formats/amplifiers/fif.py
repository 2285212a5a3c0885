"""MNE's own FIF files, continuous or epoched."""

import shutil
import struct
import tempfile
from pathlib import Path
from typing import NamedTuple

import mne
from mne.io.constants import FIFF

from rolandic.common.errors import listing
from rolandic.data.formats.amplifiers.raw_contents import raw_contents
from rolandic.data.formats.contents import Contents, cut_short
from rolandic.data.formats.file_names import sibling
from rolandic.data.formats.limits import check_size, gunzip, is_gzip
from rolandic.data.formats.options import ReadOptions
from rolandic.data.mne_raw import channel_facts, declared_types, mne_units, with_projectors
from rolandic.data.recording import Event, end_to_end

_TAG = struct.Struct(">iIii")  # kind, type, size, next


class _Structure(NamedTuple):
    whole_bytes: int  # up to the end of the last whole tag
    is_cut: bool
    has_epochs: bool
    next_file: str  # where MNE split a long recording


def parts(path: Path) -> list[Path]:
    """Return the files that continue this one, where MNE split a long recording."""
    chain = [path]
    while not is_gzip(chain[-1]) and (following := sibling(path, _structure(chain[-1]).next_file)):
        if following in chain:
            raise ValueError("its parts refer to each other in a circle")
        chain.append(following)
    return chain[1:]


def read(path: Path, options: ReadOptions) -> Contents:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        file, copy = path, Path(folder, "copy.fif")
        if is_gzip(path):
            with (file := copy).open("wb") as unpacked:
                gunzip(path, unpacked)
        structure = _structure(file)
        if structure.has_epochs:
            if structure.is_cut:
                raise ValueError("it is cut short, inside its one block of trials")
            return _epochs(path, file)
        if structure.is_cut:
            if file != copy:
                shutil.copyfile(path, file := copy)
            with file.open("rb+") as mended:
                mended.truncate(structure.whole_bytes)
        if structure.next_file and not parts(path):
            raise ValueError(f"it lacks its next part, {Path(structure.next_file).name}")
        raw = mne.io.read_raw_fif(file, allow_maxshield="yes", verbose="warning")
        if notes := _projector_notes(raw.info):
            raw.apply_proj(verbose="warning")
        contents = raw_contents(path, raw, "FIF", options)
        contents.notes += notes
        contents.locations = channel_facts(raw.info)[1]["locations"]
    if structure.is_cut:
        contents.notes.append(cut_short(contents.duration))
    return contents


def _structure(path: Path) -> _Structure:
    """Check the file's tags before MNE does, which would follow a loop and trust any size."""
    size, position, depth, blocks = path.stat().st_size, 0, 0, set()
    role, next_file = 0, ""
    with path.open("rb") as file:
        while len(tag := file.read(_TAG.size)) == _TAG.size:
            kind, _, n_bytes, following = _TAG.unpack(tag)
            end = position + _TAG.size + n_bytes
            if n_bytes < 0 or 0 < following < end or (not position and kind != FIFF.FIFF_FILE_ID):
                raise ValueError("its tags are not those of a FIF file")
            if end > size:
                break
            depth += (kind == FIFF.FIFF_BLOCK_START) - (kind == FIFF.FIFF_BLOCK_END)
            if kind == FIFF.FIFF_BLOCK_START:
                blocks.add(int.from_bytes(file.read(4), "big"))
            elif kind == FIFF.FIFF_REF_ROLE:
                role = int.from_bytes(file.read(4), "big")
            elif kind == FIFF.FIFF_REF_FILE_NAME and role == FIFF.FIFFV_ROLE_NEXT_FILE:
                next_file = file.read(n_bytes).decode("latin-1")
            position = file.seek(following if following > 0 else end)
            if following < 0:
                break
    has_epochs = FIFF.FIFFB_MNE_EPOCHS in blocks
    return _Structure(min(position, size), depth > 0, has_epochs, next_file)


def _projector_notes(info: mne.Info) -> list[str]:
    """Return a note on the projectors that are yet to be applied to the samples, if any are."""
    waiting = [projector["desc"] for projector in info["projs"] if not projector["active"]]
    return [f"its projectors are applied, as in MNE: {listing(waiting)}."] if waiting else []


def _epochs(path: Path, file: Path) -> Contents:
    epochs = mne.read_epochs(file, proj=False, preload=False, verbose="warning")
    check_size(str(path), len(epochs.ch_names), len(epochs.events) * len(epochs.times))
    picks, facts = channel_facts(epochs.info)
    contents = Contents(
        "FIF epochs",
        end_to_end(with_projectors(epochs).get_data(picks, verbose="error")),
        float(epochs.info["sfreq"]),
        [epochs.ch_names[pick] for pick in picks],
        [unit for row, unit in enumerate(mne_units(epochs.info)) if row in picks],
        declared_types(epochs.info, picks, has_types=True),
        facts["locations"],
        bads=set(map(facts["channels"].index, facts["bads"])),
        notes=_projector_notes(epochs.info),
    )
    cues = contents.mark_trials(len(epochs.times), epochs.tmin)
    labels = {code: label for label, code in epochs.event_id.items()}
    contents.events["trials"] = [
        Event(cue, labels[code], aliases=() if labels[code].isdigit() else (str(code),))
        for cue, code in zip(cues, epochs.events[:, 2].tolist(), strict=True)
    ]
    return contents
