"""Summing units' records that come in no order, as `fit` reads them."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple, Self

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, shortened
from online_eb.records.records import Records, joined
from online_eb.records.schema import Schema
from online_eb.units.habits import Habits
from online_eb.units.index import hashes_of
from online_eb.units.periods import Timeline
from online_eb.units.table import COUNTS, EXPOSURE, SIZES, SQUARES, TIME, TOTAL_EXPOSURE, UnitTable

_SAMPLE = 2**18
_FAR = 10  # times the span of the middle half of all times
_FEW = 0.001
_AT_ONCE = 2**16  # rows, so that rounding them takes little memory


class Context(NamedTuple):
    """What a rehearsal has found of the periods and the seasons."""

    timeline: Timeline | None
    habits: Habits

    def factors_of(self, records: Records, times: Floats) -> Floats:
        """Give what each record's period and season multiply its unit's rate by."""
        seasons = self.habits.seasons_of(records)
        return seasons if self.timeline is None else seasons * self.timeline.at(times)


class UnitTotals:
    """Each unit's sums. If `sampling`, also all the records of some units, up to 262,144 in all.

    The sampled units are those whose labels hash lowest, which no order of the rows can change.
    """

    def __init__(
        self,
        schema: Schema,
        half_life: float,
        sampling: bool = False,
        end: float = math.inf,
        context: Context | None = None,
    ) -> None:
        """A time after the `end` is taken to be that."""
        self._end = end
        self._context = context
        self.table = UnitTable(len(schema.counts), schema.by is not None)
        self.n = 0
        self._half_life = half_life
        self._is_sampling = sampling
        self._highest_hash = math.inf
        self.sampled_parts: list[Records] = []

    def with_records(self, records: Records, frequencies: Ints | None = None) -> Self:
        """Take in more records."""
        if not len(records):
            return self
        factors = None
        if records.times is not None:
            times = np.minimum(records.times, self._end)
            records = dataclasses.replace(records, times=times)
            factors = self._context.factors_of(records, times) if self._context else None
        self.table.add_records(records, self._half_life, factors)
        self.n += len(records)
        if self._is_sampling:
            self._add_to_sample(records)
        return self

    def __add__(self, other: Self) -> Self:
        self.table.add_table(other.table, self._half_life)
        self.n += other.n
        for records in other.sampled_parts:
            self._add_to_sample(records)
        return self

    def sample(self) -> Records:
        """The sampled records, in the order of their times, or with none, of their units."""
        self._trim_sample()
        (records,) = self.sampled_parts
        if records.times is not None:
            return records[np.argsort(records.times, kind="stable")]
        hashes = hashes_of(records.units)
        is_whole = hashes < self._highest_hash
        if not is_whole.any():  # one unit has them all, and only the rows' order can choose
            return records
        records = records[is_whole]
        return records[np.lexsort([*_ties(records), hashes[is_whole]])]

    def believed_end(self) -> float | None:
        """Give the latest time that can be believed, if a few units have one that is far later."""
        sampled = self.sample().times
        assert sampled is not None
        low, high = np.quantile(np.unique(sampled), [0.25, 0.75], method="lower")
        times = np.append(sampled, self.table.cells[:, TIME])
        is_stray = times > high + _FAR * (high - low)
        strays = np.count_nonzero(is_stray)
        if low == high or not 0 < strays <= max(4, _FEW * len(times)):  # each may be there twice
            return None
        return float(times[~is_stray].max())

    def finished(self) -> UnitTable:
        """The table, with no trace left of the order in which its records came."""
        table = self.table
        table.sort()
        table.tallies.cells[:] = shortened(table.tallies.cells)
        has_faded = self._half_life < math.inf
        end = COUNTS + table.dim if has_faded else COUNTS
        for start in range(0, len(table), _AT_ONCE):
            sums = table.cells[start : start + _AT_ONCE, SIZES:end]
            sums[:] = shortened(sums)
        if not has_faded and not table.is_censored and self._context is None:
            table.cells[:, SQUARES] = table.cells[:, EXPOSURE] = table.cells[:, TOTAL_EXPOSURE]
        return table

    def _add_to_sample(self, records: Records) -> None:
        self.sampled_parts.append(records[hashes_of(records.units) <= self._highest_hash])
        if sum(map(len, self.sampled_parts)) > 2 * _SAMPLE:
            self._trim_sample()

    def _trim_sample(self) -> None:
        """Keep the lowest hashes, and of the last unit that fits, its latest records."""
        records = joined(self.sampled_parts, with_units=True)
        hashes = hashes_of(records.units)
        within_units = [] if records.times is None else [*_ties(records), -records.times]
        order = np.lexsort([*within_units, hashes])[:_SAMPLE]
        self.sampled_parts = [records[order]]
        if len(order) == _SAMPLE:
            self._highest_hash = hashes[order[-1]]


def _ties(records: Records) -> list[np.ndarray]:
    """Give the keys that put records in an order of their own, whatever that of the rows."""
    keys = [key for key in (records.exposures, records.groups) if key is not None]
    return [*keys, *records.counts.T]
