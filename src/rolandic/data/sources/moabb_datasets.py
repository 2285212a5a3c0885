"""Subclasses that work around faults in some of MOABB's datasets.

Each docstring names the fault. `_get_single_subject_data` is the method that every MOABB dataset
implements.
"""

from pathlib import Path
from typing import Any, ClassVar

import mne
import numpy as np
from moabb import datasets
from moabb.datasets.download import get_dataset_path, nemar_store

from rolandic.data.formats.amplifiers import bci2000
from rolandic.data.formats.options import DEFAULTS
from rolandic.data.formats.text import microvolts_per
from rolandic.data.quality.checks import PLAUSIBLE_AMPLITUDE
from rolandic.data.sources.moabb import Sessions

_SAMPLES_COMPARED = 5000


def _on_disk(kind: Any, code: str, folder: Path, pattern: str) -> list[Path]:
    """Find the files in the dataset's own folder, or else anywhere in the mirror's store."""
    stored = nemar_store(code, kind.nemar_id).rglob(pattern) if kind.nemar_id else ()
    found = {path.name: path for path in (*sorted(stored), *folder.glob(pattern))}
    return [found[name] for name in sorted(found)]


def _runs(sessions: Sessions) -> list[mne.io.BaseRaw]:
    return [raw for runs in sessions.values() for raw in runs.values()]


