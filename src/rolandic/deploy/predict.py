"""Decodes a whole recording, at its cues or in a sliding window."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rolandic.analysis.metrics import measure
from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.data.preprocessing.conform import with_targets
from rolandic.data.preprocessing.intake import TOUCH_DEAD, TOUCH_MARKED, judge_windows, outlasted
from rolandic.data.recording import Recording
from rolandic.data.windows import SlidingWindows
from rolandic.deploy.answers import command_table, prediction_table, session_threshold
from rolandic.deploy.cues import Cue, CueReader, Tally
from rolandic.deploy.manifest import Manifest
from rolandic.deploy.pretrained import (
    carrying_matrix,
    how_it_reads,
    require_its_classes,
    usable_channels,
    window_of_trials,
)
from rolandic.deploy.saved_model import UNLIKE, SavedModel, explain, filtered_for

log = logging.getLogger(__name__)

_ARTEFACTS = 0.05  # the share of withheld windows that blinks and movements can explain
_MOST_TO_ALIGN = 200  # windows


@dataclass(frozen=True)
class Decoded:
    table: pd.DataFrame
    summary: str


def decode_recording(
    model: SavedModel,
    recording: Recording,
    *,
    slide: bool = False,
    commands: bool = False,
    rest: float | None = None,
    threshold: float | None = None,
    adapt: bool = False,
    step: float | None = None,
    labels: Mapping[str, str] | None = None,
    scale: float = 1.0,
) -> Decoded:
    """Decode at the recording's cues, or in a sliding window if it has none or `slide` is set.

    A `step` implies `slide`, and a `rest` or `threshold` implies `commands`. `labels` replaces the
    markers that the model knows.
    """
    if model.manifest.pretrained:
        model = _on_its_cap(model, recording, labels, at_cues=not (slide or step))
        log.info(how_it_reads(model.manifest, adapts=adapt))
    manifest = model.manifest
    reader = CueReader(manifest, labels)
    recording = replace(recording, events=reader.own_events(recording.events))
    commands = commands or rest is not None or threshold is not None
    today = session_threshold(manifest, step, rest, threshold) if commands else None
    every = step or manifest.step
    signal = filtered_for(manifest, recording, scale)
    at_cues = sliding = model
    if adapt:
        at_cues, sliding = model.adapted(), model.adapted(every)
    elif manifest.pretrained:
        matrix = carrying_matrix(manifest, _spread_over_trials(signal, reader, manifest.n_times))
        at_cues, sliding = model.adapted_behind(matrix), model.adapted_behind(matrix, every)
    if today is not None:
        cues = _find_cues(signal, reader)
        if today.rest >= (seconds := signal.n_samples / signal.sfreq):
            raise today.too_long(seconds)
        for sample, cue in cues.items():
            today.require_no_attempt(sample / signal.sfreq, cue.label)
        grid = manifest.sliding_starts(0, signal.n_samples, today.rule.step)
        starts, predictions = _decode(sliding, signal, np.array(grid, np.int64))
        return Decoded(*command_table(manifest, today, starts, predictions, cues))
    if manifest.commands is not None:
        log.info("This model is self-paced. Add --commands to get its commands.")
    if manifest.goal == "coordinates":
        decoded = _sliding(model, signal, every)
        # Most recordings that are decoded have no tracked movement to compare with.
        with suppress(UserError):
            correlations = _correlations(manifest, signal, recording, decoded.table, every)
            return replace(decoded, summary=f"{decoded.summary}\n{correlations}")
        return decoded
    if slide or step:
        return _sliding(sliding, signal, every)
    if cues := _find_cues(signal, reader):
        known = [event for event in signal.events if reader.read(event)]
        for note in outlasted(signal, known, manifest.layout.tmax):
            log.warning(note)
        return _at_cues(at_cues, signal, cues)
    present = listing(f"'{label}'" for label in sorted({one.label for one in signal.events}))
    log.warning(
        f"{signal.origin} has none of the events {listing(reader.markers)} (it has "
        f"{present or 'no events'}), so it is decoded in a sliding window. To use other events as "
        "cues, add --label MARKER=CLASS."
    )
    return _sliding(sliding, signal, every)


def _on_its_cap(
    checkpoint: SavedModel, recording: Recording, labels: Mapping[str, str] | None, *, at_cues: bool
) -> SavedModel:
    """Return a pretrained checkpoint for the recording's good channels and its trials' length."""
    manifest, window = checkpoint.manifest, None
    if at_cues:
        window = window_of_trials(manifest, recording, CueReader(manifest, labels))
    model = checkpoint.on_cap(usable_channels(recording), window)
    if at_cues and not labels:
        require_its_classes(manifest, recording)
    return model


def _spread_over_trials(signal: Recording, reader: CueReader, n_times: int) -> SlidingWindows:
    """Return usable windows between the first cue and the last, which skips the cap's set-up."""
    onsets = [event.onset for event in signal.events if reader.read(event)]
    first, last = np.array([min(onsets, default=0), max(onsets, default=np.inf)]) * signal.sfreq
    starts = np.arange(0, signal.n_samples - n_times + 1, max(1, n_times // 8))
    starts = starts[(first - n_times <= starts) & (starts <= last + n_times)]
    starts = starts[judge_windows(signal, starts, n_times).usable]
    return SlidingWindows(signal.signal, starts[:: len(starts) // _MOST_TO_ALIGN + 1], n_times)


def _find_cues(recording: Recording, reader: CueReader) -> dict[int, Cue]:
    """Return the cues by their samples. Where two classes coincide, the cue has no label."""
    cues: dict[int, Cue] = {}
    for event in recording.events:
        if (cue := reader.read(event)) is None:
            continue
        sample = round((event.onset + recording.cue_delay) * recording.sfreq)
        if sample in cues:
            log.warning(f"Events coincide at {event.onset:g} s, so they count as one trial.")
            cue = cue if cue.label == cues[sample].label else replace(cue, label=None)
        cues[sample] = cue
    return dict(sorted(cues.items()))


def _at_cues(model: SavedModel, signal: Recording, cues: Mapping[int, Cue]) -> Decoded:
    manifest = model.manifest
    offset = manifest.first_sample
    if signal.window is not None:
        cues = _within_their_trials(signal, cues, manifest)
    starts, predictions = _decode(model, signal, np.array(list(cues)) + offset, offset)
    samples = starts - manifest.first_sample
    labels = [cues[sample].label for sample in samples]
    table = prediction_table(manifest, samples / manifest.sfreq, predictions, labels)
    tally = Tally(manifest.outputs)
    for label, prediction in zip(labels, table["prediction"], strict=True):
        if label is not None:
            tally.add(label, prediction)
    return Decoded(table, f"Decoded {len(table)} trials" + (f": {tally}." if tally.trials else "."))


def _within_their_trials(
    signal: Recording, cues: Mapping[int, Cue], manifest: Manifest
) -> dict[int, Cue]:
    """Undo resampling's rounding, which can shift a window a sample or two out of its epoch."""
    tried = np.array(list(cues))[:, None] + [0, -1, 1, -2]
    verdicts = judge_windows(signal, tried.ravel() + manifest.first_sample, manifest.n_times)
    first_whole = (verdicts.outside | verdicts.broken).reshape(tried.shape).argmin(axis=1)
    moved = tried[np.arange(len(tried)), first_whole]
    return dict(zip(moved.tolist(), cues.values(), strict=True))


def _sliding(model: SavedModel, signal: Recording, step: float) -> Decoded:
    manifest = model.manifest
    grid = manifest.sliding_starts(0, signal.n_samples, step)
    starts, predictions = _decode(model, signal, np.array(grid, np.int64))
    onsets, every = (starts - manifest.first_sample) / manifest.sfreq, grid.step / manifest.sfreq
    table = prediction_table(manifest, onsets, predictions)
    return Decoded(table, f"Decoded {len(table)} sliding windows, one every {every:.3g} s.")


def _decode(
    model: SavedModel, signal: Recording, starts: Indices, offset: int = 0
) -> tuple[Indices, Array]:
    """Return the starts and predictions of the windows that can be decoded. Warn of the others."""
    n_times = model.manifest.n_times
    verdicts = judge_windows(signal, starts, n_times, offset)
    reasons = {
        TOUCH_DEAD: verdicts.dead,
        "cross a gap, NaN or an end of the file": verdicts.outside | verdicts.broken,
        f"{TOUCH_MARKED} (--bad-spans keep decodes them)": verdicts.marked,
    }
    for why, lost in reasons.items():
        if lost.any():
            log.warning(f"Left out {np.count_nonzero(lost)} window(s) that {why}.")
    if not (whole := verdicts.usable).any():
        raise UserError(
            f"{signal.origin} lasts {signal.n_samples / signal.sfreq:.4g} s and holds no whole "
            f"window of {n_times / signal.sfreq:.4g} s to decode.",
            "Look for gaps, dead stretches and late events with `rolandic inspect`.",
        )
    predictions, unlike = model.decide(SlidingWindows(signal.signal, starts[whole], n_times))
    if unlike:
        cause, remedy = explain(unlike.values(), model.manifest, model.adapting)
        if len(unlike) == len(predictions):
            raise UserError(f"{signal.origin} is {UNLIKE} throughout: {cause}.", remedy)
        advice = f" {remedy}" if len(unlike) > _ARTEFACTS * len(predictions) else ""
        log.warning(
            f"No decision on {len(unlike)} of {len(predictions)} windows, which are {UNLIKE}: "
            f"{cause}.{advice}"
        )
    finite = np.isfinite(predictions).all(axis=1)
    if n_broken := np.count_nonzero(~finite) - len(unlike):
        log.warning(f"Left out {n_broken} window(s) on which the model's output is not finite.")
    return starts[whole][finite], predictions[finite]


def _correlations(
    manifest: Manifest, signal: Recording, original: Recording, table: pd.DataFrame, step: float
) -> str:
    """Return a sentence on Pearson r with the recording's targets, prepared as in training."""
    from rolandic.data.tasks.trajectory_task import TrajectoryTask

    task = TrajectoryTask.parse({**manifest.training.task, "step": step}, "task")
    cuts = task.cut([replace(signal, targets=with_targets(original, task.targets or ()).targets)])
    starts = np.rint(table["onset"] * manifest.sfreq) + manifest.first_sample
    _, decoded, tracked = np.intersect1d(starts, cuts.starts, return_indices=True)
    if cuts.outputs != manifest.outputs or len(decoded) < 2:
        raise UserError("the recording tracks other coordinates.")
    predictions = table.iloc[decoded, 1:].to_numpy()
    scores = measure(cuts.targets[tracked], predictions, manifest.layout)
    each = listing(f"{axis} {scores[f'r_{axis}']:.3f}" for axis in manifest.outputs)
    return f"Mean r = {scores['r']:.3f} with the recording's own targets ({each})."
