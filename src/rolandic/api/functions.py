"""The commands as Python functions.

They take the command line's options: dotted ones in a mapping, the others as keywords.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd

from rolandic.common.errors import UserError
from rolandic.common.frozen_code import frozen
from rolandic.common.user_code import given_factory
from rolandic.config.composer import compose_config, composing, plain_options
from rolandic.config.options import Benchmark
from rolandic.config.sweep import benchmarks_at, configs_at, points_of
from rolandic.data.channels import scalp_positions, standard_montage
from rolandic.data.loader import TrialLoader
from rolandic.data.preprocessing.epochs import Loading
from rolandic.data.preprocessing.eyes import EYES_REMOVED, without_own_eyes
from rolandic.data.preprocessing.options import FILTER_KEYS
from rolandic.data.trials import Trials
from rolandic.models.own_config import given_model, with_given_code
from rolandic.results.run_folder import UnitStore
from rolandic.workflows.benchmark import out_folder, run_benchmarks
from rolandic.workflows.executor import UnitExecutor

log = logging.getLogger(__name__)
Options = Mapping[str, Any] | None


def _chosen(options: Options, more: Mapping[str, Any]) -> dict[str, Any]:
    """Return a Python call's options, in which models and splitters may be Python objects."""
    chosen = {
        key: with_given_code(value) if key.startswith(("recipe", "model.")) else value
        for key, value in {**(options or {}), **more}.items()
    }
    if hasattr(splitter := chosen.get("protocol"), "get_n_splits"):
        chosen["protocol"] = {"_target_": given_factory(splitter)}
    models = chosen.get("model")
    models = models if isinstance(models, list | tuple) else [models]
    given: dict[str, Any] = {}
    for name, config in map(given_model, filter(callable, models)):
        key = f"model.{name}"
        given[f"{key}_{len(given) + 1}" if key in given else key] = config
    if given:
        chosen["model"] = [model for model in models if not callable(model)]
    return plain_options(given | chosen)


def _parsed(options: Options, more: Mapping[str, Any]) -> Benchmark:
    return Benchmark.parse(compose_config("benchmark", _chosen(options, more)))


@frozen()
def benchmark(options: Options = None, /, **more: Any) -> pd.DataFrame:
    """Score models as `rolandic benchmark` does, and write the run folder with its report.

    Finished units are reused. A unit that fails is logged, and the others continue.

    Parameters
    ----------
    options : mapping, optional
        The command line's options by their dotted keys, such as `{"recipe.lr": 0.01}`.
    **more
        Options whose keys have no dot. `model` takes a name, a model file, a torch module or its
        class, or a list of these. `protocol` also takes one of scikit-learn's splitters.

    Returns
    -------
    pandas.DataFrame
        `results.csv`, in MOABB's layout: a row for each subject, session and model.

    Examples
    --------
    >>> benchmark({"dataset.n_subjects": 2}, model=["fbcnet", "csp_lda"], out="runs/first")

    References
    ----------
    Jayaram and Barachant (2018), for the protocols and the table.
    """
    chosen = _chosen(options, more)
    with composing("benchmark") as composer:
        points = benchmarks_at(composer, chosen, points_of(composer, chosen, [{}]))
    if points[0].options.dry_run:
        raise UserError("dry_run is an option of the command line only.", "Leave it out.")
    outcome = run_benchmarks(points, UnitExecutor(UnitStore(out_folder(points))))
    for failure in outcome.tables["failures"].itertuples():
        whose = f"{failure.dataset} subject {failure.subject}"
        log.warning("%s, %s: %s", whose, failure.pipeline, failure.reason)
    log.info("%s Report: %s", outcome.verdict, outcome.report)
    return outcome.tables["results"]


@frozen()
def train(options: Options = None, /, **more: Any) -> Path:
    """Fit one model and save it, as `rolandic train` does.

    Parameters
    ----------
    options : mapping, optional
        The command line's options by their dotted keys, such as `{"recipe.lr": 0.01}`.
    **more
        Options whose keys have no dot. `model` takes a name, a model file, a torch module or its
        class. `init` takes a saved model to start from.

    Returns
    -------
    Path
        The saved model's folder.

    Examples
    --------
    >>> train({"dataset.subjects": [1]}, model="csp_lda", out="checkpoints/s01")
    """
    from rolandic.workflows.train import train as train_and_save

    chosen = _chosen(options, more)
    with composing("train") as composer:
        config, *others = configs_at(composer, chosen, points_of(composer, chosen, [{}]))
    if others:
        raise UserError(
            f"the config lists {len(others) + 1} settings under `sweep`, and `train` fits one.",
            "Compare them with `benchmark`, or run `rolandic train -m` to train a model for each.",
        )
    return train_and_save(config)[0]


