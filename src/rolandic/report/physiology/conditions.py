"""Picking and naming the rows of the physiology tables."""

import numpy as np
import pandas as pd

from rolandic.analysis.physiology import CONDITION
from rolandic.common.arrays import Array


def group_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["level"] == "group"]


def by_condition(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Each condition's rows under its name, with a class's movements side by side."""
    classes = list(table["label"].unique())
    groups = sorted(table.groupby(CONDITION, sort=False), key=lambda one: classes.index(one[0][1]))
    if table["movement"].nunique() == 1:
        return {label: rows for (_, label), rows in groups}
    return {f"{label}, {movement}": rows for (movement, label), rows in groups}


def subject_count(rows: pd.DataFrame) -> str:
    count = int(rows["n_subjects"].max())
    return f"{count} subject{'s' * (count != 1)}"


def colour_limit(values: Array) -> float:
    """A bound for a symmetric colour scale that a few outliers do not stretch."""
    return max(0.1, float(np.nanpercentile(np.abs(values), 99.5)))
