"""What adaptation and a few new labels win back on a changed day, and what they cost.

    ROLANDIC_TEST_DATA=... scripts/run python scripts/adaptation.py [days|labels|gains] [OPTIONS]

It prints the tables of docs/adaptation.md. Each subject's last run or session is tested.
"""

import argparse
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from rolandic.cli.config_arguments import compose_command
from rolandic.common.arrays import Array
from rolandic.config.options import Benchmark
from rolandic.data.channels import scalp_positions
from rolandic.data.quality.likeness import SignalCheck, training_signal
from rolandic.data.trials import Trials
from rolandic.deploy.inference_module import InferenceModule
from rolandic.evaluation.adapted import adapter_of, reference_statistics
from rolandic.models.decoder import Decoder, Split, predict_rows
from rolandic.models.transfer.recalibration import Experience
from rolandic.models.transfer.saved_base import SavedBase
from rolandic.signal.adaptation import ReferenceStatistics
from rolandic.training.fit import FitContext

DATA = os.environ.get("ROLANDIC_TEST_DATA", "")
GRASP = [
    *("dataset=bids", f"dataset.root={DATA}/grasp", "dataset.runs=[1,2,3,4]"),
    *("task.classes={grasp:OVTK_GDF_Right,rest:OVTK_GDF_Tongue}", "task.window=[0.6,4]"),
]
PHYSIONET = [
    *("dataset=physionet_mi", f"dataset.root={DATA}/mne_data", "task.window=[0.6,4]"),
    *(f"dataset.subjects={list(range(1, 31))}", "preprocess.channels=sensorimotor"),
]
SIMULATED = ["dataset=sim_days", "dataset.n_subjects=12", "dataset.n_sessions=2"]
THREE = "preprocess.channels=[C3,Cz,C4]"
CASES = {
    "grasp": GRASP,
    "grasp3": [*GRASP, THREE],
    "physionet": PHYSIONET,
    "simulated": SIMULATED,
    "simulated3": [*SIMULATED, THREE],
}
_DRAWS = 2  # changes to each recorded run
_LABELLED = 20  # trials
_BEFORE_A_STEP = 20  # trials
_AFTER_A_STEP = {"1": (0, 1), "2-3": (1, 3), "4-6": (3, 6), "7-10": (6, 10), "11-20": (10, 20)}
_SAME_DAY = {"cap_shift": 0.0, "gain_change": 0.0, "background_change": 0.0}


def day_change(channels: tuple[str, ...], size: float, rng: np.random.Generator) -> Array:
    """(chans, chans): log gains with the SD `size`, after `size` / 2 has leaked from neighbours."""
    places = np.array([scalp_positions()[name] for name in channels])
    distances = np.linalg.norm(places[:, None] - places, axis=-1) + np.eye(len(places))
    near = (distances <= 1.3 * distances.min(axis=1, keepdims=True)) * rng.random(distances.shape)
    mixing = (1 - size / 2) * np.eye(len(places)) + size / 2 * near / near.sum(1, keepdims=True)
    return np.asarray(rng.lognormal(0, size, (len(places), 1)) * mixing, np.float32)


@dataclass(frozen=True)
class Person:
    """A model of a subject's first runs or day, and versions of their last one."""

    decoder: Decoder
    subject: str
    learned: Trials
    day: ReferenceStatistics | None
    untouched: Trials
    changed: list[Trials]


Row = dict[str, str | float]  # its texts name a line of the table, and its numbers are averaged


def people(case: str, model: str, size: float, *, every_run: bool) -> Iterator[Person]:
    """Yield each subject. With `every_run`, each recorded run is taken for the last in turn."""
    options = [*CASES[case], f"model={model}", "protocol=holdout"]
    benchmark = Benchmark.parse(compose_command("benchmark", options))
    loader, context = benchmark.loader(benchmark.tasks[0]), FitContext(benchmark.models[model])
    simulated = loader.source.simulated
    same_day = replace(loader, source=loader.source.changed(**_SAME_DAY)) if simulated else loader
    for number, subject in enumerate(loader.source.chosen_subjects(loader.task)):
        trials, rng = same_day.load(subject), np.random.default_rng(number)
        (block,) = benchmark.protocol.blocks(trials, subject, 0)
        runs = trials.meta.groupby("run").indices.values()
        for test in runs if every_run and not simulated else [block.folds[0].test]:
            learned, last = trials.take(np.delete(np.arange(len(trials)), test)), trials.take(test)
            decoder = context.fit(learned, [Split(np.arange(len(learned)), 0)]).fits[0].decoder
            # The filters are linear, so changing the trials is the same as changing the recording.
            changes = (day_change(last.layout.channels, size, rng) for _ in range(_DRAWS))
            days = (replace(last, windows=one @ last.windows[:], _memo={}) for one in changes)
            changed = [loader.load(subject).take(test)] if simulated else list(days)
            yield Person(
                decoder, subject, learned, reference_statistics(decoder, learned), last, changed
            )


def hits(decoder: Decoder, day: ReferenceStatistics | None, trials: Trials, rows: Array) -> Array:
    """Return whether each of these trials is decided rightly. With `day`, the decoder adapts."""
    if day is None:
        answers = predict_rows(decoder, trials, rows)
    else:
        answers = adapter_of(decoder, day)(trials.windows[rows])
    return np.asarray(answers.argmax(axis=1) == trials.targets[rows])


