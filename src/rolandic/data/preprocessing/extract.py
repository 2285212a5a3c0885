"""Cleans, filters and cuts a subject's conformed recordings into trials."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.common.text import merged_notes
from rolandic.data import overlap
from rolandic.data.fingerprints import Fingerprint
from rolandic.data.folds import TrainingPeriod
from rolandic.data.layout import Layout
from rolandic.data.overlap import BLOCK, COPY_START, SOURCE_START
from rolandic.data.preprocessing.cleaning import fit_cleaning
from rolandic.data.preprocessing.conform import Conformed
from rolandic.data.preprocessing.options import Preprocess, filtered_signal
from rolandic.data.quality.likeness import channel_levels
from rolandic.data.recording import Recording
from rolandic.data.task import Cuts, Task
from rolandic.data.tasks.trial_window import after_the_cue, whole_trials
from rolandic.data.trials import Eog, Intake, Trials
from rolandic.data.windows import SlidingWindows, join_windows

_WINDOWS_FOR_LEVELS = 16
_MOABB_CUTS_BLOCKS = (
    "The classes come from different runs or blocks, and MOABB's folds split those blocks. A model "
    "can then score by learning drift instead of the class. Every preprocess preset except moabb "
    "keeps the blocks whole."
)


def extract_trials(
    conformed: Conformed,
    task: Task,
    preprocess: Preprocess,
    period: TrainingPeriod | None = None,
    fingerprint: Fingerprint | None = None,
) -> Trials:
    """Clean, filter and cut the recordings. It empties `conformed.recordings` to save memory."""
    recordings, decoded = conformed.recordings, conformed.decoded
    first = replace(recordings[0], signal=np.empty((0, 0)))
    sections = preprocess.sections(first.sfreq)
    try:
        cuts = whole_trials(task, recordings, preprocess)
    except UserError as error:
        # How the files were read, such as one that was cut short, may be the explanation.
        cause = "\n".join([error.cause, *merged_notes(conformed.notes)[:3]])
        raise UserError(cause, error.remedy) from None
    # The response to the cue also depends on the class, so the cleaning must not learn from it.
    cleaning = fit_cleaning(recordings, cuts, decoded, preprocess, period)
    cuts = after_the_cue(cuts, task, first, preprocess).without(cleaning.spent)
    notes: list[str] = []
    meta = _meta(recordings, cuts, task, fingerprint, notes)
    if preprocess.as_moabb and BLOCK in meta:
        meta = meta.drop(columns=BLOCK)
        notes.append(_MOABB_CUTS_BLOCKS)
    intake = _intake(first, decoded, cleaning.matrix, cuts)

    eog_channels = first.channels[len(decoded) :]
    keeps_eog = bool(eog_channels) and task.goal == "classes" and not preprocess.as_moabb
    may_be_cleaned = keeps_eog or intake.cleaning is not None  # a fit may yet remove the eyes
    layout = Layout(
        channels=decoded,
        sfreq=first.sfreq,
        n_times=cuts.n_times,
        outputs=cuts.outputs,
        goal=task.goal,
        tmin=cuts.tmin,
        passband=preprocess.band,
    )
    parts: list[Array | SlidingWindows] = []
    eog = []
    for index in range(len(recordings)):
        recording = recordings.pop(0)
        if not len(starts := cuts.starts[cuts.recording == index]):
            continue
        signal = filtered_signal(recording, sections, zero_phase=preprocess.zero_phase)
        if keeps_eog:
            eog.append(SlidingWindows(signal[len(decoded) :], starts, cuts.n_times)[:])
        if may_be_cleaned and not parts:
            some = starts[:: 1 + len(starts) // _WINDOWS_FOR_LEVELS]
            before = SlidingWindows(signal[: len(decoded)], some, cuts.n_times)[:]
            intake = replace(intake, levels=channel_levels(before, layout))
        signal = signal[: len(intake.channels)]
        if intake.cleaning is not None:
            signal = intake.cleaning.astype(np.float32) @ signal
        windows = SlidingWindows(signal, starts, cuts.n_times)
        parts.append(windows[:] if task.goal == "classes" else windows)

    return Trials(
        join_windows(parts),
        cuts.targets,
        meta,
        layout,
        intake,
        {name: xy for name, xy in first.positions.items() if name in decoded},
        merged_notes([*conformed.notes, *cuts.notes, *cleaning.notes, *notes]),
        eog=Eog(eog_channels, np.concatenate(eog)) if keeps_eog else None,
        implanted=first.implanted,
        fingerprint=fingerprint,
    )


def _intake(first: Recording, decoded: tuple[str, ...], matrix: Array | None, cuts: Cuts) -> Intake:
    """Describe what a saved model reads. That includes the EOG only if the cleaning uses it."""
    channels = first.channels
    if matrix is not None and not matrix[:, len(decoded) :].any():
        channels, matrix = decoded, matrix[:, : len(decoded)]
        matrix = None if np.array_equal(matrix, np.eye(len(decoded))) else matrix
    return Intake(channels, matrix, cuts.markers, first.cue_delay)


def _meta(
    recordings: Sequence[Recording],
    cuts: Cuts,
    task: Task,
    fingerprint: Fingerprint | None,
    notes: list[str],
) -> pd.DataFrame:
    """Tabulate where each example comes from, and which must stay on one side of a split."""
    origins = pd.DataFrame(
        [(one.subject, one.session, one.run) for one in recordings],
        columns=["subject", "session", "run"],
    )
    origins = origins.assign(day=_days(recordings)).dropna(axis="columns", how="all")
    pieces = (origins.iloc[cuts.recording], cuts.meta)
    meta = pd.concat([piece.reset_index(drop=True) for piece in pieces], axis="columns")
    if task.goal == "classes" and (sources := _hidden_overlap(recordings, cuts, meta)) is not None:
        meta[SOURCE_START] = sources
    if fingerprint is not None and len((copies := fingerprint.copies())[0]):
        meta[COPY_START] = overlap.copy_starts(*copies, recordings, cuts)
        copy, original = (recordings[marks["recording"][0]].origin for marks in copies)
        notes.append(
            f"{copy} repeats the signal of {original}, so each trial and its copy stay on the same "
            "side of every split."
        )
    if task.one_for_each_cue:
        blocks = overlap.class_blocks(recordings, cuts.recording, cuts.targets)
        meta = meta if len(set(blocks)) == len(blocks) else meta.assign(**{BLOCK: blocks})
    return meta


def _days(recordings: Sequence[Recording]) -> list[float | None]:
    """Return each recording's days since the first session, from the source or else the dates."""
    dates = [one.date.toordinal() for one in recordings if one.date is not None]
    if len(dates) < len(recordings) or any(one.day is not None for one in recordings):
        return [one.day for one in recordings]
    sessions = [one.session for one in recordings]
    days = pd.Series(dates, dtype=float).groupby(sessions).transform("min")
    # Anonymised files all bear one date.
    return list(days - days.min()) if days.nunique() > 1 else [None] * len(recordings)


def _hidden_overlap(
    recordings: Sequence[Recording], cuts: Cuts, meta: pd.DataFrame
) -> Indices | None:
    """Return `source_starts`, if some trials share signal that their onsets do not account for.

    Filtering would hide that, so this comes before it.
    """
    places = zip(cuts.recording, cuts.starts, strict=True)
    traces = [
        overlap.trace(recordings[one].signal[:, at : at + cuts.n_times]) for one, at in places
    ]
    sources = overlap.source_starts(np.array(traces))
    order = np.argsort(sources, kind="stable")
    steps = np.diff(sources[order])
    if not (close := steps < cuts.n_times).any():
        return None
    by_clock = np.diff(overlap.clock_starts(meta, recordings[0].sfreq)[order])
    return sources if (steps != by_clock)[close].any() else None
