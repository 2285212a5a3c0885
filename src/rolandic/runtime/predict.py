"""Decoding a whole recording: at its cues, or in a sliding window."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError, listing
from rolandic.data.conform import with_targets
from rolandic.data.recording import Recording
from rolandic.data.trials import SlidingWindows
from rolandic.evaluation.metrics import measure
from rolandic.runtime.cues import Cue, CueReader
from rolandic.runtime.intake import filtered_for
from rolandic.runtime.manifest import Manifest
from rolandic.runtime.saved_model import SavedModel
from rolandic.runtime.tables import answer_table
from rolandic.runtime.tally import Tally

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Decoded:
    table: pd.DataFrame
    summary: str


def decode_recording(
    model: SavedModel,
    recording: Recording,
    *,
    slide: bool = False,
    step: float | None = None,
    labels: Mapping[str, str] | None = None,
    scale: float = 1.0,
) -> Decoded:
    """A `step` implies `slide`. `labels` replaces the markers that the model knows."""
    manifest = model.manifest
    reader = CueReader(manifest, labels)
    signal = filtered_for(manifest, recording, scale)
    if manifest.goal == "coordinates":
        return _trajectory(model, signal, recording, step or manifest.step)
    if slide or step:
        return _sliding(model, signal, step or manifest.step)
    if cues := _find_cues(signal, reader):
        return _at_cues(model, signal, cues)
    present = listing(f"'{label}'" for label in sorted({one.label for one in signal.events}))
    log.warning(
        f"{signal.origin} has none of the events {listing(reader.markers)} (it has "
        f"{present or 'no events'}), so a window slides over it. --label MARKER=CLASS names others."
    )
    return _sliding(model, signal, manifest.step)


def _find_cues(recording: Recording, reader: CueReader) -> dict[int, Cue]:
    """Each cue by its sample. One that two classes claim has no label."""
    cues: dict[int, Cue] = {}
    for event in recording.events:
        if (cue := reader.read(event)) is None:
            continue
        sample = round((event.onset + recording.cue_delay) * recording.sfreq)
        if sample in cues:
            log.warning(f"Events coincide at {event.onset:g} s; they make one trial.")
            cue = cue if cue.label == cues[sample].label else replace(cue, label=None)
        cues[sample] = cue
    return dict(sorted(cues.items()))


def _at_cues(model: SavedModel, signal: Recording, cues: Mapping[int, Cue]) -> Decoded:
    manifest = model.manifest
    starts, answers = _decode(model, signal, np.array(list(cues)) + manifest.first_sample)
    samples = starts - manifest.first_sample
    labels = [cues[sample].label for sample in samples]
    table = answer_table(manifest, samples / manifest.sfreq, answers, labels)
    tally = Tally(manifest.outputs)
    for label, prediction in zip(labels, table["prediction"], strict=True):
        if label is not None:
            tally.add(label, prediction)
    return Decoded(table, f"Decoded {len(table)} trials" + (f": {tally}." if tally.trials else "."))


def _sliding(model: SavedModel, signal: Recording, step: float) -> Decoded:
    manifest = model.manifest
    grid = manifest.sliding_starts(0, signal.n_samples, step)
    starts, answers = _decode(model, signal, np.array(grid, np.int64))
    table = answer_table(manifest, (starts - manifest.first_sample) / manifest.sfreq, answers)
    every = grid.step / manifest.sfreq
    return Decoded(table, f"Decoded {len(table)} sliding windows, one every {every:.3g} s.")


def _decode(model: SavedModel, signal: Recording, starts: Indices) -> tuple[Indices, Array]:
    """The answers for those windows that are whole, with their starts."""
    n_times = model.manifest.n_times
    whole = np.zeros(len(starts), bool)
    for part in signal.stretches():
        whole |= (starts >= part.start) & (starts + n_times <= part.stop)
    if not whole.any():
        raise UserError(
            f"{signal.origin} lasts {signal.n_samples / signal.sfreq:.4g} s and holds no whole "
            f"window of {n_times / signal.sfreq:.4g} s to decode.",
            "Look for gaps, NaN and late events with `rolandic inspect`.",
        )
    if broken := np.count_nonzero(~whole):
        log.warning(f"Left out {broken} window(s) that cross a gap, NaN or an end of the file.")
    answers = model.answer(SlidingWindows(signal.signal, starts[whole], n_times))
    finite = np.isfinite(answers).all(axis=1)
    if not finite.all():
        log.warning(f"Left out {np.count_nonzero(~finite)} window(s) without a finite answer.")
    return starts[whole][finite], answers[finite]


def _trajectory(model: SavedModel, signal: Recording, original: Recording, step: float) -> Decoded:
    decoded = _sliding(model, signal, step)
    # Most recordings that are decoded have no tracked movement to compare with.
    with suppress(UserError):
        correlations = _correlations(model.manifest, signal, original, decoded.table, step)
        return replace(decoded, summary=f"{decoded.summary}\n{correlations}")
    return decoded


def _correlations(
    manifest: Manifest, signal: Recording, original: Recording, table: pd.DataFrame, step: float
) -> str:
    """Pearson r with the recording's own targets, prepared by the task as in training."""
    from rolandic.data.trajectory_task import TrajectoryTask

    task = TrajectoryTask.parse({**manifest.training.task, "step": step}, "task")
    cuts = task.cut([replace(signal, targets=with_targets(original, task.targets or ()).targets)])
    starts = np.rint(table["onset"] * manifest.sfreq) + manifest.first_sample
    _, decoded, tracked = np.intersect1d(starts, cuts.starts, return_indices=True)
    if cuts.outputs != manifest.outputs or len(decoded) < 2:
        raise UserError("the recording tracks other coordinates.")
    answers = table.iloc[decoded, 1:].to_numpy()
    scores = measure(cuts.targets[tracked], answers, manifest.layout)
    each = listing(f"{axis} {scores[f'r_{axis}']:.3f}" for axis in manifest.outputs)
    return f"Mean r = {scores['r']:.3f} with the recording's own targets ({each})."
