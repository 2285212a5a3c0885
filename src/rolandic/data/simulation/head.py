"""How sources in the cortex and in the eyes reach the electrodes."""

from collections.abc import Sequence
from functools import cache, lru_cache

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from rolandic.common.arrays import Array
from rolandic.data.channels import scalp_positions

RADIUS = 0.09
_CORTEX = 0.72  # of the radius
_EYES = np.array([[-0.032, 0.07, -0.03], [0.032, 0.07, -0.03]])
_EYE_MUSCLES = _EYES * (1.4, 0.9, 1.0)
_SHIFT = 0.012  # metres by which a person's source typically misses the textbook's
_TILT = 0.2

Turn = tuple[float, ...] | None  # of the cap about the middle of the head, as a rotation vector


@cache
def _directions() -> dict[str, Array]:
    """Return the unit vector from the middle of the head to each 10-05 site."""
    positions = scalp_positions()
    middle = np.mean([positions[name] for name in ("T7", "T8", "Fpz", "Oz")], axis=0)
    return {name: (at - middle) / np.linalg.norm(at - middle) for name, at in positions.items()}


def _directions_of(sites: Sequence[str]) -> Array:
    return np.array([_directions()[site] for site in sites])


@cache
def _cortex() -> Array:
    """Return the sources' directions (dipoles, 3): one under each site on the upper head."""
    directions = np.unique(_directions_of(list(_directions())), axis=0)
    return directions[directions[:, 2] > -0.15]


@cache
def _sphere() -> mne.bem.ConductorModel:
    return mne.make_sphere_model((0.0, 0.0, 0.0), RADIUS, verbose="error")


def sphere_potentials(electrodes: Array, dipoles: Array) -> Array:
    """Return the lead field (electrodes, dipoles, 3) of MNE's four-layer sphere, up to a factor.

    MNE's own solver spends seconds on compiling, far longer than a whole simulation takes.
    """
    at = electrodes[:, None, :]
    field = np.zeros((len(electrodes), len(dipoles), 3))
    # Berg and Scherg: in a layered sphere a dipole looks like three in a uniform one.
    for depth, weight in zip(_sphere()["mu"], _sphere()["lambda"], strict=True):
        offsets = at - depth * dipoles
        distances = np.linalg.norm(offsets, axis=-1, keepdims=True)
        along = (at * offsets).sum(axis=-1, keepdims=True)
        surface = (at / RADIUS + offsets / distances) / (RADIUS * distances + along)
        field += weight * (2 * offsets / distances**3 + surface)
    return field


@lru_cache(16)
def _lead_field(sites: tuple[str, ...], turn: Turn = None) -> Array:
    directions = _directions_of(sites)
    if turn is not None:
        directions = Rotation.from_rotvec(turn).apply(directions)
    return sphere_potentials(RADIUS * directions, _CORTEX * RADIUS * _cortex())


def cap_turn(metres: float, rng: np.random.Generator) -> Turn:
    """Draw the rotation that slides the top of the cap by `metres`, in a random direction."""
    angle, heading = metres / RADIUS, rng.uniform(0, 2 * np.pi)
    return (angle * np.cos(heading), angle * np.sin(heading), 0.0) if metres else None


def cortical_pattern(
    sites: tuple[str, ...], under: str, rng: np.random.Generator, turn: Turn = None
) -> Array:
    """Draw the scalp pattern of a patch of cortex near the site `under`. Its peak is about 1."""
    centre = _directions()[under] + rng.normal(0, _SHIFT / RADIUS / np.sqrt(3), 3)
    weights = np.exp(60 * (_cortex() @ centre / np.linalg.norm(centre) - 1))
    moments = weights[:, None] * (_cortex() + rng.normal(0, _TILT, 3)) / weights.sum()
    right_above = np.einsum("sdk,dk->sd", _lead_field(sites, None), _cortex()).max()
    return np.asarray(np.einsum("sdk,dk->s", _lead_field(sites, turn), moments) / right_above)


def background_levels(spread: float, rng: np.random.Generator) -> Array:
    """Draw a gain for each dipole, alike among neighbours, whose logarithm has the SD `spread`."""
    nearness = np.exp(10 * (_cortex() @ _cortex().T - 1))
    levels = nearness @ rng.standard_normal(len(nearness)) / np.linalg.norm(nearness, axis=1)
    return np.asarray(np.exp(spread * levels))


def background_mixing(
    sites: tuple[str, ...], rng: np.random.Generator, turn: Turn = None, levels: Array | float = 1.0
) -> Array:
    """Return the matrix (sites, sites) that turns unit noise into that of independent dipoles."""
    moments = _cortex() + rng.normal(0, 0.5, _cortex().shape)
    patterns = np.einsum("sdk,dk->sd", _lead_field(sites, turn), moments)
    patterns -= 0.5 * patterns.mean(axis=0)  # the reference picks up part of what all share
    usual_power = (patterns @ patterns.T).diagonal().mean()
    patterns *= levels
    covariance = patterns @ patterns.T / usual_power
    return np.linalg.cholesky(covariance + 0.01 * np.eye(len(sites)))


def _dipole_field(sites: Sequence[str], place: Array, moment: Array) -> Array:
    """Return a dipole's field at the sites, in a uniform conductor: no skull covers the eyes."""
    offsets = RADIUS * _directions_of(sites) - place
    distances = np.sqrt((offsets**2).sum(axis=1) + 0.03**2)
    return np.asarray(offsets @ moment / distances**3 * 0.05**2)


def eye_patterns(sites: Sequence[str]) -> Array:
    """Return the patterns (sites, 5) of gaze right, gaze up, a blink, and each outer muscle."""
    moments = np.array([[1.0, 0, 0], [0, 0, 1], [0, 0.5, 0.9]])
    both_eyes = [sum(_dipole_field(sites, eye, moment) for eye in _EYES) for moment in moments]
    muscles = [_dipole_field(sites, at, at / np.linalg.norm(at)) for at in _EYE_MUSCLES]
    return np.column_stack([*both_eyes, *muscles])
