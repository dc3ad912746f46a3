"""The recursion's entry point for one record, where the call is the main cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import numba
import numpy as np

from online_eb.mixing import quantiles
from online_eb.newton.kernels import Rule, State, Work, new_work, run_many
from online_eb.newton.readouts import Readouts
from online_eb.newton.tables import Tables
from online_eb.numerics.addresses import AddressTable, array_at
from online_eb.numerics.arrays import Floats
from online_eb.numerics.jit import Extras, brief_kernel

_LEARN, _MEAN, _POSTERIOR, _INTERVAL, _CHANCE = range(5)  # tasks; the last also gives the interval
_EXPOSURE, _ONCE, _THRESHOLD, _LEVELS = range(4)  # places in the array `given`


@brief_kernel
def _run_one(table: int, y: float, e: float, group: int, task: int, extras: Extras) -> float:
    """Do a task, and give the posterior mean, or for `_POSTERIOR` its number of components."""
    numbers = array_at(table, 0, np.float64, 1)
    rule = Rule(numbers[0], numbers[1], numbers[2], numbers[3], numbers[4] != 0, numbers[5] != 0)
    depth = numbers[6]
    scale = numbers[7]
    tables = Tables(
        array_at(table, 1, np.int64, 1),
        array_at(table, 2, np.float64, 3),
        array_at(table, 3, np.float64, 3),
        array_at(table, 4, np.float64, 3),
        array_at(table, 5, np.int64, 3),
        depth,
    )
    state = State(
        array_at(table, 6, np.float64, 1),
        array_at(table, 7, np.float64, 2),
        array_at(table, 8, np.float64, 2),
        array_at(table, 9, np.float64, 2),
    )
    work = Work(
        array_at(table, 10, np.float64, 2),
        array_at(table, 11, np.int64, 2),
        array_at(table, 12, np.int64, 1),
        array_at(table, 13, np.float64, 1),
        array_at(table, 14, np.float64, 3),
        array_at(table, 15, np.float64, 2),
    )
    counts = array_at(table, 16, np.float64, 2)
    groups = array_at(table, 17, np.int64, 1)
    given = array_at(table, 18, np.float64, 1)
    out = array_at(table, 19, np.float64, 3)
    counts[0, 0] = y
    groups[0] = group
    given[_EXPOSURE] = e / scale
    exposures = given[_EXPOSURE:_ONCE]
    nothing = given[:0]
    run_many(
        tables,
        rule,
        state,
        work,
        counts,
        exposures,
        groups,
        given[_ONCE:_THRESHOLD] if task == _LEARN else nothing,
        given[_LEVELS:] if task >= _INTERVAL else nothing,
        given[_THRESHOLD:_LEVELS] if task == _CHANCE else nothing,
        out[:0] if task == _LEARN else out,
        extras,
    )
    if task != _POSTERIOR:
        return out[0, 0, 0] / scale
    size = work.windows[0, 1] - work.windows[0, 0]
    for row in range(quantiles.MEAN, work.posterior.shape[1]):
        rates = work.posterior[0, row, :size]
        for j in range(len(rates)):
            rates[j] /= scale
    return size


class OneRecord:
    """Learns or scores one record, whose count is not censored.

    It is bound to the arrays that it was made with, so make another when any of them is replaced.
    """

    # On the class, as River's `_memory_usage` would follow them from an instance into all of numba.
    _compiled: ClassVar[dict[Extras, Callable[..., float]]] = {}

    def __init__(
        self, tables: Tables, rule: Rule, state: State, exposure_scale: float, extras: Extras
    ) -> None:
        dim = len(tables.sizes)
        work = new_work(tables)
        self._scale = exposure_scale
        self._extras = extras
        self._posterior = work.posterior[0]
        self._counts = np.zeros((1, dim))
        self._given = np.ones(_LEVELS + 2)
        self._out = np.zeros((1, dim, 4))
        numbers = np.array([*rule, tables.depth, exposure_scale], dtype=float)
        record = [self._counts, np.zeros(1, np.int64), self._given, self._out]
        self._arrays = AddressTable([numbers, *tables[:-1], *state, *work, *record])
        self._table = self._arrays.address
        if extras not in self._compiled:
            # Calling the compiled function itself skips numba's dispatch on the arguments' types.
            signature = tuple(map(numba.typeof, (0, 0.0, 0.0, 0, 0, extras)))
            self._compiled[extras] = _run_one.compile(signature)  # type: ignore[attr-defined]

    def learn(self, count: Any, exposure: float, group: int) -> None:
        """Take a step. Several counts come as a list."""
        if type(count) is list:
            self._counts[0] = count
            count = count[0]
        self._compiled[self._extras](self._table, count, exposure, group, _LEARN, self._extras)

    def mean(self, count: float, exposure: float, group: int) -> float:
        """The posterior mean."""
        extras = self._extras
        return self._compiled[extras](self._table, count, exposure, group, _MEAN, extras)

    def means(self, counts: list[float], exposure: float, group: int) -> list[float]:
        """That of each of several rates."""
        self._counts[0] = counts
        self.mean(counts[0], exposure, group)
        return [mean / self._scale for mean in self._out[0, :, 0].tolist()]

    def scores(self, count: float, exposure: float, group: int, readouts: Readouts) -> list[float]:
        """The mean, the ends of an interval, and the chance above any threshold."""
        self._given[_LEVELS:] = readouts.levels
        task = _INTERVAL
        if len(readouts.thresholds):
            self._given[_THRESHOLD] = readouts.thresholds[0] * self._scale
            task = _CHANCE
        mean = self._compiled[self._extras](self._table, count, exposure, group, task, self._extras)
        _, low, high, chance = self._out[0, 0].tolist()
        scores = [mean, low / self._scale, high / self._scale]
        return [*scores, chance] if task == _CHANCE else scores

    def posterior(self, count: float, exposure: float, group: int) -> Floats:
        """The posterior's components, in the rows that `quantiles.read_out` takes."""
        extras = self._extras
        size = self._compiled[extras](self._table, count, exposure, group, _POSTERIOR, extras)
        return self._posterior[:, : int(size)].copy()
