"""An order-free summary of records, of bounded size."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError, LimitError
from online_eb.limits import MAX_GROUPS, MAX_RECORDS
from online_eb.mixing.distinct import distinct_rows
from online_eb.mixing.records import (
    Floats,
    Ints,
    Records,
    as_numbers,
    checked_records,
    count_fault,
    shared_labels,
    valid_counts,
)

__all__ = ["Snapshot"]

CAPACITY = 2**17
GROUPED_CAPACITY = 2**20
BLOCK = 2**18  # records handled at a time

# Level by level, the low bits that an exposure's float loses. A count keeps three more, which
# leaves small counts exact. No level lets zero share a bin.
_SHIFTS = (0, 32, 36, *range(38, 62))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Snapshot:
    """A frequency table of records: all that a batch method needs to know of them.

    It is exact up to 131,072 distinct records (1,048,576 with groups). Past that, records that
    agree in their leading bits share a row, which stands at the middle of their range; `error`
    says how far off that can be. The bins nest, and the finest that fit are used, so the table
    is the same for any order of the records and any way of splitting and adding them.

    Examples
    --------
    >>> both = Snapshot.from_counts([0, 2, 0]) + Snapshot.from_counts([2, 5])
    >>> both.counts.tolist(), both.frequencies.tolist()
    ([0, 2, 5], [2, 2, 1])

    """

    # A row is a record's group if any, its counts, and its exposure if any.
    _low: Floats
    _high: Floats
    frequencies: Ints
    has_exposure: bool
    _labels: tuple[str, ...] | None
    _level: int

    @classmethod
    def from_counts(
        cls,
        counts: ArrayLike,
        exposures: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
    ) -> Snapshot:
        """Tabulate counts shaped (n,) or (n, d), each seen `frequencies` times or once."""
        table = as_numbers(counts, "count")
        if table.ndim not in (1, 2) or table.shape[1:] == (0,):
            raise InputError(f"counts must be shaped (n,) or (n, d), not {table.shape}")
        records = checked_records(table[:, None] if table.ndim == 1 else table, exposures)
        weights = None if frequencies is None else _checked_frequencies(frequencies, len(table))
        return cls._empty(records.counts.shape[1], exposures is not None)._with(records, weights)

    @classmethod
    def _empty(cls, dim: int, has_exposure: bool, grouped: bool = False) -> Snapshot:
        rows = np.empty((0, grouped + dim + has_exposure))
        return cls(rows, rows, np.empty(0, np.int64), has_exposure, () if grouped else None, 0)

    @property
    def n(self) -> int:
        """The number of records."""
        return int(self.frequencies.sum())

    @property
    def dim(self) -> int:
        """The number of counts per record."""
        return self._low.shape[1] - self._grouped - self.has_exposure

    @property
    def counts(self) -> Ints:
        """Each row's count, shaped (rows,) or (rows, d)."""
        counts = self._records.counts.astype(np.int64)
        return counts if self.dim > 1 else counts[:, 0]

    @property
    def exposures(self) -> Floats:
        """Each row's exposure, which is 1 where none was given."""
        exposures = self._records.exposures
        return np.ones(len(self)) if exposures is None else exposures.copy()

    @property
    def error(self) -> float:
        """The most that a count or exposure differs from its row's, as a share of the row's."""
        if self._level == 0:
            return 0.0
        middle = self._middle
        gap = np.maximum(self._high - middle, middle - self._low)
        return float((gap[gap > 0] / middle[gap > 0]).max(initial=0))

    def __len__(self) -> int:
        """The number of rows."""
        return len(self.frequencies)

    def __repr__(self) -> str:
        return f"Snapshot(n={self.n}, rows={len(self)}, dim={self.dim}, error={self.error:.2g})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and all(
            np.array_equal(mine, theirs)
            for mine, theirs in zip(self._state().values(), other._state().values(), strict=True)
        )

    def __add__(self, other: Snapshot) -> Snapshot:
        if not isinstance(other, Snapshot):
            return NotImplemented
        if (self.dim, self._grouped) != (other.dim, other._grouped):
            raise InputError(f"cannot add {self} and {other}: their counts or groups differ")
        if self.has_exposure != other.has_exposure:
            return self._exposed() + other._exposed()
        return self._merged(other)

    def __radd__(self, other: int) -> Snapshot:
        return self if other == 0 else NotImplemented  # so that `sum` works

    @property
    def _grouped(self) -> bool:
        return self._labels is not None

    @property
    def _middle(self) -> Floats:
        middle = (self._low + self._high) / 2
        whole = slice(self._grouped + self.dim)
        middle[:, whole] = np.rint(middle[:, whole])
        return middle

    @functools.cached_property
    def _records(self) -> Records:
        """One record for each row."""
        middle = self._middle
        return Records(
            middle[:, int(self._grouped) :][:, : self.dim].copy(),
            middle[:, -1].copy() if self.has_exposure else None,
            middle[:, 0].astype(np.int64) if self._grouped else None,
            self._labels or (),
        )

    def _with(self, records: Records, frequencies: Ints | None = None) -> Snapshot:
        """This snapshot with more records, which are known to be valid."""
        result = self
        for start in range(0, len(records), BLOCK):
            part = records[start : start + BLOCK]
            columns: list[Any] = [part.groups] * self._grouped + [part.counts]
            rows = np.column_stack(columns + [part.exposures] * self.has_exposure)
            rows += 0.0  # -0.0 has other bits than 0.0
            weights = np.ones(len(rows), np.int64)
            if frequencies is not None:
                weights = frequencies[start : start + BLOCK]
                rows, weights = rows[weights > 0], weights[weights > 0]
            labels = tuple(part.labels) if self._grouped else None
            result = result._merged(Snapshot(rows, rows, weights, self.has_exposure, labels, 0))
        return result

    def _pooled(self) -> Snapshot:
        """The same records without their groups."""
        if not self._grouped:
            return self
        low, high = self._low[:, 1:], self._high[:, 1:]
        bare = dataclasses.replace(self, _low=low, _high=high, _labels=None)
        return self._empty(self.dim, self.has_exposure)._merged(bare)

    def _shuffled(self, rng: np.random.Generator) -> Iterator[Records]:
        """Every record once, in random order, a block at a time.

        Each block takes every k-th record of the sorted table, so any few blocks are a fair
        sample, and memory does not depend on n.
        """
        ends, blocks = np.cumsum(self.frequencies), -(-self.n // BLOCK)
        offset = int(rng.integers(blocks or 1))
        stride = next(s for s in range(int(0.618 * blocks), blocks + 2) if np.gcd(s, blocks) == 1)
        for block in range(blocks):
            taken = (ends + (offset + block * stride) % blocks) // blocks
            rows = np.repeat(np.arange(len(self)), np.diff(taken, prepend=0))
            rng.shuffle(rows)
            yield self._records[rows]

    def _exposed(self) -> Snapshot:
        if self.has_exposure:
            return self
        low, high = (
            np.column_stack([rows, np.ones(len(self))]) for rows in (self._low, self._high)
        )
        return dataclasses.replace(self, _low=low, _high=high, has_exposure=True)

    def _merged(self, other: Snapshot) -> Snapshot:
        frequencies = np.concatenate([self.frequencies, other.frequencies])
        if frequencies.sum(dtype=float) >= MAX_RECORDS:
            raise LimitError(f"a snapshot holds fewer than {MAX_RECORDS:,} records")
        low, labels = np.concatenate([self._low, other._low]), None
        exact = self._low is self._high and other._low is other._high
        high = low if exact else np.concatenate([self._high, other._high])
        if self._grouped:
            parts = [(s._labels or (), s._low[:, 0].astype(np.int64)) for s in (self, other)]
            labels, groups = shared_labels(parts)
            if len(labels) > MAX_GROUPS:
                raise LimitError(f"there are more than the limit of {MAX_GROUPS:,} groups")
            low[:, 0] = high[:, 0] = groups
        capacity = GROUPED_CAPACITY if self._grouped else CAPACITY
        for level in range(max(self._level, other._level), len(_SHIFTS)):
            low, high, frequencies = self._collapsed(low, high, frequencies, _SHIFTS[level])
            if len(low) <= capacity:
                break
        order = np.lexsort(low.T[::-1])
        low = low[order]
        high = high[order] if level else low
        frequencies = frequencies[order]
        frequencies.flags.writeable = False
        return Snapshot(low, high, frequencies, self.has_exposure, labels, level)

    def _collapsed(
        self, low: Floats, high: Floats, frequencies: Ints, shift: int
    ) -> tuple[Floats, Floats, Ints]:
        shifts = [0] * self._grouped + [max(shift - 3, 0)] * self.dim + [shift] * self.has_exposure
        firsts, inverse = distinct_rows(
            low.view(np.int64) >> shifts if shift else low.view(np.int64)
        )
        least, most = low[firsts], high[firsts]
        for column in range(low.shape[1] if shift else 0):
            np.minimum.at(least[:, column], inverse, low[:, column])
            np.maximum.at(most[:, column], inverse, high[:, column])
        return least, most, np.bincount(inverse, frequencies, len(firsts)).astype(np.int64)

    def _state(self) -> dict[str, Any]:
        return {
            "low": self._low,
            "high": self._high if self._level else None,
            "frequencies": self.frequencies,
            "has_exposure": self.has_exposure,
            "labels": self._labels,
            "level": self._level,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Snapshot:
        low, labels = state["low"], state["labels"]
        high = state["high"] if state["level"] else low
        if low.ndim != 2 or low.shape != high.shape or len(low) != len(state["frequencies"]):
            raise ValueError("the snapshot's columns differ in length")
        labels = None if labels is None else tuple(labels)
        return cls(low, high, state["frequencies"], state["has_exposure"], labels, state["level"])


def _checked_frequencies(frequencies: ArrayLike, rows: int) -> Ints:
    weights = as_numbers(frequencies, "frequency")
    if weights.shape != (rows,):
        raise InputError(f"{rows} records came with {weights.size} frequencies")
    for row in np.flatnonzero(~valid_counts(weights))[:1]:
        raise InputError(f"frequency {weights[row]} at index {row} {count_fault(weights[row])}")
    return weights.astype(np.int64)
