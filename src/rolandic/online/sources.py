"""Reads an amplifier's signal, in microvolts, and an experiment's markers from LSL.

A thread finds each LSL stream, drains it into a queue, and finds it again when it drops.
"""

import logging
import queue
import re
import socket
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from mne_lsl import lsl

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.data.channels import find_channels, standard_names
from rolandic.data.formats.amplifiers.lsl_metadata import (
    COMMANDS_SOURCE,
    marker_label,
    scaling_factor,
)
from rolandic.data.formats.text import microvolts_per
from rolandic.data.preprocessing.intake import Mending, find_mending, note_resampling, with_channels
from rolandic.data.quality.checks import check_amplitude, still_channels, typical_amplitude
from rolandic.data.recording import Recording
from rolandic.deploy.manifest import Manifest
from rolandic.online.outlets import DECISIONS_TYPE, configure_liblsl

log = logging.getLogger(__name__)

SILENCE_SECONDS = 2.0
_SEARCH_SECONDS, _CONNECT_SECONDS, _POLL_SECONDS = 1.0, 10.0, 0.005
_SAMPLES_AT_ONCE = 256
# LSL clocks count from each computer's start, so two that agree this well are the same one.
_SAME_CLOCK = 0.05
_MARKER_TYPES = ("markers", "marker", "annotations", "events")
_BRAIN_TYPES = ("eeg", "ecog", "ieeg")


@dataclass(frozen=True)
class Description:
    """What a stream declares about itself."""

    name: str
    sfreq: float
    n_channels: int
    channels: Sequence[str | None] | None
    units: Sequence[str | None] | None
    factors: Sequence[float] = ()  # from each channel's values to its unit


@dataclass(frozen=True)
class Samples:
    values: Array  # (times, channels)
    stamps: Array  # on the sender's clock...
    clock_offset: float  # ...to which this is added to get ours
    arrived: float  # on our clock


@dataclass(frozen=True)
class Marker:
    text: str
    stamp: float  # on our clock, if the sender stamps with LSL's
    arrived: float


@dataclass(frozen=True)
class MarkersFound:
    name: str


@dataclass(frozen=True)
class Dropped:
    name: str
    is_signal: bool
    cause: str


@dataclass(frozen=True)
class Unreadable:
    """A marker that is not UTF-8."""

    content: bytes


Message = Description | Samples | Marker | MarkersFound | Unreadable | Dropped | Exception


class Amplifier:
    """Picks a model's channels from a stream by name, and turns them into microvolts.

    `names` and `unit` replace what the stream declares. A channel that is flat from the start is
    interpolated, as in a file, for as long as it stays flat.
    """

    def __init__(
        self,
        manifest: Manifest,
        stream: Description,
        names: Sequence[str] | None = None,
        unit: str | None = None,
    ) -> None:
        self._manifest, self._sfreq = manifest, stream.sfreq
        self._origin = f"the stream '{stream.name}'"
        present = names or [name or "" for name in stream.channels or ()]
        remedy = "Name all of the stream's channels, in order, with --channel-names A,B,C."
        if len(present) != stream.n_channels:
            raise UserError(
                f"{self._origin} has {stream.n_channels} channels but {len(present)} names.", remedy
            )
        self._names = standard_names(present)
        self._rows = find_channels(manifest.channels, present, self._origin, remedy)
        declared, factors = dict(enumerate(stream.units or ())), dict(enumerate(stream.factors))
        scales = [_microvolts_per(unit or declared.get(row)) for row in range(len(present))]
        if any(scales[row] is None for row in self._rows):
            log.warning(
                f"The stream '{stream.name}' declares no voltage unit, so microvolts are assumed. "
                "If that is wrong, give the unit with --units."
            )
        self._scales = np.array(
            [[(scale or 1.0) * factors.get(row, 1.0)] for row, scale in enumerate(scales)]
        )
        self._unchecked: list[Array] | None = []
        self._mending: Mending | None = None
        self._flat_values: Array = np.empty((0, 1))
        note_resampling(f"The stream '{stream.name}'", stream.sfreq, manifest.sfreq)

    def microvolts(self, values: Array) -> Array:
        """Turn (times, the stream's channels) into float32 (the model's channels, times)."""
        with np.errstate(over="ignore"):
            samples = (values.T * self._scales).astype(np.float32)
        if self._mending is not None:
            self._mend(samples, self._mending)
        if self._unchecked is not None:
            self._unchecked.append(samples)
            needed = min(1.0, self._manifest.n_times / self._manifest.sfreq) * self._sfreq
            if sum(part.shape[1] for part in self._unchecked) >= needed:
                self._check(np.concatenate(self._unchecked, axis=1))
        return samples[self._rows]

    def _check(self, signal: Array) -> None:
        """Check the units and find flat channels in the first second, before any decision."""
        # The contacts of an implanted grid may have the names of scalp electrodes, such as C3.
        kind = "ecog" if self._manifest.training.implanted else "eeg"
        whole = Recording(signal, self._sfreq, self._names, (kind,) * len(signal), self._origin)
        used = with_channels(whole, [self._names[row] for row in self._rows])
        self._unchecked = [] if np.isnan(typical_amplitude(used)) else None
        if self._unchecked is not None:
            return
        try:
            check_amplitude(used)
        except UserError as refusal:
            remedy = "Give its true unit with --units (V, mV, uV or nV)."
            raise UserError(refusal.cause, remedy) from None
        if not (flat := still_channels(used)):
            return
        self._mending = find_mending(whole, flat, used.channels)
        mended = self._mending.channels if self._mending else []
        self._flat_values = signal[list(map(self._names.index, mended)), -1:]
        if mended:
            log.warning(f"{self._origin}: {listing(mended)} (flat) interpolated from the others.")
        if left := [name for name in flat if name not in mended]:
            log.warning(
                f"{self._origin}: the model needs {listing(left)} (flat), and there are too few "
                "good neighbours to interpolate from. There will be no decisions until the signal "
                "returns."
            )

    def _mend(self, samples: Array, mending: Mending) -> None:
        rows, donors = (list(map(self._names.index, one)) for one in mending[:2])
        if (np.abs(samples[rows] - self._flat_values) > 0).any():
            log.warning(
                f"{self._origin}: {listing(mending.channels)} no longer flat, so interpolation "
                "ends. Decoding restarts with the measured signal, and one sample is reported as "
                "NaN."
            )
            self._mending, self._unchecked = None, []
            samples[rows, 0] = np.nan  # so that no filter or window joins the two signals
        else:
            samples[rows] = mending.weights @ samples[donors]


