"""`rolandic.save`: a model that was fitted in Python, as the folder that `rolandic train` makes.

The saved model must repeat the steps that its trials went through, or not depend on them.
"""

import copy
import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import nn

from rolandic.api.estimators import Classifier, Regressor
from rolandic.common.arrays import Array
from rolandic.common.errors import UserError, listing
from rolandic.common.risks import accepted_in_python
from rolandic.config.composer import as_plain_data
from rolandic.config.models import checked
from rolandic.config.presets import preset
from rolandic.data.layout import Layout
from rolandic.data.preprocessing.epochs import EarlierSteps, SlowStep
from rolandic.data.preprocessing.options import FILTER_KEYS, Preprocess
from rolandic.data.quality.likeness import training_signal
from rolandic.data.trials import Intake, Trials
from rolandic.deploy.checkpoint_file import surroundings_of
from rolandic.deploy.inference_module import (
    InferenceModule,
    needs_graph,
    rebuild,
    require_savable,
    without_paths,
)
from rolandic.deploy.manifest import Manifest, TrainingHistory, new_manifest
from rolandic.deploy.model_folder import check_destination, checkpoint_manifest, write_folder
from rolandic.deploy.provenance import FROM_PYTHON, Start, history_in_python
from rolandic.evaluation.adapted import reference_statistics
from rolandic.models.decoder import Decoder
from rolandic.models.network import Network
from rolandic.models.networks.foreign import ForeignNetwork
from rolandic.models.own_config import values_of
from rolandic.signal.adaptation import logits_of
from rolandic.signal.filters import apply_filter
from rolandic.training.checkpoints import CheckpointRecord
from rolandic.training.fit import require_sound

log = logging.getLogger(__name__)

_STEP = 0.1  # seconds between sliding windows
_UNFITTED = "Fit it first, or load it from a checkpoint."

_LOAD_AND_SAVE = (
    "Open it with DecoderModule.load_from_checkpoint and call rolandic.save with its data. That "
    "tests whether the model depends on this step."
)

_KEYS = (*FILTER_KEYS, "reference")
# The tolerated change in log odds: a minimum, a share of their size, and a maximum.
_LOG_ODDS = (0.08, 0.025, 0.3)
_MOST_IN_COORDINATES = 0.1  # of their spread
_ELECTRODE_OFFSET = 1000.0  # microvolts
_SLOW_STEPS: dict[SlowStep, tuple[str, str]] = {
    "baseline": ("a baseline correction", "Cut the epochs with baseline=None."),
    "detrending": ("detrending", "Cut the epochs with detrend=None."),
    "high-pass": (
        "a high-pass filter that they do not name",
        'Name that Butterworth filter, as in preprocess={"band": [8, 30]}, or fit on unfiltered '
        "trials.",
    ),
}


class _Fitted(NamedTuple):
    name: str
    decoder: Decoder  # a copy
    trials: Trials | None  # `meta` has a row for each that it learned from
    seed: int
    data: Any = None  # the TrialsDataModule, where there is one
    earlier: TrainingHistory = TrainingHistory()  # what a checkpoint or a former fit had learned


