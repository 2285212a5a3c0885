"""Gather an analysis's tables one subject at a time, so that memory use does not grow."""

from collections.abc import Iterator, Mapping
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

from rolandic.analysis.physiology.differences import (
    CONTRAST,
    Condition,
    group_differences,
    subject_differences,
)
from rolandic.analysis.physiology.options import AnalysisOptions
from rolandic.analysis.physiology.plan import AnalysisPlan
from rolandic.analysis.physiology.power import ClassPower, band_change, decibel_error, decibels
from rolandic.common.arrays import Array

_WHO = ["level", "subject", "n_subjects"]
CONDITION = ["movement", "label"]
ERSP_KEYS = ["n_subjects", *CONDITION, "channel", "frequency"]
_COURSES = ("course", "course_opposite")  # at the chosen channel, and over the other hemisphere
ERRORS = {"ersp_db": "ersp_error_db", "power_db": "power_error_db"}  # a course's standard errors
# The keys and the values of each table that has rows for subjects and for their mean.
_AVERAGED = {
    "bands": ([*CONDITION, "channel", "band"], ["ersp_db"]),
    **dict.fromkeys(
        _COURSES, ([*CONDITION, "channel", "band", "time"], [*ERRORS, *ERRORS.values()])
    ),
    "spectrum": ([*CONDITION, "channel", "frequency"], ["power_db"]),
}
_COLUMNS = {
    **{name: [*_WHO, *keys, *values] for name, (keys, values) in _AVERAGED.items()},
    "differences": [
        *(*_WHO, *CONTRAST, "channel", "band"),
        *("difference_db", "p", "p_fdr", "significant"),
    ],
    "trials": ["subject", *CONDITION, "n_trials", "window_start", "window_stop"],
    "components": ["subject", "component", "removed", "channel", "pattern"],
    "notes": ["subject", "note"],
    "failures": ["subject", "reason"],
}


def subject_rng(seed: int, subject: str) -> np.random.Generator:
    """Return a generator for the subject that does not depend on who else is analysed."""
    return np.random.default_rng([seed, crc32(subject.encode(errors="replace"))])


class Physiology:
    """Collects each subject's results, and builds the subjects' and the group's tables."""

    def __init__(self, options: AnalysisOptions, seed: int) -> None:
        self._options, self._seed = options, seed
        self._parts: dict[str, list[pd.DataFrame]] = {name: [] for name in _COLUMNS}
        self._ersp = _RunningMean()

    def add_rows(self, name: str, subject: str, rows: pd.DataFrame | Mapping[str, Any]) -> None:
        table = pd.DataFrame(rows)
        self._parts[name].append(table.assign(level="subject", subject=subject, n_subjects=1))

    def add_subject(self, subject: str, powers: Mapping[Condition, ClassPower]) -> None:
        for condition, power in powers.items():
            for name, rows in _class_tables(power):
                self.add_rows(name, subject, rows.assign(**condition._asdict()))
            if (ersp := power.ersp()) is not None:
                self._ersp.add(condition, _ersp_table(ersp, condition, power.plan))
        rng = subject_rng(self._seed, subject)
        for rows in subject_differences(powers, self._options, rng):
            self.add_rows("differences", subject, rows)

    def tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of `_COLUMNS`, group rows first, and `ersp`, by time."""
        tables = {name: _joined(parts, name) for name, parts in self._parts.items()}
        rng = np.random.default_rng(self._seed)
        group = {name: [_mean(tables[name], *layout)] for name, layout in _AVERAGED.items()}
        group["differences"] = list(group_differences(tables["differences"], self._options, rng))
        for name, parts in group.items():
            marked = [part.assign(level="group", subject="") for part in parts]
            tables[name] = _joined([*marked, tables[name]], name)
        return {**tables, "ersp": self._ersp.table()}


class _RunningMean:
    """Each condition's mean ERSP over the subjects who have that channel, frequency and time."""

    def __init__(self) -> None:
        self._sums: dict[Condition, tuple[pd.DataFrame, pd.DataFrame]] = {}

    def add(self, condition: Condition, ersp: pd.DataFrame) -> None:
        total, count = ersp, ersp.notna().astype(float)
        if before := self._sums.get(condition):
            total, count = before[0].add(total, fill_value=0), before[1].add(count, fill_value=0)
        self._sums[condition] = total, count

    def table(self) -> pd.DataFrame:
        if not self._sums:
            return pd.DataFrame(columns=ERSP_KEYS)
        means = pd.concat([total / count for total, count in self._sums.values()])
        counts = pd.concat([count.max(axis=1) for _, count in self._sums.values()])
        keys = means.index.to_frame(index=False).assign(n_subjects=counts.to_numpy(int))
        return keys[ERSP_KEYS].join(means.sort_index(axis=1).reset_index(drop=True))


