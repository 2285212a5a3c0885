"""The columns that `predict` and the live log share."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from rolandic.common.arrays import Array
from rolandic.common.outputs import first_bytes
from rolandic.runtime.manifest import Manifest

_COLUMNS_BESIDE_PROBABILITIES = (["onset", "label", "prediction"], ["onset", "prediction"])
COMMAND_COLUMNS = ["time", "prediction"]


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
    """Return whether `predict` wrote the file, going by its columns and its line ending.

    A live log has more columns, and so has a table that the user added to.
    """
    line, ending, _ = first_bytes(file).decode(errors="replace").partition("\r\n")
    header = next(csv.reader(line.splitlines()), [])
    leading = [name for name in header if not name.startswith("p_")]
    of_classes = leading != header and leading in _COLUMNS_BESIDE_PROBABILITIES
    others = COMMAND_COLUMNS, ["onset", *manifest.columns]
    return bool(ending) and (of_classes or header in others)
