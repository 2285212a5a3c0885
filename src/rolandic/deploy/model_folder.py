"""A saved model on disk: a manifest, safetensors weights, a model card and perhaps a graph.

The card tells a reader what the model is and how far to trust it. A Lightning checkpoint of ours is
read like such a folder.
"""

import hashlib
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rolandic.common.disclosure import with_short_paths
from rolandic.common.errors import UserError, listing, literal, override, raise_unless_damage
from rolandic.common.risks import risk_statements
from rolandic.common.shipped import model_path
from rolandic.common.storage import write_bytes, write_text
from rolandic.common.text import flattened, folded
from rolandic.data.tasks.self_paced_task import NAMES_OF_REST
from rolandic.deploy.checkpoint_file import is_checkpoint, read_checkpoint
from rolandic.deploy.manifest import (
    FORMAT,
    RESTORE_IT,
    Estimate,
    Manifest,
    Pretrained,
    StoredGraph,
    TrainingHistory,
    not_a_model,
    parse_manifest,
    verify,
)
from rolandic.evaluation.commands.detector import describe_rates
from rolandic.models.own_config import MANIFEST, values_of

if TYPE_CHECKING:
    from rolandic.deploy.inference_module import InferenceModule
    from rolandic.deploy.onnx_file import OnnxGraph
    from rolandic.models.decoder import Decoder

SIMULATED = "Trained on simulated data: its scores say nothing about real recordings."
_NO_RECORD = (
    "This model keeps no record of its training signal, so it also decides on one that is no EEG. "
    "Train it again to have such decisions withheld."
)
_AT_CUES = "Use it at cues only, or train with protocol=self_paced for commands."
_HEADLINES = {
    "accuracy": "accuracy {:.1%}",
    "chance_accuracy": "chance reaches {:.1%}",
    "roc_auc": "ROC AUC {:.3f}",
    "r": "mean r {:.3f}",
    "r2": "R² {:.3f}",
}

CARD = "model_card.md"
_ANY_WEIGHTS = f"weights-{'[0-9a-f]' * 12}.safetensors"
_ANY_GRAPH = f"graph-{'[0-9a-f]' * 12}.onnx"
# An export at each epoch would take too long, so a checkpoint only says that it needs a graph.
_GRAPH_NOT_MADE = StoredGraph(sha256="0" * 64, difference=0)


def cautions(manifest: Manifest) -> list[str]:
    """What `predict` and `stream` say of a model before they use it."""
    training = manifest.training
    notes = [SIMULATED] if training.simulated else []
    if manifest.signal is None and not manifest.takes_any_signal:
        notes.append(_NO_RECORD)
    return notes + risk_statements({"signal", "steps"} & set(training.accepted))


def describe_estimate(estimate: Estimate) -> str:
    scores = estimate.scores
    found = [wording.format(scores[name]) for name, wording in _HEADLINES.items() if name in scores]
    return f"{', '.join(found)} ({estimate.method}; n = {estimate.test_trials})"


def model_card(manifest: Manifest) -> str:
    training = manifest.training
    about = manifest.pretrained
    limits = [
        *_limits_of_scores(manifest),
        *_limits_at_rest(manifest),
        "This is a research tool, not a medical device.",
        *risk_statements(training.accepted),
        *training.notes,
    ]
    lines = [
        f"# {_plain(about.name if about else manifest.model.name)}\n",
        *([f"{_plain(about.summary)}.\n"] if about else []),
        *([f"**{SIMULATED}**\n"] if training.simulated else []),
        "| | |\n|---|---|",
        *(f"| {name} | {_plain(fact)} |" for name, fact in _facts(manifest).items() if fact),
        *(_score_table(about) if about and about.scores else []),
        "\n## Limits and notes\n",
        *(f"- {_plain(limit)}" for limit in limits),
        "\n## Options\n",
        "| Option | Value |\n|---|---|",
        *(f"| {_plain(key)} | {_plain(literal(value))} |" for key, value in _options(manifest)),
    ]
    return "\n".join(lines) + "\n"


def files_of(model: Path) -> list[Path]:
    """The files that a saved model or an export consists of."""
    model = model_path(model)
    return [model / MANIFEST, model / CARD, *_payloads(model)] if model.is_dir() else [model]


