"""Decides which channels carry brain signals, by one rule for every source."""

import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

from rolandic.common.errors import listing
from rolandic.common.text import folded
from rolandic.data.channels import scalp_positions, standard_name
from rolandic.data.formats.text import microvolts_per
from rolandic.data.recording import BRAIN_KINDS

_BY_NAME = {
    "eog": r".*eog.*|[hv]eo[lru]?",
    "ecog": r"ecog.*",
    "seeg": r"seeg.*",
    "dbs": r"(dbs|lfp).*",
    "emg": r".*emg.*",
    "ecg": r".*e[ck]g.*",
    "misc": r"(eeg\.|right )?(acc|gyr|magn|aux|misc|analog|digital|resp|gsr|eda|temp|plet|ppg|spo2"
    r"|sao2|pulse|erg\d|photo|batt|count|interpolated|validation|raw_?cq|force|grip|packet|time"
    r"|marker|ref_|heart|headband|optics|imped|resist|quality).*|(cq|eq|pow|mot|pm|hsi)[._].*"
    r"|(delta|theta|alpha|beta|gamma)[ _].+|bat|cnt|valid|dt|sync|mellow|concentration"
    r"|[xyz]|[xyz]_dir|.*_[xyz]|exg[1-8]",
}
_PATTERNS = {kind: re.compile(pattern) for kind, pattern in _BY_NAME.items()}
_TYPES = {kind: kind for kind in ("eeg", "stim", *_BY_NAME)} | {"aux": "misc", "acc": "misc"}
_OVER_A_TYPE = ("eog", "emg", "ecg", "ecog")  # programs type all that they record as EEG
_OF_A_CAP = re.compile(r".*(eeg|ecog)|(cb|sp|pg)[12]\b")  # labelled, or beyond the 10-05 system
_MOVEMENT = re.compile(
    r"v[xyz]|.*(veloc|speed|angle|position|glove|finger|thumb|wrist|elbow|joint|torque|cursor).*"
    r"|(.*[^a-z])?(vel|pos|flex|kin|mocap|joystick)([^a-z].*)?"
)
_NO_UNIT = ("", "n/a", "na", "none", "unknown", "?", "-", "a.u.", "au", "raw", "counts")


def is_undeclared(unit: str) -> bool:
    return folded(unit) in _NO_UNIT


@lru_cache(maxsize=2**12)
def is_electrode(name: str) -> bool:
    return standard_name(name) in scalp_positions()


@lru_cache(maxsize=2**12)
def channel_kind(name: str, unit: str = "") -> str:
    """Return a channel's kind: EEG, unless its name or its unit says otherwise."""
    if is_electrode(name):
        return "eeg"
    if not is_undeclared(unit) and microvolts_per(unit) is None:
        return "misc"
    plain = folded(name)
    return next((kind for kind, pattern in _PATTERNS.items() if pattern.fullmatch(plain)), "eeg")


def file_types(words: Sequence[str]) -> dict[int, str]:
    """Return the kind of each row whose declared type we know. Other words are ignored."""
    return {row: _TYPES[folded(word)] for row, word in enumerate(words) if folded(word) in _TYPES}


def channel_kinds(
    names: Sequence[str], units: Sequence[str], types: Mapping[int, str], notes: list[str]
) -> list[str]:
    """Return each channel's kind. `types` holds the kinds that the file declares, by row."""
    kinds = [channel_kind(name, unit) for name, unit in zip(names, units, strict=True)]
    for row, kind in types.items():
        named = channel_kind(names[row])
        kinds[row] = named if kind in BRAIN_KINDS and named in _OVER_A_TYPE else kind
    untyped = [row for row in range(len(names)) if row not in types]
    if not set(kinds) & set(BRAIN_KINDS):  # names such as EXG1 mean spare inputs only beside a cap
        for row in [r for r in untyped if set(kinds) == {"misc"} or "exg" in folded(names[r])]:
            kinds[row] = "eeg"
    brain = {row: folded(names[row]) for row, kind in enumerate(kinds) if kind in BRAIN_KINDS}
    for row in _strays(brain, types):
        kinds[row] = "misc"
    others = [row for row in untyped if kinds[row] == "misc"]
    others += [row for row in types if kinds[row] not in (types[row], *BRAIN_KINDS)]
    if listed := listing((f"{names[row]} ({kinds[row]})" for row in others), 40):
        notes.append(f"decodes {listed} only if you name them in preprocess.channels.")
    return kinds


def _strays(names: Mapping[int, str], types: Mapping[int, str]) -> list[int]:
    """Return the untyped rows that are named for a movement, or unlike the cap's electrodes."""
    cap = {name for row, name in names.items() if row in types or _is_of_a_cap(name)}
    rest = {row: name for row, name in names.items() if name not in cap}
    # A numbered cap, such as BioSemi's A1 to D32, has a few standard names by chance.
    if len(cap) <= max(1, sum(name[-1:].isdigit() for name in rest.values())):
        return [row for row, name in rest.items() if _MOVEMENT.fullmatch(name)]
    series = {name.rstrip("0123456789") for name in cap}  # C7 follows on from C6
    return [row for row, name in rest.items() if name.rstrip("0123456789") not in series]


def _is_of_a_cap(name: str) -> bool:
    """Whether it is labelled as EEG, or begins with an electrode as the derivation C3-P3 does."""
    first = re.search(r"[a-z]+\d*h?", name)
    return is_electrode(name) or bool(_OF_A_CAP.match(name) or (first and is_electrode(first[0])))
