"""Load one side and, given an architecture and a shape, fit one fold, so as to see its memory."""

import sys

from speed.architectures.fits import FOLDS, SIDES, Data

fit = SIDES[sys.argv[1]]()
if len(sys.argv) > 2:
    fit(sys.argv[2], Data.noise(sys.argv[3]), FOLDS[:1], 4)
