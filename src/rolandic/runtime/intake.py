"""A recording brought to a model's channels, units, rate and filters, just as in training."""

import logging
from dataclasses import replace

from rolandic.common.errors import UserError, listing
from rolandic.data.channels import find_channels
from rolandic.data.checks import check_amplitude, faulty_channels
from rolandic.data.conform import at_rate, scaled, with_channels
from rolandic.data.preprocess import filtered_signal
from rolandic.data.recording import Recording
from rolandic.runtime.manifest import Manifest
from rolandic.signal.resampling import rate_ratio

log = logging.getLogger(__name__)


def filtered_for(manifest: Manifest, recording: Recording, scale: float = 1.0) -> Recording:
    """`scale` is the factor that the user has already applied, for messages."""
    remedy = "The model needs every channel that it was trained on; `rolandic inspect` lists them."
    rows = find_channels(manifest.channels, recording.channels, recording.origin, remedy)
    picked = with_channels(recording, [recording.channels[row] for row in rows])
    picked = _in_microvolts(picked, scale, manifest.training.scale)
    if faults := faulty_channels(picked, picked.channels, allow_gaps=True):
        described = listing(f"{name} ({fault})" for name, fault in faults.items())
        log.warning(f"{recording.origin} has faulty channels that the model uses: {described}.")
    note_rate(recording.origin, recording.sfreq, manifest)
    picked = at_rate(picked, manifest.sfreq)
    cascade, zero_phase = manifest.filter.cascade, manifest.filter.zero_phase
    return replace(picked, signal=filtered_signal(picked, cascade, zero_phase=zero_phase))


def note_rate(origin: str, sfreq: float, manifest: Manifest) -> None:
    """Say that a signal is resampled, and warn where that cannot restore the model's band."""
    if rate_ratio(sfreq, manifest.sfreq) == 1:
        return
    log.info(f"{origin}: resampling from {sfreq:g} Hz to the model's {manifest.sfreq:g} Hz.")
    if sfreq < manifest.sfreq / 2:
        log.warning(f"{origin} holds nothing above {sfreq / 2:g} Hz, which the model may need.")


def _in_microvolts(recording: Recording, scale: float, scale_in_training: float) -> Recording:
    """A file whose units are wrong in the same way as the training files' is mended likewise."""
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
