"""The files of one session of NeuroTycho's food-tracking experiments."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.formats.arrays.mat_file import load_mat, numbers
from rolandic.data.formats.limits import check_size

TIME_FILE, MOTION_FILE = "ECoG_time.mat", "Motion.mat"
_CHANNEL_FILE = re.compile(r"ECoG_ch([0-9]{1,4})\.mat")
_SLOWEST_RATE = 50.0  # Hz; a clock that seems slower does not count seconds
_UNPACK_AGAIN = "Unpack the session's archive again."


class SessionClock(NamedTuple):
    times: Array  # (samples,) of the ECoG, on the clock that the motion shares
    sfreq: float
    breaks: tuple[int, ...]


def channel_numbers(folder: Path) -> list[int]:
    matches = (_CHANNEL_FILE.fullmatch(path.name) for path in folder.glob("ECoG_ch*.mat"))
    return sorted(int(match[1]) for match in matches if match)


def session_files(folder: Path, channels: Collection[int]) -> list[Path]:
    """Return the files that will be read, or raise an error that says which one is missing."""
    for name, content in ((MOTION_FILE, "the movement to decode"), (TIME_FILE, "the ECoG's clock")):
        if not (folder / name).is_file():
            raise UserError(f"{folder} lacks {name}, which holds {content}.", _UNPACK_AGAIN)
    if not (present := channel_numbers(folder)):
        raise UserError(f"{folder} has no channel file, such as ECoG_ch1.mat.", _UNPACK_AGAIN)
    if missing := [number for number in channels if number not in present]:
        raise UserError(
            f"{folder} lacks the channel file(s) {listing(f'ECoG_ch{n}.mat' for n in missing)}.",
            f"{_UNPACK_AGAIN} To go on without, add the number(s) to dataset.bad_channels, as in "
            f"'dataset.bad_channels=[{missing[0]}]'.",
        )
    names = [TIME_FILE, MOTION_FILE, *(f"ECoG_ch{number}.mat" for number in channels)]
    return [folder / name for name in names]


def _times(variables: dict[str, Any], name: str, path: Path) -> Array:
    times = numbers(variables, name, path, n_axes=1).astype(np.float64)
    steps = np.diff(times)
    if not (len(steps) and np.isfinite(steps).all() and steps.min() >= 0 and np.median(steps) > 0):
        raise UserError(f"{name} in {path} is not a rising series of times.", _UNPACK_AGAIN)
    return times


def read_clock(folder: Path) -> SessionClock:
    path = folder / TIME_FILE
    times = _times(load_mat(path), "ECoGTime", path)
    steps = np.diff(times)
    jumps = steps > 1.5 * np.median(steps)
    if (rate := 1 / steps[~jumps].mean()) < _SLOWEST_RATE:
        raise UserError(
            f"ECoGTime in {path} gives a sampling rate of {rate:.3g} Hz.",
            "Store ECoGTime and MotionTime in seconds.",
        )
    return SessionClock(times, float(round(rate)), tuple((np.flatnonzero(jumps) + 1).tolist()))


def read_signal(folder: Path, n_channels: int, skipped: Collection[int], n_samples: int) -> Array:
    """Return (channels, samples) in microvolts, with zeros for the skipped channel numbers."""
    check_size(str(folder), n_channels, n_samples)
    signal = np.zeros((n_channels, n_samples), np.float32)
    for number in sorted(set(range(1, n_channels + 1)) - set(skipped)):
        path = folder / f"ECoG_ch{number}.mat"
        samples = numbers(load_mat(path), f"ECoGData_ch{number}", path, n_axes=1)
        if len(samples) != n_samples:
            raise UserError(
                f"{path} has {len(samples):,} samples, but {TIME_FILE} has {n_samples:,} times.",
                f"{_UNPACK_AGAIN} Or add {number} to dataset.bad_channels.",
            )
        signal[number - 1] = samples
    return signal


def read_motion(
    folder: Path, markers: Sequence[str], clock: SessionClock
) -> tuple[Array, dict[str, Array]]:
    """Return each frame's seconds from the ECoG's start, and each marker's (frames, 3) track."""
    path = folder / MOTION_FILE
    variables = load_mat(path)
    times, cells = _times(variables, "MotionTime", path), variables.get("MotionData")
    cells = [cells] if isinstance(cells, np.ndarray) and cells.ndim < 3 else cells
    if not isinstance(cells, list) or len(cells) != len(markers):
        found = f"{len(cells)} markers" if isinstance(cells, list) else "no cell array of markers"
        raise UserError(
            f"MotionData in {path} has {found}, but dataset.markers names {len(markers)}: "
            f"{listing(markers)}.",
            "Set dataset.markers to the names in the session's readme, in their order.",
        )
    during = (clock.times[0] <= times) & (times <= clock.times[-1])
    if during.sum() < 2:
        raise UserError(
            f"the clocks in {folder} do not overlap: ECoGTime runs from {clock.times[0]:g} to "
            f"{clock.times[-1]:g} s and MotionTime from {times[0]:g} to {times[-1]:g} s.",
            f"Check that {MOTION_FILE} belongs to this session, and that both count seconds.",
        )
    tracks = {}
    for name, cell in zip(markers, cells, strict=True):
        track = numbers({name: cell}, name, path, n_axes=2).astype(np.float64)
        if track.shape != (len(times), 3):
            raise UserError(
                f"marker {name} in {path} is {track.shape[0]} x {track.shape[1]}, where "
                f"MotionTime asks for {len(times)} x 3.",
                _UNPACK_AGAIN,
            )
        # Motion capture puts a marker that it cannot see at the origin.
        track[(track == 0).all(axis=1)] = np.nan
        tracks[name] = track[during]
    samples = np.interp(times[during], clock.times, np.arange(len(clock.times)))
    return samples / clock.sfreq, tracks
