"""What MNE and MOABB warn of while they read, as notes."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from logging.handlers import BufferingHandler

# A warning that is not listed here is shown: it may mean lost or altered samples.
_HARMLESS = re.compile(
    "|".join(
        (
            # Facts that no decoder uses
            r"naming conventions|measurement date|meas_date|patient information|participants\.tsv",
            r"(high|low)-?pass|software filter|montage|coordinate|fiducial|digiti[sz]|head radius",
            r"channel (position|location)|cHPI|MaxShield|Internal Active Shielding|Unable to map",
            r"The unit for channel|Did not find any|Not setting position|Extra field",
            # What the readers mend or report in their own words
            r"Number of records from the header|mixed sampling frequencies|names are not unique",
            r"Limited \d+ annotation|physical dimension|Invalid tag with only|MarkerFile",
            r"No info on DataPoints|'boundary' events|Data will be preloaded|Non-fatal|pymatreader",
            r"encountered in|empty slice|All-NaN|Degrees of freedom",
            # MOABB's housekeeping
            r"concatenated with a buffer|stacked with zero buffer|Creating directory|abbreviation",
            r"download|filelist cache|Setting non-standard config|will be removed|deprecat",
        )
    ),
    re.I,
)
# A skipped file counts, whatever harmless words its path or its error holds.
_LOSS = re.compile(r"Failed to load|Missing(?! (chan|coord))|Download failed|Not found")
_MOST = 10


@contextmanager
def noting_warnings(notes: list[str], logger: str | None = None) -> Iterator[None]:
    """Add the warnings that may bear on a result to `notes`, with those that `logger` logs."""
    messages: list[str] = []
    diverted = _diverted(logging.getLogger(logger), messages) if logger else nullcontext()
    with warnings.catch_warnings(record=True, action="always") as caught, diverted:
        yield
    messages += [
        str(one.message) for one in caught if issubclass(one.category, RuntimeWarning | UserWarning)
    ]
    texts = dict.fromkeys(" ".join(message.split()) for message in messages)
    kept = [text for text in texts if _LOSS.match(text) or not _HARMLESS.search(text)]
    notes += [f"its reader warns: {text[:300]}" for text in kept[:_MOST]]
    if len(kept) > _MOST:
        notes.append(f"its reader gives {len(kept) - _MOST} more warning(s).")


@contextmanager
def _diverted(logger: logging.Logger, messages: list[str]) -> Iterator[None]:
    handler = BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    level, propagates = logger.level, logger.propagate
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    logger.addHandler(handler)
    try:
        yield
    finally:
        messages += [record.getMessage() for record in handler.buffer]
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagates
