"""From a source to one subject's power by class."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from rolandic.analysis.physiology_options import AnalysisOptions
from rolandic.analysis.plan import make_plan
from rolandic.analysis.power import ClassPower, class_powers
from rolandic.common.arrays import Array
from rolandic.common.errors import UserError
from rolandic.data.conditions import require_one_condition
from rolandic.data.preprocessing.cleaning import Cleaning, Components, fit_cleaning
from rolandic.data.preprocessing.conform import conform
from rolandic.data.preprocessing.options import Preprocess, filtered_signal
from rolandic.data.recording import Recording
from rolandic.data.source import Source
from rolandic.data.tasks.class_task import ClassTask
from rolandic.data.tasks.trial_window import whole_trials


@dataclass(frozen=True)
class Measured:
    powers: dict[str, ClassPower]  # by class
    components: pd.DataFrame  # ICA's, a row for each component and channel
    notes: tuple[str, ...]
    implanted: bool


def measure(
    source: Source,
    subject: str,
    task: ClassTask,
    preprocess: Preprocess,
    options: AnalysisOptions,
    rng: np.random.Generator,
    accepted: Sequence[str],
) -> Measured:
    """Measure a subject's power by class, without the decoder's band-pass, `preprocess.band`."""
    conformed = conform(source.recordings(subject, task), preprocess, source.scale, ())
    recordings, channels = conformed.recordings, conformed.decoded
    require_one_condition(recordings, task, source.recordings_chosen_by, accepted)
    sfreq, implanted = recordings[0].sfreq, recordings[0].implanted
    cuts = whole_trials(task, recordings, preprocess)
    notes = [*conformed.notes, *cuts.notes]
    if task.shuffle:
        cuts = replace(cuts, targets=task.shuffled(cuts.targets, rng))
        notes.append("The classes are shuffled (task.shuffle), so they should not differ.")
    plan = make_plan(recordings, cuts, channels, options)
    try:
        cleaning = fit_cleaning(recordings, cuts, channels, preprocess)
    except UserError as error:
        without_eog = np.eye(len(channels), len(recordings[0].channels))
        note = f"Analysed without cleaning: {' '.join(error.args)}"
        cleaning = Cleaning(without_eog, notes=(note,))
    signals = _cleaned(recordings, cleaning, preprocess.changed(band=(None, None)))
    return Measured(
        class_powers(signals, sfreq, cuts, plan, options.n_cycles),
        _component_table(cleaning.components, channels),
        (*notes, *cleaning.notes, *plan.notes),
        implanted,
    )


def _cleaned(
    recordings: list[Recording], cleaning: Cleaning, preprocess: Preprocess
) -> Iterator[Array]:
    for recording in recordings:
        notches = preprocess.sections(recording.sfreq)
        signal = filtered_signal(recording, notches, zero_phase=preprocess.zero_phase)
        yield signal if cleaning.matrix is None else cleaning.matrix.astype(np.float32) @ signal


def _component_table(components: Components | None, channels: tuple[str, ...]) -> pd.DataFrame:
    if components is None:
        return pd.DataFrame()
    return pd.DataFrame(
        [
            (number, components.removed.get(number, ""), channel, weight)
            for number, pattern in enumerate(components.decomposition.patterns.T)
            for channel, weight in zip(channels, pattern, strict=True)
        ],
        columns=["component", "removed", "channel", "pattern"],
    )
