"""Flat and marked channels, estimated from their neighbours by MNE's spherical splines."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import mne
import numpy as np

from rolandic.common.arrays import Array
from rolandic.data.channels import scalp_positions
from rolandic.data.quality.checks import faulty_channels
from rolandic.data.quality.health import find_dead
from rolandic.data.recording import Recording

_FEWEST_DONORS, _FEWEST_NEIGHBOURS = 4, 2
# Metres, as in a cap of 32 channels. From those of the 10-20 system, which lie 6 to 7 cm apart, an
# estimate lacks so much that a decoder can fall to chance and still be sure of its answers.
NEAR = 0.055


class Mending(NamedTuple):
    channels: list[str]
    donors: list[str]
    weights: Array  # (channels, donors)

    def applied_to(self, recording: Recording) -> Recording:
        """Replace the channels by their estimates, and take them off the recording's `bads`."""
        signal = recording.signal.copy()
        donors = signal[recording.rows_of(self.donors)]
        signal[recording.rows_of(self.channels)] = self.weights @ donors
        bads = tuple(name for name in recording.bads if name not in self.channels)
        return replace(recording, signal=signal, bads=bads)


def find_mending(
    recording: Recording, bad: Sequence[str], used: Sequence[str], near: float = NEAR
) -> Mending | None:
    """Work out how to interpolate those `bad` channels that have sound neighbours on the scalp."""
    eeg = recording.channels_of("eeg")
    # Standard places first, so that a file and an MNE object give the same answer.
    known = scalp_positions() if set(bad) <= set(scalp_positions()) else recording.locations
    places = {name: np.asarray(known[name]) for name in eeg if name in known}
    others = [name for name in places if name not in (*bad, *recording.bads)]
    donors = _sound(recording, others, [name for name in used if name not in bad])
    if len(donors) < _FEWEST_DONORS:
        return None
    apart = {n: [math.dist(places[n], places[d]) for d in donors] for n in bad if n in places}
    mended = [name for name in apart if sorted(apart[name])[_FEWEST_NEIGHBOURS - 1] <= near]
    if not mended:
        return None
    return Mending(mended, donors, _weights(mended, donors, places, _centre(known)))


def _sound(recording: Recording, names: Sequence[str], used: Sequence[str]) -> list[str]:
    """Return the channels fit to interpolate from: sound, and dead only where `used` ones are."""

    def dead(channels: Sequence[str]) -> Array:
        signal = recording.signal[recording.rows_of(channels)]
        return find_dead(signal, recording.sfreq, channels, recording.breaks).dead

    faulty = faulty_channels(recording, names, allow_gaps=True)
    lost_anyway = dead(used)
    return [
        name
        for name in names
        if name not in faulty and (name in used or not (dead([name]) & ~lost_anyway).any())
    ]


def _centre(places: Mapping[str, Sequence[float] | Array]) -> Array:
    """Return the centre of the sphere that fits the places best."""
    points = np.array(list(places.values()))
    terms = np.c_[2 * points, np.ones(len(points))]
    return np.asarray(np.linalg.lstsq(terms, (points**2).sum(axis=1), rcond=None)[0][:3])


def _weights(
    mended: list[str], donors: list[str], places: Mapping[str, Array], centre: Array
) -> Array:
    """Return the weights (mended, donors), by having MNE interpolate an identity matrix."""
    names = donors + mended
    info = mne.create_info(names, 1.0, "eeg")
    positions = {name: places[name] - centre for name in names}
    info.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"), verbose="error")
    info["bads"] = mended
    probe = mne.io.RawArray(np.eye(len(names), len(donors)), info, verbose="error")
    return np.asarray(probe.interpolate_bads(origin=(0, 0, 0), verbose="error").get_data(mended))
