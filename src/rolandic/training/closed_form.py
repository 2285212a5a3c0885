"""Solving closed-form decoders, a few folds side by side."""

import copy
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch

from rolandic.common.arrays import Indices
from rolandic.common.threads import available_cores, map_in_threads
from rolandic.data.splitting.overlap import Overlap
from rolandic.data.trials import Trials
from rolandic.data.windows import ChosenRows
from rolandic.models.decoder import ClosedFormDecoder, Decoder, SelectingDecoder, Split
from rolandic.training.job import Fit, FitJob, Fits, own_part
from rolandic.training.threads import one_thread_each

_FOLDS_PER_CORE_AND_TURN = 4


def solved(template: Decoder, trials: Trials, split: Split) -> Decoder:
    """A fitted copy of a closed-form decoder."""
    job = FitJob(lambda: template, trials, [split])
    return fit_closed_form(cast(ClosedFormDecoder, template.cpu()), job).fits[0].decoder


@torch.no_grad()
def _solve(template: ClosedFormDecoder, shared: Any, trials: Trials, split: Split) -> Decoder:
    """On all training trials, a validation part too: a network ends by learning from it."""
    decoder = copy.deepcopy(template)
    if type(template).prepare is ClosedFormDecoder.prepare:  # then `shared` has a row for each
        shared = shared[np.sort(split.train)]
        unread = ChosenRows(trials.windows, np.arange(len(trials)))
        trials, split = own_part(replace(trials, windows=unread), split)
    decoder.fit(shared, trials, split)
    return decoder.eval()


def fit_closed_form(
    template: ClosedFormDecoder,
    job: FitJob,
    optimistic_on: Sequence[tuple[Indices, Indices]] | None = None,
) -> Fits:
    """Solve a copy of `template` for each split. Only `optimistic_on` lets test trials in."""
    started, size = time.perf_counter(), _FOLDS_PER_CORE_AND_TURN * available_cores()
    results: list[Decoder] = []
    with one_thread_each():
        with torch.no_grad():
            Overlap.of(job.trials)  # once, before the threads ask for it
            shared = template.prepare(job.trials, job.splits)
            if optimistic_on is not None and isinstance(template, SelectingDecoder):
                template.select_optimistically(shared, job.trials, optimistic_on)
        for start in range(0, len(job.splits), size):
            splits = job.splits[start : start + size]
            results += map_in_threads(lambda one: _solve(template, shared, job.trials, one), splits)
            job.on_progress(f"fold {len(results)}/{len(job.splits)}")
    seconds = (time.perf_counter() - started) / len(results)
    return Fits([Fit(decoder, seconds) for decoder in results], shared)
