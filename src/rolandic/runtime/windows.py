"""Arrays and `mne.Epochs` from Python users, turned into the windows that a model takes."""

import logging
from collections.abc import Sequence

import mne
import numpy as np
from numpy.typing import ArrayLike

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.channels import find_channels
from rolandic.runtime.manifest import Manifest
from rolandic.signal.resampling import resample

log = logging.getLogger(__name__)

# No brain signal is this small in microvolts, and every one is in volts.
_LARGEST_IN_VOLTS = 1e-3
_CUT_FROM_PREPROCESSED = (
    "Cut them from `model.preprocess(raw)` for the same answers as in training."
)


def checked_windows(
    manifest: Manifest, trials: ArrayLike, channels: Sequence[str] | None = None
) -> Array:
    """float32 (trials, the model's channels, times)."""
    windows = np.asarray(trials, np.float32)
    n_chans = len(manifest.channels if channels is None else channels)
    if windows.shape[1:] != (n_chans, manifest.n_times):
        raise UserError(
            f"the trials have the shape {windows.shape}, but the model takes (trials, {n_chans} "
            f"channels, {manifest.n_times} samples at {manifest.sfreq:g} Hz).",
            "`model.manifest` describes the window; `channels=` names other rows.",
        )
    if channels is not None:
        windows = windows[:, _rows(manifest, channels)]
    if broken := int((~np.isfinite(windows).all(axis=(1, 2))).sum()):
        raise UserError(f"{broken} trial(s) hold NaN or infinite samples.", "Leave them out.")
    if len(windows) and 0 < np.median(windows[:8].std(axis=-1)) < _LARGEST_IN_VOLTS:
        raise UserError(
            "the trials' amplitude is far too small for microvolts; they look like volts.",
            "Multiply them by 1e6. Arrays are in microvolts, and `mne.Epochs` in volts.",
        )
    return np.ascontiguousarray(windows)


def epoch_windows(manifest: Manifest, epochs: mne.BaseEpochs) -> Array:
    """The model's channels and window in microvolts, at its rate. Time zero is the cue."""
    _warn_if_unfiltered(manifest, epochs.info)
    trials = epochs.get_data(_rows(manifest, epochs.ch_names), verbose="error") * 1e6
    rows = resample(trials.reshape(-1, trials.shape[-1]), epochs.info["sfreq"], manifest.sfreq)
    trials = rows.reshape(*trials.shape[:2], rows.shape[-1])
    # An EpochsArray of the right length is the window, whatever its time axis says.
    if isinstance(epochs, mne.EpochsArray) and trials.shape[-1] == manifest.n_times:
        return trials
    start = manifest.first_sample - round(epochs.tmin * manifest.sfreq)
    if not 0 <= start <= trials.shape[-1] - manifest.n_times:
        tmin, tmax = manifest.tmin, manifest.layout.tmax
        raise UserError(
            f"the epochs run from {epochs.tmin:g} to {epochs.tmax:g} s, but the model needs "
            f"{tmin:g} to {tmax:g} s from the cue.",
            f"Cut them with tmin={tmin:g}, tmax={tmax:g}.",
        )
    return trials[..., start : start + manifest.n_times]


def _rows(manifest: Manifest, present: Sequence[str]) -> list[int]:
    remedy = "`model.manifest.channels` lists those that the model needs."
    return find_channels(manifest.channels, present, "the data", remedy)


def _warn_if_unfiltered(manifest: Manifest, info: mne.Info) -> None:
    low, high = manifest.model.passband
    if (low and info["highpass"] < low / 2) or (high and info["lowpass"] > 1.5 * high):
        log.warning(
            f"The model was trained on a signal filtered to {low or 0:g}-"
            f"{high or manifest.sfreq / 2:g} Hz, but the epochs' info says {info['highpass']:g}-"
            f"{info['lowpass']:g} Hz. {_CUT_FROM_PREPROCESSED}"
        )
