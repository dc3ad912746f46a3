"""Handing many arrays to a kernel as one.

numba unpacks each array argument on every call, which for a score of them costs ten times as much
as a step of the recursion. A table of their addresses is unpacked once.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import carray, types
from numba.extending import intrinsic

from online_eb.numerics.jit import allocating_routine


class AddressTable:
    """In `rows`, the address and the shape of each array. It keeps those arrays alive."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self._arrays = list(arrays)
        self.rows = np.zeros((len(arrays), 4), np.int64)
        for row, array in zip(self.rows, arrays, strict=True):
            if not array.flags.c_contiguous:
                raise ValueError("only a contiguous array can be known by its address")
            row[0] = array.ctypes.data
            row[1 : 1 + array.ndim] = array.shape


def _as_pointer(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


_pointer: Any = intrinsic(_as_pointer)


@allocating_routine
def vector(row: Any, dtype: Any) -> Any:
    """The one-dimensional array that a row of an `AddressTable` describes."""
    return carray(_pointer(row[0]), (row[1],), dtype)


@allocating_routine
def matrix(row: Any, dtype: Any) -> Any:
    """The same in two dimensions."""
    return carray(_pointer(row[0]), (row[1], row[2]), dtype)


@allocating_routine
def cube(row: Any, dtype: Any) -> Any:
    """The same in three dimensions."""
    return carray(_pointer(row[0]), (row[1], row[2], row[3]), dtype)
