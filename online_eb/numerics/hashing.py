"""Hashing: to find a table's distinct rows several times faster than by sorting, and to sample."""

from __future__ import annotations

import numpy as np

from online_eb.numerics.arrays import Ints, Mask
from online_eb.numerics.jit import inline, kernel

_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)


@inline
def mixed_in(mixed: np.uint64, key: int | np.int64) -> np.uint64:
    """The hash of a row, after one more of its keys."""
    mixed ^= np.uint64(key)
    return (mixed ^ (mixed >> np.uint64(32))) * _MULTIPLIER


@inline
def slot_of(mixed: np.uint64, mask: int) -> np.int64:
    """Where a search for a hash starts, in a table whose size is `mask` plus one."""
    return np.int64(mixed >> np.uint64(36)) & mask


@kernel
def _number_rows(keys: Ints, slots: Ints, firsts: Ints, inverse: Ints) -> int:
    mask = len(slots) - 1
    found = 0
    for i in range(len(keys)):
        mixed = np.uint64(0)
        for k in range(keys.shape[1]):
            mixed = mixed_in(mixed, keys[i, k])
        slot = slot_of(mixed, mask)
        while slots[slot]:
            other = firsts[slots[slot] - 1]
            same = True
            for k in range(keys.shape[1]):
                same &= keys[i, k] == keys[other, k]
            if same:
                break
            slot = (slot + 1) & mask
        else:
            firsts[found] = i
            found += 1
            slots[slot] = found
        inverse[i] = slots[slot] - 1
    return found


def distinct_rows(keys: Ints) -> tuple[Ints, Ints]:
    """Where each distinct row first occurs, and for every row which distinct one it is."""
    slots = np.zeros(2 << len(keys).bit_length(), np.int64)
    firsts, inverse = np.empty((2, len(keys)), np.int64)
    found = _number_rows(np.require(keys, requirements=["C", "W"]), slots, firsts, inverse)
    return firsts[:found], inverse


def evenly_sampled(numbers: Ints, share: float) -> Mask:
    """A fixed share of all whole numbers, spread so that no period in a stream lines up with it."""
    return (numbers.astype(np.uint64) * _MULTIPLIER) >> np.uint64(32) < 2**32 * share
