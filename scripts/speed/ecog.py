"""Ten minutes of 63 ECoG channels: the scalogram, a PLS fit, whole comparisons and live steps."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from mne.time_frequency import tfr_array_morlet
from sklearn.cross_decomposition import PLSRegression

from rolandic.cli.config_arguments import compose_command
from rolandic.common.arrays import Array
from rolandic.common.threads import available_cores
from rolandic.config.options import tasks_from
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.source import open_source
from rolandic.data.trials import Trials
from rolandic.deploy.export import export
from rolandic.deploy.saved_model import load
from rolandic.evaluation.protocols import Protocol
from rolandic.models.regression.pls import Pls
from rolandic.models.regression.pls_solver import TrainingRows, fit_pls
from rolandic.models.threads import one_thread_each
from rolandic.online.decoder import LiveDecoder
from rolandic.signal.filter_matrices import DEVIATIONS_IN_A_SEGMENT
from rolandic.workflows.train import train
from speed import Row, Usage, require_decisions, run_command, seconds, speed_up

_MINUTES, _COMPONENTS, _STEP = 10, 100, 50  # the step in samples, which are milliseconds
_NETWORK = ["model=scalogram_net", "task.window=[-1.5,0]"]
_CHANCE = 0.08  # the r that ten minutes of a few hundred reaches can give by luck


def _session(minutes: float, n_bad_channels: int = 1) -> list[str]:
    options = {"n_sessions": 1, "n_bad_channels": n_bad_channels, "duration": 60 * minutes}
    return ["dataset=sim_ecog", *(f"dataset.{name}={value}" for name, value in options.items())]


def _benchmark(*options: str) -> tuple[Usage, dict[str, float]]:
    """Return what the whole command takes, and each model's r."""
    with tempfile.TemporaryDirectory() as scratch:
        usage = run_command("benchmark", *options, f"out={scratch}/run")
        scores = pd.read_csv(f"{scratch}/run/results.csv").groupby("pipeline")["r"].mean()
    return usage, scores.to_dict()


def comparison(minutes: float) -> Usage:
    """The study's command on one session, from the simulation to the report."""
    study = ["experiment=ecog_bimanual", *_session(minutes), "controls.first_session=false"]
    return _benchmark(*study)[0]


def _loaded(options: list[str]) -> Trials:
    config = compose_command("benchmark", options)
    preprocess = Preprocess.parse(config["preprocess"], "preprocess")
    source, (task,) = open_source(config["dataset"]), tasks_from(config, Protocol())
    return TrialLoader(source, task, preprocess).load("1")


def _network() -> Iterator[Row]:
    session = _session(_MINUTES)
    usage, scores = _benchmark(*session, *_NETWORK)
    yield Row(
        "10 folds of scalogram_net",
        f"{usage.seconds:.0f} s, {usage.peak_gb:.1f} GB",
        "180 s, 3 GB",
        usage.seconds < 180 and usage.peak_gb < 3,
        "63 channels x 10 minutes, windows of 1.5 s; the whole command, workers included",
    )
    ours, linear = scores["scalogram_net"], _benchmark(*session, "model=pls")[1]["pls"]
    yield Row(
        "r of scalogram_net, against pls",
        f"{ours:.3f} against {linear:.3f}",
        "higher",
        ours > linear,
        "simulated; 10 folds each, and pls on its own window of 0.5 s, which suits it better",
    )
    shuffled = [*session, *_NETWORK, "task.shuffle=true", "protocol.n_folds=2"]
    (chance,) = _benchmark(*shuffled)[1].values()
    yield Row(
        "r of scalogram_net with task.shuffle=true",
        f"{chance:.3f}",
        f"within {_CHANCE} of 0",
        abs(chance) < _CHANCE,
        "the same session, in 2 folds",
    )


