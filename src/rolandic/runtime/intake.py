"""A recording brought to a model's channels, units, rate and filters, just as in training."""

import logging
from dataclasses import replace

from rolandic.common.errors import UserError
from rolandic.data.preprocessing.conform import at_rate, scaled
from rolandic.data.preprocessing.intake import fitted_channels, note_resampling, screened
from rolandic.data.preprocessing.options import filtered_signal
from rolandic.data.quality.checks import check_amplitude
from rolandic.data.recording import Recording
from rolandic.runtime.manifest import Manifest

log = logging.getLogger(__name__)


def filtered_for(manifest: Manifest, recording: Recording, scale: float = 1.0) -> Recording:
    """Return the recording as the model takes it. `scale` is what the user has already applied."""
    remedy = "The model needs every channel that it was trained on; `rolandic inspect` lists them."
    notes: list[str] = []
    picked = fitted_channels(
        recording, manifest.channels, remedy, notes, as_they_are=manifest.takes_any_signal
    )
    picked = screened(_in_microvolts(picked, scale, manifest.training.scale), notes)
    for note in notes:
        log.warning(note)
    note_resampling(recording.origin, recording.sfreq, manifest.sfreq)
    picked = at_rate(picked, manifest.sfreq)
    cascade, zero_phase = manifest.filter.cascade, manifest.filter.zero_phase
    return replace(picked, signal=filtered_signal(picked, cascade, zero_phase=zero_phase))


def _in_microvolts(recording: Recording, scale: float, scale_in_training: float) -> Recording:
    """Check the amplitude, and apply the training files' scale if that makes it plausible."""
    try:
        check_amplitude(recording, scale, "--scale")
    except UserError as refusal:
        if scale != 1:
            raise
        recording = scaled(recording, scale_in_training)
        try:
            check_amplitude(recording)
        except UserError:
            raise refusal from None
        log.warning(f"{recording.origin}: scaled by {scale_in_training:g}, as in training.")
    return recording
