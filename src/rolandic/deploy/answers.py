"""Turns a model's outputs into the tables and commands that `predict` and `stream` give."""

import csv
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array, Indices
from rolandic.common.errors import UserError
from rolandic.common.storage import first_bytes
from rolandic.data.tasks.self_paced_task import Attempts
from rolandic.deploy.cues import Cue
from rolandic.deploy.manifest import Manifest
from rolandic.evaluation.commands.detector import (
    CommandRule,
    Evidence,
    describe_rates,
    detect,
    rates,
)
from rolandic.evaluation.commands.rest import SessionThreshold

_COLUMNS_BESIDE_PROBABILITIES = (["onset", "label", "prediction"], ["onset", "prediction"])
_COMMAND_COLUMNS = ["time", "prediction"]

log = logging.getLogger(__name__)


def prediction_table(
    manifest: Manifest,
    onsets: Array,
    predictions: Array,
    labels: Sequence[str | None] | None = None,
) -> pd.DataFrame:
    """Return the table of `onset`, `label`, `prediction` and `p_CLASS`, or of the coordinates."""
    leading: dict[str, object] = {"onset": onsets}
    if manifest.goal == "classes":
        if labels is not None:
            leading["label"] = labels
        leading["prediction"] = np.array(manifest.outputs)[predictions.argmax(axis=1)]
    values = pd.DataFrame(predictions, columns=manifest.columns)
    return pd.concat([pd.DataFrame(leading), values], axis="columns")


def holds_predictions(manifest: Manifest, file: Path) -> bool:
    """Return whether `predict` wrote the file, judging by its columns and its line ending.

    A live log has more columns, and so does a table that the user has extended.
    """
    line, ending, _ = first_bytes(file).decode(errors="replace").partition("\r\n")
    header = next(csv.reader(line.splitlines()), [])
    leading = [name for name in header if not name.startswith("p_")]
    of_classes = leading != header and leading in _COLUMNS_BESIDE_PROBABILITIES
    others = _COMMAND_COLUMNS, ["onset", *manifest.columns]
    return bool(ending) and (of_classes or header in others)


def command_rule(manifest: Manifest, step: float | None = None) -> CommandRule:
    """Return the model's rule for commands, at a decision every `step` seconds."""
    if (rule := manifest.commands) is None:
        raise UserError(
            "this model has no idle state and no threshold, so it would give commands while the "
            "person rests.",
            "Train a model of classes with protocol=self_paced, or leave out --commands, --rest "
            "and --threshold.",
        )
    if step is None or round(step * manifest.sfreq) == round(rule.step * manifest.sfreq):
        return rule
    if round(step * manifest.sfreq) >= manifest.n_times:
        raise UserError(
            f"--step is {step:g} s, but commands need windows that overlap, and the model's window "
            f"is {rule.window:g} s long.",
            "Leave out --step.",
        )
    log.warning(
        f"The threshold was set for a decision every {rule.step:g} s, so --step {step:g} changes "
        "the rate of false commands."
    )
    return rule.changed(step=step)


def session_threshold(
    manifest: Manifest,
    step: float | None = None,
    rest: float | None = None,
    threshold: float | None = None,
) -> SessionThreshold:
    """Return the threshold for a new session, or raise if the model or options allow none."""
    rule = command_rule(manifest, step)
    return SessionThreshold(rule, manifest.layout, rest=rest, threshold=threshold)


def command_table(
    manifest: Manifest,
    threshold: SessionThreshold,
    starts: Indices,
    predictions: Array,
    cues: Mapping[int, Cue],
) -> tuple[pd.DataFrame, str]:
    """Return a table of the commands, and a sentence on how they compare with the cues."""
    layout, rule, ends = manifest.layout, threshold.rule, starts + manifest.n_times
    pushed = list(map(threshold.push, ends.tolist(), predictions))
    if threshold.is_resting:
        raise threshold.too_long(ends.max(initial=0) / manifest.sfreq)
    ends = ends[[one is not None for one in pushed]]
    values = np.reshape([one for one in pushed if one is not None], (-1, layout.n_outputs - 1))
    rows = [
        (end / manifest.sfreq, manifest.outputs[target])
        for end, target in detect(rule, layout, ends, values)
    ]
    summary = f"{len(rows)} command(s) in {len(ends) * rule.step / 60:.1f} minutes"
    cued = [
        (sample, manifest.outputs.index(cue.label))
        for sample, cue in cues.items()
        if cue.label in manifest.outputs[1:]
    ]
    if cued:
        samples, targets = np.array(cued).T
        evidence = Evidence(ends, values, Attempts(samples, targets, 0 * samples), layout, rule)
        summary += f": {describe_rates(rates([evidence], rule.threshold))}"
    return pd.DataFrame(rows, columns=_COMMAND_COLUMNS), f"{summary}.\n{threshold.describe()}"