def export(
    model: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    streaming: bool = False,
    channels: Sequence[str] | None = None,
    sfreq: float | None = None,
    window: tuple[float, float] | None = None,
    step: float | None = None,
    accept: Sequence[str] = (),
    overwrite: bool = False,
) -> Path:
    """Write a saved model as one ONNX file, as `rolandic export` does.

    The graph maps float32 windows `(batch, n_chans, n_times)` in microvolts to probabilities or
    coordinates `(batch, n_outputs)`. It is checked against the saved model. The file contains the
    model's manifest, which is also written beside it as `NAME.json`, with a test input and the
    expected output.

    Parameters
    ----------
    model : path
        A folder from `train` or `save`, or the name of a pretrained checkpoint.
    out : path
        The file to write.
    streaming : bool
        Whether to export the whole decoder, including its preprocessing. That graph maps a chunk
        of raw `samples` and a `state` to the prediction, `ready` and the `next_state`.
    channels : sequence of str, optional
        For a pretrained checkpoint, your cap's channels in the order in which you will pass them.
    sfreq : float, optional
        With `streaming`, the amplifier's sampling rate in Hz. The default is the rate of the
        training recordings. For a pretrained checkpoint, it can also be set without `streaming`.
    window : (float, float), optional
        For a pretrained checkpoint, the window to decode, in seconds from the cue. The default is
        the checkpoint's own window.
    step : float, optional
        With `streaming`, the length of a chunk in seconds. It is rounded to whole samples at both
        the amplifier's and the model's rate. The default is the model's own step.
    accept : sequence of str
        With `streaming`, `["signal"]` keeps decoding even if the signal is unlike the training
        signal.
    overwrite : bool
        Whether to replace files that are already there.

    Returns
    -------
    Path
        The ONNX file.
    """
    from rolandic.deploy.export import export as export_plain
    from rolandic.online.export import export_streaming, refuse_streaming_options

    folder, path = Path(model).expanduser(), Path(out).expanduser()
    shared: dict[str, Any] = {"channels": channels, "sfreq": sfreq, "window": window}
    if streaming:
        export_streaming(folder, path, step=step, accept=accept, overwrite=overwrite, **shared)
    else:
        refuse_streaming_options(step=step, accept=accept)
        export_plain(folder, path, overwrite=overwrite, **shared)
    return path


def load_epochs(subject: int | str, options: Options = None, /, **more: Any) -> mne.EpochsArray:
    """Return one subject's preprocessed trials, as a benchmark with the same options sees them.

    If the EOG predicts the class, eye activity is removed by one filter that is fitted on all of
    these trials. `accept=["eyes"]` skips that step. The epochs record their filters and markers, so
    that `save` can store them. They do not record the eye filter, ICA or EOG regression. Use
    `train` for a model that repeats those steps.

    Parameters
    ----------
    subject : int or str
        The subject's name, as in `dataset.subjects`. With several datasets it is `DATASET/SUBJECT`.
    options : mapping, optional
        The command line's options by their dotted keys, such as `{"recipe.lr": 0.01}`.
    **more
        Options whose keys have no dot. The task must have classes.

    Returns
    -------
    mne.EpochsArray
        `(n_trials, n_chans, n_times)`, in volts as MNE expects. Its `metadata` has each trial's
        `label`, `session`, `run` and `onset`.
    """
    run = _parsed(options, {**more, "dataset.subjects": [subject]})
    task, *others = run.tasks
    if others or task.goal != "classes":
        raise UserError("load_epochs needs one task with classes.", "Choose one with `task`.")
    joined = run.met(run.loader(task))
    name, *others_of_dataset = joined.source.chosen_subjects(task)
    if others_of_dataset and len(run.source.datasets) > 1:
        raise UserError(f"{subject} is a whole dataset.", f"Name one subject, such as {name}.")
    loader, trials = joined.at_home(name)[0], without_own_eyes(joined.load(name))
    if EYES_REMOVED in trials.notes:
        log.warning("The EOG alone predicts the class, so eye activity is removed from all trials.")
    layout = trials.layout
    low, high = layout.passband
    blank = mne.create_info(list(layout.channels), layout.sfreq, "eeg")
    # An Info refuses to have its band changed, but takes one when it is made.
    info = mne.Info(blank, highpass=low or 0.0, lowpass=high or layout.sfreq / 2)
    if set(layout.channels) <= set(scalp_positions()):
        info.set_montage(standard_montage())
    info["description"] = _loading(loader, trials).description()
    samples = np.arange(len(trials)) * layout.n_times
    return mne.EpochsArray(
        trials.windows[:].astype(np.float64) * 1e-6,
        info,
        events=np.column_stack([samples, np.zeros_like(samples), trials.targets + 1]),
        tmin=layout.tmin,
        event_id={name: number for number, name in enumerate(layout.outputs, 1)},
        metadata=trials.meta.assign(label=np.array(layout.outputs)[trials.targets]),
        verbose="error",
    )


def _loading(loader: TrialLoader, trials: Trials) -> Loading:
    preprocess, intake = loader.preprocess, trials.intake
    assert intake is not None
    learned = {
        "ICA": preprocess.ica.enabled,
        "EOG regression": preprocess.eog_regression and intake.channels != trials.layout.channels,
        "the removal of the eyes": EYES_REMOVED in trials.notes,
    }
    return Loading(
        simulated=loader.source.simulated,
        filters=preprocess.model_dump(include=set(FILTER_KEYS)),
        markers={name: list(texts) for name, texts in intake.markers.items()},
        cue_delay=intake.cue_delay,
        scale=loader.source.scale,
        cleaning=" and ".join(step for step, has_run in learned.items() if has_run) or None,
        averaged=preprocess.reference == "average",
    )
