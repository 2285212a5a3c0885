"""Runs a live session: handles each message from the streams, and logs the decisions."""

import logging
import math
import queue
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np

from rolandic.common.csv_files import csv_text
from rolandic.common.errors import UserError, listing
from rolandic.deploy.answers import prediction_table
from rolandic.deploy.cues import Cue, CueReader
from rolandic.deploy.manifest import Manifest
from rolandic.deploy.pretrained import channels_read, how_it_reads
from rolandic.deploy.saved_model import SavedModel
from rolandic.online.clocks import MarkerClock
from rolandic.online.decoder import Decision, LiveDecoder
from rolandic.online.display import CommandFeedback, Feedback
from rolandic.online.outlets import END_MARKER, Publisher
from rolandic.online.sources import (
    SILENCE_SECONDS,
    Amplifier,
    Description,
    Dropped,
    Marker,
    MarkerListener,
    MarkersFound,
    Message,
    Samples,
    SignalListener,
    Unreadable,
)

log = logging.getLogger(__name__)

_MOST_QUEUED = 1024
_FRAME_SECONDS, _FLUSH_SECONDS = 0.05, 0.5
_STRAGGLER_SECONDS = 5.0  # for samples that the end marker has overtaken


@dataclass(frozen=True)
class StreamOptions:
    """The flags of `rolandic stream`."""

    out: Path
    name: str | None
    marker_stream: str | None
    publish: str | None
    step: float | None
    labels: Mapping[str, str]
    channel_names: Sequence[str] | None
    units: str | None
    sfreq: float | None
    place_by: str | None
    max_gap: float
    wait: float
    duration: float
    adapt: bool
    rest: float | None = None
    threshold: float | None = None