def save(
    model: Any,
    folder: str | os.PathLike[str],
    data: Any = None,
    *,
    preprocess: str | Mapping[str, Any] | None = None,
    accept: Sequence[str] = (),
    overwrite: bool = False,
) -> Path:
    """Save a fitted model, so that it loads, exports and streams like one from `rolandic train`.

    Saving is refused if the training trials went through a step that the saved model could not
    repeat on a recording. Examples are a new reference, ICA, or a filter or baseline correction on
    which the predictions depend.

    Parameters
    ----------
    model : DecoderModule, Classifier, Regressor or torch.nn.Module
        The fitted model, which is not changed. A plain torch module also needs `data`.
    folder : path
        A new or empty folder.
    data : TrialsDataModule, optional
        The data on which a module was trained. The default is its Trainer's data module.
    preprocess : str or mapping, optional
        The Butterworth and notch filters that ran before the epochs were cut. Give a preset's name,
        or a mapping with `band`, `order`, `zero_phase`, `mains` and `harmonics`. `{}` states that
        no filter ran. `{"reference": "recorded"}` states that future recordings will have the same
        reference as the trials. Epochs from `load_epochs` do not need this parameter.
    accept : sequence of str
        `["steps"]` saves the model even if it cannot repeat every step. Its model card says so.
    overwrite : bool
        Whether to replace a model that is already there.

    Returns
    -------
    Path
        The folder.
    """
    out = Path(folder).expanduser()
    check_destination(out, overwrite=overwrite, in_python=True)
    stated, accepted = stated_steps(preprocess), accepted_in_python(accept, "steps")
    fitted = _fitted(model, data)
    decoder, trials = fitted.decoder.cpu(), fitted.trials
    require_savable(fitted.name, type(decoder.behind_front_end))
    steps = _earlier_steps(fitted)
    inference = InferenceModule(decoder, trials.cleaning if trials else None)
    _require_finite(inference, steps, fitted.name)
    lost = _lost_steps(inference, steps, stated, accepted=bool(accepted))
    filters, _ = continuous_filters(decoder.layout, steps, stated)
    manifest, notes = _manifest(fitted, steps, filters, lost)
    _require_rebuilt(inference, manifest, steps)
    if fitted.data is not None:
        rows = np.asarray(fitted.data.batches.rows)
        if decoder.trains_in_steps:
            require_sound(cast(Network, decoder), fitted.data.trials, rows)
        day = reference_statistics(decoder, fitted.data.trials, rows)
        signal = training_signal(fitted.data.trials, rows)
    else:
        day, signal = (getattr(model, name, None) for name in ("training_day_", "training_signal_"))
    manifest = manifest.changed(adaptation=day, signal=signal)
    write_folder(out, manifest, inference)
    for note in notes:
        log.warning(note)
    return out


def checkpoint_record(module: Any, history: TrainingHistory) -> CheckpointRecord:
    """Return the record that lets a DecoderModule's checkpoint open as a model, without weights.

    Only `save` tests whether the predictions depend on a step, since that changes every epoch.
    """
    record = CheckpointRecord(history=history.as_json())
    try:
        fitted = _fitted(module, None)._replace(earlier=history)
        decoder, trials, steps = fitted.decoder.cpu(), fitted.trials, _earlier_steps(fitted)
        require_savable(fitted.name, type(decoder.behind_front_end))
        if lost := dict(unrepeated_steps(None, decoder.layout, steps, None)):
            raise UserError(f"its trials went through {listing(lost)}.", _LOAD_AND_SAVE)
        inference = InferenceModule(decoder, trials.cleaning if trials else None)
        manifest, _ = _manifest(
            fitted, steps, continuous_filters(decoder.layout, steps, None)[0], []
        )
        _require_rebuilt(inference, manifest, steps)
    except UserError as error:
        return record.changed(why_no_model=(error.cause, error.remedy))
    if (data := fitted.data) is not None:
        manifest = manifest.changed(signal=training_signal(data.trials, data.batches.rows))
    around = surroundings_of(checkpoint_manifest(manifest, decoder), inference)
    return record.changed(manifest=around.manifest, tensors=around.tensors, prefix=around.prefix)


def stated_steps(given: str | Mapping[str, Any] | None) -> Preprocess | None:
    """Return what the user says of the filters and the reference."""
    if given is None:
        return None
    options = preset("preprocess", given) if isinstance(given, str) else given
    chosen = Preprocess.parse(options, "preprocess")
    changed = chosen.model_dump(exclude_defaults=True, exclude={"after_cue", "as_moabb"})
    if others := [key for key in changed if key not in _KEYS]:
        raise UserError(
            f"preprocess sets {listing(others)}, but `save` records only filters.",
            f"Give any of {listing(_KEYS)}.",
        )
    if chosen.reference == "average":
        raise UserError(
            "`save` finds the average reference of the model's channels by itself.",
            "Leave `reference` out of preprocess.",
        )
    return chosen


