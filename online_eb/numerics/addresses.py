"""Handing many arrays to a kernel as one number.

numba unpacks each array argument on every call, which for a score of them costs ten times as much
as a step of the recursion. The address of a table of their addresses costs nothing to pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

_WIDTH = 4  # of a table's rows: an address, and up to three lengths


class AddressTable:
    """The address and the shape of each of some arrays, which it keeps alive."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self._arrays = list(arrays)
        self._rows = np.zeros((len(arrays), _WIDTH), np.int64)
        for row, array in zip(self._rows, arrays, strict=True):
            if not array.flags.c_contiguous:
                raise ValueError("only a contiguous array can be known by its address")
            row[0] = array.ctypes.data
            row[1 : 1 + array.ndim] = array.shape
        self.address: int = self._rows.ctypes.data


def _array_at(typing_context: Any, table: Any, row: Any, dtype: Any, ndim: Any) -> Any:
    """In a kernel: the array in a row of the table at an address. `row` and `ndim` are literals."""
    if not (isinstance(row, types.IntegerLiteral) and isinstance(ndim, types.IntegerLiteral)):
        return None
    kind = types.Array(dtype.instance_type, ndim.literal_value, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(types.int64)
        numbers = builder.inttoptr(arguments[0], integer.as_pointer())
        first = _WIDTH * row.literal_value
        places = range(first, first + 1 + kind.ndim)
        address, *shape = (builder.load(builder.gep(numbers, [integer(k)])) for k in places)
        item = context.get_data_type(kind.dtype)
        strides = [integer(context.get_abi_sizeof(item))]
        for length in reversed(shape[1:]):
            strides.insert(0, builder.mul(strides[0], length))
        array = context.make_array(kind)(context, builder)
        data = builder.inttoptr(address, item.as_pointer())
        populate_array(array, data, shape, strides, strides[-1], meminfo=None)
        return array._getvalue()  # noqa: SLF001 (numba's guide to extensions does just this)

    return kind(table, row, dtype, ndim), generate


array_at: Any = intrinsic(prefer_literal=True)(_array_at)
