"""What a model gains from other people's trials, and what a base model that does not suit costs."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedShuffleSplit

from accuracy import SEED, THREE_CHANNELS, Table, Workspace, by_subject, choose_models, parsed
from rolandic.data.folds import subject_folds
from rolandic.data.trials import Trials
from rolandic.models.decoder import Split, predict_rows
from rolandic.models.pool import Pool
from rolandic.training.fit import FitContext

TRANSFER = ("protocol=transfer", "protocol.calibration_trials=[]", SEED)
WITH_POOL = ("ensemble", "eegnet_transfer", "fbcnet_transfer", "tangent_transfer")
WITHOUT_POOL = ("tangent_lr", "fbcnet", "eegnet", "csp_lda")
# The name of each benchmark run, with its rows' description, its models and its further options.
CONDITIONS = {
    "all": ("", (*WITH_POOL, *WITHOUT_POOL), ()),
    "three": (" on C3, Cz and C4", ("ensemble", "tangent_lr"), (THREE_CHANNELS,)),
    "shuffled": (" with shuffled labels", WITH_POOL, ("task.shuffle=true",)),
}
LABELLED_TRIALS = {"Grasp": (20, 40), "PhysioNet": (20,)}
DRAWS = 2  # of each person's labelled trials


def measure(workspace: Workspace) -> Iterator[Table]:
    yield Table("transfer", list(scores(workspace)))
    yield Table("unsuitable-base", list(unsuitable_bases(workspace)))


def scores(workspace: Workspace) -> Iterator[dict[str, str]]:
    for name, (description, models, more) in CONDITIONS.items():
        means = {}
        for dataset, data in workspace.real_datasets().items():
            options = [*data, *TRANSFER, choose_models(models), *more]
            results = workspace.benchmark(f"{dataset.lower()}-{name}", *options)
            means[dataset] = by_subject(results).mean()
        for model in models:
            yield {
                "Model": f"`{model}`{description}",
                "Learns from other people": "yes" if model in WITH_POOL else "no",
                **{dataset: f"{mean[model]:.3f}" for dataset, mean in means.items()},
            }


def unsuitable_bases(workspace: Workspace) -> Iterator[dict[str, object]]:
    for dataset, data in workspace.real_datasets().items():
        each = pd.DataFrame(calibrations(data, LABELLED_TRIALS[dataset]))
        for count, means in each.groupby("count").mean().iterrows():
            yield {"Data": dataset, "Labelled trials": count, **means.map("{:.3f}".format)}


def calibrations(data: list[str], counts: tuple[int, ...]) -> Iterator[dict[str, float]]:
    """Yield each person's AUC after each count of labelled trials, for each kind of base model.

    No command takes a pool of noise, so this fits the models itself.
    """
    run = parsed(*data, *TRANSFER, "model=[ensemble,tangent_lr]")
    loader, seed = run.loader(run.tasks[0]), run.options.seed
    subjects = run.source.chosen_subjects(loader.task)
    alone, ensemble = (FitContext(run.models[name], seed) for name in ("tangent_lr", "ensemble"))

    def white_noise(subject: str) -> Trials:
        trials, random = loader.load(subject), np.random.default_rng(subjects.index(subject))
        windows = 10 * random.standard_normal(trials.windows.shape, np.float32)
        return replace(trials, windows=windows, _memo={})

    # The people of each half share the base models of the other half, which a pool remembers.
    halves = subject_folds(subjects, 2)
    for tested, others in (halves, reversed(halves)):
        people, noise = (
            Pool(tuple(others), None, load, seed) for load in (loader.load, white_noise)
        )
        for subject in tested:
            trials = loader.load(subject)
            from_people = replace(ensemble, pool=replace(people, target=subject))
            from_noise = replace(ensemble, pool=replace(noise, target=subject))
            fits = {
                "`tangent_lr`": (alone, trials),
                "`ensemble`": (from_people, trials),
                "With the classes swapped": (from_people, trials.relabelled(1 - trials.targets)),
                "With a pool of noise": (from_noise, trials),
            }
            for count in counts:
                yield {"count": count} | {name: auc(*fit, count) for name, fit in fits.items()}


def auc(context: FitContext, trials: Trials, count: int) -> float:
    """Fit on `count` random trials, and return the AUC on the others, averaged over the draws."""
    splitter = StratifiedShuffleSplit(DRAWS, train_size=count, random_state=context.seed)
    draws = list(splitter.split(trials.targets, trials.targets))
    fits = context.fit(trials, [Split(np.sort(train), context.seed) for train, _ in draws]).fits
    each = [
        roc_auc_score(trials.targets[test], predict_rows(fit.decoder, trials, test)[:, 1])
        for fit, (_, test) in zip(fits, draws, strict=True)
    ]
    return float(np.mean(each))
