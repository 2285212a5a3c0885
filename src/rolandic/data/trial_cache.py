"""Preprocessed trials on disk: one NumPy archive each, whose checksums reveal damage."""

import errno
import json
import logging
import struct
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from rolandic.common.storage import atomic_path, cache_folder
from rolandic.data.fingerprints import Fingerprint
from rolandic.data.layout import Layout
from rolandic.data.trials import Eog, Intake, Trials
from rolandic.data.windows import ArrayFile, SlidingWindows, StoredWindows, file_stamp

log = logging.getLogger(__name__)


def _path(key: str) -> Path:
    return cache_folder() / "trials" / f"{key}.npz"


def is_cached(key: str) -> bool:
    """Return whether there is an entry, which may yet prove damaged."""
    return _path(key).is_file()


def store_trials(key: str, trials: Trials) -> None:
    """Write the trials to the cache. If that fails, warn and go on."""
    assert trials.intake is not None
    assert trials.fingerprint is not None
    header = {
        "key": key,
        "layout": trials.layout.as_json(),
        "meta": trials.meta.to_dict("list"),
        "intake": vars(replace(trials.intake, cleaning=None)),
        "positions": {name: list(map(float, xy)) for name, xy in trials.positions.items()},
        "notes": trials.notes,
        "span": trials.span,
        "implanted": trials.implanted,
        "eog": trials.eog and trials.eog.channels,
        "recordings": trials.fingerprint.recordings,
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "targets": trials.targets,
        "marks": trials.fingerprint.marks,
    }
    if isinstance(trials.windows, SlidingWindows):
        arrays |= {"signal": trials.windows.signal, "starts": trials.windows.starts}
    else:
        arrays["windows"] = np.ascontiguousarray(trials.windows[:])
    if trials.eog is not None:
        arrays["eog"] = trials.eog.windows
    if trials.intake.cleaning is not None:
        arrays["cleaning"] = trials.intake.cleaning
    try:
        with atomic_path(_path(key)) as scratch:
            np.savez(scratch, **arrays)
    except OSError as error:
        log.warning("cannot cache trials (%s); ROLANDIC_CACHE names the folder.", error.strerror)


def cached_trials(key: str, *, on_disk: bool = False) -> Trials | None:
    """Return the entry, unless absent or damaged. With `on_disk`, its windows are read lazily."""
    try:
        with _path(key).open("rb") as file, np.load(file) as archive:
            trials = _unpack(key, dict(archive))
            if on_disk and isinstance(windows := trials.windows, np.ndarray):
                start = _end_of("windows.npy", archive.zip, file) - windows.nbytes
                stamp = file_stamp(file.fileno())
                where = ArrayFile(_path(key).absolute(), start, windows.shape, windows.dtype, stamp)
                trials = replace(trials, windows=StoredWindows.of(where))
            return trials
    except (FileNotFoundError, NotADirectoryError):
        return None
    except MemoryError:
        raise
    except Exception as error:  # damage surfaces as zip, zlib, JSON, key and value errors alike
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            log.warning("cannot read the cache entry %s (%s).", _path(key), error.strerror)
        else:
            log.warning("rebuilding the damaged cache entry %s.", _path(key))
        return None


def _end_of(name: str, archive: zipfile.ZipFile, file: IO[bytes]) -> int:
    """Return the offset of a zip member's end. Its 30-byte header ends in two fields' lengths."""
    member = archive.getinfo(name)
    if member.compress_type != zipfile.ZIP_STORED:
        raise ValueError("the entry is compressed")
    file.seek(member.header_offset + 26)
    return int(
        member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))) + member.file_size
    )


def _unpack(key: str, arrays: dict[str, Any]) -> Trials:
    header = json.loads(arrays["header"].tobytes())
    if header["key"] != key:
        raise ValueError("the entry belongs to another key")
    layout = Layout(**header["layout"])
    windows = arrays.get("windows")
    if windows is None:
        windows = SlidingWindows(arrays["signal"], arrays["starts"], layout.n_times)
    intake = header["intake"]
    intake |= {"channels": tuple(intake["channels"]), "cleaning": arrays.get("cleaning")}
    return Trials(
        windows,
        arrays["targets"],
        pd.DataFrame(header["meta"]),
        layout,
        Intake(**intake),
        {name: tuple(xy) for name, xy in header["positions"].items()},
        tuple(header["notes"]),
        span=header["span"],
        eog=Eog(tuple(header["eog"]), arrays["eog"]) if header["eog"] else None,
        implanted=header["implanted"],
        fingerprint=Fingerprint(arrays["marks"], tuple(map(tuple, header["recordings"]))),
    )