def _scalogram(trials: Trials, signal: Array) -> Row:
    scalogram, sfreq = Pls(trials.layout).scalogram, trials.layout.sfreq
    frequencies = scalogram.frequencies
    cycles = 2 * np.pi * frequencies * scalogram.segment / sfreq / DEVIATIONS_IN_A_SEGMENT

    def peer(samples: Array) -> None:
        options = {"decim": _STEP, "output": "power", "n_jobs": available_cores()}
        tfr_array_morlet(samples[None], sfreq, frequencies, cycles, verbose="error", **options)

    peer(signal[:, :1000])  # starts its workers
    theirs = seconds(lambda: peer(signal))
    with one_thread_each():
        ours = np.median([seconds(lambda: scalogram.of_all(trials.windows)[:]) for _ in range(3)])
    method = "63 channels x 10 minutes; the same 10 wavelets every 50 ms; each on all cores"
    return speed_up("Scalogram, against MNE's Morlet transform", float(ours), theirs, 30, method)


def _pls(trials: Trials) -> Row:
    features, counts = Pls(trials.layout).scalogram.of_all(trials.windows)[:], []

    def fit() -> None:
        data = TrainingRows(features, trials.targets, np.arange(len(trials)))
        counts.append(fit_pls(data, data.rows, _COMPONENTS, _COMPONENTS)[0].n_components)

    ours = seconds(fit)
    theirs = seconds(lambda: PLSRegression(_COMPONENTS).fit(features, trials.targets))
    method = (
        f"{features.shape[0]:,} x {features.shape[1]:,} features, standardising included; "
        f"{counts[0]} components in float32 against {_COMPONENTS} in its float64"
    )
    return speed_up("PLS fit, against scikit-learn", ours, theirs, 20, method)


def _live_step(name: str, signal: Array, options: list[str], method: str) -> Row:
    with tempfile.TemporaryDirectory() as scratch:
        folder, _ = train(
            compose_command("train", [*options, "protocol.n_folds=2", f"out={scratch}/model"])
        )
        export(folder, Path(scratch) / "model.onnx")
        model = load(Path(scratch) / "model.onnx")
    decoder = LiveDecoder(model, model.manifest.step)
    decoder.connect(model.manifest.sfreq)

    def step(first: int) -> float:
        stamps = (first + np.arange(_STEP)) / model.manifest.sfreq
        return seconds(lambda: decoder.push(signal[:, first : first + _STEP], stamps))

    times = [step(first) for first in range(0, min(signal.shape[1], 2000 * _STEP), _STEP)]
    require_decisions(decoder.problems, len(times))
    median, slow = np.percentile(times[50:], [50, 99]) * 1e3
    return Row(
        f"One live step of {name}",
        f"median {median:.2f} ms, 99th percentile {slow:.2f} ms",
        "median under 5 of its 50 ms",
        bool(median < 5),
        f"{len(signal)} channels: {method}, from ONNX; without LSL's transport",
    )


def measure() -> Iterator[Row]:
    usage = comparison(_MINUTES)
    yield Row(
        "10-fold comparison of pls and two_stage_pls",
        f"{usage.seconds:.0f} s, {usage.peak_gb:.1f} GB",
        "240 s, 4 GB",
        usage.seconds < 240 and usage.peak_gb < 4,
        "63 channels x 10 minutes, up to 300 components; the whole command, with an empty cache",
    )
    yield from _network()
    trials = _loaded(_session(_MINUTES))
    yield _scalogram(trials, trials.windows.signal)
    yield _pls(trials)
    # The weights' values do not change the time, so a moment's training will do.
    options = [*_session(0.5), "model=two_stage_pls", "model.two_stage_pls.n_components=2"]
    method = "filters, scalogram and both stages"
    yield _live_step("two_stage_pls", trials.windows.signal, options, method)
    options = [*_session(0.5, n_bad_channels=0), *_NETWORK, "recipe.max_steps=2"]
    method = "filters, and the scalogram and network on a window of 1.5 s"
    yield _live_step("scalogram_net", _loaded(options).windows.signal, options, method)
