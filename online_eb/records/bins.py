"""Making one row of all those that agree in their leading bits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.hashing import mixed_in, slot_of
from online_eb.numerics.jit import inline, kernel

_TOO_MANY = -1


class Bins(NamedTuple):
    """Rows that each stand for so many records, between `low` and `high` in every column."""

    low: Floats
    high: Floats
    frequencies: Ints

    def collapsed(self, shifts: list[int], most: int) -> Bins | None:
        """Join rows that agree but for so many low bits. None if over `most` would be left."""
        room = min(len(self.low), most)
        width = self.low.shape[1]
        table = np.empty((room, 2 * width + 1))  # side by side, so that a row is one cache miss
        slots = np.zeros(2 << room.bit_length(), np.int32)
        found = _collapse(*self, np.array(shifts), slots, table)
        if found == _TOO_MANY:
            return None
        table = table[:found]
        return Bins(table[:, :width], table[:, width:-1], table[:, -1].astype(np.int64))

    def sorted(self) -> Bins:
        """A copy in the order of `low`, column by column."""
        # No two rows are equal, so the last column can take the sort that is fast but not stable.
        order = np.argsort(self.low[:, -1])
        for column in self.low.T[-2::-1]:
            order = order.take(np.argsort(_narrowed(column).take(order), kind="stable"))
        return Bins._make(column.take(order, axis=0) for column in self)


def _narrowed(column: Floats) -> np.ndarray:
    """Give small whole numbers as 16-bit ones, which NumPy sorts in linear time."""
    narrow = np.clip(column, -(2**15), 2**15 - 1).astype(np.int16)
    return narrow if (narrow == column).all() else column


@inline
def _key(value: float, shift: int) -> np.int64:
    bits = np.float64(value).view(np.int64)
    return bits if bits < 0 else bits >> shift  # a censored count's code keeps all its bits


@kernel
def _collapse(
    low: Floats,
    high: Floats,
    frequencies: Ints,
    shifts: Ints,
    slots: NDArray[np.int32],
    table: Floats,
) -> int:
    """Fill rows of `table` with the bins' low ends, high ends and totals, and give their number."""
    mask = len(slots) - 1
    width = len(shifts)
    found = 0
    for i in range(len(low)):
        mixed = np.uint64(0)
        for k in range(width):
            mixed = mixed_in(mixed, _key(low[i, k], shifts[k]))
        slot = slot_of(mixed, mask)
        while slots[slot]:
            same = True
            for k in range(width):
                same &= _key(table[slots[slot] - 1, k], shifts[k]) == _key(low[i, k], shifts[k])
            if same:
                break
            slot = (slot + 1) & mask
        if not slots[slot]:
            if found == len(table):
                return _TOO_MANY
            for k in range(width):
                table[found, k] = low[i, k]
                table[found, width + k] = high[i, k]
            table[found, -1] = 0.0
            found += 1
            slots[slot] = found
        row = table[slots[slot] - 1]
        row[-1] += frequencies[i]
        for k in range(width):
            row[k] = low[i, k] if low[i, k] < row[k] else row[k]
            row[width + k] = high[i, k] if high[i, k] > row[width + k] else row[width + k]
    return found