def check_destination(folder: Path, *, overwrite: bool, in_python: bool = False) -> None:
    """Refuse to replace a model unasked, or to move in among other files."""
    another = f"{folder}-2"
    elsewhere = f"Choose a new folder, such as {another if in_python else override('out', another)}"
    if not folder.exists():
        return
    if not folder.is_dir():
        raise UserError(
            f"{'folder' if in_python else 'out'} is {folder}, which is a file.", f"{elsewhere}."
        )
    manifest, weights = folder / MANIFEST, _payloads(folder)
    if manifest.is_file() and (weights or FORMAT.encode() in manifest.read_bytes()):
        if not overwrite:
            raise UserError(
                f"{folder} already holds a model.",
                f"{elsewhere}, or add overwrite={True if in_python else 'true'} to replace it.",
            )
    elif others := [path.name for path in set(folder.glob("[!.]*")) - weights]:
        raise UserError(
            f"{folder} is not a saved model and holds other files: {listing(sorted(others), 5)}.",
            f"{elsewhere}.",
        )


def write_folder(folder: Path, manifest: Manifest, inference: "InferenceModule") -> Manifest:
    """Save a model. Each has its own files, so writing the manifest swaps it in at once."""
    manifest, graph = _with_graph(manifest, inference)
    return _write(folder, _with_short_paths(manifest), inference.weights(), graph)


def checkpoint_manifest(manifest: Manifest, decoder: "Decoder") -> str:
    """Return the manifest as a checkpoint holds it."""
    from rolandic.deploy.inference_module import needs_graph

    note = "These weights are from a checkpoint, which may lie anywhere in their training."
    training = manifest.training.changed(notes=(*manifest.training.notes, note))
    described = _with_architecture(manifest.changed(training=training), decoder)
    graph = _GRAPH_NOT_MADE if needs_graph(decoder) else None
    return _with_short_paths(described).changed(graph=graph).model_dump_json()


def copy_for_others(folder: Path, copy: Path) -> None:
    """Write the model again without its subjects' names. It still knows their recordings."""
    manifest, weights = read_weights(folder)
    graph = _graph_path(folder, manifest).read_bytes() if manifest.graph else None
    known = manifest.training.history or TrainingHistory(complete=False)
    anonymous = manifest.anonymous()
    history = known.changed(people=(), digests=(), complete=known.complete and not known.digests)
    training = anonymous.training.changed(history=history)
    _write(copy, anonymous.changed(training=training), weights, graph)


def read_weights(folder: Path) -> tuple[Manifest, bytes]:
    """The manifest and the safetensors of its InferenceModule, both as they were saved."""
    if is_checkpoint(folder := model_path(folder)):
        return read_checkpoint(folder)
    if folder.is_file():
        raise UserError(
            f"{folder} is a file.", "This needs the `out` folder of `rolandic train`, or a .ckpt."
        )
    if not (folder / MANIFEST).is_file():
        reason = f"it holds no {MANIFEST}" if folder.is_dir() else "there is no such folder"
        raise not_a_model(folder, reason)
    text = (folder / MANIFEST).read_bytes()
    manifest = parse_manifest(text, folder)
    path = _weights_path(folder, manifest)
    if not path.is_file():
        raise UserError(f"{folder} is damaged: its weights, {path.name}, are missing.", RESTORE_IT)
    weights = path.read_bytes()
    verify(text, weights, folder)
    return manifest, weights


def read_folder(folder: Path) -> tuple[Manifest, "InferenceModule | OnnxGraph"]:
    """The manifest, and the module or graph once it has answered for one window."""
    manifest, weights = read_weights(folder)
    engine: InferenceModule | OnnxGraph | None = None
    if manifest.graph is not None:
        engine = _read_graph(folder, manifest)
    try:
        if engine is None:
            from rolandic.deploy.inference_module import rebuild

            engine = rebuild(manifest, weights)
        window = np.random.default_rng(0).normal(size=(1, len(manifest.channels), manifest.n_times))
        if engine.answer(window.astype(np.float32)).shape != (1, len(manifest.outputs)):
            raise ValueError("its weights give another number of outputs than its manifest")
    except Exception as error:  # options that do not fit the weights fail in many ways
        raise_unless_damage(error)
        cause = error.cause if isinstance(error, UserError) else " ".join(str(error).split())[:300]
        raise UserError(
            f"{folder} cannot be rebuilt: {cause}",
            f"It was saved by rolandic {manifest.rolandic_version}. {RESTORE_IT}",
        ) from None
    return manifest, engine