def _ersp_table(ersp: Array, condition: Condition, plan: AnalysisPlan) -> pd.DataFrame:
    keys = [[condition.movement], [condition.label], plan.channels, plan.frequencies]
    rows = ersp.transpose(0, 2, 1).reshape(-1, len(plan.times))
    return pd.DataFrame(rows, pd.MultiIndex.from_product(keys, names=ERSP_KEYS[1:]), plan.times)


def _class_tables(power: ClassPower) -> Iterator[tuple[str, pd.DataFrame]]:
    plan = power.plan
    start, stop = plan.window or (np.nan, np.nan)
    trials = {"n_trials": power.n_trials, "window_start": start, "window_stop": stop}
    yield "trials", pd.DataFrame([trials])
    if power.bands is not None and plan.baseline:
        cells = pd.MultiIndex.from_product([plan.channels, plan.bands], names=["channel", "band"])
        change = band_change(power.bands.mean(axis=0))
        yield "bands", cells.to_frame(index=False).assign(ersp_db=change.ravel())
    if plan.channel is None or power.spectrum is None:
        return
    where = {"channel": plan.channels[plan.channel]}
    spectrum = {"frequency": plan.frequencies, "power_db": decibels(power.spectrum)}
    yield "spectrum", pd.DataFrame(where | spectrum)
    if power.courses is None:
        return
    for name, channel, courses in zip(
        _COURSES, plan.sides, power.courses.swapaxes(0, 1), strict=False
    ):
        for band, trials in zip(plan.bands, np.moveaxis(courses, -1, 0), strict=True):
            yield name, _course(trials, plan).assign(channel=plan.channels[channel], band=band)


def _course(trials: Array, plan: AnalysisPlan) -> pd.DataFrame:
    """Return the mean course of one band's power (trials, times), with its standard errors."""
    at_rest = np.full((len(trials), 1), np.nan)
    if plan.baseline:
        at_rest = trials[:, plan.during(plan.baseline)].mean(axis=1, keepdims=True)
    mean = trials.mean(axis=0, dtype=float)
    return pd.DataFrame(
        {
            "time": plan.times,
            "ersp_db": decibels(mean, at_rest.mean(dtype=float)),
            "power_db": decibels(mean),
            "ersp_error_db": decibel_error(trials, at_rest),
            "power_error_db": decibel_error(trials),
        }
    )


def _joined(parts: list[pd.DataFrame], name: str) -> pd.DataFrame:
    filled = [part[_COLUMNS[name]] for part in parts if len(part)]
    return pd.concat(filled, ignore_index=True) if filled else pd.DataFrame(columns=_COLUMNS[name])


def _mean(table: pd.DataFrame, keys: list[str], values: list[str]) -> pd.DataFrame:
    grouped = table.groupby(keys, sort=False)
    means = grouped[values].mean()
    for value, error in ERRORS.items():
        if error in values:
            # Over subjects; one alone keeps the error over their trials.
            means[error] = grouped[value].sem().fillna(means[error])
    return means.assign(n_subjects=grouped.size()).reset_index()
