"""A model with `select`: each fit tries every setting on inner folds, and becomes the best one."""

import math
import statistics
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.analysis.model_tables import Tables
from rolandic.common.errors import raise_unless_damage
from rolandic.data.folds import Pair
from rolandic.data.layout import Layout
from rolandic.data.trials import Trials
from rolandic.models.config import ModelConfig
from rolandic.models.decoder import ClassNumbers, Decoder, Fit, Fits, ScoredFold, Split, Trainer
from rolandic.models.pool import Pool
from rolandic.models.selection.grid import INNER_FOLDS, as_columns
from rolandic.models.selection.inner import (
    Folds,
    best_of,
    folds_to_choose_on,
    held_out_scores,
    skill,
)

_SEED = 42  # of the inner folds; it is MOABB's, so that its pipelines choose here as they do there

Outcome = float | Exception  # a setting's score on one split's inner folds, or why it has none


class Selector(Decoder):
    """Holds an unfitted decoder for each of its config's settings.

    A fit is the winner's own decoder, so it saves, exports and streams like any other.
    """

    def __init__(self, layout: Layout, config: ModelConfig, candidates: Sequence[Decoder]) -> None:
        super().__init__(layout)
        self.config, self.models = config, nn.ModuleList(candidates)
        self.kind, self.uses_pool = candidates[0].kind, any(one.uses_pool for one in candidates)
        self._columns = [as_columns(point) for point, _ in config.settings]
        self._fewest = max(one.min_trials_per_class for one in candidates)
        self.min_trials_per_class = math.ceil(self._fewest * INNER_FOLDS / (INNER_FOLDS - 1))
        self._chosen_on: Folds = ()

    @property
    def candidates(self) -> list[Decoder]:
        return cast(list[Decoder], list(self.models))

    def forward(self, windows: Tensor) -> Tensor:
        scores: Tensor = self.models[0](windows)
        return scores

    def check_fit(self, trainer: Trainer) -> list[str]:
        return [str(self.config.selection_cost), *super().check_fit(trainer)]

    def choose_on(self, folds: Sequence[Pair]) -> None:
        super().choose_on(folds)
        self._chosen_on = folds

    def fit_splits(self, trials: Trials, splits: Sequence[Split], trainer: Trainer) -> Fits:
        """Choose a setting for each split, and fit that on all of the split's trials."""
        started = time.perf_counter()
        outcomes = self._outcomes(trials, splits, trainer)
        seconds = (time.perf_counter() - started) / len(splits)
        winners, fits = list(map(_winner, outcomes)), dict[int, Fit]()
        for number in dict.fromkeys(winners):
            places = [at for at, winner in enumerate(winners) if winner == number]
            candidate, own = self.candidates[number], [splits[at] for at in places]
            fitting = trainer.part(f"setting_{number}", logged=True, folds=places)
            fitted = candidate.fit_splits(trials, own, fitting.of_whole(candidate, trials, own))
            for at, fit in zip(places, fitted.fits, strict=True):
                if outcomes[at]:
                    self._record(fit.decoder, number, outcomes[at])
                fits[at] = replace(fit, seconds=fit.seconds + seconds)
        return Fits([fits[at] for at in range(len(splits))])

    def pretrain(self, pool: Pool, trainer: Trainer) -> None:
        """Pretrain each setting. Settings that differ only in fine-tuning share a base model."""
        for number, candidate in enumerate(self.candidates):
            if candidate.uses_pool and not candidate.has_base:
                candidate.pretrain(pool, trainer.part(f"setting_{number}"))

    @property
    def has_base(self) -> bool:
        return all(one.has_base for one in self.candidates)

    @property
    def base_channels(self) -> tuple[str, ...]:
        return self.candidates[0].base_channels

    @property
    def channels_read(self) -> set[str]:
        return {name for one in self.candidates for name in one.channels_read}

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """Give every setting the weights of a saved model, from which it is to start."""
        for candidate in self.candidates:
            candidate.restore(state)

    def carried_over(self, layout: Layout, classes: ClassNumbers) -> Decoder:
        carried = [one.carried_over(layout, classes) for one in self.candidates]
        return Selector(layout, self.config, carried)

    def unused_options(self) -> set[str]:
        return set.intersection(*(one.unused_options() for one in self.candidates))

    @torch.no_grad()
    def tables(self, trials: Trials, folds: Sequence[ScoredFold], shared: Any) -> Tables:
        """Return the patterns of the most common choice. Other tables are about all the folds."""
        winners = [self._setting_of(fold.decoder) for fold in folds]
        candidate = self.candidates[number := statistics.mode(winners)]
        own = [fold for fold, winner in zip(folds, winners, strict=True) if winner == number]
        splits = [Split(fold.train, 0) for fold in own]
        tables = candidate.tables(trials, own, candidate.prepare(trials, splits))
        return {name: table for name, table in tables.items() if name == "patterns"}

    def _outcomes(
        self, trials: Trials, splits: Sequence[Split], trainer: Trainer
    ) -> list[Sequence[Outcome]]:
        """Return each setting's outcome on each split. A split without trials has no outcomes."""
        # Splits that differ only in their validation part make one choice.
        names = [None if self._chosen_on else np.sort(one.train).tobytes() for one in splits]
        tried: dict[bytes | None, Split] = {}
        for name, split in zip(names, splits, strict=True):
            if len(split.train):
                tried.setdefault(name, split)
        folds = [
            self._chosen_on or folds_to_choose_on(trials, split.train, _SEED, self._fewest)
            for split in tried.values()
        ]
        each = []
        for number, candidate in enumerate(self.candidates if tried else ()):
            title = f"setting {number + 1}/{len(self.models)}"
            inner = trainer.part(f"setting_{number}-inner", title)
            each.append(_tried(candidate, trials, list(tried.values()), folds, inner))
        found = dict(zip(tried, zip(*each, strict=True), strict=True))
        return [found.get(name, ()) for name in names]

    def _record(self, fitted: Decoder, number: int, outcomes: Sequence[Outcome]) -> None:
        """Record in a fitted decoder which setting was chosen, and which settings failed."""
        chosen = self._columns[number]
        own = {f"own_{key}" if key in chosen else key: one for key, one in fitted.selected.items()}
        fitted.selected = chosen | own
        failures = [
            f"select left out {_in_words(columns)}, which failed on the inner folds: "
            f"{getattr(error, 'cause', error)}"
            for columns, error in zip(self._columns, outcomes, strict=True)
            if isinstance(error, Exception)
        ]
        fitted.notes = [*fitted.notes, *failures]

    def _setting_of(self, fitted: Decoder) -> int:
        fitting = [
            at for at, one in enumerate(self._columns) if one.items() <= fitted.selected.items()
        ]
        return max(fitting, key=lambda at: len(self._columns[at]), default=0)


def _tried(
    candidate: Decoder,
    trials: Trials,
    splits: Sequence[Split],
    folds: Sequence[Folds],
    trainer: Trainer,
) -> list[Outcome]:
    """Return a setting's outcome on each split. A failure counts only for its own split."""
    try:
        scores = held_out_scores(candidate, trials, splits, folds, trainer)
    except Exception as error:  # someone else's code may raise anything
        raise_unless_damage(error)
        if len(splits) == 1:
            return [error]
        # The other splits train on this one's test trials, so their failure must not count here.
        alone = zip(splits, folds, strict=True)
        return [_tried(candidate, trials, [one], [own], trainer)[0] for one, own in alone]
    return [skill(own, pairs, trials) for own, pairs in zip(scores, folds, strict=True)]


def _winner(outcomes: Sequence[Outcome]) -> int:
    errors = [one for one in outcomes if isinstance(one, Exception)]
    if errors and len(errors) == len(outcomes):
        raise errors[0]
    scores = [np.nan if isinstance(one, Exception) else one for one in outcomes]
    return best_of(np.array(scores)) if scores else 0


def _in_words(columns: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value}" for key, value in columns.items())