def continuous_filters(
    layout: Layout, steps: EarlierSteps, stated: Preprocess | None
) -> tuple[Preprocess, Preprocess]:
    """Return the filters that the model will run, and the part of them that is only a substitute.

    A Butterworth filter is substituted for each edge of the trials' band that no known filter
    explains.
    """
    known, said = stated or Preprocess(), stated.model_fields_set if stated else set()
    if stated is not None and not any(stated.band) and (not said or "band" in said):
        return stated, Preprocess()  # the user says that only the amplifier has filtered
    if steps.loading.filters is not None and "band" not in said:
        own = known.model_dump(include=said & set(FILTER_KEYS))
        known = Preprocess.parse(steps.loading.filters | own, "preprocess")
    (low, high), (known_low, known_high) = layout.passband, known.band
    low = low if low and low > 1.01 * (known_low or 0) else None
    high = high if high and 1.01 * high < (known_high or layout.sfreq / 2) else None
    return known.changed(band=(low or known_low, high or known_high)), Preprocess(band=(low, high))


def unrepeated_steps(
    answer: Callable[[Array], Array] | None,
    layout: Layout,
    steps: EarlierSteps,
    stated: Preprocess | None,
) -> Iterator[tuple[str, str]]:
    """Yield each step without which a recording would get other predictions, with a remedy.

    A temporal step is tested with `answer`, and is yielded only if the predictions depend on it.
    Without an `answer`, every step is yielded.
    """
    if steps.rereferenced and not (stated and "reference" in stated.model_fields_set):
        yield (
            "a new reference, which MNE does not name",
            "Keep the recorded reference, or take the average of just the model's channels. If "
            'your recordings have that reference, add preprocess={"reference": "recorded"}.',
        )
    if steps.cleaning:
        yield (
            steps.cleaning,
            "Fit with rolandic.train, which saves its own ICA and removal of the eyes, or fit on "
            "trials without that step.",
        )
    sample, (filters, stand_in) = steps.sample, continuous_filters(layout, steps, stated)
    (low, high), sections = filters.band, stand_in.sections(layout.sfreq)

    def matters(changed: Array) -> bool:
        return answer is None or _differ(answer(sample), answer(changed), layout)

    if len(sections) and matters(_filtered_again(sample, sections)):
        yield (
            f"a filter of {low or 0:g}-{high or layout.sfreq / 2:g} Hz of unknown design",
            f'If it was a Butterworth filter, name it, as in preprocess={{"band": {[low, high]}, '
            '"zero_phase": True}, and if the amplifier did the filtering, add preprocess={}. '
            "Otherwise fit on unfiltered trials: the built-in models filter for themselves.",
        )
    for step in steps.slow:
        undone = sample + _slow_waves(sample, step, layout.sfreq, high_passed=bool(low))
        is_named = step == "high-pass" and (low or (stated and not stated.model_fields_set))
        if not is_named and matters(undone):
            yield _SLOW_STEPS[step]


