"""What each ingredient of fbcnet_transfer adds on PhysioNet, as Markdown tables.

    python scripts/transfer_ablation.py $HOME/mne_data

The first row equals `rolandic benchmark protocol=transfer preprocess=moabb seed=42`.
"""

import argparse
import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from rolandic.cli.hydra_app import compose_command
from rolandic.common.errors import literal
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocess import Preprocess
from rolandic.data.source import open_source
from rolandic.data.trials import Trials
from rolandic.evaluation.protocols import Protocol
from rolandic.evaluation.scoring import Contestant, Scored, cross_validate
from rolandic.evaluation.splitters import blocks
from rolandic.models.decoder import Pool
from rolandic.models.fbcnet_transfer import PARTS
from rolandic.training.fit import predict_rows
from rolandic.workflows.pieces import tasks_from
from rolandic.workflows.presets import preset

Variants = Iterator[tuple[str, list[float]]]  # a name, and each subject's AUC

MODEL, SEED = "fbcnet_transfer", 42
SILENCED = {
    "the whole model": [],
    "without the own model": ["own"],
    "without the sustained view": ["sustained"],
    "without the whole-window view": ["whole"],
    "the own model alone": ["whole", "sustained"],
}
CHANGED = {
    "learn_time": False,
    "mirror": False,
    "shrinkage": 1,
    "smoothing": 0,
    "filter_noise": 0,
}


def load_subjects(root: str, n_subjects: int) -> dict[str, Trials]:
    choices = ["dataset=physionet_mi", "dataset.download=false", "preprocess=moabb"]
    config = compose_command("benchmark", [*choices, f"dataset.root={literal(root)}"])
    (task,) = tasks_from(config)
    source = open_source(config["dataset"])
    loader = TrialLoader(source, task, Preprocess.parse(config["preprocess"], "preprocess"))
    subjects = source.chosen_subjects(task)[:n_subjects]
    return dict(zip(subjects, loader.load_together(subjects), strict=True))


def each_subject(
    data: Mapping[str, Trials], pool: Pool, changes: Mapping[str, Any] | None = None
) -> Iterator[Scored]:
    config = preset("model", MODEL) | dict(changes or {})
    for subject, trials in data.items():
        (block,) = blocks(Protocol(name="transfer"), trials, subject, SEED)
        contestant = Contestant(MODEL, config, SEED, pool=replace(pool, target=subject))
        yield cross_validate(block, contestant)


def noise_pool(data: Mapping[str, Trials]) -> Pool:
    """As many subjects, with white noise for a signal."""

    def load(name: str) -> Trials:
        subject = name.removeprefix("noise ")
        shape = data[subject].windows[:].shape
        noise = np.random.default_rng(int(subject)).normal(0, 10, shape)
        return replace(data[subject], windows=noise.astype(np.float32))

    return Pool(tuple(f"noise {subject}" for subject in data), None, load, SEED)


def auc(scored: Scored, silenced: Sequence[str] = ()) -> float:
    """The subject's score once some parts of the fitted models are given no weight."""
    folds = []
    for fold in scored.folds:
        decoder = copy.deepcopy(fold.fit.decoder)
        decoder.weights = decoder.weights * torch.tensor([part not in silenced for part in PARTS])
        answers = predict_rows(decoder, scored.trials, fold.test, scored.shared)
        folds.append(replace(fold, answers=answers))
    return scored.metrics(folds)["roc_auc"]


def parts_and_controls(data: Mapping[str, Trials], pool: Pool) -> Variants:
    fitted = list(each_subject(data, pool))
    for name, silenced in SILENCED.items():
        yield name, [auc(scored, silenced) for scored in fitted]
    yield "a pool of pure noise", list(map(auc, each_subject(data, noise_pool(data))))
    rng = np.random.default_rng(SEED)
    shuffled = {name: one.relabelled(rng.permutation(one.targets)) for name, one in data.items()}
    yield "the subject's labels shuffled", list(map(auc, each_subject(shuffled, pool)))


def options(data: Mapping[str, Trials], pool: Pool) -> Variants:
    """Each needs its own pretraining, so they start from the smallest ensemble."""
    small = {"n_seeds": 2}
    yield "`n_seeds=2`", list(map(auc, each_subject(data, pool, small)))
    for option, value in CHANGED.items():
        scores = map(auc, each_subject(data, pool, small | {option: value}))
        yield f"and `{option}={literal(value)}`", list(scores)


def print_table(subjects: Sequence[str], variants: Variants) -> None:
    """Each variant's means, and how it differs from the first."""
    odd = np.array([int(subject) % 2 == 1 for subject in subjects])
    scores = pd.DataFrame()
    print("\n| Variant | Odd subjects | Even subjects | All | Change ± standard error |")
    print("|---|---|---|---|---|")
    for name, values in variants:
        scores[name] = values
        column, change = scores[name], scores[name] - scores.iloc[:, 0]
        means = " | ".join(f"{part.mean():.3f}" for part in (column[odd], column[~odd], column))
        print(f"| {name} | {means} | {change.mean():+.3f} ± {change.sem():.3f} |", flush=True)


def main() -> None:
    tables = {"parts": parts_and_controls, "options": options}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", help="MNE's download folder, with the recordings in it")
    parser.add_argument("--subjects", type=int, default=30, help="how many, from the first")
    parser.add_argument("--only", choices=tables, help="one of the two tables")
    arguments = parser.parse_args()
    data = load_subjects(arguments.root, arguments.subjects)
    pool = Pool(tuple(data), None, data.__getitem__, SEED)
    for name in [arguments.only] if arguments.only else tables:
        print_table(pool.subjects, tables[name](data, pool))


if __name__ == "__main__":
    main()
