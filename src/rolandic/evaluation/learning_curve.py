"""Score against the number of calibration trials, on the protocol's own test folds."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from rolandic.common.arrays import Indices
from rolandic.data.trials import Trials
from rolandic.evaluation.blocks import Block, Fold
from rolandic.evaluation.scoring import Pipeline, cross_validate


def learning_curve(
    block: Block, pipeline: Pipeline, sizes: Sequence[int], metric: str
) -> pd.DataFrame:
    """session, calibration_trials, score; for each size that the model can learn from."""
    trials = block.trials
    template = pipeline.build(trials.layout)
    smallest = template.min_trials_per_class * trials.layout.n_outputs
    # Folds that only differ in their validation part would repeat each other here.
    folds = block.folds[:1] if block.folds[0].validation is not None else block.folds
    orders = [_calibration_order(trials, fold.train, pipeline.seed) for fold in folds]
    has_base = template.has_base or (template.uses_pool and pipeline.pool is not None)
    rows, nested = [], replace(pipeline, optimistic=False)
    for size in sorted(set(sizes)):
        from_pool_alone = size == 0 and has_base
        if not (from_pool_alone or smallest <= size < min(map(len, orders))):
            continue
        smaller = [Fold(np.sort(o[:size]), f.test) for o, f in zip(orders, folds, strict=True)]
        # A few trials cannot prove that the eyes tell the classes, but a model still reads them.
        eyes_from = [fold.train for fold in folds] if size else None
        scored = cross_validate(replace(block, folds=smaller), nested, eyes_from)
        for session, tested in scored.by_session().items():
            rows.append((session, size, scored.metrics(tested)[metric]))
    return pd.DataFrame(rows, columns=["session", "calibration_trials", "score"])


def _calibration_order(trials: Trials, train: Indices, seed: int) -> Indices:
    """Classes take turns, so that every prefix is balanced. A trajectory stays in order."""
    if trials.layout.goal != "classes":
        return train
    drawn = np.random.default_rng(seed).permutation(train)
    labels = pd.Series(trials.targets[drawn])
    return drawn[np.argsort(labels.groupby(labels).cumcount().to_numpy(), kind="stable")]
