"""Track a run's leaderboards and its remaining time while its units finish."""

import time
from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from rolandic.results.entries import Entry
from rolandic.results.run_folder import UnitStore

_SECONDS_BESIDE_FITS = 0.2  # the time that a unit takes to load, predict and save

_Pipeline = tuple[str, str]  # with its dataset
_Trials = tuple[str, int]  # a subject and a seed


class Standing(NamedTuple):
    pipeline: str
    score: float  # the mean over the leaderboard's subjects
    finished: int  # how many subjects it has finished


class Leaderboard(NamedTuple):
    dataset: str
    metric: str
    simulated: bool
    subjects: int  # how many all pipelines have finished; if 0, each mean uses its own subjects
    places: list[Standing]  # best first


class Standings:
    """Reads each unit from the store when it ends, and therefore works under any launcher."""

    def __init__(self, entries: Sequence[Entry], store: UnitStore, share: float = 1.0) -> None:
        """`share` is the entries' fraction of the whole run, which is below 1 during a search."""
        self._store, self._share = store, share
        self._entries: dict[str, list[Entry]] = defaultdict(list)
        for entry in entries:
            if entry.unit and not entry.error:
                self._entries[entry.unit.key].append(entry)
        self._waiting = set(self._entries)
        self._scores: dict[_Pipeline, dict[_Trials, float]] = defaultdict(dict)
        self._facts: dict[str, tuple[str, bool]] = {}  # each dataset's metric, and if simulated
        self._costs: dict[_Pipeline, list[float]] = defaultdict(list)
        self._cost_done = 0.0
        self._course: list[tuple[float, float]] = []  # the time and the cost done, at each unit
        self._ends_at: float | None = None
        self.leaderboards: list[Leaderboard] = []

    def begin(self) -> None:
        """Count the units that are already done, and start the clock."""
        for key in list(self._waiting):
            if self._read(key) or self._store.failure(key):
                self._waiting.remove(key)
        self._course = [(time.monotonic(), self._cost_done)]
        self.leaderboards = list(map(self._leaderboard, self._facts))

    def add(self, key: str) -> str:
        """Count a unit that has ended, and return its score as text, or that it failed."""
        outcome = self._read(key) or "failed"
        self._waiting.discard(key)
        self.leaderboards = list(map(self._leaderboard, self._facts))
        self._course.append((now := time.monotonic(), self._cost_done))
        # The pace is measured, so it holds for any number of workers. The first units are left
        # out, since they have also waited for a queue and for imports.
        then, cost_then = self._course[len(self._course) // 4]
        if self._cost_done > cost_then:
            self._ends_at = now + self._cost_left() * (now - then) / (self._cost_done - cost_then)
        return outcome

    def seconds_left(self) -> float | None:
        """Return an estimate, or None before the first unit has ended."""
        return None if self._ends_at is None else max(0.0, self._ends_at - time.monotonic())

    def _read(self, key: str) -> str | None:
        if (tables := self._store.load(key)) is None:
            return None
        results, entries = tables["results"], self._entries[key]
        metric, score = results["metric"].iloc[0], float(results["score"].astype(float).mean())
        cost = _SECONDS_BESIDE_FITS + float(tables["folds"]["fit_seconds"].sum())
        self._costs[entries[0].pipeline].append(cost)
        self._cost_done += cost
        for entry in entries:
            if not entry.traits["variant"] and np.isfinite(score):
                identity = entry.identity
                self._scores[entry.pipeline][identity["subject"], identity["seed"]] = score
                self._facts[identity["dataset"]] = metric, entry.traits["simulated"]
        return f"{metric} {score:.3f}"

    def _cost_left(self) -> float:
        """Estimate the remaining cost. A setting not yet timed counts as the mean of the others."""
        means = {pipeline: fmean(costs) for pipeline, costs in self._costs.items()}
        usual = fmean(means.values())
        known = sum(means.get(self._entries[key][0].pipeline, usual) for key in self._waiting)
        return (self._cost_done + known) / self._share - self._cost_done

    def _leaderboard(self, dataset: str) -> Leaderboard:
        metric, simulated = self._facts[dataset]
        scores = {name: own for (where, name), own in self._scores.items() if where == dataset}
        shared = set.intersection(*map(set, scores.values()))
        places = [
            Standing(name, fmean(own[one] for one in shared or own), len({who for who, _ in own}))
            for name, own in scores.items()
        ]
        places.sort(key=lambda place: place.score, reverse=not metric.startswith("rmse"))
        return Leaderboard(dataset, metric, simulated, len({who for who, _ in shared}), places)
