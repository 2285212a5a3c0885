"""The accuracy that adaptation wins back on a changed day, and what it costs on an unchanged one.

    ROLANDIC_TEST_DATA=... scripts/run python scripts/adaptation.py [--models ...] [--cases ...]

It prints the table of docs/adaptation.md. Each subject's last run or session is tested.
"""

import argparse
import os
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from rolandic.cli.config_arguments import compose_command
from rolandic.common.arrays import Array
from rolandic.config.options import Benchmark
from rolandic.data.channels import scalp_positions
from rolandic.data.trials import Trials
from rolandic.evaluation.adapted import with_adaptation
from rolandic.evaluation.scoring import Scored, cross_validate
from rolandic.models.decoder import predict_rows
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
_SAME_DAY = {"cap_shift": 0.0, "gain_change": 0.0, "background_change": 0.0}


def day_change(channels: tuple[str, ...], size: float, rng: np.random.Generator) -> Array:
    """(chans, chans): log gains with the SD `size`, after `size` / 2 has leaked from neighbours."""
    places = np.array([scalp_positions()[name] for name in channels])
    distances = np.linalg.norm(places[:, None] - places, axis=-1) + np.eye(len(places))
    near = (distances <= 1.3 * distances.min(axis=1, keepdims=True)) * rng.random(distances.shape)
    mixing = (1 - size / 2) * np.eye(len(places)) + size / 2 * near / near.sum(1, keepdims=True)
    return np.asarray(rng.lognormal(0, size, (len(places), 1)) * mixing, np.float32)


def accuracies(scored: Scored, later: Trials, rows: Array) -> tuple[float, float]:
    """Plain and adapted, where `later` stands in for the tested trials."""
    (fold,) = scored.folds
    windows = np.array(scored.trials.windows[:])
    windows[fold.test] = later.windows[fold.test]
    trials = replace(scored.trials, windows=windows)
    fold = replace(fold, test=rows, predictions=predict_rows(fold.fit.decoder, trials, rows))
    (adapted,) = with_adaptation(replace(scored, trials=trials, folds=[fold])).folds
    plain, followed = (
        f.predictions.argmax(axis=1) == trials.targets[rows] for f in (fold, adapted)
    )
    return plain.mean(), followed.mean()


def measure(case: str, model: str, size: float) -> Iterator[dict[str, float]]:
    options = [*CASES[case], f"model={model}", "protocol=holdout"]
    benchmark = Benchmark.parse(compose_command("benchmark", options))
    loader = benchmark.loader(benchmark.tasks[0])
    simulated = loader.source.simulated
    same_day = replace(loader, source=loader.source.changed(**_SAME_DAY)) if simulated else loader
    for number, subject in enumerate(loader.source.chosen_subjects(loader.task)):
        trials, rng = same_day.load(subject), np.random.default_rng(number)
        (block,) = benchmark.protocol.blocks(trials, subject, 0)
        scored = cross_validate(block, FitContext(benchmark.models[model]))
        test, channels = block.folds[0].test, trials.layout.channels
        # The filters are linear, so changing the trials is the same as changing the recording.
        changes = (day_change(channels, size, rng) @ trials.windows[:] for _ in range(_DRAWS))
        days = (replace(trials, windows=windows) for windows in changes)
        runs = [test[trials.targets[test] == label][:20] for label in (0, 1)]
        later = [loader.load(subject)] if simulated else list(days)
        found = {
            "untouched": [accuracies(scored, trials, test)],
            "changed": [accuracies(scored, day, test) for day in later],
            "one class": [accuracies(scored, trials, rows) for rows in runs],
            "both": [accuracies(scored, later[0], rows) for rows in runs],
        }
        yield {
            name + suffix: value
            for name, pairs in found.items()
            for suffix, value in zip(("", " adapted"), np.mean(pairs, axis=0), strict=True)
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["tangent_lr", "csp_lda"])
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--size", type=float, default=0.2, help="of the change to a recorded run")
    arguments = parser.parse_args()
    kinds = ("untouched", "changed", "one class", "one class, changed")
    print("case | model", *(f"{kind} | adapted" for kind in kinds), "won back", sep=" | ")
    for case in arguments.cases:
        for model in arguments.models:
            mean = pd.DataFrame(measure(case, model, arguments.size)).mean()
            lost = mean["untouched"] - mean["changed"]
            won = (mean["changed adapted"] - mean["changed"]) / lost
            print(
                case,
                model,
                *(f"{value:.3f}" for value in mean),
                f"{won:.0%}",
                sep=" | ",
                flush=True,
            )


if __name__ == "__main__":
    main()
