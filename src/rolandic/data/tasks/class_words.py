"""The words by which people name classes of movement."""

import re

REST_WORDS = {"rest", "idle", "relax", "neutral", "none", "nothing"}
_MOVEMENTS = {
    *("left", "right", "both", "hand", "hands", "foot", "feet", "tongue", "arm", "arms", "leg"),
    *("legs", "elbow", "wrist", "fist", "fists", "finger", "thumb", "grasp", "grip", "push"),
    *("pull", "lift", "up", "down", "forward", "backward", "flexion", "extension", "pronation"),
    *("supination", "lefthand", "righthand", "lh", "rh"),
}


def words_in(name: str) -> list[str]:
    """Split a name into lower-case words: left and hand for `LeftHand_01`."""
    return [word.casefold() for word in re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+", name)]


def class_words(name: str) -> list[str]:
    return [word for word in words_in(name) if word in _MOVEMENTS or word in REST_WORDS]
