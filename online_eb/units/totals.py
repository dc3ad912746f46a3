"""Summing units' records that come in no order, as `fit` reads them."""

from __future__ import annotations

import dataclasses
import math
from typing import Self

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.records import Records, joined
from online_eb.records.schema import Schema
from online_eb.units.index import hashes_of
from online_eb.units.table import COUNTS, EXPOSURE, SQUARES, TIME, TOTAL_EXPOSURE, UnitTable

_SAMPLE = 2**18
_KEPT_BITS = 24
_FAR = 10  # times the span of the middle half of all times
_FEW = 0.001


class UnitTotals:
    """Each unit's sums. If `sampling`, also all the records of some units, up to 262,144 in all.

    The sampled units are those whose labels hash lowest, which no order of the rows can change.
    """

    def __init__(
        self, schema: Schema, half_life: float, sampling: bool = False, end: float = math.inf
    ) -> None:
        """A time after the `end` is taken to be that."""
        self._end = end
        self.table = UnitTable(len(schema.counts), schema.by is not None)
        self.n = 0
        self._half_life = half_life
        self._highest_hash = math.inf if sampling else -1
        self.sampled_parts: list[Records] = []

    def with_records(self, records: Records, frequencies: Ints | None = None) -> Self:
        """Take in more records."""
        if records.times is not None and self._end < math.inf:
            records = dataclasses.replace(records, times=np.minimum(records.times, self._end))
        if len(records):
            self.table.add_records(records, self._half_life)
            self.n += len(records)
            self._add_to_sample(records)
        return self

    def __add__(self, other: Self) -> Self:
        self.table.add_table(other.table, self._half_life)
        self.n += other.n
        for records in other.sampled_parts:
            self._add_to_sample(records)
        return self

    def sample(self) -> Records:
        """The sampled records, in the order of their times."""
        self._trim_sample()
        (records,) = self.sampled_parts
        assert records.times is not None
        return records[np.argsort(records.times, kind="stable")]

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
        table.tallies.cells[:] = _shortened(table.tallies.cells)
        if self._half_life == math.inf and not table.is_censored:
            table.cells[:, SQUARES] = table.cells[:, EXPOSURE] = table.cells[:, TOTAL_EXPOSURE]
        else:
            for column in table.cells.T[SQUARES : COUNTS + table.dim]:
                column[:] = _shortened(column)
        return table

    def _add_to_sample(self, records: Records) -> None:
        if self._highest_hash >= 0:
            self.sampled_parts.append(records[hashes_of(records.units) <= self._highest_hash])
            if sum(map(len, self.sampled_parts)) > 2 * _SAMPLE:
                self._trim_sample()

    def _trim_sample(self) -> None:
        """Keep the lowest hashes, and of the last unit that fits, its latest records."""
        import pyarrow as pa

        units = pa.concat_arrays([part.units for part in self.sampled_parts])
        times = np.concatenate([part.times for part in self.sampled_parts])
        records = dataclasses.replace(joined(self.sampled_parts), units=units, times=times)
        hashes = hashes_of(units)
        ties = [key for key in (records.exposures, records.groups) if key is not None]
        order = np.lexsort([*ties, *records.counts.T, -times, hashes])[:_SAMPLE]
        self.sampled_parts = [records[order]]
        if len(order) == _SAMPLE:
            self._highest_hash = hashes[order[-1]]


def _shortened(numbers: Floats) -> Floats:
    """Without their last bits, which in a faded sum depend on the order of its terms."""
    fractions, exponents = np.frexp(numbers)
    return np.ldexp(np.rint(np.ldexp(fractions, _KEPT_BITS)), exponents - _KEPT_BITS)
