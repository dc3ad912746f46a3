"""The recursion's entry point for one record with one count, where the call is the main cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import numba
import numpy as np

from online_eb.newton.kernels import Rule, State, Work, new_work, run_many
from online_eb.newton.tables import Tables
from online_eb.numerics.addresses import AddressTable, cube, matrix, vector
from online_eb.numerics.arrays import Ints
from online_eb.numerics.jit import brief_kernel

_COUNT, _EXPOSURE, _MEAN = range(3)  # where a record and its result go in `slot`


@brief_kernel
def _run_one(arrays: Ints, y: float, e: float, group: int, learn: bool) -> float:
    tables = Tables(
        vector(arrays[0], np.int64),
        cube(arrays[1], np.float64),
        cube(arrays[2], np.float64),
        cube(arrays[3], np.float64),
        cube(arrays[4], np.int64),
        vector(arrays[5], np.float64)[0],
    )
    numbers = vector(arrays[6], np.float64)
    rule = Rule(numbers[0], numbers[1], numbers[2], numbers[3], numbers[4] != 0, numbers[5] != 0)
    state = State(
        vector(arrays[7], np.float64),
        matrix(arrays[8], np.float64),
        matrix(arrays[9], np.float64),
        matrix(arrays[10], np.float64),
    )
    work = Work(
        matrix(arrays[11], np.float64),
        matrix(arrays[12], np.int64),
        vector(arrays[13], np.int64),
        vector(arrays[14], np.float64),
        cube(arrays[15], np.float64),
        matrix(arrays[16], np.float64),
    )
    slot = cube(arrays[17], np.float64)
    groups = vector(arrays[18], np.int64)
    slot[_COUNT, 0, 0] = y
    slot[_EXPOSURE, 0, 0] = e
    groups[0] = group
    nothing = slot[_COUNT, 0, :0]
    out = slot[_MEAN:_MEAN] if learn else slot[_MEAN:]
    counts = slot[_COUNT]
    exposures = slot[_EXPOSURE, 0]
    run_many(tables, rule, state, work, counts, exposures, groups, learn, nothing, nothing, out)
    return slot[_MEAN, 0, 0]


class OneRecord:
    """`run(addresses, count, exposure, group, learn)` learns a record, or else gives its mean.

    It is bound to the arrays that it was made with, so make another when any of them is replaced.
    """

    # On the class, as River's `_memory_usage` would follow it from an instance into all of numba.
    run: ClassVar[Callable[[Ints, float, float, int, bool], float]]

    def __init__(self, tables: Tables, rule: Rule, state: State) -> None:
        constants = [np.array([tables.depth]), np.array(rule, dtype=float)]
        scratch = [*new_work(tables), np.zeros((3, 1, 1)), np.zeros(1, np.int64)]
        self._table = AddressTable([*tables[:-1], *constants, *state, *scratch])
        self.addresses = self._table.rows
        # Calling the compiled function itself skips numba's dispatch on the arguments' types.
        signature = tuple(map(numba.typeof, (self.addresses, 0.0, 0.0, 0, True)))
        OneRecord.run = _run_one.compile(signature)  # type: ignore[attr-defined]
