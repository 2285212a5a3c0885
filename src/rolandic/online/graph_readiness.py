"""Computes the streaming graph's `ready`: no channel is dead, and the window resembles training.

These are the rules of `data/quality/`, written in torch so that they can be exported. Tests check
that the two versions agree.
"""

import numpy as np
import torch
from torch import Tensor, nn

from rolandic.data.quality import health
from rolandic.data.quality.likeness import FLOOR, TrainingSignal, coefficient_matrix

# The parts of the state, by name. A stage reads its own, and replaces them with the next ones.
Memory = dict[str, Tensor]
Shapes = dict[str, tuple[int, ...]]

_LARGEST = 1e12  # microvolts; a larger sample would ring in the filters for minutes
_STEPS = health.NOTICED_AFTER - 1  # between the samples in which a standstill is noticed


class Standstills:
    """Finds dead samples as `HealthMonitor` does, but a chunk at a time and without waiting."""

    def __init__(self, n_chans: int, sfreq: float, chunk: int) -> None:
        self._chunk = chunk
        self._n_flat = health.samples_in(health.FLAT_SECONDS, sfreq) - _STEPS
        self._n_railed = health.samples_in(health.RAILED_SECONDS, sfreq) - _STEPS
        self._n_frozen = health.frozen_samples(n_chans, sfreq)
        self.shapes: Shapes = {
            "recent": (_STEPS, n_chans),
            "known": (_STEPS, 1),  # 1 for each of those samples that has come and is a number
            "standing": (1, n_chans),  # this and the next two count samples in a row
            "without_leaps": (1, n_chans),
            "frozen": (1, 1),
        }

    def __call__(self, samples: Tensor, memory: Memory) -> tuple[Tensor, Tensor, Tensor]:
        """Check float32 samples (times, channels).

        Return the samples with zeros in place of NaN, whether any sample is dead, and a mask of the
        moments at which some channel is constant. Such a channel may later turn out to be dead.
        """
        is_number = samples.abs() < _LARGEST
        samples, is_whole = torch.where(is_number, samples, 0.0), _in_all(is_number)
        recent = torch.cat([memory["recent"].float(), samples])
        known = torch.cat([memory["known"].float(), is_whole.float()])
        memory["recent"], memory["known"] = recent[-_STEPS:], known[-_STEPS:]

        # An ordinary step stands in for those that are unknown.
        steps = torch.where(known[1:] * known[:-1] > 0, (recent[1:] - recent[:-1]).abs(), 1.0)
        is_still = steps <= health.STILL
        largest = _running_maximum(steps)
        least = -_running_maximum(torch.where(is_still, -_LARGEST, -steps))
        leaps = (largest > health.LEAP) & (least == largest)
        standing = (largest <= health.STILL) | leaps
        frozen = _in_all(is_still[_STEPS - 1 :]) | _in_all(samples == 0)

        flat, long = self._lasted(standing, memory, "standing", self._n_flat, self._n_railed)
        (without_leaps,) = self._lasted(~leaps, memory, "without_leaps", self._n_railed)
        (all_frozen,) = self._lasted(frozen, memory, "frozen", self._n_frozen)
        railed = long & ~without_leaps
        is_dead = (_in_any(flat | railed) | all_frozen | ~is_whole).any()
        return samples, is_dead, _in_any(standing)[:, 0]

    def _lasted(self, holds: Tensor, memory: Memory, name: str, *lengths: int) -> list[Tensor]:
        """Mark, for each length, the samples at which a condition has held for so many in a row."""
        so_far = memory[name].float()
        breaks = (~holds).float().cumsum(0)
        n_breaks = breaks[-1:]
        since_last = (breaks == n_breaks).float().sum(0, keepdim=True)
        memory[name] = since_last + torch.where(n_breaks == 0, so_far, -1.0)
        marks = []
        for length in lengths:
            # It has held if the count of breaks is what it was `length` samples earlier.
            needed = torch.tensor(length - 1.0 - np.arange(min(length, self._chunk))[:, None])
            before_chunk = -(so_far < needed.float()).float()
            marks.append(torch.cat([before_chunk, breaks])[: self._chunk] == breaks)
        return marks


def _in_all(marks: Tensor) -> Tensor:
    """Return (times, 1): whether all channels are marked. `all` would export as a slow sum."""
    return marks.float().amin(1, keepdim=True) > 0


def _in_any(marks: Tensor) -> Tensor:
    return marks.float().amax(1, keepdim=True) > 0


def _running_maximum(steps: Tensor) -> Tensor:
    return nn.functional.max_pool2d(steps[None, None], (_STEPS, 1), stride=1)[0, 0]


class Likeness:
    """Checks, as `SignalCheck` does, whether a window (channels, times) resembles training."""

    def __init__(self, signal: TrainingSignal, n_times: int) -> None:
        self._signal = signal
        self._fourier = torch.tensor(coefficient_matrix(n_times, signal.edges))
        self._n_parts = len(signal.edges) - 1
        # (values, parts): 1 where a Fourier coefficient belongs to a part of the band
        self._parts = _floats(np.eye(self._n_parts).repeat(2 * np.diff(signal.edges), axis=0))

    def __call__(self, window: Tensor) -> Tensor:
        signal, half = self._signal, self._n_parts // 2
        recorded = (window - window.mean(1, keepdim=True)) @ self._fourier
        values = recorded if signal.cleaning is None else _floats(signal.cleaning) @ recorded
        # (references, channels, values), under the recorded reference and the average one
        values = torch.stack([values, values - values.mean(0, keepdim=True)])
        powers = (values * values) @ self._parts
        powers = powers + (FLOOR * powers[0].mean(0) + 1e-30)

        changes = powers[0].log() / 2 - _floats(signal.amplitudes)
        parts = changes.mean(0)
        channels = (changes - parts).mean(1)
        level = parts.topk(self._n_parts).values[half - 1 : half + 1].mean()
        slope = parts[half:].mean() - parts[:half].mean()
        shapes = values / ((self._n_parts * powers).sqrt() @ self._parts.T)
        unshared = _floats(signal.whiteners) @ shapes
        roughness, bare_roughness = ((unshared * unshared).sum(2) + FLOOR).log().mean(1) / 2
        quietest = channels.min()
        if signal.cleaning and signal.uncleaned:
            before = _against_others(recorded[: len(signal.uncleaned)]) - _floats(signal.uncleaned)
            quietest = torch.minimum(quietest, before.min())

        measures = [level, roughness, bare_roughness, roughness + slope, channels.max(), quietest]
        found = torch.stack(measures)
        return ((found >= _floats(signal.lowest)) & (found <= _floats(signal.highest))).all()


def _against_others(values: Tensor) -> Tensor:
    powers = (values * values).sum(1)
    amplitudes = (powers + FLOOR * powers.mean() + 1e-30).log() / 2
    return amplitudes - amplitudes.mean()


def _floats(values: object) -> Tensor:
    return torch.tensor(np.array(values, np.float32))
