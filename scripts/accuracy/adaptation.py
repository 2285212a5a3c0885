"""What adaptation without labels wins back on a changed day, and after a sudden change of gain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from accuracy import THREE_CHANNELS, Table, Workspace, parsed, percent
from rolandic.common.arrays import Array
from rolandic.data.channels import scalp_positions
from rolandic.data.trials import Trials
from rolandic.evaluation.adapted import adapter_of, reference_statistics
from rolandic.models.decoder import Decoder, Split, predict_rows
from rolandic.signal.adaptation import ReferenceStatistics
from rolandic.training.fit import FitContext

MODELS = ("tangent_lr", "csp_lda")
_DRAWS = 2  # changes to each recorded run
_LEAK, _GAIN_SD = 0.1, 0.2
_SAME_DAY = {"cap_shift": 0.0, "gain_change": 0.0, "background_change": 0.0}
_ONE_CLASS = 20  # trials
_BEFORE_A_STEP = 20  # trials
_AFTER_A_STEP = {"Trial 1": (0, 1), "2-3": (1, 3), "4-10": (3, 10), "11-20": (10, 20)}
_STEPS = ((1, 1.3), (1, 4), (3, 2), ("all", 1.3), ("all", 4))  # the channels, and their factor


def measure(workspace: Workspace) -> Iterator[Table]:
    datasets = {
        "Grasp": workspace.grasp(),
        "Grasp, 3 channels": [*workspace.grasp(), THREE_CHANNELS],
        "PhysioNet": workspace.sensorimotor(),
        "Simulated": simulated_days(workspace),
    }
    rows = [
        {"Data": name, "Model": f"`{model}`", **changed_day(list(people(data, model)))}
        for (name, data), model in product(datasets.items(), MODELS)
    ]
    yield Table("adaptation", rows)

    everyone = people(workspace.grasp(), "csp_lda", every_run=True)
    each = pd.DataFrame(gain_steps(list(everyone)))
    means = each.groupby(["Windows", "Channels", "Factor"], sort=False).mean()
    yield Table("gain-step", means.map(percent).reset_index().to_dict("records"))


def simulated_days(workspace: Workspace) -> list[str]:
    count = workspace.subjects(12)
    return ["dataset=sim_days", f"dataset.n_subjects={count}", "dataset.n_sessions=2"]


def day_change(channels: tuple[str, ...], random: np.random.Generator) -> Array:
    """Return a matrix that mixes each channel with its neighbours and changes its gain."""
    places = np.array([scalp_positions()[name] for name in channels])
    distances = np.linalg.norm(places[:, None] - places, axis=-1) + np.eye(len(places))
    is_near = distances <= 1.3 * distances.min(axis=1, keepdims=True)
    shares = is_near * random.random(distances.shape)
    mixing = (1 - _LEAK) * np.eye(len(places)) + _LEAK * shares / shares.sum(1, keepdims=True)
    return np.asarray(random.lognormal(0, _GAIN_SD, (len(places), 1)) * mixing, np.float32)


@dataclass(frozen=True)
class Person:
    """A model of one subject, and versions of a run or day that it was not trained on."""

    subject: str
    decoder: Decoder
    n_training_trials: int
    reference: ReferenceStatistics | None  # of the training trials
    unchanged: Trials
    changed: list[Trials]


def people(data: list[str], model: str, *, every_run: bool = False) -> Iterator[Person]:
    """Hold out each subject's last run or day. With `every_run`, hold out each real run in turn."""
    run = parsed(*data, f"model={model}", "protocol=holdout")
    loader, context = run.loader(run.tasks[0]), FitContext(run.models[model])
    simulated = loader.source.simulated
    same_day = replace(loader, source=loader.source.changed(**_SAME_DAY)) if simulated else loader
    for number, subject in enumerate(loader.source.chosen_subjects(loader.task)):
        trials, random = same_day.load(subject), np.random.default_rng(number)
        (block,) = run.protocol.blocks(trials, subject, 0)
        runs = trials.meta.groupby("run").indices.values()
        for test in runs if every_run and not simulated else [block.folds[0].test]:
            training, last = trials.take(np.delete(np.arange(len(trials)), test)), trials.take(test)
            decoder = context.fit(training, [Split(np.arange(len(training)), 0)]).fits[0].decoder
            if simulated:
                changed = [loader.load(subject).take(test)]
            else:
                # The filters are linear, so changing the trials equals changing the recording.
                changes = [day_change(last.layout.channels, random) for _ in range(_DRAWS)]
                changed = [
                    replace(last, windows=one @ last.windows[:], _memo={}) for one in changes
                ]
            reference = reference_statistics(decoder, training)
            yield Person(subject, decoder, len(training), reference, last, changed)


