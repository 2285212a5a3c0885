"""The simulated head and its caps, and how sources in the cortex and eyes reach the electrodes."""

from collections.abc import Sequence
from functools import cache, lru_cache

import mne
import numpy as np
from scipy.spatial.transform import Rotation

from rolandic.common.arrays import Array
from rolandic.common.errors import unknown
from rolandic.data.channels import scalp_positions, standard_name

_MONTAGES = {
    "cap21": """
        Fp1 Fp2
        F3 Fz F4
        FC3 FCz FC4
        C5 C3 C1 Cz C2 C4 C6
        CP3 CPz CP4
        P3 Pz P4""",
    "dry30": """
        Fp1 Fp2 AF3 AF4
        F7 F8 F3 Fz F4
        FC5 FC6
        T7 T8 C3 Cz C4
        CP5 CP6
        P7 P8 P3 Pz P4
        PO7 PO8 PO3 PO4
        O1 O2 A2""",
    "cap31": """
        Fp1 Fp2
        F3 Fz F4
        FC5 FC3 FC1 FCz FC2 FC4 FC6
        C5 C3 C1 Cz C2 C4 C6
        CP5 CP3 CP1 CPz CP2 CP4 CP6
        P3 P1 Pz P2 P4""",
    "cap64": """
        Fp1 Fpz Fp2
        AF7 AF3 AFz AF4 AF8
        F7 F5 F3 F1 Fz F2 F4 F6 F8
        FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8
        T9 T7 C5 C3 C1 Cz C2 C4 C6 T8 T10
        TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8
        P7 P5 P3 P1 Pz P2 P4 P6 P8
        PO7 PO3 POz PO4 PO8
        O1 Oz O2 Iz""",
    "cap68": """
        AF3 AFz AF4
        F5 F3 F1 Fz F2 F4 F6
        FFC5h FFC3h FFC1h FFC2h FFC4h FFC6h
        FC5 FC3 FC1 FCz FC2 FC4 FC6
        FCC5h FCC3h FCC1h FCC2h FCC4h FCC6h
        C5 C3 C1 Cz C2 C4 C6
        CCP5h CCP3h CCP1h CCP2h CCP4h CCP6h
        CP5 CP3 CP1 CPz CP2 CP4 CP6
        CPP5h CPP3h CPP1h CPP2h CPP4h CPP6h
        P5 P3 P1 Pz P2 P4 P6
        PPO1h PPO2h
        PO3 POz PO4 Oz""",
}

RADIUS = 0.09
_CORTEX = 0.72  # of the radius
_EYES = np.array([[-0.032, 0.07, -0.03], [0.032, 0.07, -0.03]])
_EYE_MUSCLES = _EYES * (1.4, 0.9, 1.0)
_SHIFT = 0.012  # metres by which a person's source typically misses the textbook's
_TILT = 0.2

Turn = tuple[float, ...] | None  # of the cap about the middle of the head, as a rotation vector


def montage_channels(montage: Sequence[str]) -> tuple[str, ...]:
    """Return a named montage's channels, or a list of 10-05 names in their standard spelling."""
    if len(montage) == 1:
        if montage[0] not in _MONTAGES:
            raise unknown("dataset.montage", montage[0], _MONTAGES)
        return tuple(_MONTAGES[montage[0]].split())
    channels = tuple(dict.fromkeys(map(standard_name, montage)))
    for name in channels:
        if name not in scalp_positions():
            raise unknown("channel in dataset.montage", name, scalp_positions())
    return channels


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
