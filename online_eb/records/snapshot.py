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
from online_eb.numerics.arrays import Floats, Ints, Mask, first_true
from online_eb.records.bins import Bins
from online_eb.records.columns import as_numbers
from online_eb.records.labels import group_label, relabelled, shared_labels
from online_eb.records.observation import BINOMIAL
from online_eb.records.ranges import ends, split_ranges
from online_eb.records.records import Records
from online_eb.records.validation import (
    checked_frequencies,
    checked_records,
)

__all__ = ["Snapshot"]

CAPACITY = 2**17
GROUPED_CAPACITY = 2**20
BLOCK = 2**18  # records handled at a time
_MERGED_AT_ONCE = 2**20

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
    >>> from online_eb.batch import Snapshot
    >>> both = Snapshot.from_counts([0, 2, 0]) + Snapshot.from_counts([2, 5])
    >>> both.counts.tolist(), both.frequencies.tolist()
    ([0, 2, 5], [2, 2, 1])

    """

    # A row is a record's group if any, its counts, and its exposure if any. It stands for the
    # records from `low` to `high`, which are one array while the table is exact.
    low: Floats
    high: Floats
    frequencies: Ints
    has_exposure: bool
    labels: tuple[str, ...] | None
    level: int
    # If so, the last column holds the failures, so that no bin can have more successes than trials.
    has_trials: bool = False

    @classmethod
    def from_counts(
        cls,
        counts: ArrayLike,
        exposures: ArrayLike | None = None,
        frequencies: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Snapshot:
        """Tabulate records.

        Parameters
        ----------
        counts
            They are shaped (n,) or (n, d). Where a record has one count, that may be a `Between`.
        exposures
            One for each record, if there are any.
        frequencies
            How often each record was seen. By default that is once.
        trials
            In place of exposures, the trials of which each count is the successes.

        Returns
        -------
        The snapshot. Two can be added with `+`.

        """
        lows, codes = split_ranges(counts)
        table = as_numbers(lows, "count")
        if table.ndim not in (1, 2) or table.shape[1:] == (0,):
            raise InputError(f"counts must be shaped (n,) or (n, d), not {table.shape}")
        if trials is not None and (exposures is not None or codes is not None or table.ndim > 1):
            raise InputError("trials need one plain count for each record, and no exposures")
        exposures = exposures if trials is None else trials
        records = checked_records(table[:, None] if table.ndim == 1 else table, exposures, codes)
        if trials is not None:
            _check_trials(records)
        weights = None if frequencies is None else checked_frequencies(frequencies, len(table))
        empty = cls.empty(records.counts.shape[1], exposures is not None, False, trials is not None)
        return empty.with_records(records, weights)

    @classmethod
    def empty(
        cls, dim: int, has_exposure: bool, has_groups: bool = False, has_trials: bool = False
    ) -> Snapshot:
        """A table with these columns and no rows."""
        rows = np.empty((0, dim + int(has_exposure) + int(has_groups)))
        labels = () if has_groups else None
        return cls(rows, rows, np.empty(0, np.int64), has_exposure, labels, 0, has_trials)

    @property
    def n(self) -> int:
        """The number of records."""
        return int(self.frequencies.sum())

    @property
    def dim(self) -> int:
        """The number of counts per record."""
        return self._count_columns.stop - self._count_columns.start

    @property
    def has_groups(self) -> bool:
        """Whether records of different groups are kept apart."""
        return self.labels is not None

    @property
    def counts(self) -> Ints:
        """Each row's count, shaped (rows,) or (rows, d). Of a censored one, its low end."""
        lows, _ = ends(self.records.counts)
        counts = lows.astype(np.int64)
        return counts if self.dim > 1 else counts[:, 0]

    @property
    def censored(self) -> Mask:
        """Which rows have a count that is known only to lie in a range."""
        return self.low[:, self._count_columns.start] < 0

    @property
    def exposures(self) -> Floats:
        """Each row's exposure, which is 1 where none was given."""
        exposures = self.records.exposures
        return np.ones(len(self)) if exposures is None else exposures.copy()

    @property
    def error(self) -> float:
        """The most that a count or exposure differs from its row's, as a share of the row's."""
        if self.level == 0:
            return 0.0
        middle = self._middle
        gap = np.maximum(self.high - middle, middle - self.low)
        return float((gap[gap > 0] / middle[gap > 0]).max(initial=0))

    @functools.cached_property
    def records(self) -> Records:
        """One record for each row."""
        middle = self._middle
        if self.has_trials:
            middle[:, -1] = np.rint(middle[:, -1]) + middle[:, -2]
        return Records(
            middle[:, self._count_columns].copy(),
            middle[:, -1].copy() if self.has_exposure else None,
            middle[:, 0].astype(np.int64) if self.has_groups else None,
            self.labels or (),
        )

    def __len__(self) -> int:
        """The number of rows."""
        return len(self.frequencies)

    def __repr__(self) -> str:
        return f"Snapshot(n={self.n}, rows={len(self)}, dim={self.dim}, error={self.error:.2g})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshot):
            return False
        if other is self:
            return True
        pairs = zip(self.get_state().values(), other.get_state().values(), strict=True)
        return all(np.array_equal(mine, theirs) for mine, theirs in pairs)

    def __add__(self, other: Snapshot) -> Snapshot:
        if not isinstance(other, Snapshot):
            return NotImplemented
        if (self.dim, self.has_groups) != (other.dim, other.has_groups):
            raise InputError(f"cannot add {self} and {other}: their counts or groups differ")
        if self.has_trials != other.has_trials:
            raise InputError(f"cannot add {self} and {other}: only one of them has trials")
        if self.has_exposure != other.has_exposure:
            return _merged(_with_exposure(self), _with_exposure(other))
        return _merged(self, other)

    def __radd__(self, other: int) -> Snapshot:
        return self if other == 0 else NotImplemented  # so that `sum` works

    def cleared(self) -> Snapshot:
        """A table with the same columns and no rows."""
        return self.empty(self.dim, self.has_exposure, self.has_groups, self.has_trials)

    def with_records(self, records: Records, frequencies: Ints | None = None) -> Snapshot:
        """Return a snapshot with more records, which must be known to be valid."""
        result = self
        for start in range(0, len(records), _MERGED_AT_ONCE):
            part = records[start : start + _MERGED_AT_ONCE]
            columns: list[Any] = [part.counts]
            if self.has_groups:
                columns.insert(0, part.groups)
            if self.has_exposure:
                columns.append(part.exposures_or_ones)
            rows = np.column_stack(columns)
            if self.has_trials:
                rows[:, -1] -= rows[:, -2]
            rows += 0.0  # -0.0 has other bits than 0.0
            weights = np.ones(len(rows), np.int64)
            if frequencies is not None:
                weights = frequencies[start : start + _MERGED_AT_ONCE]
                rows = rows[weights > 0]
                weights = weights[weights > 0]
            labels = tuple(part.labels) if self.has_groups else None
            exact = Snapshot(rows, rows, weights, self.has_exposure, labels, 0, self.has_trials)
            result = _merged(result, exact)
        return result

    def pooled(self) -> Snapshot:
        """Return a snapshot of the records without their groups."""
        return self._pooled if self.has_groups else self

    @functools.cached_property
    def _pooled(self) -> Snapshot:
        bare = dataclasses.replace(self, low=self.low[:, 1:], high=self.high[:, 1:], labels=None)
        return _merged(bare.cleared(), bare)

    def marginal(self, coordinate: int, positive: bool = False, grouped: bool = False) -> Snapshot:
        """Return a snapshot of one count. `positive` drops its zeros; `grouped` keeps groups."""
        if self.dim == 1 and not positive:
            return self if grouped else self.pooled()
        records = dataclasses.replace(self.records, counts=self.records.counts[:, coordinate, None])
        frequencies = self.frequencies
        if positive:
            frequencies = np.where(records.counts[:, 0] > 0, frequencies, 0)
        empty = self.empty(1, self.has_exposure, self.has_groups and grouped, self.has_trials)
        return empty.with_records(records, frequencies)

    def shuffled(self, rng: np.random.Generator) -> Iterator[Records]:
        """Every record once, in random order, a block at a time.

        Each block takes every k-th record of the sorted table, so any few blocks are a fair
        sample, and memory does not depend on n.
        """
        ends = np.cumsum(self.frequencies)
        blocks = -(-self.n // BLOCK)
        offset = int(rng.integers(blocks or 1))
        stride = next(s for s in range(int(0.618 * blocks), blocks + 2) if np.gcd(s, blocks) == 1)
        for block in range(blocks):
            taken = (ends + (offset + block * stride) % blocks) // blocks
            rows = np.repeat(np.arange(len(self)), np.diff(taken, prepend=0))
            rng.shuffle(rows)
            yield self.records[rows]

    def get_state(self) -> dict[str, Any]:
        """The table as plain data."""
        return {
            "low": self.low,
            "high": self.high if self.level else None,
            "frequencies": self.frequencies,
            "has_exposure": self.has_exposure,
            "labels": self.labels,
            "level": self.level,
            "has_trials": self.has_trials,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Snapshot:
        """The table that `get_state` gave."""
        low = state["low"]
        high = state["high"] if state["level"] else low
        if low.ndim != 2 or low.shape != high.shape or len(low) != len(state["frequencies"]):
            raise ValueError("the snapshot's columns differ in length")
        labels = None if state["labels"] is None else tuple(state["labels"])
        columns = state["has_exposure"], labels, state["level"], state.get("has_trials", False)
        table = cls(low, high, state["frequencies"], *columns)
        if labels and any(group_label(label) != label for label in labels):
            return _respelt(table, labels)
        return table

    def __getstate__(self) -> dict[str, Any]:
        return self.get_state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = {name.lstrip("_"): value for name, value in state.items()}  # version 1 had "_low"
        vars(self).update(vars(self.from_state(fields)))

    @property
    def _count_columns(self) -> slice:
        width = self.low.shape[1]
        return slice(1 if self.has_groups else 0, width - 1 if self.has_exposure else width)

    @property
    def _middle(self) -> Floats:
        middle = (self.low + self.high) / 2
        whole = slice(self._count_columns.stop)
        middle[:, whole] = np.rint(middle[:, whole])
        return middle


def _merged(one: Snapshot, other: Snapshot) -> Snapshot:
    """The sum of two tables with the same columns, sorted, in the finest bins that fit."""
    frequencies = np.concatenate([one.frequencies, other.frequencies])
    if frequencies.sum(dtype=float) >= MAX_RECORDS:
        raise LimitError(f"a snapshot holds fewer than {MAX_RECORDS:,} records")
    low = np.ascontiguousarray(np.concatenate([one.low, other.low]))
    exact = one.low is one.high and other.low is other.high
    high = low if exact else np.ascontiguousarray(np.concatenate([one.high, other.high]))
    labels = None
    if one.has_groups:
        parts = [(table.labels or (), table.low[:, 0].astype(np.int64)) for table in (one, other)]
        labels, groups = shared_labels(parts)
        if len(labels) > MAX_GROUPS:
            raise LimitError(f"there are more than the limit of {MAX_GROUPS:,} groups")
        low[:, 0] = high[:, 0] = groups
    level, bins = _finest_that_fit(Bins(low, high, frequencies), one, max(one.level, other.level))
    low, high, frequencies = bins.sorted()
    if level == 0:
        high = low
    frequencies.flags.writeable = False
    return Snapshot(low, high, frequencies, one.has_exposure, labels, level, one.has_trials)


def _finest_that_fit(rows: Bins, like: Snapshot, finest: int) -> tuple[int, Bins]:
    """Find the first level from `finest` on at which the rows fit a snapshot, and their bins."""
    capacity = GROUPED_CAPACITY if like.has_groups else CAPACITY
    coarsest = len(_SHIFTS) - 1
    fitting = None
    # Each try is a pass over the rows. The level seldom moves by more than one, but if it does
    # it may go far, and then the range is halved.
    likely = finest + 1
    while finest < coarsest:
        level = finest if finest <= likely else (finest + coarsest) // 2
        if bins := rows.collapsed(_column_shifts(like, level), capacity):
            coarsest = level
            fitting = bins
        else:
            finest = level + 1
    fitting = fitting or rows.collapsed(_column_shifts(like, coarsest), len(rows.low))
    assert fitting is not None
    return coarsest, fitting


def _column_shifts(table: Snapshot, level: int) -> list[int]:
    """How many low bits each column loses at a level."""
    shifts = [max(_SHIFTS[level] - 3, 0)] * table.dim
    if table.has_groups:
        shifts.insert(0, 0)
    if table.has_exposure:
        shifts.append(shifts[-1] if table.has_trials else _SHIFTS[level])
    return shifts


def _check_trials(records: Records) -> None:
    trials = records.exposures_or_ones
    row = first_true(~BINOMIAL.read(records.counts, trials, None)[1])
    if row is not None and (fault := BINOMIAL.fault(records.counts[row].tolist(), trials[row])):
        name = "the number of trials" if fault.field else "the count"
        raise InputError(f"{name} at index {row} {fault.reason}")


def _with_exposure(table: Snapshot) -> Snapshot:
    if table.has_exposure:
        return table
    ones = np.ones(len(table))
    low = np.column_stack([table.low, ones])
    high = np.column_stack([table.high, ones])
    return dataclasses.replace(table, low=low, high=high, has_exposure=True)


def _respelt(table: Snapshot, stored: tuple[str, ...]) -> Snapshot:
    """A stored table under today's labels, which may join some of its groups."""
    groups, labels = relabelled(table.low[:, 0].astype(np.int64), stored)
    low, high = table.low.copy(), table.high.copy()
    low[:, 0] = high[:, 0] = groups
    respelt = dataclasses.replace(table, low=low, high=high, labels=tuple(labels))
    return _merged(table.cleared(), respelt)
