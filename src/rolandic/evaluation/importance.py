"""What a fitted model relies on: the score that it loses when a part of its input is disturbed.

The score is Pearson's r between the model's outputs and the true classes or coordinates. Unlike an
AUC of 1, it already falls when the classes move closer together, and it does not depend on the
scale of the logits.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain, islice

import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from rolandic.common.arrays import Array, Indices
from rolandic.common.threads import map_in_threads
from rolandic.data.overlap import clock_starts, effective_trials
from rolandic.data.trials import Trials
from rolandic.evaluation.disturbances import BandSwap, ChannelSwap, Disturbance, PeriodSwap
from rolandic.evaluation.scoring import TestedFold
from rolandic.models.decoder import Decoder
from rolandic.models.threads import one_thread_each

# The work for a session is counted, never timed, so that the table is the same on every machine.
_OPERATIONS = 2.3e11  # about five seconds of one core
_UNCOUNTED = 2000  # operations for each value of a window, such as those outside torch
_FEWEST_PAIRS = {"classes": 12, "coordinates": 100}  # of a trial and a donor, for each channel
_MOST_PAIRS = 320
_MOST_DONORS_OF_A_TRIAL = 4
_WINDOWS_FOR_COVARIANCE = 100
_VALUES_IN_A_BATCH = 2**17  # few enough for a network's layers to stay in the cache
_STRETCH = 2.0  # the seconds of a trajectory that count as one trial
_OUTLYING = 0.025  # the share of the outputs that is clipped at each end


def importance_table(trials: Trials, folds: Sequence[TestedFold], seed: int) -> pd.DataFrame:
    """Return the rows of `importance.csv` for the folds of one session.

    Each test trial goes through the decoder of a fold that has tested it.
    """
    layout, rng = trials.layout, np.random.default_rng(seed)
    scorers = [(fold.scorer(), fold.test) for fold in folds]
    decoders = {int(row): scorer for scorer, rows in scorers for row in rows}
    tested = np.array(list(decoders))
    some = rng.permutation(tested)[:_WINDOWS_FOR_COVARIANCE]
    tables = []
    with torch.random.fork_rng(devices=[]), one_thread_each():
        # Bands and periods are few, and so can have twice the trials.
        shares = {
            ChannelSwap(layout, (_window(trials, row) for row in some)): 1,
            BandSwap(layout): 2,
            PeriodSwap(layout): 2,
        }
        passes = sum(share * (1 + len(one.parts)) for one, share in shares.items())
        affordable = _OPERATIONS / _cost(folds[0].fit.decoder, _window(trials, tested[0])) / passes
        n_pairs = max(int(affordable), _FEWEST_PAIRS[layout.goal])
        for disturbance, share in shares.items():
            rows, donors = _pairs(trials, tested, min(share * n_pairs, _MOST_PAIRS), rng)
            outputs = _outputs(disturbance, trials, [decoders[row] for row in rows], rows, donors)
            losses = _losses(trials, rows, outputs)
            tables.append(disturbance.parts.assign(by=disturbance.by, **losses))
    table = pd.concat(tables, ignore_index=True).assign(implanted=trials.implanted)
    first = ["by", "name", "importance"]
    return table[[*first, *table.columns.drop(first)]]


@torch.no_grad()
def _cost(decoder: Decoder, window: Array) -> int:
    """Return about how many operations the decoder spends on a window."""
    counter = FlopCounterMode(display=False)
    with suppress(Exception), counter:  # its hooks fail on some of the layers that a user may have
        decoder(torch.tensor(window[None]))
    return counter.get_total_flops() + _UNCOUNTED * window.size


def _pairs(
    trials: Trials, tested: Indices, count: int, rng: np.random.Generator
) -> tuple[Indices, Indices]:
    """Draw test rows with balanced classes, and their donors (draws, rows).

    Each donor is used for one trial of every class, so the effect of the donor's own class cancels
    out.
    """

    def turns(rows: Indices) -> Indices:
        if trials.layout.goal != "classes":
            return np.arange(len(rows))
        labels = pd.Series(trials.targets[rows])
        return np.asarray(labels.groupby(labels).cumcount())

    drawn = rng.permutation(tested)
    chosen = drawn[np.argsort(turns(drawn), kind="stable")[:count]]
    rows = tested[np.isin(tested, chosen)]  # fold after fold, so that a donor meets one decoder
    n_draws = min(count // len(rows), _MOST_DONORS_OF_A_TRIAL)
    return rows, np.stack([rng.permutation(tested)[turns(rows)] for _ in range(n_draws)])


def _outputs(
    disturbance: Disturbance,
    trials: Trials,
    decoders: Sequence[nn.Module],
    rows: Indices,
    donors: Indices,
) -> Array:
    """Return the outputs (1 + parts, draws, rows, outputs), the undisturbed ones first."""

    @torch.no_grad()
    def of_trial(at: int) -> Array:
        window = _window(trials, rows[at])
        changes = (disturbance.changes(window, _window(trials, row)) for row in donors[:, at])
        windows = chain([window], (window + change for change in chain.from_iterable(changes)))
        size, scores = max(1, _VALUES_IN_A_BATCH // window.size), []
        while batch := list(islice(windows, size)):
            scores.append(decoders[at](torch.from_numpy(np.stack(batch))).double().numpy())
        plain, *disturbed = np.concatenate(scores)
        by_draw = np.reshape(disturbed, (len(donors), -1, len(plain)))
        return np.stack([np.vstack([plain, own]) for own in by_draw], axis=1)

    return np.stack(map_in_threads(of_trial, range(len(rows))), axis=2)


def _losses(trials: Trials, rows: Indices, outputs: Array) -> dict[str, Array | float]:
    """Return each part's loss of r with its standard error, and what the two were measured on."""
    truth = trials.targets[rows].astype(float)
    if trials.layout.goal == "classes":
        truth = np.eye(trials.layout.n_outputs)[trials.targets[rows]]
        outputs = outputs - outputs.mean(axis=-1, keepdims=True)
    # One trial with an artefact, and so with a huge output, would otherwise decide r.
    outputs = outputs.clip(*np.quantile(outputs[0, 0], [_OUTLYING, 1 - _OUTLYING], axis=0))
    varies = np.ptp(truth, axis=0) > 0
    if not varies.any():
        return dict.fromkeys(("importance", "error", "r", "trials"), np.nan)
    said, true = _standardised(outputs[..., varies]), _standardised(truth[:, varies])
    r = (said * true).mean(axis=2, keepdims=True)
    influence = (said * true - r * (said**2 + true**2) / 2).mean(axis=(1, 3))  # of each trial on r
    scores, count = r.mean(axis=(1, 2, 3)), _independent(trials, np.sort(rows))
    return {
        "importance": scores[0] - scores[1:],
        "error": (influence[0] - influence[1:]).std(axis=1, ddof=1) / np.sqrt(count),
        "r": scores[0],
        "trials": count,
    }


def _independent(trials: Trials, rows: Indices) -> int:
    """Return how many independent trials these rows are worth."""
    if trials.layout.goal == "classes":
        return effective_trials(trials, rows)
    starts = clock_starts(trials.meta.iloc[rows], trials.layout.sfreq)
    return len(np.unique(starts // round(_STRETCH * trials.layout.sfreq)))


def _standardised(values: Array) -> Array:
    """Standardise (..., trials, outputs) over the trials. A constant output becomes zero."""
    spread = np.where(np.ptp(values, axis=-2) > 0, values.std(axis=-2), np.inf)
    return np.asarray((values - values.mean(axis=-2, keepdims=True)) / spread[..., None, :])


def _window(trials: Trials, row: int) -> Array:
    return np.asarray(trials.windows[np.array([row])][0], np.float32)