def _fitted(model: Any, data: Any) -> _Fitted:
    if isinstance(model, Classifier | Regressor):
        if not hasattr(model, "decoder_"):
            raise UserError(f"this {type(model).__name__} is not fitted.", "Call `fit` first.")
        return _Fitted(model.name_, copy.deepcopy(model.decoder_), model.trained_on_, model.seed)
    if not isinstance(model, nn.Module):
        raise UserError(
            f"a {type(model).__name__} cannot be saved.",
            "Give a fitted DecoderModule, Classifier, Regressor or torch module.",
        )
    from rolandic.api.decoder_module import DecoderModule
    from rolandic.training.lightning.data_module import TrialsDataModule

    if not isinstance(data, TrialsDataModule | None):
        raise UserError(f"data is a {type(data).__name__}.", "Give the model's TrialsDataModule.")
    if data is None:
        try:
            data = model.trainer.datamodule  # type: ignore[union-attr]
        except (AttributeError, RuntimeError):  # it is no LightningModule, or has no Trainer
            data = None
    trials = None
    if isinstance(data, TrialsDataModule):
        trials = replace(data.trials, meta=data.trials.meta.iloc[data.batches.rows])
    else:
        data = None
    if isinstance(model, DecoderModule):
        if trials is not None and trials.layout != model.layout:
            raise UserError(
                "the data module's channels, rate, window or classes differ from the module's.",
                "Give the one that it was trained on.",
            )
        _require_trained(model)
        decoder = copy.deepcopy(model.decoder)
        if decoder.trains_in_steps:  # a Trainer may have given it another precision
            decoder.float()
        # The caller's data is taken as the complete history, to which a record can only add.
        earlier = model._history.changed(complete=True)
        return _Fitted(model.model_name, decoder, trials, model.hparams["seed"], data, earlier)
    if trials is None:
        raise UserError(
            "a plain torch module does not know its channels, rate and classes.",
            "Pass the TrialsDataModule that it was trained on.",
        )
    name, module = type(model).__name__, copy.deepcopy(model).cpu()
    with torch.random.fork_rng(devices=[]):
        network = ForeignNetwork(trials.layout, None, name, lambda: module, {})
    return _Fitted(name, network, trials, 0, data)


def _require_trained(module: Any) -> None:
    """Refuse an untrained module. A user's own loop counts no steps, so compare the weights."""
    if module.global_step or "model" not in module.hparams:
        return
    fresh = type(module)(**module.hparams).decoder.state_dict()
    state = module.decoder.state_dict()
    if all(torch.equal(state[name].cpu(), value) for name, value in fresh.items()):
        raise UserError(f"{module.model_name} has not been trained.", _UNFITTED)


def _earlier_steps(fitted: _Fitted) -> EarlierSteps:
    """Return what the trials went through. Without the trials, noise stands in for them."""
    if fitted.trials and fitted.trials.intake and fitted.trials.intake.earlier:
        return fitted.trials.intake.earlier
    layout = fitted.decoder.layout
    noise = np.random.default_rng(0).normal(0, 10, (8, layout.n_chans, layout.n_times))
    return EarlierSteps(noise.astype(np.float32))


def _lost_steps(
    inference: InferenceModule, steps: EarlierSteps, stated: Preprocess | None, *, accepted: bool
) -> list[str]:
    """Return notes on the steps that the model does not repeat, if the user accepts that."""
    lost = dict(unrepeated_steps(inference.answer, inference.decoder.layout, steps, stated))
    if lost and not accepted:
        raise UserError(
            f"the training trials went through {listing(lost)}. The saved model could not repeat "
            "that, so its predictions on a recording would differ.",
            " ".join(lost.values())
            + " If you will give it only trials that were prepared the same way, add "
            'accept=["steps"].',
        )
    return [f"The model does not repeat {step}." for step in lost]


def _manifest(
    fitted: _Fitted, steps: EarlierSteps, preprocess: Preprocess, lost: list[str]
) -> tuple[Manifest, list[str]]:
    """Return the manifest, and the notes that have not been logged yet."""
    decoder, trials, layout = fitted.decoder, fitted.trials, fitted.decoder.layout
    sections, notes = preprocess.sections(layout.sfreq).tolist(), list(lost)
    intake = (trials.intake if trials else None) or Intake(layout.channels)
    if trials is None:
        notes.append("Without `data`, the model cannot distinguish its training signal from noise.")
    if layout.channels == tuple(map(str, range(layout.n_chans))):
        notes.append("The channels have no names, so no recording or stream will match them.")
    if zero_phase := preprocess.zero_phase and bool(sections):
        notes.append("These filters are zero-phase, so the model will not run live.")
    as_graph = needs_graph(decoder)
    config = (decoder.config if as_graph else checked(decoder.config)).as_dict(
        layout.goal, decoder.unused_options()
    )
    names_code = as_graph or any(values_of(config, "_target_"))
    fields = {
        **layout.model_dump(include={"sfreq", "n_times", "tmin", "goal", "outputs"}),
        "channels": intake.channels,
        "filter": {"sections": sections, "zero_phase": zero_phase},
        "markers": dict(intake.markers)
        or {name: [name] for name in layout.outputs if layout.goal == "classes"},
        "cue_delay": intake.cue_delay,
        "step": _STEP,
        "model": {
            "name": fitted.name,
            "config": without_paths(config) if names_code else as_plain_data(config),
            "channels": layout.channels,
            "passband": layout.passband,
        },
        "training": {
            "dataset": FROM_PYTHON,
            "history": _history(fitted).as_json(),
            "simulated": steps.loading.simulated,
            "subjects": trials.meta["subject"].unique().tolist() if trials else [],
            "trials": len(trials.meta) if trials else 0,
            "seed": int(fitted.seed),
            "scale": steps.loading.scale,
            "accepted": ["steps"] if lost else [],
            "task": {},
            "preprocess": preprocess.as_json(),
            "selected": {name: str(value) for name, value in decoder.selected.items()},
            "notes": list(dict.fromkeys([*notes, *decoder.notes])),
        },
    }
    return new_manifest(fields), notes


