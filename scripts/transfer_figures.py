"""The figures on transfer and terms in the docs, from the recordings under $ROLANDIC_TEST_DATA.

    python scripts/transfer_figures.py runs/figures
    python scripts/transfer_figures.py runs/figures --checks noise three_channels --datasets grasp

Finished units are reused, so the times count only in a new folder, on an idle machine.
"""

import argparse
import resource
import statistics
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from speed import physionet, real_data, run_command, seconds

from rolandic.cli.config_arguments import compose_command
from rolandic.config.options import Benchmark, TrainingRun
from rolandic.data.trials import Trials
from rolandic.training.fit import FitContext
from rolandic.training.losses.terms import TERMS
from rolandic.workflows.train import train

SETTINGS = ["seed=42", "task.window=[0.6,4]"]
TRANSFER = [*SETTINGS, "protocol=transfer", "protocol.calibration_trials=[]"]
PRESETS = ["ensemble", "eegnet_transfer", "tangent_transfer"]
EVERY_MODEL = [*PRESETS, "fbcnet_transfer", "tangent_lr", "csp_lda", "fbcnet", "eegnet"]
_GRASP_CLASSES = "task.classes={grasp:OVTK_GDF_Right,rest:OVTK_GDF_Tongue}"


def dataset_options(name: str) -> list[str]:
    if name == "physionet":
        return [*physionet(30), "preprocess.channels=sensorimotor"]
    root = real_data() / "grasp"
    return ["dataset=bids", f"dataset.root={root}", "dataset.runs=[1,2,3,4]", _GRASP_CLASSES]


def scores(data: list[str], out: Path, models: list[str], *more: str) -> Iterator[str]:
    run_command("benchmark", *data, *TRANSFER, f"model=[{','.join(models)}]", *more, f"out={out}")
    means = pd.read_csv(out / "results.csv").groupby("pipeline")["score"].mean()
    yield from (f"{model}: mean AUC {means[model]:.3f}" for model in models)


def every_model(data: list[str], out: Path) -> Iterator[str]:
    return scores(data, out, EVERY_MODEL)


def three_channels(data: list[str], out: Path) -> Iterator[str]:
    return scores(data, out, ["ensemble", "tangent_lr"], "preprocess.channels=[C3,Cz,C4]")


def shuffled(data: list[str], out: Path) -> Iterator[str]:
    return scores(data, out, PRESETS, "task.shuffle=true")


def noise(data: list[str], out: Path) -> Iterator[str]:
    """No command takes a pool of noise, so this runs the protocol's folds itself."""
    from rolandic.evaluation.scoring import cross_validate
    from rolandic.models.pool import Pool

    words = [*data, *TRANSFER, "model=[ensemble,tangent_lr]"]
    run = Benchmark.parse(compose_command("benchmark", words))
    loader, seed = run.loader(run.tasks[0]), run.options.seed
    subjects = tuple(run.source.chosen_subjects(loader.task))

    def white(subject: str) -> Trials:
        trials, random = loader.load(subject), np.random.default_rng(subjects.index(subject))
        windows = 10 * random.standard_normal(trials.windows.shape, np.float32)
        return replace(trials, windows=windows, _memo={})

    pool = Pool(subjects, None, white, seed, load_target=white)
    for model, config in run.models.items():
        each = []
        for subject in subjects:
            context = FitContext(config, seed, pool=replace(pool, target=subject))
            for block in run.protocol.blocks(loader.load(subject), subject, seed):
                scored = cross_validate(block, context)
                each.append(scored.metrics(scored.folds)["roc_auc"])
        yield f"{model}: mean AUC {np.mean(each):.3f}"


def terms(data: list[str], out: Path) -> Iterator[str]:
    """Each term's mean AUC, and its gain over no term with a paired 95 % interval."""
    choices = ",".join(f"[{name}]" for name in ("", *TERMS))
    protocol = ["protocol=cross_subject", "protocol.unlabelled=true"]
    words = [*data, *SETTINGS, *protocol, "model=eegnet_transfer", f"recipe.terms={choices}"]
    run_command("benchmark", "-m", *words, f"out={out}")
    results = pd.read_csv(out / "results.csv").fillna({"variant": "plain"})
    for variant, rows in results.groupby("variant"):
        each = rows.groupby(["subject", "recipe.terms"])["score"].mean().unstack()
        for term in each:
            gains = each[term] - each["[]"]
            margin = stats.sem(gains) * stats.t.ppf(0.975, len(gains) - 1)
            gain = f"{gains.mean():+.3f} ± {margin:.3f}"
            yield f"{variant}, {term}: mean AUC {each[term].mean():.3f}, {gain}"


def cost(data: list[str], out: Path) -> Iterator[str]:
    def cpu_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    for model in ("ensemble", "eegnet_transfer", "fbcnet"):
        before = cpu_seconds()
        usage = run_command("benchmark", *data, *TRANSFER, f"model={model}", f"out={out / model}")
        cores = (cpu_seconds() - before) / usage.seconds
        yield f"{model}: {usage.seconds:.0f} s, {usage.peak_gb:.1f} GB, {cores:.1f} cores busy"


def calibration(data: list[str], out: Path) -> Iterator[str]:
    from rolandic import load

    run = Benchmark.parse(compose_command("benchmark", data))
    *others, last = run.source.chosen_subjects(run.tasks[0])
    base, person, file = out / "base", out / "person", out / "person.onnx"
    # A base has the same size whatever the number of subjects that it has learned from.
    if not (base / "manifest.json").exists():
        pool = f"dataset.subjects={others[:3]}"
        run_command("train", *data, *SETTINGS, "model=ensemble", pool, f"out={base}")
    words = [*data, *SETTINGS, f"dataset.subjects={[last]}", f"init={base}", "overwrite=true"]
    config = compose_command("train", [*words, f"out={person}"])
    taken = [seconds(lambda: train(config)) for _ in range(3)]
    yield f"train init=BASE, with its estimate: {min(taken[1:]):.1f} s, imports aside"
    run_command("export", person, "--out", file, "--overwrite")
    model = load(file)
    training = TrainingRun.parse(config)
    loader, _ = training.init.suited(training.loader(training.tasks[0]))
    window = loader.load(last).windows[:1]  # on noise, the decision would be withheld
    median = statistics.median(seconds(lambda: model.predict_proba(window)) for _ in range(200))
    yield f"one decision from the ONNX file: {1e3 * median:.1f} ms, the median of 200"


CHECKS: dict[str, Callable[[list[str], Path], Iterator[str]]] = {
    check.__name__: check
    for check in (cost, every_model, three_channels, noise, shuffled, calibration, terms)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("out", nargs="?", type=Path, help="where the runs are kept")
    parser.add_argument("--checks", nargs="+", choices=CHECKS, default=list(CHECKS))
    datasets = ["grasp", "physionet"]
    parser.add_argument("--datasets", nargs="+", choices=datasets, default=datasets)
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as spare:
        out = (chosen.out or Path(spare)).absolute()
        for check in chosen.checks:
            for dataset in chosen.datasets:
                for line in CHECKS[check](dataset_options(dataset), out / check / dataset):
                    print(f"{check}, {dataset}, {line}", flush=True)


if __name__ == "__main__":
    main()
