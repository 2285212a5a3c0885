"""Picking and naming the rows of the physiology tables."""

import numpy as np
import pandas as pd

from rolandic.analysis.physiology import CONDITION
from rolandic.results.statistics.verdict import counted


def group_rows(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["level"] == "group"]


def by_condition(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return each condition's rows under its name, with a class's movements side by side."""
    classes = list(table["label"].unique())
    groups = sorted(table.groupby(CONDITION, sort=False), key=lambda one: classes.index(one[0][1]))
    mixed = table["movement"].nunique() > 1
    return {
        (f"{label}, {movement}" if mixed else label) + fewer_subjects(rows, table): rows
        for (movement, label), rows in groups
    }


def fewer_subjects(rows: pd.DataFrame, table: pd.DataFrame) -> str:
    """Return a remark for the name of `rows` if other rows of `table` have more subjects."""
    if "n_subjects" not in table or rows["n_subjects"].max() == table["n_subjects"].max():
        return ""
    return f" ({counted(int(rows['n_subjects'].max()), 'subject')})"


def steadiest(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with the most subjects. The noisier rest should not set a colour scale."""
    return table[table["n_subjects"] == table["n_subjects"].max()]


def colour_limit(values: pd.DataFrame | pd.Series) -> float:
    """Return a bound for a symmetric colour scale that a few outliers do not stretch."""
    return max(0.1, float(np.nanpercentile(np.abs(values.to_numpy(float)), 99.5)))
