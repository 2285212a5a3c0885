"""Dropout's masks, drawn many times sooner than torch draws them, and equal to its own.

On a CPU, torch takes two numbers from its Mersenne Twister for each value of a mask, one at a
time. This advances the same generator in whole vectors.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

from rolandic.common.arrays import Array
from rolandic.training.compiled.compiling import brief_kernel, inlined, part

_SIZE, _SHIFT = 624, 397  # of the Mersenne Twister
_CHUNK = 2048  # values of a mask, whose numbers fit in the fastest cache
# How the state of torch's generator begins. `left` is one more than its unused words.
_STATE = np.dtype(
    [("seed", "u8"), ("left", "i4"), ("seeded", "i4"), ("next", "u8"), ("words", "u8", _SIZE)]
)


def dropout_mask(like: Tensor, keep: float) -> Tensor:
    """Return `1 / keep` at a share `keep` of the places, and 0 at the others."""
    mask = torch.empty_like(like)
    if _draws_as_torch_does():
        return _drawn(mask, keep, torch.default_generator)
    return mask.bernoulli_(keep).div_(keep)


@cache
def _draws_as_torch_does() -> bool:
    """Some builds of torch draw in another way, which is quick already."""
    ours, theirs = (torch.Generator().manual_seed(0) for _ in range(2))
    mask = torch.empty(1000).bernoulli_(0.5, generator=theirs) * 2
    same_mask = torch.equal(_drawn(torch.empty(1000), 0.5, ours), mask)
    return same_mask and torch.equal(ours.get_state(), theirs.get_state())


def _drawn(mask: Tensor, keep: float, generator: torch.Generator) -> Tensor:
    whole = generator.get_state()
    in_memory_order = mask.as_strided((mask.numel(),), (1,)).numpy()
    _fill_mask(whole.numpy()[: _STATE.itemsize].view(_STATE), keep, in_memory_order)
    generator.set_state(whole)
    return mask


@inlined
def _twisted(word: int, following: int, far: int) -> np.uint32:
    joined = np.uint32((word & 0x80000000) | (following & 0x7FFFFFFF))
    return np.uint32(far ^ (joined >> 1) ^ (0x9908B0DF if following & 1 else 0))


@inlined
def _tempered(word: np.uint32) -> np.uint32:
    word = np.uint32(word ^ (word >> 11))
    word = np.uint32(word ^ ((word << 7) & 0x9D2C5680))
    word = np.uint32(word ^ ((word << 15) & 0xEFC60000))
    return np.uint32(word ^ (word >> 18))


@part
def _renew(words: Array) -> None:
    for at in range(_SIZE - _SHIFT):
        words[at] = _twisted(words[at], words[at + 1], words[at + _SHIFT])
    for at in range(_SIZE - _SHIFT, _SIZE - 1):
        words[at] = _twisted(words[at], words[at + 1], words[at + _SHIFT - _SIZE])
    words[_SIZE - 1] = _twisted(words[_SIZE - 1], words[0], words[_SHIFT - 1])


@part
def _fill_numbers(words: Array, used: int, numbers: Array) -> int:
    while len(numbers):
        if used == _SIZE:
            _renew(words)
            used = 0
        unused = words[used : used + len(numbers)]
        for at in range(len(unused)):
            numbers[at] = _tempered(unused[at])
        numbers, used = numbers[len(unused) :], used + len(unused)
    return used


@brief_kernel
def _fill_mask(states: Array, keep: float, mask: Array) -> None:
    """Fill the mask, and advance the generator's state."""
    state = states[0]
    words, used = state["words"].astype(np.uint32), _SIZE + 1 - state["left"]
    numbers, limit = np.empty(2 * _CHUNK, np.uint32), int(np.ceil(keep * 2.0**53))
    kept, dropped = mask.dtype.type(1) / mask.dtype.type(keep), mask.dtype.type(0)
    for start in range(0, len(mask), _CHUNK):
        chunk = mask[start : start + _CHUNK]
        used = _fill_numbers(words, used, numbers[: 2 * len(chunk)])
        for at in range(len(chunk)):
            uniform = (np.int64(numbers[2 * at] & 0x1FFFFF) << 32) | np.int64(numbers[2 * at + 1])
            chunk[at] = kept if uniform < limit else dropped
    state["words"][:] = words
    state["next"], state["left"] = used, _SIZE + 1 - used