def hits(
    decoder: Decoder, reference: ReferenceStatistics | None, trials: Trials, rows: Array
) -> Array:
    """Return whether each of these trials is decoded correctly. With a `reference`, it adapts."""
    if reference is None:
        answers = predict_rows(decoder, trials, rows)
    else:
        answers = adapter_of(decoder, reference)(trials.windows[rows])
    return np.asarray(answers.argmax(axis=1) == trials.targets[rows])


def changed_day(everyone: Sequence[Person]) -> dict[str, str]:
    """Return the mean accuracy without and with adaptation, for each kind of test session."""
    found = []
    for one in everyone:
        every = np.arange(len(one.unchanged))
        one_class = [every[one.unchanged.targets == label][:_ONE_CLASS] for label in (0, 1)]
        sessions = {
            "Unchanged": [(one.unchanged, every)],
            "Changed": [(trials, every) for trials in one.changed],
            "One class, unchanged": [(one.unchanged, rows) for rows in one_class],
            "One class, changed": [(one.changed[0], rows) for rows in one_class],
        }
        for name, parts in sessions.items():
            for part in parts:
                plain, adapted = (hits(one.decoder, how, *part) for how in (None, one.reference))
                found.append({"session": name, "plain": plain.mean(), "adapted": adapted.mean()})
    means = pd.DataFrame(found).groupby("session", sort=False).mean()
    return {row.Index: f"{row.plain:.3f} → {row.adapted:.3f}" for row in means.itertuples()}


def gain_steps(everyone: Sequence[Person]) -> Iterator[dict[str, str | float]]:
    """Yield the share of decisions that stay the same after a sudden change of gain."""
    for number, one in enumerate(everyone):
        layout, windows = one.unchanged.layout, one.unchanged.windows[: 2 * _BEFORE_A_STEP]
        random, later = np.random.default_rng(number), np.arange(_BEFORE_A_STEP, len(windows))
        plain = predict_rows(one.decoder, one.unchanged, later).argmax(axis=1)
        # At this step, each trial counts as one of the sliding windows that renew the alignment.
        for mode, step in (("at cues", None), ("sliding", layout.n_times / layout.sfreq / 2)):
            usual = adapter_of(one.decoder, one.reference, step)(windows)[later].argmax(axis=1)
            for count, factor in _STEPS:
                channels = random.permutation(layout.n_chans)[: None if count == "all" else count]
                changed = np.array(windows)
                changed[_BEFORE_A_STEP:, channels] *= factor if number % 2 else 1 / factor
                trials = replace(one.unchanged, windows=changed, _memo={})
                unadapted = predict_rows(one.decoder, trials, later).argmax(axis=1)
                adapted = adapter_of(one.decoder, one.reference, step)(changed)[later]
                same = pd.Series(adapted.argmax(axis=1) == usual)
                yield {
                    "Windows": mode,
                    "Channels": str(count),
                    "Factor": str(factor),
                    "Without adaptation": np.mean(unadapted == plain),
                    **{name: same[slice(*span)].mean() for name, span in _AFTER_A_STEP.items()},
                }
