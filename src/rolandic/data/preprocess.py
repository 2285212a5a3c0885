"""The `preprocess.*` options, and the filters that run on the continuous signal."""

from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from rolandic.common.arrays import Array
from rolandic.common.settings import Settings, Texts
from rolandic.data.cleaning_options import IcaOptions
from rolandic.data.recording import Recording
from rolandic.signal.filters import apply_filter, butterworth, check_band, notch


class Preprocess(Settings):
    band: tuple[float | None, float | None] = (None, None)  # Butterworth; null leaves a side open
    order: int = Field(default=4, ge=1, le=12)
    zero_phase: bool = False
    mains: PositiveFloat | None = None  # notch this frequency...
    harmonics: PositiveInt = 1  # ...and its multiples up to this one
    resample: PositiveFloat | None = None
    reference: Literal["recorded", "average"] = "recorded"
    eog_regression: bool = False
    ica: IcaOptions = IcaOptions()
    channels: Texts | None = None  # names, or one of the sets `sensorimotor` and `eyes`
    exclude: Texts = ()
    bad_channels: Literal["refuse", "drop"] = "refuse"  # flat ones, and those with NaN

    @property
    def needs_eog(self) -> bool:
        return self.eog_regression or self.ica.enabled

    def sections(self, sfreq: float) -> Array:
        """All continuous filters as one cascade (sections, 6)."""
        check_band(*self.band, sfreq, "preprocess.band")
        cascade = [butterworth(*self.band, sfreq, self.order)]
        if self.mains:
            check_band(None, self.mains, sfreq, "preprocess.mains")
            lines = self.mains * np.arange(1, self.harmonics + 1)
            cascade += [notch(line, sfreq) for line in lines[lines < sfreq / 2]]
        return np.concatenate(cascade)


def filtered_signal(recording: Recording, sections: Array, *, zero_phase: bool) -> Array:
    """(channels, samples), each stretch filtered alone, NaN between them."""
    stretches = recording.stretches()
    if stretches == [slice(0, recording.n_samples)]:
        return apply_filter(recording.signal, sections, zero_phase=zero_phase)
    signal = np.full(recording.signal.shape, np.nan, np.float32)
    for part in stretches:
        signal[:, part] = apply_filter(recording.signal[:, part], sections, zero_phase=zero_phase)
    return signal
