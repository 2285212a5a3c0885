"""`rolandic.save`: a model that was fitted in Python, as the folder that `rolandic train` makes."""

import copy
import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import nn

from rolandic.api.estimators import Classifier, Regressor
from rolandic.api.repeated_steps import continuous_filters, stated_steps, unrepeated_steps
from rolandic.common.errors import UserError, listing
from rolandic.common.risks import accepted_in_python
from rolandic.config.models import checked
from rolandic.data.fingerprints import Fingerprint
from rolandic.data.preprocessing.epochs import EarlierSteps
from rolandic.data.preprocessing.options import Preprocess
from rolandic.data.quality.likeness import training_signal
from rolandic.data.trials import Intake, Trials
from rolandic.deploy.inference_module import (
    InferenceModule,
    needs_graph,
    rebuild,
    require_savable,
    without_paths,
)
from rolandic.deploy.manifest import Manifest, TrainingHistory, new_manifest
from rolandic.deploy.model_folder import check_destination, write_folder
from rolandic.deploy.provenance import FROM_PYTHON, Start, history_of_trials
from rolandic.evaluation.adapted import training_day
from rolandic.models.decoder import Decoder
from rolandic.models.network import Network
from rolandic.models.networks.foreign_network import ForeignNetwork
from rolandic.training.fit import require_sound

log = logging.getLogger(__name__)

_STEP = 0.1  # seconds between sliding windows
_UNFITTED = "Fit it first, or load it from a checkpoint."


class _Fitted(NamedTuple):
    name: str
    decoder: Decoder  # a copy
    trials: Trials | None  # `meta` has a row for each that it learned from
    seed: int
    data: Any = None  # the TrialsDataModule, where there is one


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

    It is refused if its trials went through a step that it could not repeat on a recording, such
    as a new reference, ICA, or a filter or baseline correction on which its answers depend.

    Parameters
    ----------
    model : DecoderModule, Classifier, Regressor or torch.nn.Module
        It is left as it is. A plain module needs `data`.
    folder : path
        A new or empty folder.
    data : TrialsDataModule, optional
        What a module was trained on. Without it, the one that its Trainer holds.
    preprocess : str or mapping, optional
        The Butterworth and notch filters that ran before the epochs were cut: a preset's name, or
        `band`, `order`, `zero_phase`, `mains` and `harmonics`. `{}` says that none did, and
        `{"reference": "recorded"}` that the recordings will have the trials' reference. The epochs
        of `load_epochs` need none of this.
    accept : sequence of str
        `["steps"]` saves a model that does not repeat every step. Its model card says so.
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
    steps, inference = (
        _earlier_steps(fitted),
        InferenceModule(decoder, trials.cleaning if trials else None),
    )
    _require_finite(inference, steps, fitted.name)
    lost = _lost_steps(inference, steps, stated, accepted=bool(accepted))
    filters, _ = continuous_filters(decoder.layout, steps, stated)
    manifest, notes = _manifest(fitted, steps, filters, lost)
    _require_rebuilt(inference, manifest, steps)
    if fitted.data is not None:
        rows = np.asarray(fitted.data.batches.rows)
        if decoder.takes_recipe:
            require_sound(cast(Network, decoder), fitted.data.trials, rows)
        day = training_day(decoder, fitted.data.trials, rows)
        signal = training_signal(fitted.data.trials, rows)
    else:
        day, signal = (getattr(model, name, None) for name in ("training_day_", "training_signal_"))
    manifest = manifest.changed(adaptation=day, signal=signal)
    write_folder(out, manifest, inference)
    for note in notes:
        log.warning(note)
    return out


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
        return _Fitted(model.model_name, decoder, trials, model.hparams["seed"], data)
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
    """A loop of the user's own leaves no trace but in the weights, so those are compared."""
    if module.global_step or "model" not in module.hparams:
        return
    fresh = type(module)(**module.hparams).decoder.state_dict()
    state = module.decoder.state_dict()
    if all(torch.equal(state[name].cpu(), value) for name, value in fresh.items()):
        raise UserError(f"{module.model_name} has not been trained.", _UNFITTED)


def _earlier_steps(fitted: _Fitted) -> EarlierSteps:
    """Without the trials, noise stands in for them."""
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
            "that, and would answer otherwise on a recording.",
            " ".join(lost.values())
            + ' If you will give it only trials that were prepared likewise, add accept=["steps"].',
        )
    return [f"The model does not repeat {step}." for step in lost]


def _manifest(
    fitted: _Fitted, steps: EarlierSteps, preprocess: Preprocess, lost: list[str]
) -> tuple[Manifest, list[str]]:
    """Return the manifest, and the notes that the user has not heard yet."""
    decoder, trials, layout = fitted.decoder, fitted.trials, fitted.decoder.layout
    sections, notes = preprocess.sections(layout.sfreq).tolist(), list(lost)
    intake = (trials.intake if trials else None) or Intake(layout.channels)
    if trials is None:
        notes.append("Without `data`, the model cannot tell its training signal from noise.")
    if layout.channels == tuple(map(str, range(layout.n_chans))):
        notes.append("The channels have no names, so no recording or stream will match them.")
    if zero_phase := preprocess.zero_phase and bool(sections):
        notes.append("These filters are zero-phase, so the model will not run live.")
    as_graph = needs_graph(decoder)
    config = (decoder.config if as_graph else checked(decoder.config)).as_dict(layout.goal)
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
            "config": without_paths(config) if as_graph else _plain(config),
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
    if (trials := fitted.trials) is None:
        return TrainingHistory(complete=False)
    if trials.fingerprint is None:
        layout, windows = trials.layout, trials.windows[:]
        trials = replace(
            trials, fingerprint=Fingerprint.of_trials(windows, layout.channels, layout.sfreq)
        )
    try:
        start = Start.of(fitted.decoder.config).history
    except UserError:  # its weights' file, or the object that it was copied from, has gone
        start = TrainingHistory(complete=False)
    return start.joined(history_of_trials(trials))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | np.ndarray):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _require_finite(inference: InferenceModule, steps: EarlierSteps, name: str) -> None:
    if not np.isfinite(inference.answer(steps.sample[:2])).all():
        raise UserError(f"the training of {name} diverged.", "Lower its learning rate.")


def _require_rebuilt(inference: InferenceModule, manifest: Manifest, steps: EarlierSteps) -> None:
    """Nothing is written that would answer otherwise once it is loaded."""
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
