"""The short page that tells a reader what a saved model is and how far to trust it."""

import re

from rolandic.common.errors import listing
from rolandic.runtime.manifest import Estimate, Manifest

SIMULATED = "Trained on simulated data: its scores say nothing about real recordings."
_HEADLINES = {
    "accuracy": "accuracy {:.1%}",
    "chance_accuracy": "chance reaches {:.1%}",
    "roc_auc": "ROC AUC {:.3f}",
    "r": "mean r {:.3f}",
    "r2": "R² {:.3f}",
}


def describe_estimate(estimate: Estimate) -> str:
    scores = estimate.scores
    found = [wording.format(scores[name]) for name, wording in _HEADLINES.items() if name in scores]
    return f"{', '.join(found)} ({estimate.method}; n = {estimate.test_trials})"


def _plain(text: str) -> str:
    """Users' names as Markdown that shows them unchanged."""
    return re.sub(r"([\\`*\[\]<>|&~]|\b_|_\b)", r"\\\1", " ".join(text.split()))


def _filters(manifest: Manifest) -> str:
    if not manifest.filter.sections:
        return "none"
    low, high = manifest.model.passband
    edges = {"high-pass": low, "low-pass": high, "notch": manifest.training.preprocess.get("mains")}
    band = listing(f"{kind} at {edge} Hz" for kind, edge in edges.items() if edge)
    timing = "zero phase, so it cannot" if manifest.filter.zero_phase else "causal, so it can"
    return f"{band}; {timing} run live"


def _facts(manifest: Manifest) -> dict[str, str]:
    training, classes = manifest.training, manifest.goal == "classes"
    markers = [f"{name} ({listing(texts)})" for name, texts in manifest.markers.items()]
    return {
        "Classes (markers)" if classes else "Coordinates": listing(markers or manifest.outputs, 64),
        "Expected score": describe_estimate(training.estimate) if training.estimate else "",
        "Training data": f"{training.trials} {'trials' if classes else 'windows'} of "
        f"{training.dataset}{' (simulated)' * training.simulated}, "
        f"subject(s) {listing(training.subjects)}",
        "Started from": f"the model {training.base[:12]}" if training.base else "",
        "Channels": f"{len(manifest.channels)}, in microvolts: {listing(manifest.channels, 256)}",
        "Window": f"{manifest.n_times} samples at {manifest.sfreq:g} Hz, {manifest.tmin:g} to "
        f"{manifest.layout.tmax:g} s from {'the cue' if classes else 'the decoded moment'}",
        "Continuous filters": _filters(manifest),
        "Chosen by the fit": listing(f"{key} {value}" for key, value in training.selected.items()),
        "Made with": f"rolandic {manifest.rolandic_version}, seed {training.seed}",
        "Digest": manifest.digest,
    }


def model_card(manifest: Manifest) -> str:
    training = manifest.training
    limits = [
        "The score comes from other fits of the same recipe; the saved model learned from all "
        "the trials. Expect less on another day, person or amplifier.",
        "This is a research tool, not a medical device.",
        *training.notes,
    ]
    lines = [
        f"# {_plain(manifest.model.name)}\n",
        *[f"**{SIMULATED}**\n"] * training.simulated,
        "| | |\n|---|---|",
        *(f"| {name} | {_plain(fact)} |" for name, fact in _facts(manifest).items() if fact),
        "\n## Limits and notes\n",
        *(f"- {_plain(limit)}" for limit in limits),
    ]
    return "\n".join(lines) + "\n"