class Session:
    """Connects the LSL streams, the decoder, the display and the log for `rolandic stream`."""

    def __init__(self, model: SavedModel, options: StreamOptions) -> None:
        self._options = options
        self._decode_with(model)
        self._threshold = today = self._decoder.threshold
        if today and today.rest >= options.duration:
            raise UserError(
                f"--rest is {today.rest:g} s, but --duration ends the session after "
                f"{options.duration:g} s.",
                "Give a longer --duration, which includes the rest.",
            )
        self._cues = CueReader(model.manifest, options.labels)
        self._log = DecisionLog(options.out, model.manifest)
        self._publisher = Publisher(model.manifest, options.publish) if options.publish else None
        self.feedback = (
            CommandFeedback(model.manifest, today) if today else Feedback(model.manifest)
        )
        self._amplifier: Amplifier | None = None
        self._opening: tuple[Description, list[Samples]] | None = None
        self._heard_at = time.monotonic()
        self._clock = MarkerClock[Cue](options.place_by)
        self._clock_offset, self._end_stamp = 0.0, math.inf
        self._receiving = self._behind = False

    def _decode_with(self, model: SavedModel) -> None:
        options, self._model, self._manifest = self._options, model, model.manifest
        self._decoder = LiveDecoder(
            model,
            options.step or model.manifest.step,
            options.max_gap,
            adapt=options.adapt or model.manifest.pretrained is not None,
            rest=options.rest,
            threshold=options.threshold,
        )

    def run(self, on_frame: Callable[[], None] = lambda: None) -> None:
        """Decode until the end marker, the duration, too long a silence, or Ctrl-C."""
        messages: queue.Queue[Message] = queue.Queue(_MOST_QUEUED)
        signal = SignalListener(self._options.name, messages)
        listeners = [signal, MarkerListener(self._options.marker_stream, messages, signal)]
        for listener in listeners:
            listener.start()
        try:
            has_ended = False
            with suppress(KeyboardInterrupt):
                self._loop(messages, on_frame)
                if self._amplifier is None:
                    raise self._not_found(signal.seen)
                has_ended = True
            self._place_cues(final=True)
            self._deliver(self._decoder.close())
            if has_ended and self._threshold and self._threshold.is_resting:
                raise self._threshold.too_long(self._decoder.seconds)
        finally:
            for listener in listeners:
                listener.stopping.set()
            self._log.flush()
            if self._publisher:
                self._publisher.linger()
            for listener in listeners:
                listener.join(SILENCE_SECONDS)

    def summary(self) -> str:
        seconds, problems = self._decoder.seconds, self._decoder.problems
        where = f", logged in {self._options.out}" if self._log.rows else ""
        lines = [f"{self._log.rows} decisions on {seconds:.1f} s of signal{where}."]
        if isinstance(self.feedback, CommandFeedback):
            lines.append(f"{self.feedback.n_commands} command(s).")
        if self._threshold:
            lines.append(self._threshold.describe())
        if self.feedback.tally.trials:
            lines.append(f"At the cues: {self.feedback.tally}.")
        if self._clock.by_arrival:
            lines.append(f"The clocks differed: {self._clock.by_arrival} cue(s) placed by arrival.")
        if problems:
            lines.append(f"Problems: {listing(f'{kind}: {n}' for kind, n in problems.items())}.")
        return "\n".join(lines)

    def _loop(self, messages: queue.Queue[Message], on_frame: Callable[[], None]) -> None:
        drawn_at = -math.inf
        while not self._finished():
            try:
                self._handle(messages.get(timeout=_FRAME_SECONDS))
            except queue.Empty:
                if self._waited_in_vain():
                    return
            if messages.qsize() > _MOST_QUEUED / 4 and not self._behind:
                self._behind = True
                log.warning("Decoding lags behind the stream. Try an ONNX file or a longer --step.")
            if time.monotonic() > drawn_at + _FRAME_SECONDS:
                deciding = self._receiving and self._decoder.deciding
                self.feedback.advance(self._decoder.seconds, self._decoder.problems, deciding)
                on_frame()
                drawn_at = time.monotonic()

    def _finished(self) -> bool:
        ended = self._decoder.timing.newest + self._clock_offset >= self._end_stamp
        return ended or self._decoder.seconds >= self._options.duration

    def _waited_in_vain(self) -> bool:
        self._log.flush()
        silence = time.monotonic() - self._heard_at
        if silence > _STRAGGLER_SECONDS and self._end_stamp < math.inf:
            return True
        if silence > SILENCE_SECONDS and self._receiving:
            self._receiving = False
            log.warning(f"No samples have arrived for {SILENCE_SECONDS:g} s.")
        if silence > self._options.wait and self._amplifier is not None:
            log.warning(f"The signal has not come back in {self._options.wait:g} s (--wait).")
        return silence > self._options.wait

    def _handle(self, message: Message) -> None:
        match message:
            case Samples():
                self._take_samples(message)
            case Marker():
                self._take_marker(message)
            case Description():
                self._connect(message)
            case MarkersFound(name):
                log.info(f"Reading markers from '{name}'.")
                self.feedback.has_markers = True
            case Unreadable(content):
                self._decoder.problems["unreadable markers"] += 1
                if self._decoder.problems["unreadable markers"] == 1:
                    log.warning(f"Ignoring markers that are not UTF-8, such as {content[:40]!r}.")
            case Dropped(name, is_signal=False, cause=cause):
                log.warning(f"The marker stream '{name}' has dropped: {cause}.")
            case Dropped(name, cause=cause):
                self._receiving = False
                self._place_cues(final=True)
                self._deliver(self._decoder.interrupt())
                self._decoder.report("dropped streams", f"The stream '{name}' dropped ({cause})")
            case Exception():
                raise message

    def _connect(self, stream: Description) -> None:
        stream = replace(stream, sfreq=self._options.sfreq or stream.sfreq)
        self._clock.forget_signal()
        log.info(f"Reading '{stream.name}': {stream.n_channels} channels at {stream.sfreq:g} Hz.")
        self._opening = None
        if self._manifest.pretrained and self._amplifier is None and any(self._names_of(stream)):
            self._decode_with(self._model.on_cap(self._names_of(stream)))
            self._opening = stream, []
        self._attach(stream)

    def _names_of(self, stream: Description) -> Sequence[str]:
        return self._options.channel_names or [name or "" for name in stream.channels or ()]

    def _hold_opening(self, stream: Description, held: list[Samples]) -> None:
        """Collect the first second of signal, then drop the flat channels from a checkpoint."""
        if len(values := np.concatenate([one.values for one in held])) < stream.sfreq:
            return
        self._opening = None
        moves = (values != values[0]).any(axis=0) & np.isfinite(values).any(axis=0)
        sound = channels_read(self._manifest, list(compress(self._names_of(stream), moves)))
        if sound and (model := self._model.on_cap(sound)) is not self._model:
            self._decode_with(model)
            self._attach(stream)
        log.info(how_it_reads(self._manifest, adapts=True))
        for samples in held:
            self._take_samples(samples)

    def _attach(self, stream: Description) -> None:
        names, units = self._options.channel_names, self._options.units
        self._amplifier = Amplifier(self._manifest, stream, names, units)
        self._decoder.connect(stream.sfreq, f"The stream '{stream.name}'")
        self._heard_at, self.feedback.source = time.monotonic(), stream.name

    def _take_samples(self, samples: Samples) -> None:
        assert self._amplifier is not None  # a listener describes a stream before draining it
        if self._opening is not None:
            self._opening[1].append(samples)
            self._hold_opening(*self._opening)
            return
        microvolts = self._amplifier.microvolts(samples.values)
        self._deliver(self._decoder.push(microvolts, samples.stamps))
        self._clock_offset = samples.clock_offset
        self._clock.hear(self._decoder.timing.newest + self._clock_offset, samples.arrived)
        self._place_cues()
        self._heard_at, self._receiving = time.monotonic(), True

    def _take_marker(self, marker: Marker) -> None:
        if marker.text == END_MARKER:
            self._end_stamp = self._clock.end(marker.stamp, marker.arrived)
            self._heard_at = time.monotonic()
        elif (cue := self._cues.read_marker(marker.text)) is not None:
            self.feedback.show_cue(cue)
            self._clock.take(marker.stamp, marker.arrived, cue)
            self._place_cues()

    def _place_cues(self, *, final: bool = False) -> None:
        after_fault = bool(self._decoder.timing.faults)
        for stamp, cue in self._clock.placed(after_fault=after_fault, final=final):
            if stamp is None:
                self._decoder.problems["trials skipped for their clock"] += 1
            else:
                self._deliver(self._decoder.mark(stamp - self._clock_offset, cue))

    def _deliver(self, decisions: list[Decision]) -> None:
        for decision in decisions:
            if self._publisher:
                self._publisher.publish(decision)
            self.feedback.take(decision)
        self._log.add(decisions)

    def _not_found(self, seen: Sequence[str]) -> UserError:
        name = self._options.name
        wanted = "of type EEG or ECoG" if name is None else f"with a steady rate named '{name}'"
        return UserError(
            f"no LSL stream {wanted} appeared in {self._options.wait:g} s. "
            f"The streams on the network: {listing(seen) or 'none'}.",
            "Start the amplifier, or run `rolandic replay RECORDING`. Use --name to choose a "
            "stream of any type, or --wait to wait longer.",
        )


