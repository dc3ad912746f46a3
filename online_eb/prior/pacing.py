"""At which numbers of records a refining learner's G changes."""

from __future__ import annotations

import math

_FIRST_REFINEMENT = 16
_LEAST_INTERVAL = 256  # between the refinements of a learner with a memory
_FIRST_BLOCK = 4096
_BLOCKS = 64  # for each doubling of n
_LONGEST_BLOCK = 2**14


def next_refinement(n: int, memory: float | None) -> int:
    """The first number of records above `n` at which G is refined."""
    if n < _FIRST_REFINEMENT:
        return _FIRST_REFINEMENT
    interval = 2 ** (n.bit_length() - 2)  # twice for each doubling of n
    if memory:
        interval = min(interval, max(int(memory), _LEAST_INTERVAL))
    return (n // interval + 1) * interval


def block_length(n: int, memory: float | None) -> int:
    """How many records take their steps together, after the first `n`.

    Once G rests on thousands of records, one more hardly moves it. G can then stand still for a
    block, within which equal records have equal scores and take one step.
    """
    weight = int(min(n, memory or math.inf))
    if weight < _FIRST_BLOCK:
        return 1
    return min(2 ** (weight.bit_length() - 1) // _BLOCKS, _LONGEST_BLOCK)
