"""From a subject's conformed recordings to trials: clean, filter and cut."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.cleaning import fit_cleaning
from rolandic.data.conform import Conformed
from rolandic.data.layout import Layout
from rolandic.data.preprocess import Preprocess, filtered_signal
from rolandic.data.task import Task
from rolandic.data.trials import Intake, SlidingWindows, Trials, join_windows


def extract_trials(conformed: Conformed, task: Task, preprocess: Preprocess) -> Trials:
    """Empties `conformed.recordings` on the way, to free each one as soon as it is cut."""
    recordings = conformed.recordings
    sfreq, channels, cue_delay = (
        recordings[0].sfreq,
        recordings[0].channels,
        recordings[0].cue_delay,
    )
    positions = {n: xy for n, xy in recordings[0].positions.items() if n in conformed.decoded}
    sections = preprocess.sections(sfreq)
    try:
        cuts = task.cut(recordings)
    except UserError as error:
        # How the files were read, such as one that was cut short, may be the explanation.
        raise UserError("\n".join([error.cause, *conformed.notes[:3]]), error.remedy) from None
    cleaning = fit_cleaning(recordings, cuts, conformed.decoded, preprocess)
    scored = np.setdiff1d(np.arange(len(cuts.starts)), cleaning.spent)

    origins = pd.DataFrame(
        [(one.subject, one.session, one.run, one.day) for one in recordings],
        columns=["subject", "session", "run", "day"],
    ).dropna(axis="columns", how="all")
    parts: list[Array | SlidingWindows] = []
    for index in range(len(recordings)):
        recording = recordings.pop(0)
        if not len(starts := cuts.starts[scored][cuts.recording[scored] == index]):
            continue
        signal = filtered_signal(recording, sections, zero_phase=preprocess.zero_phase)
        if cleaning.matrix is not None:
            signal = cleaning.matrix.astype(np.float32) @ signal
        windows = SlidingWindows(signal, starts, cuts.n_times)
        parts.append(windows[:] if task.goal == "classes" else windows)

    pieces = (origins.iloc[cuts.recording[scored]], cuts.meta.iloc[scored])
    meta = pd.concat([piece.reset_index(drop=True) for piece in pieces], axis="columns")
    layout = Layout(
        channels=conformed.decoded,
        sfreq=sfreq,
        n_times=cuts.n_times,
        outputs=cuts.outputs,
        goal=task.goal,
        tmin=cuts.tmin,
        passband=preprocess.band,
    )
    targets = cuts.targets[scored]
    notes = (*conformed.notes, *cuts.notes, *cleaning.notes, *_run_confounds(meta, targets, layout))
    intake = Intake(channels, cleaning.matrix, cuts.markers, cue_delay)
    if cleaning.matrix is not None and not cleaning.matrix[:, layout.n_chans :].any():
        # The EOG only helped to choose ICA components, so a saved model can do without it.
        needed = cleaning.matrix[:, : layout.n_chans]
        intake = replace(intake, channels=layout.channels, cleaning=needed)
    return Trials(
        join_windows(parts), targets, meta, layout, intake, positions, tuple(dict.fromkeys(notes))
    )


def _run_confounds(meta: pd.DataFrame, targets: Array, layout: Layout) -> list[str]:
    if layout.goal != "classes":
        return []
    runs = meta.groupby(["session", "run"]).ngroup().to_numpy()
    apart = [
        f"{layout.outputs[one]} and {layout.outputs[other]}"
        for one, other in combinations(np.unique(targets), 2)
        if not set(runs[targets == one]) & set(runs[targets == other])
    ]
    if not apart:
        return []
    return [
        f"Classes come from different runs ({'; '.join(apart)}), so drift between runs can pass "
        "for a class difference."
    ]
