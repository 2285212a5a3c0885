"""The options that a suggested command needs for the state of the signal."""

import numpy as np

from rolandic.common.errors import listing
from rolandic.data.quality.checks import PLAUSIBLE_AMPLITUDE, SignalQuality, mending_factor
from rolandic.workflows.inspect.suggestion import Suggestion
from rolandic.workflows.inspect.survey import Survey


def mend_signal(
    suggestion: Suggestion, survey: Survey, quality: SignalQuality, scale: float
) -> None:
    """Add the options for wrong units, faulty channels and mains noise."""
    amplitudes = {run.entry.origin: run.amplitude * scale for run in survey.runs if run.channels}
    if not amplitudes:
        suggestion.lacks.insert(0, "It has no EEG or ECoG channel that can be used.")
        return
    low, high = PLAUSIBLE_AMPLITUDE
    typical = float(np.median(list(amplitudes.values())))
    factor = mending_factor(typical) if 0 < typical < low or typical > high else 1.0
    if factor != 1:
        suggestion.options["dataset.scale"] = scale * factor
    if odd := [name for name, value in amplitudes.items() if not low <= value * factor <= high]:
        suggestion.lacks.append(
            f"The amplitude of {listing(odd, 5)} is implausible, unlike that of the other runs. "
            "Export them again in the same units, or move them."
        )
    if any(run.has_faulty_channels for run in survey.runs):
        suggestion.options["preprocess.bad_channels"] = "drop"
    slowest = min(run.recording.sfreq for run in survey.runs)
    if lines := [hertz for hertz in quality.mains if 2 * hertz < slowest]:
        suggestion.options["preprocess.mains"] = lines[0]
