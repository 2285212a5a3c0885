"""Preprocessed trials on disk: one NumPy archive each, whose checksums reveal damage."""

import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rolandic.common.storage import atomic_path, cache_folder
from rolandic.data.layout import Layout
from rolandic.data.trials import Intake, SlidingWindows, Trials

log = logging.getLogger(__name__)


def _path(key: str) -> Path:
    return cache_folder() / "trials" / f"{key}.npz"


def is_cached(key: str) -> bool:
    """Whether there is an entry, which may yet prove damaged."""
    return _path(key).is_file()


def store_trials(key: str, trials: Trials) -> None:
    """A cache that cannot be written costs time, never the run."""
    assert trials.intake is not None
    header = {
        "key": key,
        "layout": trials.layout.as_json(),
        "meta": trials.meta.to_dict("list"),
        "intake": vars(replace(trials.intake, cleaning=None)),
        "positions": {name: list(map(float, xy)) for name, xy in trials.positions.items()},
        "notes": trials.notes,
    }
    arrays: dict[str, Any] = {
        "header": np.frombuffer(json.dumps(header).encode(), np.uint8),
        "targets": trials.targets,
    }
    if isinstance(trials.windows, SlidingWindows):
        arrays |= {"signal": trials.windows.signal, "starts": trials.windows.starts}
    else:
        arrays["windows"] = trials.windows
    if trials.intake.cleaning is not None:
        arrays["cleaning"] = trials.intake.cleaning
    try:
        with atomic_path(_path(key)) as scratch:
            np.savez(scratch, **arrays)
    except OSError as error:
        log.warning("cannot cache trials (%s); ROLANDIC_CACHE names the folder.", error.strerror)


def cached_trials(key: str) -> Trials | None:
    try:
        with _path(key).open("rb") as file, np.load(file) as archive:
            return _unpack(key, dict(archive))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except Exception:  # damage surfaces as zip, zlib, JSON, key and value errors alike
        log.warning("rebuilding the damaged cache entry %s.", _path(key))
        return None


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
    )