class _Listener(threading.Thread):
    """A thread that finds one LSL stream and puts what it delivers into a queue."""

    is_signal: bool

    def __init__(self, wanted: str | None, messages: queue.Queue[Message]) -> None:
        super().__init__(daemon=True)
        configure_liblsl()
        self.wanted, self._messages = wanted, messages
        self.seen: list[str] = []  # the streams on the network at the last search
        self.stopping = threading.Event()
        self._host: str | None = None  # the computer that sent the stream before any drop

    def run(self) -> None:
        try:
            while not self.stopping.is_set():
                streams = sorted(lsl.resolve_streams(_SEARCH_SECONDS), key=lambda one: one.name)
                self.seen = [one.name for one in streams if not _is_ours(one)]
                if (chosen := self.choose(streams)) is not None:
                    # After a drop, only the same stream is accepted, and never a neighbour's.
                    self.wanted, self._host = chosen.name, chosen.hostname
                    self._follow(chosen)
        except Exception as error:  # raised again by whoever reads the queue
            self._send(error)

    def _follow(self, stream: Any) -> None:
        try:
            # liblsl's own recovery would hide the drop, and assume that the channels are unchanged.
            inlet = lsl.StreamInlet(stream, recover=False)
            inlet.time_correction(_CONNECT_SECONDS)  # only the first one takes time
            inlet.open_stream(_CONNECT_SECONDS)
            self._drain(inlet, inlet.get_sinfo(_CONNECT_SECONDS))
            cause = "it no longer answers"
        except TimeoutError:
            cause = f"it did not answer in {_CONNECT_SECONDS:g} s, which a firewall may cause"
        except RuntimeError as error:
            # mne-lsl does not export the exception class for a lost stream.
            if type(error).__name__ != "LostError":
                raise UserError(
                    f"the stream '{stream.name}' cannot be read: {error}",
                    "Check the program that sends it, and start both again.",
                ) from error
            cause = "its connection was closed"
        if not self.stopping.is_set():
            self._send(Dropped(stream.name, self.is_signal, cause))

    def _send(self, message: Message) -> None:
        while not self.stopping.is_set():
            with suppress(queue.Full):
                return self._messages.put(message, timeout=0.1)

    def _the_only(self, streams: list[Any], what: str, flag: str) -> Any:
        """Return the one stream that fits, or None if there is none. Several are an error."""
        found = [
            one
            for one in streams
            if self.wanted in (None, one.name) and self._host in (None, one.hostname)
        ]
        if len(found) > 1:
            names = listing(f"{one.name} on {one.hostname}" for one in found)
            remedy = "Give each stream its own name." if self.wanted else f"Choose one with {flag}."
            raise UserError(f"several streams {what}: {names}.", remedy)
        return found[0] if found else None

    def choose(self, streams: list[Any]) -> Any:
        """Return the stream to follow, or None if it is not there yet."""
        raise NotImplementedError

    def _drain(self, inlet: lsl.StreamInlet, info: Any) -> None:
        raise NotImplementedError