def _history(fitted: _Fitted) -> TrainingHistory:
    """Return the trials that it has learned from, and what its given weights had seen."""
    try:
        start = Start.of(fitted.decoder.config).history
    except UserError:  # its weights' file, or the object that it was copied from, has gone
        start = TrainingHistory(complete=False)
    return start.joined(fitted.earlier).joined(history_in_python(fitted.trials))


def _require_finite(inference: InferenceModule, steps: EarlierSteps, name: str) -> None:
    if not np.isfinite(inference.answer(steps.sample[:2])).all():
        raise UserError(f"the training of {name} diverged.", "Lower its learning rate.")


def _require_rebuilt(inference: InferenceModule, manifest: Manifest, steps: EarlierSteps) -> None:
    """Refuse a model that would predict differently after being saved and loaded."""
    windows, name = steps.sample[:2], manifest.model.name
    answers = inference.answer(windows)
    if needs_graph(inference.decoder):
        return
    try:
        again = rebuild(manifest, inference.weights()).answer(windows)
    except RuntimeError:
        again = None
    if again is None or not np.allclose(again, answers, rtol=1e-3, atol=1e-4):
        raise UserError(
            f"{name} was altered after it was built, so its config no longer describes it.",
            "Save its `decoder` as a plain module: rolandic.save(module.decoder, folder, data).",
        )


def _filtered_again(sample: Array, sections: Array) -> Array:
    """Run a causal filter of their band over trials, which shows the error of using it."""
    n_times = sample.shape[2]
    rows = np.pad(sample.reshape(-1, n_times), [(0, 0), (n_times, 0)], mode="reflect")
    filtered = apply_filter(rows, sections, zero_phase=False)
    return np.ascontiguousarray(filtered[:, n_times:]).reshape(sample.shape)


def _slow_waves(sample: Array, step: SlowStep, sfreq: float, *, high_passed: bool) -> Array:
    """Return roughly what the step has taken out of each trial."""
    random, spread = np.random.default_rng(0), sample.std(axis=2, keepdims=True)
    offset, size = random.normal(size=(2, *spread.shape))
    waves = offset * (spread if high_passed else _ELECTRODE_OFFSET)
    if step == "detrending":
        waves = waves + size * spread * np.linspace(-1, 1, sample.shape[2])
    elif step == "high-pass":
        waves = waves + 2 * size * spread * np.sin(2 * np.pi * np.arange(sample.shape[2]) / sfreq)
    return np.asarray(waves, np.float32)


def _differ(before: Array, after: Array, layout: Layout) -> bool:
    if layout.goal == "coordinates":
        return not (np.abs(after - before).mean(0) <= _MOST_IN_COORDINATES * before.std(0)).all()
    # Probabilities saturate on training trials, so the change is measured in log odds.
    logits, (least, share, most) = logits_of(before), _LOG_ODDS
    allowed = min(least + share * np.ptp(logits, axis=1).mean(), most)
    return not np.ptp(logits_of(after) - logits, axis=1).mean() <= allowed
