"""A trial's first moments and its rest, which show how much of a score is the cue's response."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from rolandic.common.errors import UserError
from rolandic.data.preprocessing.options import CUE_SECONDS
from rolandic.data.splitting.overlap import SOURCE_START
from rolandic.data.trials import Trials

Part = Literal["cue", "late"]
_ALL = slice(None)


def late_part(whole: Trials) -> Trials:
    layout = whole.layout
    first = max(0, round(CUE_SECONDS * layout.sfreq) - round(layout.tmin * layout.sfreq))
    if first >= layout.n_times - 1:
        raise UserError(f"task.window ends within {CUE_SECONDS} s of the cue.", "Lengthen it.")
    shorter = layout.changed(
        n_times=layout.n_times - first, tmin=layout.tmin + first / layout.sfreq
    )
    windows, eog = (
        whole.windows[:][..., first:],
        whole.eog and whole.eog.of(_ALL, slice(first, None)),
    )
    return replace(whole, windows=windows, layout=shorter, eog=eog, span=layout.n_times, _memo={})


def on_same_cues(part: Trials, whole: Trials) -> Trials:
    """Drop the trials of `part` that `whole` lacks, so that both fall into the same folds."""
    own, others = (
        pd.MultiIndex.from_frame(one.meta[["session", "run", "onset"]]) for one in (part, whole)
    )
    part = part.take(np.flatnonzero(own.isin(others)))
    if len(part) < len(whole):
        note = f"Some trials lack their first {CUE_SECONDS} s, so the :cue control has other folds."
        part = replace(part, notes=(*part.notes, note))
    if SOURCE_START in whole.meta:
        part.meta[SOURCE_START] = whole.meta[SOURCE_START].to_numpy()[others.isin(own)]
    elif SOURCE_START in part.meta:
        return part  # these starts are spaced for the part's own length
    return replace(part, span=whole.layout.n_times)
