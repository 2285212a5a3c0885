"""Telling the user why a saved model gives no decision on a signal, and what to do about it."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from rolandic.data.quality.likeness import Unlike
from rolandic.runtime.manifest import Manifest

UNLIKE = "unlike the training signal"
_CAP = "Check that the cap is on, and that its reference and ground have contact."


def explain(
    verdicts: Collection[Unlike], manifest: Manifest, adapting: bool, *, in_python: bool = False
) -> tuple[str, str]:
    """Return the commonest cause among some withheld windows, and its remedy."""
    measure = Counter(one.measure for one in verdicts).most_common(1)[0][0]
    alike = [one for one in verdicts if one.measure == measure]
    factor = float(np.median([one.factor for one in alike]))
    channel = manifest.model.channels[Counter(one.channel for one in alike).most_common(1)[0][0]]
    size = f"{factor:.3g} times as large" if factor > 1 else f"{1 / factor:.3g} times smaller"
    size += " as" if factor > 1 else " than"
    if measure == "level":
        cause, remedy = f"its amplitude is {size} in training", f"{_CAP} Check the units too."
        if manifest.goal == "classes" and not adapting:
            remedy += f" If only the gain has changed, {'adapted()' if in_python else '--adapt'}"
            remedy += " follows it."
    elif measure in ("loudest", "quietest"):
        cause = f"{channel} is {size} in training, against the other channels"
        remedy = "Mend that electrode. In a file, mark it as bad to have it interpolated."
    elif factor > 1:
        cause = "it looks like noise, whose channels and rhythms lack the training signal's pattern"
        remedy = f"{_CAP} Check the channels' names and order too."
    else:
        cause = "its channels are far more alike, or its waves far slower, than in training"
        remedy = f"{_CAP} Check for bridges of gel too."
    accept = 'load(..., accept=["signal"])' if in_python else "--accept signal"
    return cause, f"{remedy} Or train again on such a signal. {accept} decodes it all the same."