def days(everyone: Sequence[Person]) -> Iterator[Row]:
    """Yield the accuracy without and with adaptation, also in an opening run of one class."""
    for one in everyone:
        every, row = np.arange(len(one.untouched)), Row()
        runs = [every[one.untouched.targets == label][:20] for label in (0, 1)]
        tests = {
            "unchanged": [(one.untouched, every)],
            "changed": [(trials, every) for trials in one.changed],
            "one class": [(one.untouched, rows) for rows in runs],
            "one class, changed": [(one.changed[0], rows) for rows in runs],
        }
        for (name, parts), day in product(tests.items(), (None, one.day)):
            found = [hits(one.decoder, day, *part).mean() for part in parts]
            row[f"{name}, adapted" if day else name] = np.mean(found)
        yield row


def labels(everyone: Sequence[Person]) -> Iterator[Row]:
    """Yield the accuracy after the first or the last trials of the changed day got their labels.

    Another subject's day stands in for a person whose pattern has changed.
    """
    each = len(everyone) // len({one.subject for one in everyone})
    for one, other in zip(everyone, [*everyone[each:], *everyone[:each]], strict=True):
        decoder, weights = one.decoder, InferenceModule(one.decoder, None).weights()
        experience = Experience(len(one.learned), day=one.day)
        base = SavedBase(decoder.config, decoder.layout, weights, "", {}, {}, experience=experience)
        later = [*(("same", day) for day in one.changed), ("other", other.changed[0])]
        for pattern, trials in later:
            orders = [np.roll(np.arange(len(trials)), by) for by in (0, _LABELLED)]
            splits = [Split(order[:_LABELLED], 0) for order in orders]
            fits = FitContext(base.config, base=base).fit(trials, splits).fits
            for order, fit in zip(orders, fits, strict=True):
                labelled, rest = np.split(order, [_LABELLED])
                day = reference_statistics(fit.decoder, trials, labelled)
                yield {
                    "pattern": pattern,
                    "as saved": hits(decoder, None, trials, rest).mean(),
                    "adapted": hits(decoder, one.day, trials, rest).mean(),
                    "adapted all along": hits(decoder, one.day, trials, order)[_LABELLED:].mean(),
                    "recalibrated": hits(fit.decoder, None, trials, rest).mean(),
                    "both": hits(fit.decoder, day, trials, rest).mean(),
                }


def gains(everyone: Sequence[Person]) -> Iterator[Row]:
    """Yield how many decisions stay the same in the trials after a sudden change of gain."""
    for number, one in enumerate(everyone):
        layout, windows = one.untouched.layout, one.untouched.windows[: 2 * _BEFORE_A_STEP]
        signal, later = training_signal(one.learned), np.arange(len(windows))[_BEFORE_A_STEP:]
        rng, plain = np.random.default_rng(number), predict_rows(one.decoder, one.untouched, later)
        check = SignalCheck(signal, adapting=True) if signal else lambda windows: {}
        # With this step, each trial counts as one of the sliding windows that are followed.
        for mode, step in (("cues", None), ("sliding", layout.n_times / layout.sfreq / 2)):
            usual = adapter_of(one.decoder, one.day, step)(windows)[later]
            for count, size in product(sorted({1, 3, layout.n_chans}), (1.3, 2, 4)):
                changed, channels = np.array(windows), rng.permutation(layout.n_chans)[:count]
                changed[_BEFORE_A_STEP:, channels] *= size if number % 2 else 1 / size
                unadapted = predict_rows(
                    one.decoder, replace(one.untouched, windows=changed), later
                )
                answers = adapter_of(one.decoder, one.day, step)(changed)[later]
                same = pd.Series(answers.argmax(axis=1) == usual.argmax(axis=1))
                yield {
                    "windows": mode,
                    "channels": "all" if count == layout.n_chans else str(count),
                    "factor": str(size),
                    "unadapted": np.mean(unadapted.argmax(axis=1) == plain.argmax(axis=1)),
                    **{name: same[slice(*span)].mean() for name, span in _AFTER_A_STEP.items()},
                    "withheld": len(check(changed[later])) / len(later),
                }


TABLES = {"days": days, "labels": labels, "gains": gains}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", nargs="?", default="days", choices=TABLES)
    parser.add_argument("--models", nargs="+", default=["tangent_lr", "csp_lda"])
    parser.add_argument("--cases", nargs="+", choices=CASES)
    parser.add_argument("--size", type=float, default=0.2, help="of the change to a recorded run")
    parser.add_argument("--every-run", action="store_true", help="test each run, not just the last")
    arguments = parser.parse_args()
    # PhysioNet's last run has only 15 trials.
    usual = [case for case in CASES if case != "physionet" or arguments.table == "days"]
    for case, model in product(arguments.cases or usual, arguments.models):
        everyone = people(case, model, arguments.size, every_run=arguments.every_run)
        rows = TABLES[arguments.table](list(everyone))
        table = pd.DataFrame(rows).assign(case=case, model=model)
        names = list(table.select_dtypes(exclude="number"))
        print(table.groupby(names, sort=False).mean().round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
