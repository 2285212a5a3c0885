"""The columns of the OpenBCI GUI's text files, which only version 5 and later name."""

import re
from dataclasses import replace

from rolandic.data.formats.tables.signal_layout import SignalLayout

_BOARD_SIZES = (16, 8, 4)  # Cyton with Daisy, Cyton, Ganglion
_SPARE = re.compile(r"other|not used|timestamp \(formatted\)", re.I)


def is_openbci(layout: SignalLayout) -> bool:
    return "openbci raw" in layout.preamble.lower() or "EXG Channel 0" in layout.names


def with_openbci_columns(layout: SignalLayout) -> SignalLayout:
    """Return the layout with every column named, the EEG in microvolts, and no spare columns."""
    is_named = any(name.lower().startswith("exg") for name in layout.names)
    names, prefix = (layout.names, "exg") if is_named else (_old_names(layout), "ch")
    return replace(
        layout,
        names=["index" if _SPARE.match(name) else name for name in names],
        units=["µV" if name.lower().startswith(prefix) else "" for name in names],
    )


def _old_names(layout: SignalLayout) -> list[str]:
    """Name an old file's columns: a counter, the EEG, auxiliary inputs, and up to two of time."""
    width = len(layout.names)
    n_numbers = next((column for column in range(width) if column not in layout.numeric), width)
    declared = re.search(r"number of channels\W+(\d{1,3})", layout.preamble, re.I)
    fitting = (size for size in _BOARD_SIZES if size < n_numbers)
    n_eeg = int(declared[1]) if declared else next(fitting, n_numbers - 1)
    if n_eeg >= n_numbers:
        raise ValueError(f"it claims {n_eeg} channels but holds {max(0, n_numbers - 1)}")
    auxiliary = [f"aux{number}" for number in range(1, n_numbers - n_eeg)]
    names = ["index", *(f"ch{number + 1}" for number in range(n_eeg)), *auxiliary]
    return names + [
        "timestamp" if c in layout.numeric else "index" for c in range(n_numbers, width)
    ]