class SignalListener(_Listener):
    is_signal = True

    def choose(self, streams: list[Any]) -> Any:
        signals = [one for one in streams if one.sfreq > 0 and one.dtype != "string"]
        if self.wanted is None:
            signals = [one for one in signals if one.stype.lower() in _BRAIN_TYPES or not one.stype]
        return self._the_only(signals, "carry brain signals", "--name")

    def _drain(self, inlet: lsl.StreamInlet, info: Any) -> None:
        names, units = info.get_channel_names(), info.get_channel_units()
        factors = _scaling_factors(info)
        self._send(Description(info.name, info.sfreq, info.n_channels, names, units, factors))
        heard = time.monotonic()
        while not self.stopping.is_set():
            values, stamps = inlet.pull_chunk(_POLL_SECONDS, _SAMPLES_AT_ONCE)
            if len(stamps):
                arrived = lsl.local_clock()
                # The inlet reuses its buffers.
                self._send(Samples(np.array(values), stamps.copy(), _clock_offset(inlet), arrived))
                heard = time.monotonic()
            elif time.monotonic() > heard + SILENCE_SECONDS:
                # A pulled cable closes no connection, but the stream stops answering searches.
                if info.uid not in [one.uid for one in lsl.resolve_streams(_SEARCH_SECONDS)]:
                    return
                heard = time.monotonic()


class MarkerListener(_Listener):
    is_signal = False

    def __init__(
        self, wanted: str | None, messages: queue.Queue[Message], signal: SignalListener
    ) -> None:
        super().__init__(wanted, messages)
        self._signal, self._passed_over = signal, set[str]()

    def choose(self, streams: list[Any]) -> Any:
        if self.wanted is None:
            # A decoder's own commands have the names of cues, but must not be read as cues.
            cues = [s for s in streams if s.stype.lower() in _MARKER_TYPES and not _is_ours(s)]
            streams = self._of_this_session(cues, streams)
        return self._the_only(streams, "carry markers", "--marker-stream")

    def _of_this_session(self, cues: list[Any], streams: list[Any]) -> list[Any]:
        """Return the marker streams named after the signal, or else from its host or this one."""
        if (signal := self._signal.choose(streams)) is None:
            return []
        near = [one for one in cues if one.hostname in (signal.hostname, socket.gethostname())]
        for one in cues:
            if one.name not in self._passed_over and not near:
                self._passed_over.add(one.name)
                log.warning(
                    f"The markers '{one.name}' come from another computer, {one.hostname}, and are "
                    "not read. If they belong to this session, name them with --marker-stream."
                )
        names = {one.name for one in streams}
        others = [one for one in near if one.name.removesuffix("-markers") in names - {one.name}]
        own = [one for one in others if one.name == f"{signal.name}-markers"]
        return own or [one for one in near if one.name not in {other.name for other in others}]

    def _drain(self, inlet: lsl.StreamInlet, info: Any) -> None:
        self._send(MarkersFound(info.name))
        # mne-lsl's player gives each annotation a channel, which is not zero when it occurs.
        names = info.get_channel_names() if info.stype == "annotations" else None
        while not self.stopping.is_set():
            try:
                sample, stamp = inlet.pull_sample(timeout=0.1)
            except UnicodeDecodeError as error:
                self._send(Unreadable(error.object))
                continue
            if stamp is not None:
                text, arrived = _marker_text(sample, names), lsl.local_clock()
                self._send(Marker(text, stamp + _clock_offset(inlet), arrived))


def _microvolts_per(unit: str | None) -> float | None:
    # mne-lsl declares a power of ten of volts.
    if unit is not None and re.fullmatch(r"-?[0-9]", unit):
        return 10.0 ** (int(unit) + 6)
    return microvolts_per(unit or "")


def _is_ours(stream: Any) -> bool:
    return bool(stream.stype == DECISIONS_TYPE or stream.source_id.startswith(COMMANDS_SOURCE))


def _clock_offset(inlet: lsl.StreamInlet) -> float:
    offset = float(inlet.time_correction(_CONNECT_SECONDS))
    return 0.0 if abs(offset) < _SAME_CLOCK else offset


def _scaling_factors(info: Any) -> list[float]:
    factors, channel = [], info.desc.child("channels").child("channel")
    while not channel.empty():
        declared = channel.child("scaling_factor").first_child().value()
        factors.append(scaling_factor(declared, info.dtype))
        channel = channel.next_sibling()
    return factors


def _marker_text(sample: Any, one_hot_names: list[str] | None) -> str:
    if one_hot_names and isinstance(sample, np.ndarray):
        return one_hot_names[int(np.abs(sample).argmax())]
    return marker_label(sample)
