"""Matches channel names, as amplifiers spell them, to the 10-05 montage."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache

import mne

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.common.text import folded

_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}
_DECORATED = re.compile(
    r"(?:eeg[ _:.-]*|raw[ _.])?(.+?)(?:[ _:-]+(?:ref|le|ar|avg|av|car|a1|a2|m1|m2|a1a2))?[. ]*"
)
_SENSORIMOTOR = re.compile(r"(FC|C|CP)[1-6z]")
_FRONTAL = re.compile(r"(Fp|AF)([0-9]+|z)|F(7|8|9|10)")


@cache
def standard_montage() -> mne.channels.DigMontage:
    return mne.channels.make_standard_montage("colin27_1005")


@cache
def scalp_positions() -> dict[str, Array]:
    """Return each standard channel's (x, y, z) in metres: x to the right ear, y to the nose."""
    return dict(standard_montage().get_positions()["ch_pos"])


@cache
def _spellings() -> dict[str, str]:
    return {name.casefold(): name for name in standard_montage().ch_names}


def standard_name(name: str) -> str:
    """Return the 10-05 spelling, if any: C3 for `C3..`, `EEG C3-REF` or `c3`, and T7 for T3."""
    match = _DECORATED.fullmatch(folded(name))
    core = match[1] if match else ""
    return _spellings().get(_OLD_NAMES.get(core, core), name.strip())


def other_names(name: str) -> list[str]:
    """Return the channel's other names in the 10-20 system, such as T3 for T7."""
    standard = standard_name(name)
    older = [old.upper() for old, new in _OLD_NAMES.items() if new == standard.casefold()]
    return [one for one in (standard, *older) if one != name]


def standard_names(names: Sequence[str]) -> tuple[str, ...]:
    """Return the standard spellings, except where two channels would get the same one."""
    spelled = [standard_name(name) for name in names]
    counts = Counter(spelled)
    return tuple(new if counts[new] == 1 else old for old, new in zip(names, spelled, strict=True))


def match_channels(wanted: Sequence[str], present: Sequence[str]) -> list[int | None]:
    """Return the index in `present` of each wanted channel, in any spelling, or else None."""
    exact = {name: index for index, name in enumerate(present)}
    loose = {folded(name): index for index, name in enumerate(standard_names(present))}
    return [exact.get(name, loose.get(folded(standard_name(name)))) for name in wanted]


def find_channels(
    wanted: Sequence[str], present: Sequence[str], where: str, remedy: str = ""
) -> list[int]:
    """Return the index in `present` of each wanted channel, and refuse if any is missing."""
    found = match_channels(wanted, present)
    if missing := [name for name, index in zip(wanted, found, strict=True) if index is None]:
        raise UserError(
            f"{where} lacks {len(missing)} channel(s): {listing(missing, 256)}. "
            f"It has {listing(present)}.",
            remedy or "Check the names with `rolandic inspect`.",
        )
    return [index for index in found if index is not None]


def picked_by(wanted: str, names: Sequence[str]) -> list[str]:
    """Return the name that equals `wanted`, or else those like `left_x` and `left (mm)`."""
    starts = tuple(folded(wanted) + mark for mark in ("_", " (", "(", " [", "["))
    return [name for name in names if folded(name) == folded(wanted)] or [
        name for name in names if folded(name).startswith(starts)
    ]


def mirrored_name(channel: str) -> str:
    """Return C3 for C4, and C4 for C3. A name without a number lies on the midline."""
    return re.sub(r"[0-9]+", lambda n: str(int(n[0]) + (1 if int(n[0]) % 2 else -1)), channel)


def sensorimotor(names: Sequence[str]) -> tuple[str, ...]:
    """Return the names in the FC, C and CP rows: 21 channels of a 64-channel cap."""
    return tuple(name for name in names if _SENSORIMOTOR.fullmatch(name))


def frontal(names: Sequence[str]) -> tuple[str, ...]:
    """Return the channels nearest the eyes."""
    return tuple(name for name in names if _FRONTAL.fullmatch(name))