class Ma2020(datasets.Ma2020):
    """MOABB holds 15 sessions at 1 kHz in memory at once: about 3 GB. Here they stay on disk."""

    # Five sessions were recorded on each of a Monday, a Wednesday and a Friday.
    days: ClassVar = {str(session): 2.0 * (session // 5) for session in range(15)}

    def data_path(self, subject: int, *arguments: Any, **options: Any) -> list[Path]:
        name = f"sub-{subject:03d}"
        folder = get_dataset_path(self.code, None) / "MNE-ma2020-data" / name
        pattern = f"{name}_ses-??_task-motorimagery_eeg.cnt"
        if len(found := _on_disk(Ma2020, self.code, folder, pattern)) == self.n_sessions:
            return found
        return sorted(Path(super().data_path(subject, *arguments, **options)).glob(pattern))

    def _get_single_subject_data(self, subject: int) -> Sessions:
        kinds, sessions = {"HEO": "eog", "VEO": "eog", "M2": "misc"}, {}
        for session, file in enumerate(self.data_path(subject)):
            raw = mne.io.read_raw_cnt(file, preload=False, verbose=False)
            raw.set_channel_types({k: kind for k, kind in kinds.items() if k in raw.ch_names})
            raw.annotations.rename({"1": "right_hand", "2": "right_elbow"})
            sessions[str(session)] = {"0": raw}
        return sessions


class Weibo2014(datasets.Weibo2014):
    """MOABB fills the mirror's store, and then does not look there."""

    def data_path(self, subject: int, *arguments: Any, **options: Any) -> Any:
        folder = get_dataset_path("WEIBO", None) / "MNE-weibo-2014"
        found = _on_disk(Weibo2014, self.code, folder, f"subject_{subject}.mat")
        return str(found[0]) if found else super().data_path(subject, *arguments, **options)


class Kaneshiro2015(datasets.Kaneshiro2015):
    """MOABB asks the host for the file's size, each time that it is opened."""

    def data_path(self, subject: int, *arguments: Any, **options: Any) -> Any:
        folder = get_dataset_path("kaneshiro2015", None) / "MNE-kaneshiro2015-data"
        found = _on_disk(Kaneshiro2015, self.code, folder, f"S{subject}.mat")
        return str(found[0]) if found else super().data_path(subject, *arguments, **options)


class Stieger2021(datasets.Stieger2021):
    """MOABB asks the host for the files' names each time, and joins the trials without a mark."""

    may_download = True

    def data_path(self, subject: int, *arguments: Any, **options: Any) -> Any:
        folder = get_dataset_path(self.code, None) / f"MNE-{self.code}-data"
        files = _on_disk(Stieger2021, self.code, folder, f"S{subject}_Session_*.mat")
        found = {int(path.stem.rpartition("_")[2]): str(path) for path in files}
        wanted = self.sessions or range(1, 12 if max(found, default=0) > 7 else 8)  # 7 or 11
        chosen = [found[session] for session in sorted(wanted) if session in found]
        if chosen and (len(chosen) == len(wanted) or not self.may_download):
            return chosen
        try:
            return super().data_path(subject, *arguments, **options)
        except OSError:
            if chosen:  # a note will say how many sessions there are
                return chosen
            raise

    def _get_single_subject_data(self, subject: int) -> Sessions:
        sessions: Sessions = super()._get_single_subject_data(subject)
        for raw in _runs(sessions):
            marks = raw.annotations
            cues = marks.onset[[("triallength" in extras) for extras in marks.extras]]
            marks.append(cues - 2, 0, "BAD boundary")  # each was stored from 2 s before its cue
        return sessions


class _EndToEnd:
    """Ready-cut trials that MOABB joins without a mark, each with its event at its start."""

    def _get_single_subject_data(self, subject: int) -> Sessions:
        sessions: Sessions = super()._get_single_subject_data(subject)  # type: ignore[misc]
        for raw in _runs(sessions):
            onsets = raw.annotations.onset
            if len(onsets) and onsets[0] == 0:
                raw.annotations.append(onsets[1:], 0, "BAD boundary")
        return sessions


class Beetl2021_A(_EndToEnd, datasets.Beetl2021_A): ...


class Beetl2021_B(_EndToEnd, datasets.Beetl2021_B): ...


class Nieto2022(datasets.Nieto2022):
    """MOABB's `data_path` fails unless it is given a session."""

    def data_path(self, subject: int, session: int | None = None, **options: Any) -> Any:
        if session is None:
            return [self.data_path(subject, one, **options) for one in (1, 2, 3)]
        return super().data_path(subject, session=session, **options)


def _calibrated(raw: mne.io.BaseRaw, file: str) -> mne.io.BaseRaw:
    """Rescale `raw` to match its BCI2000 file, whose gain both MOABB and BCI2kReader apply.

    The error is measured on the first samples, so nothing changes once either of them is mended.
    """
    start = bci2000.read(Path(file), DEFAULTS, _SAMPLES_COMPARED)
    loaded = raw.get_data("eeg", stop=start.n_samples, units="uV").std(axis=1)
    stored = start.signal.std(axis=1, dtype=float) * [microvolts_per(u) or 1 for u in start.units]
    if loaded.any():
        factor = stored[: len(loaded)].sum() / loaded.sum()
        raw.apply_function(lambda samples: samples * factor, picks="eeg")
    return raw


class Tavakolan2017(datasets.Tavakolan2017):
    """MOABB applies the amplifier's gain a second time."""

    def _read_bci2000_dat(self, dat_path: str) -> mne.io.BaseRaw:
        return _calibrated(super()._read_bci2000_dat(dat_path), dat_path)


class Zhang2017(datasets.Zhang2017):
    """MOABB applies the amplifier's gain a second time."""

    def _get_single_subject_data(self, subject: int) -> Sessions:
        sessions: Sessions = super()._get_single_subject_data(subject)
        for raw, file in zip(_runs(sessions), sorted(self.data_path(subject)), strict=True):
            _calibrated(raw, file)
        return sessions


class Kumar2024(datasets.Kumar2024):
    """The files hold microvolts where they declare volts. MOABB mends only the EEG."""

    def _get_single_subject_data(self, subject: int) -> Sessions:
        sessions: Sessions = super()._get_single_subject_data(subject)
        for raw in _runs(sessions):
            eog = mne.pick_types(raw.info, eog=True, exclude=())
            if len(eog) and np.std(raw.get_data(eog), axis=1).max() > PLAUSIBLE_AMPLITUDE[1] / 1e6:
                raw.apply_function(lambda samples: samples / 1e6, picks=eog)
            # MOABB keeps these 22 by default. A trigger channel would hide the annotations.
            raw.pick(sorted({*range(min(22, len(raw.ch_names))), *eog}))
        return sessions