class DecisionLog:
    """Appends decisions to a CSV file as they come, so that a crash loses little.

    The file appears, or replaces an earlier one, only with the first decision.
    """

    def __init__(self, path: Path, manifest: Manifest) -> None:
        self._path, self._manifest = path, manifest
        self._waiting: list[Decision] = []
        self._flushed_at = time.monotonic()
        self.rows = 0

    def add(self, decisions: list[Decision]) -> None:
        self._waiting += decisions
        if time.monotonic() > self._flushed_at + _FLUSH_SECONDS:
            self.flush()

    def flush(self) -> None:
        waiting, self._waiting, self._flushed_at = self._waiting, [], time.monotonic()
        if not waiting:
            return
        rows = []
        for one in waiting:
            rows.append((one, "trial" if one.cue else "window"))
            if one.command:  # it has a row of its own, after the window that completed it
                rows.append((one, "command"))
        made = [one for one, _ in rows]
        table = prediction_table(
            self._manifest,
            np.array([one.onset for one in made]),
            np.stack([one.answer for one in made]),
            [one.cue.label if one.cue else None for one in made],
        )
        table.insert(1, "lsl_time", [one.stamp for one in made], allow_duplicates=True)
        table.insert(2, "kind", [kind for _, kind in rows], True)
        if self._manifest.commands is not None:
            table.insert(3, "time", [one.time for one in made])
            commands = [one.command for one, kind in rows if kind == "command"]
            table.loc[table["kind"] == "command", "prediction"] = commands
        header = csv_text(table[:0]) if self.rows else ""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a" if self.rows else "w", encoding="utf-8", newline="") as file:
            file.write(csv_text(table).removeprefix(header))
        self.rows += len(waiting)
