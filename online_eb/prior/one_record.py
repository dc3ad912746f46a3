"""The recursion's entry point for one record, where the call is the main cost."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from online_eb.mixing import quantiles
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.jit import Extras, brief_kernel
from online_eb.prior.kernels import Rule, State, Work, new_work, run_many
from online_eb.prior.readouts import Readouts
from online_eb.prior.tables import Tables, widened

# The tasks. The last also gives the interval.
_LEARN, _MEAN, _POSTERIOR, _WIDENED_POSTERIOR, _INTERVAL, _CHANCE = range(6)
_EXPOSURE, _ONCE, _THRESHOLD, _LEVELS = range(4)  # places in the array `given`


@brief_kernel
def _run_one(
    numbers: Floats,
    sizes: Ints,
    components: Floats,
    coefficients: Floats,
    likelihoods: Floats,
    tabulated_windows: Ints,
    scalars: Floats,
    cells: Floats,
    group_cells: Floats,
    tallies: Floats,
    rows: Floats,
    windows: Ints,
    starts: Ints,
    factors: Floats,
    posterior: Floats,
    mixture: Floats,
    counts: Floats,
    groups: Ints,
    given: Floats,
    out: Floats,
    extras: Extras,
    ceiling: float | None,
    count: float,
    exposure: float,
    group: int,
    task: int,
) -> float:
    """Do a task, and give the posterior mean, or for a whole posterior its number of components.

    The arrays come one by one, as numba checks their types far faster than a named tuple's.
    """
    gamma, alpha, least_rate, safeguard, average, truncated, depth, scale = numbers
    counts[0, 0] = count
    groups[0] = group
    given[_EXPOSURE] = exposure / scale
    nothing = given[:0]
    tables = Tables(sizes, components, coefficients, likelihoods, tabulated_windows, depth, ceiling)
    run_many(
        widened(tables) if task == _WIDENED_POSTERIOR else tables,
        Rule(gamma, alpha, least_rate, safeguard, average != 0, truncated != 0),
        State(scalars, cells, group_cells, tallies),
        Work(rows, windows, starts, factors, posterior, mixture),
        counts,
        given[_EXPOSURE:_ONCE],
        groups,
        given[_ONCE:_THRESHOLD] if task == _LEARN else nothing,
        given[_LEVELS:] if task >= _INTERVAL else nothing,
        given[_THRESHOLD:_LEVELS] if task == _CHANCE else nothing,
        out[:0] if task == _LEARN else out,
        extras,
    )
    if task not in (_POSTERIOR, _WIDENED_POSTERIOR):
        return out[0, 0, 0] / scale
    size = windows[0, 1] - windows[0, 0]
    for row in range(quantiles.MEAN, posterior.shape[1]):
        rates = posterior[0, row, :size]
        for j in range(len(rates)):
            rates[j] /= scale
    return size


class OneRecord:
    """Learns or scores one record, whose count is not censored.

    It is bound to the arrays that it was made with, so make another when any of them is replaced.
    """

    def __init__(
        self, tables: Tables, rule: Rule, state: State, exposure_scale: float, extras: Extras
    ) -> None:
        dim = len(tables.sizes)
        work = new_work(tables)
        self._scale = exposure_scale
        self._posterior = work.posterior[0]
        self._counts = np.zeros((1, dim))
        self._given = np.ones(_LEVELS + 2)
        self._out = np.zeros((1, dim, 4))
        *arrays, depth, ceiling = tables
        numbers = np.array([*rule, depth, exposure_scale], dtype=float)
        record = self._counts, np.zeros(1, np.int64), self._given, self._out
        bound: list[Any] = [numbers, *arrays, *state, *work, *record, extras, ceiling]
        self._run: Callable[..., float] = functools.partial(_run_one, *bound)

    def learn(self, count: Any, exposure: float, group: int) -> None:
        """Take a step. Several counts come as a list."""
        if type(count) is list:
            self._counts[0] = count
            count = count[0]
        self._run(float(count), float(exposure), group, _LEARN)

    def mean(self, count: float, exposure: float, group: int) -> float:
        """Give the posterior mean."""
        return self._run(float(count), float(exposure), group, _MEAN)

    def means(self, counts: list[float], exposure: float, group: int) -> list[float]:
        """Give the posterior mean of each of several rates."""
        self._counts[0] = counts
        self.mean(counts[0], exposure, group)
        return [mean / self._scale for mean in self._out[0, :, 0].tolist()]

    def scores(self, count: float, exposure: float, group: int, readouts: Readouts) -> list[float]:
        """Give the mean, the ends of an interval, and the chance above any threshold."""
        self._given[_LEVELS:] = readouts.levels
        task = _INTERVAL
        if len(readouts.thresholds):
            self._given[_THRESHOLD] = readouts.thresholds[0] * self._scale
            task = _CHANCE
        mean = self._run(float(count), float(exposure), group, task)
        _, low, high, chance = self._out[0, 0].tolist()
        scores = [mean, low / self._scale, high / self._scale]
        return [*scores, chance] if task == _CHANCE else scores

    def posterior(self, count: float, exposure: float, group: int, is_widened: bool) -> Floats:
        """Give the posterior's components, in the rows that `quantiles.read_out` takes."""
        task = _WIDENED_POSTERIOR if is_widened else _POSTERIOR
        size = self._run(float(count), float(exposure), group, task)
        return self._posterior[:, : int(size)].copy()
