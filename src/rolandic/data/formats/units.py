"""Units as people spell them."""

import re

from rolandic.common.text import folded

_VOLTAGE = re.compile(r"(|m|milli|u|\u03bc|micro|n|nano) ?v(?:olts?)?")
_MICROVOLTS = {"": 1e6, "m": 1e3, "milli": 1e3, "n": 1e-3, "nano": 1e-3}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u03bcs", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanoseconds"), 1e-9),
}
_BRACKETED = re.compile(r"(.*\S) ?[(\[](?:in )?([^()\[\]]*)[)\]]")
# Never a lone V: `EOG_V` is the vertical eye channel, not one in volts.
_SUFFIXED = re.compile(r"(.*?\S)(?:[_ ]in)?[_ /](\w{2,}|[sS])")


def microvolts_per(unit: str) -> float | None:
    """Return the microvolts in one of this unit, or None if it is not a voltage."""
    match = _VOLTAGE.fullmatch(folded(unit))
    return _MICROVOLTS.get(match[1], 1.0) if match else None


def seconds_per(unit: str) -> float | None:
    return _SECONDS.get(folded(unit))


def is_unit(text: str) -> bool:
    return bool(microvolts_per(text) or seconds_per(text)) or folded(text) in ("sample", "samples")


def split_unit(header: str) -> tuple[str, str]:
    """Split a header such as `C3 (uV)` or `onset_ms` into a name and a unit."""
    plain = " ".join(header.replace("\uff08", "(").replace("\uff09", ")").split())
    match = len(plain) < 200 and (_BRACKETED.fullmatch(plain) or _SUFFIXED.fullmatch(plain))
    return (match[1], match[2]) if match and is_unit(match[2]) else (plain, "")
