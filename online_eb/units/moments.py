"""The scatter of units' records that come in no order, from sums that add up in any order."""

from __future__ import annotations

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, shortened
from online_eb.records.records import Records
from online_eb.units.dispersion import HALF_AN_EVENT, Scatter

_SAMPLED_UNITS = 2**15
_POWERS = 4  # of the exposure, from 0 to 3, whose sums come first


class Moments:
    """Sums of powers of the exposures and the counts, for the units whose labels hash lowest."""

    def __init__(self, dim: int) -> None:
        self.hashes = np.empty(0, np.int64)
        self.sums = np.empty((0, _POWERS + 3 * dim))

    def add(self, hashes: Ints, records: Records) -> None:
        """Take in records. Those that are censored, or have no exposure, are passed over."""
        chosen = (records.counts[:, 0] >= 0) & (records.exposures_or_ones > 0)
        if len(self.hashes) == _SAMPLED_UNITS:
            chosen &= hashes <= self.hashes[-1]
        e = records.exposures_or_ones[chosen, None]
        y = records.counts[chosen]
        self.add_sums(hashes[chosen], np.hstack([e ** np.arange(_POWERS), y, y * y, y * e]))

    def add_sums(self, hashes: Ints, sums: Floats) -> None:
        """Take in rows of sums, such as another's."""
        distinct, rows = np.unique(np.append(self.hashes, hashes), return_inverse=True)
        columns = [np.bincount(rows, column) for column in np.vstack([self.sums, sums]).T]
        self.hashes = distinct[:_SAMPLED_UNITS]
        self.sums = np.column_stack(columns)[:_SAMPLED_UNITS]

    def scatters(self) -> list[Scatter]:
        """For each count, give how far the records lie from what their unit's mean rate expects."""
        sums = self.sums[self.sums[:, 0] > 1]
        records, e, e2, e3 = sums[:, :_POWERS].T
        unevenness = np.maximum(1 - e2 / e**2, 1e-9)
        sizes = np.maximum(e2 - 2 * e3 / e + (e2 / e) ** 2, 0) / (e * unevenness)
        scatters = []
        for y, y2, ye in zip(*np.split(sums[:, _POWERS:].T, 3), strict=True):
            squares = np.maximum(y2 - 2 * ye * (y / e) + e2 * (y / e) ** 2, 0)
            means = (y + HALF_AN_EVENT) / e * sizes
            scatter = Scatter.of(squares, y * unevenness, means, records - 1)
            scatters.append(Scatter._make(shortened(column, bits=12) for column in scatter))
        return scatters
