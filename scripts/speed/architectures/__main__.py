"""Fit one fold on one side, and print the peak memory in GB before and after. It needs Linux."""

import re
import sys
from pathlib import Path

from speed.architectures.fits import FOLDS, SIDES, Data


def peak_gb() -> float:
    """The kernel's own mark, since samples would miss the peak within a step."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


side, name, shape = sys.argv[1:]
fit, data = SIDES[side](), Data.noise(shape)
loaded = peak_gb()
fit(name, data, FOLDS[:1], 4)
print(loaded, peak_gb())
