"""Writes the model card, which says what a saved model is and how far it can be trusted."""

import re
from typing import Any

from rolandic.common.errors import listing, literal
from rolandic.common.risks import risk_statements
from rolandic.common.text import flattened, folded
from rolandic.data.tasks.self_paced_task import NAMES_OF_REST
from rolandic.deploy.manifest import Estimate, Manifest, Pretrained
from rolandic.evaluation.commands.detector import describe_rates

SIMULATED = "Trained on simulated data: its scores say nothing about real recordings."
_NO_RECORD = (
    "This model keeps no record of its training signal, so it cannot detect a signal that is not "
    "EEG, and gives decisions on it too. Train the model again to have such decisions withheld."
)
_AT_CUES = (
    "Use the model only on cued trials. For commands at any time, train with protocol=self_paced."
)
_HEADLINES = {
    "accuracy": "accuracy {:.1%}",
    "chance_accuracy": "chance reaches {:.1%}",
    "roc_auc": "ROC AUC {:.3f}",
    "r": "mean r {:.3f}",
    "r2": "R² {:.3f}",
}


def cautions(manifest: Manifest) -> list[str]:
    """Return the warnings that `predict` and `stream` print before they use a model."""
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


def _plain(text: str) -> str:
    """Escape text so that Markdown shows it unchanged."""
    return re.sub(r"([\\`*\[\]<>|&~]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def _filters(manifest: Manifest) -> str:
    if not manifest.filter.sections:
        return "none"
    low, high = manifest.model.passband
    high = high if high and high < manifest.sfreq / 2 else None
    edges = {"high-pass": low, "low-pass": high, "notch": manifest.training.preprocess.get("mains")}
    band = listing(f"{kind} at {edge} Hz" for kind, edge in edges.items() if edge)
    if manifest.filter.zero_phase:
        return f"{band}; zero phase, so the model cannot run live"
    return f"{band}; causal, so the model can run live"


def _adaptation(manifest: Manifest) -> str:
    if manifest.adaptation is None:
        return "Optional, with --adapt. It re-centres the output, and only on cued trials."
    low, high = manifest.adaptation.band
    when = "Always on in predict and stream" if manifest.pretrained else "Optional, with --adapt"
    return (
        f"{when}. It aligns the input by its covariance at {low:g}-{high:g} Hz and re-centres the "
        "output, without labels."
    )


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
        f"decision every {rule.step:g} s. The next command needs a pause of {rule.pause:g} s, and "
        "the probability must first fall below the threshold.",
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
            "The expected score comes from cross-validation with the same options. The saved model "
            "was then trained on all the trials, so it was not scored itself. Expect a lower score "
            "on another day, with another person or with another amplifier."
        )
    elif not (about and about.scores):
        limits.append(
            "No score on held-out trials was recorded. Test the model before you rely on it."
        )
    return limits


def _limits_at_rest(manifest: Manifest) -> list[str]:
    if manifest.commands is not None:
        return [
            "The expected rates of commands apply to the day of training. On a later day, start "
            "the session with a period of rest and give `--rest SECONDS`. Activity that the "
            "training recordings did not contain causes more false commands."
        ]
    if manifest.goal != "classes":
        return []
    if any(folded(name) in NAMES_OF_REST for name in manifest.outputs):
        return [f"This model has seen rest only in cued trials, and has no threshold. {_AT_CUES}"]
    return [
        "This model has never seen rest, judging by the names of its classes. While the person "
        "does nothing, the model still predicts one of its classes, often with high confidence. "
        f"{_AT_CUES}"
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
        "Also accepts": f"fewer channels, other rates, and windows of {about.shortest:g} s or more"
        if about
        else "",
        "Continuous filters": _filters(manifest),
        "Withholds decisions": "on a signal that is unlike the training signal"
        if manifest.checked_signal
        else "",
        "Adaptation": _adaptation(manifest) if classes else "",
        "Chosen in training": listing(f"{key} {value}" for key, value in training.selected.items()),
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