def _plain(text: str) -> str:
    """Users' names as Markdown that shows them unchanged."""
    return re.sub(r"([\\`*\[\]<>|&~]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def _filters(manifest: Manifest) -> str:
    if not manifest.filter.sections:
        return "none"
    low, high = manifest.model.passband
    high = high if high and high < manifest.sfreq / 2 else None
    edges = {"high-pass": low, "low-pass": high, "notch": manifest.training.preprocess.get("mains")}
    band = listing(f"{kind} at {edge} Hz" for kind, edge in edges.items() if edge)
    timing = "zero phase, so it cannot" if manifest.filter.zero_phase else "causal, so it can"
    return f"{band}; {timing} run live"


def _adaptation(manifest: Manifest) -> str:
    if manifest.adaptation is None:
        return "on request, of the output at cues only"
    low, high = manifest.adaptation.band
    when = "always in a stream, and else on request" if manifest.pretrained else "on request"
    return f"{when}, of the input (by its covariance at {low:g}-{high:g} Hz) and the output"


def _command_facts(manifest: Manifest) -> dict[str, str]:
    if (rule := manifest.commands) is None:
        return {}
    attempts, minutes = (rule.expected.get(name, 0) for name in ("attempts", "idle_minutes"))
    expected = (
        f"{describe_rates(rule.expected)} ({attempts:.0f} attempts and {minutes:.1f} idle minutes "
        "of held-out training signal)"
    )
    return {
        "Expected commands": expected if rule.expected else "not estimated",
        "A command needs": f"a probability above {rule.threshold:.6g} for {rule.dwell:g} s, with a "
        f"decision every {rule.step:g} s; then a pause of {rule.pause:g} s and a fall below it",
    }


def _score_table(about: Pretrained) -> list[str]:
    caps = list(next(iter(about.scores.values())))
    rows = [["", *map(_plain, caps)], ["---"] * (1 + len(caps))]
    for setting, scores in about.scores.items():
        rows.append([_plain(setting), *(f"{scores[cap]:.3f}" for cap in caps)])
    table = [f"| {' | '.join(row)} |" for row in rows]
    return ["\n## Scores on held-out people\n", f"{_plain(about.method)}.\n", *table]


def _limits_of_scores(manifest: Manifest) -> list[str]:
    about = manifest.pretrained
    limits = list(about.limits) if about else []
    if manifest.training.estimate:
        limits.append(
            "The score comes from other fits of the same recipe; the saved model learned from all "
            "the trials. Expect less on another day, person or amplifier."
        )
    elif not (about and about.scores):
        limits.append(
            "No score on held-out trials was recorded. Test the model before you rely on it."
        )
    return limits


def _limits_at_rest(manifest: Manifest) -> list[str]:
    if manifest.commands is not None:
        return [
            "The expected commands are for the day of training. On a later day, open the session "
            "with a rest and give `--rest SECONDS`. Activity that training lacked gives more false "
            "commands."
        ]
    if manifest.goal != "classes":
        return []
    if any(folded(name) in NAMES_OF_REST for name in manifest.outputs):
        return [f"This model has seen rest only in cued trials, and has no threshold. {_AT_CUES}"]
    return [
        "This model has never seen rest, going by the names of its classes. It names one of them, "
        f"often confidently, while the person does nothing. {_AT_CUES}"
    ]


def _facts(manifest: Manifest) -> dict[str, str]:
    training, about, classes = manifest.training, manifest.pretrained, manifest.goal == "classes"
    data = f"{training.trials} {'trials' if classes else 'windows'} of {training.dataset}"
    if training.simulated:
        data += " (with simulated data)" if training.datasets else " (simulated)"
    if training.subjects:
        data += f", subject(s) {listing(training.subjects)}"
    markers = [f"{name} ({listing(texts)})" for name, texts in manifest.markers.items()]
    return {
        "Classes (markers)" if classes else "Coordinates": listing(markers or manifest.outputs, 64),
        "Architecture": manifest.model.architecture or "",
        "Saved as": "an ONNX graph, beside its weights" if manifest.graph else "",
        "Expected score": describe_estimate(training.estimate) if training.estimate else "",
        **_command_facts(manifest),
        "Training data": data if training.trials else "not recorded",
        "Started from": f"the model {training.base[:12]}" if training.base else "",
        "Credit": training.credit,
        "Channels": f"{len(manifest.channels)}, in microvolts: {listing(manifest.channels, 256)}",
        "Window": f"{manifest.n_times} samples at {manifest.sfreq:g} Hz, {manifest.tmin:g} to "
        f"{manifest.layout.tmax:g} s from {'the cue' if classes else 'the decoded moment'}",
        "Also reads": f"smaller caps, other rates, and windows from {about.shortest:g} s"
        if about
        else "",
        "Continuous filters": _filters(manifest),
        "Withholds decisions": "on a signal that is unlike the training signal"
        if manifest.signal and not manifest.takes_any_signal
        else "",
        "Adaptation": _adaptation(manifest) if classes else "",
        "Chosen by the fit": listing(f"{key} {value}" for key, value in training.selected.items()),
        "Made with": f"rolandic {manifest.rolandic_version}, seed {training.seed}",
        "Digest": manifest.digest,
    }


def _options(manifest: Manifest) -> list[tuple[str, Any]]:
    """Return the options that the fit used, with an ensemble's under its members' names."""

    def by_name(config: Any) -> dict[str, Any]:
        own = {k: v for k, v in config.items() if k not in ("name", "members", "earlier")}
        is_ensemble = config.get("family") == "ensemble"
        return (
            own | {one["name"]: by_name(one) for one in config["members"]} if is_ensemble else own
        )

    return list(flattened(by_name(manifest.model.config) | {"trainer": manifest.training.trainer}))


def _weights_path(folder: Path, manifest: Manifest) -> Path:
    return folder / f"weights-{manifest.digest[:12]}.safetensors"


def _graph_path(folder: Path, manifest: Manifest) -> Path:
    return folder / f"graph-{manifest.digest[:12]}.onnx"


def _payloads(folder: Path) -> set[Path]:
    return {*folder.glob(_ANY_WEIGHTS), *folder.glob(_ANY_GRAPH)}


def _write(folder: Path, manifest: Manifest, weights: bytes, graph: bytes | None) -> Manifest:
    sealed = manifest.sealed(weights)
    files = {_weights_path(folder, sealed): weights}
    files |= {_graph_path(folder, sealed): graph} if graph else {}
    for path, content in files.items():
        write_bytes(path, content)
    write_text(folder / MANIFEST, sealed.text())
    write_text(folder / CARD, model_card(sealed))
    for former in _payloads(folder) - set(files):
        former.unlink()
    return sealed


def _with_short_paths(manifest: Manifest) -> Manifest:
    model = manifest.model.changed(config=with_short_paths(manifest.model.config))
    training = manifest.training.changed(notes=tuple(with_short_paths(manifest.training.notes)))
    return manifest.changed(model=model, training=training)


def _with_architecture(manifest: Manifest, decoder: "Decoder") -> Manifest:
    """Name the decoder's networks, and leave out the paths to any code of the user's."""
    from rolandic.deploy.inference_module import needs_graph, without_paths

    spec = manifest.model.changed(architecture=decoder.architecture_name)
    if needs_graph(decoder) or any(values_of(spec.config, "_target_")):
        spec = spec.changed(config=without_paths(spec.config))
    return manifest.changed(model=spec, graph=None)


def _with_graph(manifest: Manifest, inference: "InferenceModule") -> tuple[Manifest, bytes | None]:
    from rolandic.deploy.inference_module import SAVED_AS_A_GRAPH, needs_graph

    manifest = _with_architecture(manifest, inference.decoder)
    if not needs_graph(inference.decoder):
        return manifest, None
    from rolandic.deploy.export import checked_graph

    content, difference = checked_graph(inference, manifest, SAVED_AS_A_GRAPH)
    stored = StoredGraph(sha256=hashlib.sha256(content).hexdigest(), difference=difference)
    return manifest.changed(graph=stored), content


def _read_graph(folder: Path, manifest: Manifest) -> "OnnxGraph":
    from rolandic.deploy.onnx_file import open_graph

    if is_checkpoint(folder):
        raise UserError(
            f"{folder} holds a network of your own, but neither its code nor a graph of it.",
            "Save it as a model first: add ckpt_path=FILE to its `rolandic train`, or call "
            "rolandic.save on its module.",
        )
    if not (path := _graph_path(folder, manifest)).is_file():
        raise UserError(f"{folder} is damaged: its graph, {path.name}, is missing.", RESTORE_IT)
    content = path.read_bytes()
    if manifest.graph is None or hashlib.sha256(content).hexdigest() != manifest.graph.sha256:
        raise UserError(
            f"{path} was edited, truncated or damaged after it was saved: its checksum differs.",
            RESTORE_IT,
        )
    return open_graph(content, manifest, path)
