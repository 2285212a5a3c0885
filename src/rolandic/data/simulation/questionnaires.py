"""A simulated subject's answers, in the columns of a participants table."""

from collections.abc import Iterable

import numpy as np

from rolandic.data.simulation.person import SimulatedPerson

_KINAESTHETIC_ITEMS = 12
_HANDEDNESS_POINTS = 20  # ten activities, two points each


def answers(
    person: SimulatedPerson, classes: Iterable[str], rng: np.random.Generator
) -> dict[str, int]:
    """Draw a subject's row of the participants table. Only vivid imagery goes with skill."""

    def rating(mean: float) -> int:
        return int(np.clip(round(rng.normal(mean, 0.8)), 1, 5))

    right = int(rng.binomial(_HANDEDNESS_POINTS, rng.uniform(0.7, 0.97)))
    vividness = 2.6 + 5 * (person.skill - 1)
    return {
        "handedness_right": right,
        "handedness_left": _HANDEDNESS_POINTS - right,
        **{f"kinaesthetic_{item + 1}": rating(vividness) for item in range(_KINAESTHETIC_ITEMS)},
        **{f"difficulty_{name}": rating(2.5) for name in classes},
    }
