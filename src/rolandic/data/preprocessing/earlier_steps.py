"""The steps that a user's own trials went through before a fit, as far as they still show."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import mne
import numpy as np
from pydantic import ValidationError
from scipy.signal import periodogram

from rolandic.common.arrays import Array
from rolandic.common.settings import Settings
from rolandic.data.layout import Layout

# Each takes something slow out of every trial, which matters only to a model that reads that.
SlowStep = Literal["baseline", "detrending", "high-pass"]

_RECORD = re.compile(r"rolandic\.load_epochs (\{.*\})")
_SAMPLE_SIZE = 16  # trials
_LOST_DIMENSION = 1e-10  # of the largest variance; only arithmetic leaves so little
_HIGH_PASSED = 0.02  # the density of power at 1-3 Hz over that at 8-30 Hz; EEG has more than 1


class Loading(Settings):
    """How `load_epochs` made some epochs. It stands in their `info["description"]`."""

    simulated: bool = False
    filters: dict[str, Any] | None = None  # as `preprocess` options
    markers: dict[str, list[str]] = {}  # noqa: RUF012 (pydantic copies it)
    cue_delay: float = 0.0
    scale: float = 1.0
    averaged: bool = False
    cleaning: str | None = None  # a spatial step that the epochs do not hold, in words

    def description(self) -> str:
        record = f"rolandic.load_epochs {json.dumps(self.model_dump(exclude_defaults=True))}"
        return f"These epochs are simulated. {record}" if self.simulated else record

    @classmethod
    def of(cls, info: mne.Info) -> "Loading":
        if found := _RECORD.search(info["description"] or ""):
            with suppress(ValidationError):
                return cls.model_validate_json(found[1])
        return cls()


@dataclass(frozen=True)
class EarlierSteps:
    sample: Array  # a few of the windows, on which a step can be tried
    loading: Loading = field(default_factory=Loading)
    averaged: bool = False  # they have the average reference of just these channels
    rereferenced: bool = False  # they have another one, which MNE does not name
    cleaning: str | None = None  # a spatial step that cannot be recovered from them, in words
    slow: tuple[SlowStep, ...] = ()


def earlier_steps(windows: Array, layout: Layout, epochs: mne.BaseEpochs | None) -> EarlierSteps:
    """Infer the steps from the windows (trials, channels, times), and from their epochs if any."""
    sample = windows[:: -(-len(windows) // _SAMPLE_SIZE)].copy()
    averaged = layout.n_chans > 1 and np.abs(sample.mean(axis=1)).max() < 1e-4 * sample.std()
    loading = Loading() if epochs is None else _still_true(Loading.of(epochs.info), layout)
    cleaning, rereferenced = loading.cleaning, False
    slow: list[SlowStep] = []
    if epochs is not None:
        others = [one for one in epochs.info["projs"] if "average" not in one["desc"].casefold()]
        has_average = len(others) < len(epochs.info["projs"])
        is_new = epochs.info["custom_ref_applied"] or has_average or loading.averaged
        rereferenced = bool(is_new) and not averaged
        # Files of MEG with EEG hold projectors for the MEG alone.
        if any(set(one["data"]["col_names"]) & set(epochs.ch_names) for one in others):
            cleaning = "MNE's projectors"
        if epochs.baseline is not None:
            slow.append("baseline")
        if epochs.detrend is not None:
            slow.append("detrending")
    if not cleaning and (lost := _lost_dimensions(sample) - int(averaged or rereferenced)) > 0:
        cleaning = f"a step that removed {lost} spatial dimension(s), such as ICA or interpolation"
    if not layout.passband[0] and _lacks_slow_waves(sample, layout.sfreq):
        slow.append("high-pass")
    return EarlierSteps(sample, loading, bool(averaged), rereferenced, cleaning, tuple(slow))


def _still_true(loading: Loading, layout: Layout) -> Loading:
    """Drop the recorded filters if the epochs have been filtered again since they were loaded."""
    low, high = (loading.filters or {}).get("band", (None, None))
    nyquist = layout.sfreq / 2
    recorded = low or 0.0, min(high or nyquist, nyquist)
    found = layout.passband[0] or 0.0, min(layout.passband[1] or nyquist, nyquist)
    return loading if np.allclose(recorded, found) else loading.changed(filters=None)


def _lost_dimensions(sample: Array) -> int:
    rows = (sample - sample.mean(axis=2, keepdims=True)).swapaxes(0, 1).reshape(sample.shape[1], -1)
    if rows.shape[1] < 4 * len(rows):
        return 0
    variances = np.linalg.eigvalsh(rows.astype(float) @ rows.T.astype(float))
    return int(np.sum(variances < _LOST_DIMENSION * variances[-1]))


def _lacks_slow_waves(sample: Array, sfreq: float) -> bool:
    frequencies, power = periodogram(sample, sfreq, "hann")
    slow, rhythms = (
        (low <= frequencies) & (frequencies <= high) for low, high in ((1, 3), (8, 30))
    )
    if not (slow.any() and rhythms.any()):
        return False
    return bool(np.median(power[..., slow]) < _HIGH_PASSED * np.median(power[..., rhythms]))
