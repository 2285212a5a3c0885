"""The spectrum of a session, to follow the signal's quality over months."""

import numpy as np
import pandas as pd
from scipy import signal

from rolandic.common.arrays import Indices
from rolandic.data.trials import Trials

_WINDOWS = 100
_HIGHEST = 200.0  # Hz


def window_spectrum(trials: Trials, rows: Indices) -> pd.DataFrame:
    """Return the channels' mean spectrum, as `frequency` and `power_db` (re 1 µV²/Hz).

    It is estimated from a hundred of the windows, evenly spread.
    """
    chosen = rows[:: max(1, len(rows) // _WINDOWS)]
    frequencies, power = signal.periodogram(trials.windows[chosen], trials.layout.sfreq, "hann")
    levels = 10 * np.log10(np.maximum(power.mean(axis=0), 1e-30)).mean(axis=0)
    table = pd.DataFrame({"frequency": frequencies, "power_db": levels})
    return table[(frequencies > 0) & (frequencies <= _HIGHEST)]
