"""What is kept of each unit: a few sums, in which its past fades."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numba.extending import overload

from online_eb.errors import LimitError
from online_eb.limits import MAX_GROUPS
from online_eb.numerics.arrays import Floats, Ints, Mask, enlarged
from online_eb.numerics.jit import also_in_kernels, inline, kernel, strict_inline, strict_kernel
from online_eb.records.labels import NO_GROUP
from online_eb.records.ranges import any_censored, codes_in, ends
from online_eb.records.records import Records
from online_eb.records.snapshot import BLOCK
from online_eb.units import baselines
from online_eb.units.censored import EXPOSURE as TALLIED_EXPOSURE
from online_eb.units.censored import Tallies, shown_part
from online_eb.units.index import UNKNOWN, UnitIndex

if TYPE_CHECKING:
    import pyarrow as pa

# The columns of `UnitTable.cells`. After these come the faded counts, and then the total counts.
TIME = 0  # of the unit's latest record; with no time column, that record's number
ACTIVE = 1  # the start of the latest window in which it had an event or a row
RECORDS = 2
GROUP = 3
TOTAL_EXPOSURE = 4
ROUNDING = 5  # what that sum has lost to rounding, so that the order of its terms does not show
SIZES = 6  # the squared exposures times their weights, which show how large its records are
SQUARES = 7  # the exposures times the squares of their weights, which give a faded count's variance
EXPOSURE = 8  # the exposures times their weights
COUNTS = 9

_CLOCK_RESET = 64.0  # a record that is so many half-lives late shows that a clock was wrong
_NEXT_TO_NOTHING = 1e-150
_GROWTH = 1.125
_NO_TIMES = np.empty(0)

Past = tuple[float, float, float, float]
"""A unit's latest time, and its faded exposure, count and `SIZES`."""
NO_PAST: Past = math.nan, 0.0, 0.0, 0.0


class Trace(NamedTuple):
    """What a kernel writes of each record. A row of sums has the exposure, and then the counts."""

    before: Floats
    after: Floats
    sizes: Floats
    gaps: Floats


class Step(NamedTuple):
    """For each of some records, its unit's faded sums without it and with it."""

    before: Records
    after: Records
    sizes: Floats
    """The `SIZES` before and after, in two rows."""
    gaps: Floats
    """The time since the unit's record before, which is infinite for its first."""
    tallies: list[Tallies]
    """The unit's censored records before and after, if any unit has some. Sums leave them out."""


class UnitTable:
    """A row of `cells` for each label of `index`.

    A censored count adds its low end to the totals, and goes to `tallies`, not to the faded sums.
    If records have baselines, `baselines` has a row for each unit too.
    """

    def __init__(self, dim: int, has_groups: bool) -> None:
        self.index = UnitIndex()
        self.dim = dim
        self.has_groups = has_groups
        self.tallies = Tallies.none()
        self.baselines = np.zeros((0, baselines.WIDTH))
        self._groups: dict[str, int] = {}
        self._cells = np.zeros((0, COUNTS + 2 * dim))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def cells(self) -> Floats:
        return self._cells[: len(self)]

    @property
    def is_censored(self) -> bool:
        return len(self.tallies.codes) > 0

    @property
    def group_labels(self) -> list[str]:
        """What the codes in the column `GROUP` stand for."""
        return list(self._groups)

    @property
    def total_counts(self) -> Floats:
        return self.cells[:, COUNTS + self.dim :]

    def rows_for(self, labels: pa.Array, hashes: Ints | None = None) -> Ints:
        """Each label's row. A new unit gets an empty one."""
        rows = self.index.add(labels, hashes)
        if len(self) > len(self._cells):
            try:  # in place, so that the largest array of all is never held twice
                self._cells.resize((math.ceil(_GROWTH * len(self)), self._cells.shape[1]))
            except ValueError:  # something still has a view of it
                self._cells = enlarged(self._cells, len(self))
        if self.is_censored:
            self.tallies = self.tallies.widened(self.tallies.codes, len(self))
        return rows

    def group_codes(self, groups: Ints | None, labels: Sequence[str]) -> Ints:
        """Indices into `labels`, as indices into `group_labels`, which gains any new ones."""
        if groups is None:
            return np.empty(0, np.int64)
        used, firsts = np.unique(groups, return_index=True)
        codes = np.full(len(labels) + 1, NO_GROUP)
        for code in used[np.argsort(firsts)].tolist():
            if code != NO_GROUP:
                codes[code] = self._groups.setdefault(labels[code], len(self._groups))
        if len(self._groups) > MAX_GROUPS:
            raise LimitError(f"there are more than the limit of {MAX_GROUPS:,} groups")
        return codes[groups]

    def sums(self, rows: slice | Ints = slice(None)) -> Records:
        """The faded sums of some units, each as of its own latest record."""
        cells = self.cells[rows]
        counts = cells[:, COUNTS : COUNTS + self.dim].copy()
        groups = cells[:, GROUP].astype(np.int64) if self.has_groups else None
        return Records(counts, cells[:, EXPOSURE].copy(), groups, self.group_labels)

    def own_exposures(self, rows: Ints) -> Floats:
        """The sums of some units' exposures as they came, with no baselines in them."""
        if len(self.baselines):
            return baselines.own_exposures(self.baselines[rows])
        return self.cells[rows, TOTAL_EXPOSURE]

    def past_of(self, label: str) -> Past:
        """Give one unit's latest time and faded sums, in a table of one count."""
        row = self.index.find_one(label)
        if row == UNKNOWN:
            return NO_PAST
        cell = self._cells[row].tolist()
        if _is_empty(cell):
            return NO_PAST
        return cell[TIME], cell[EXPOSURE], cell[COUNTS], cell[SIZES]

    def has_group(self, label: str) -> bool:
        """Whether any record has had this group."""
        return label in self._groups

    def tallies_of(self, rows: slice | Ints | Mask) -> Tallies:
        """The censored records of some units."""
        return self.tallies.at(slice(len(self))).at(rows)

    def blocks(self) -> Iterator[slice]:
        """All the rows, so many at a time that working on them takes little memory."""
        return (slice(start, start + BLOCK) for start in range(0, len(self), BLOCK))

    def preview(self, rows: Ints, records: Records, half_life: float) -> Step:
        """What each record would do to its unit's sums. A row may be `UNKNOWN`."""
        return self._step(rows, records, records, half_life, keep=False)

    def advance(self, rows: Ints, records: Records, evidence: Records, half_life: float) -> Step:
        """Add records in order: to the totals as they are, and to the faded sums as `evidence`."""
        self.set_groups(rows, records)
        return self._step(rows, records, evidence, half_life, keep=True)

    def set_groups(self, rows: Ints, records: Records) -> None:
        """Put each record's unit into its group."""
        groups = self.group_codes(records.groups, records.labels)
        self._cells[rows, GROUP] = groups if self.has_groups else NO_GROUP

    def add_baselines(self, rows: Ints, records: Records, times: Floats) -> None:
        """Take in the baselines of records, if they have any."""
        if records.baselines is not None:
            own = baselines.of_records(times, records.exposures_or_ones, records.baselines)
            self.baselines = baselines.added(self.baselines, len(self), rows, own)

    def new_trace(self, records: int) -> Trace:
        """Allocate what `advance_one` writes to."""
        before, after = np.empty((2, records, 1 + self.dim))
        return Trace(before, after, np.empty((2, records)), np.empty(records))

    def _step(
        self, rows: Ints, records: Records, evidence: Records, half_life: float, keep: bool
    ) -> Step:
        trace = self.new_trace(len(rows))
        times = _NO_TIMES if records.times is None else np.array(records.times)
        _advance(self._cells, rows, times, *terms_of(records, evidence), half_life, keep, trace)
        return self.step_from(trace, rows, evidence, half_life, keep)

    def step_from(
        self, trace: Trace, rows: Ints, evidence: Records, half_life: float, keep: bool = True
    ) -> Step:
        """Complete a step, whose sums a kernel has made, with any censored records."""
        before, after, sizes, gaps = trace
        steps = []
        if len(codes := codes_in(evidence.counts)) or self.is_censored:
            tallies = self.tallies.widened(codes, len(self))
            steps = tallies.step(rows, evidence, _fades(gaps, half_life), keep)
            if keep:
                self.tallies = tallies
        groups = evidence.groups, evidence.labels
        return Step(
            Records(before[:, 1:], before[:, 0], *groups),
            Records(after[:, 1:], after[:, 0], *groups),
            sizes,
            gaps,
            steps,
        )

    def add_records(
        self, records: Records, half_life: float, factors: Floats | None = None
    ) -> None:
        """Add records in any order, with any shared `factors`. With no times, nothing fades."""
        times = np.zeros(len(records)) if records.times is None else np.array(records.times)
        evidence = records if factors is None else records.times_exposures(factors)
        groups = self.group_codes(records.groups, records.labels)
        rows = self.rows_for(records.units)
        scratch = np.zeros(self._cells.shape[1])
        codes = codes_in(records.counts)
        earlier = self._cells[rows, TIME] if len(codes) or self.is_censored else None
        terms = terms_of(records, evidence)
        _add_records(
            self._cells, rows, times, groups, *terms, self._group_ranks, half_life, scratch
        )
        self.add_baselines(rows, records, times)
        if earlier is not None:
            self._add_tallies(rows, earlier, Tallies.of(evidence, codes), times, half_life)

    def multiply_exposures(self, factor: float) -> None:
        """Multiply every faded exposure, and leave the totals as they are."""
        self.cells[:, SQUARES : EXPOSURE + 1] *= factor
        self.cells[:, SIZES] *= factor * factor
        self.tallies.cells[:, :, TALLIED_EXPOSURE] *= factor

    def _add_tallies(
        self, rows: Ints, earlier: Floats, added: Tallies, times: Floats, half_life: float
    ) -> None:
        """Once some rows' times have moved on from `earlier`, add what was seen at `times`."""
        codes, cells = self.tallies = self.tallies.widened(added.codes, len(self))
        latest = self._cells[rows, TIME]
        cells[rows] *= _fades(latest - earlier, half_life)[:, None, None]
        if len(added.codes):
            places = np.ix_(rows, np.searchsorted(codes, added.codes))
            np.add.at(cells, places, added.cells * _fades(latest - times, half_life)[:, None, None])

    def add_table(self, other: UnitTable, half_life: float, window: float = 0.0) -> None:
        """Add another table's units. One that is in both is added up.

        Given a `window`, exposures are numbers of such windows, and a time for which both tables
        have watched a unit counts once.
        """
        labels = other.index.labels
        for block in other.blocks():
            cells = other.cells[block].copy()
            if self.has_groups:
                cells[:, GROUP] = self.group_codes(other.sums(block).groups, other.group_labels)
            rows = self.rows_for(labels[block])
            earlier = self._cells[rows, TIME]
            _add_rows(self._cells, rows, cells, self._group_ranks, half_life, window)
            if len(other.baselines):
                theirs = other.baselines[: len(other)][block]
                self.baselines = baselines.added(self.baselines, len(self), rows, theirs)
            if self.is_censored or other.is_censored:
                added = other.tallies_of(block)
                self._add_tallies(rows, earlier, added, cells[:, TIME], half_life)

    @property
    def _group_ranks(self) -> Ints:
        """Each group's place among the sorted labels, and last that of no group."""
        return np.append(np.argsort(np.argsort(self.group_labels)), NO_GROUP)

    def keep_only(self, rows: Ints | Mask) -> None:
        """Drop all other units, and put these in the order given."""
        cells = self.cells
        if self.is_censored:
            self.tallies = self.tallies_of(rows)
        if len(self.baselines):
            self.baselines = self.baselines[: len(self)][rows]
        self.index.keep_only(rows)
        for column in cells.T:  # one at a time, to need little more memory
            column[: len(self)] = column[rows]
        cells[len(self) :] = 0.0

    def set_exposures_to_one(self) -> None:
        """Count every unit as watched for one period, however many records it had."""
        self.cells[:, [TOTAL_EXPOSURE, SIZES, SQUARES, EXPOSURE]] = 1.0
        self.cells[:, ROUNDING] = 0.0

    def sort(self) -> None:
        """Put the units in the order of their labels, with whole numbers by their value."""
        self.keep_only(_sorting(self.index.labels))
        if self.has_groups:
            groups, names = self.cells[:, GROUP].astype(np.int64), self.group_labels
            self._groups = {}
            self.cells[:, GROUP] = self.group_codes(groups, names)

    def get_state(self) -> dict[str, Any]:
        """The table, as plain data that shares its memory."""
        state = {**self.index.get_state(), "cells": self.cells, "groups": self.group_labels}
        if self.is_censored:
            state["tallies"] = list(self.tallies_of(slice(None)))
        if len(self.baselines):
            state["baselines"] = self.baselines[: len(self)]
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any], dim: int, has_groups: bool) -> Self:
        """The table that `get_state` gave. It takes the cells out of `state`."""
        table = cls(dim, has_groups)
        table.index = UnitIndex.from_state(state)
        table._groups = {label: code for code, label in enumerate(state["groups"])}
        table._cells = np.require(state.pop("cells"), float, ["C", "W"])
        if table._cells.shape == (len(table), COUNTS + 2 * dim - 1):
            table._cells = _with_sizes(table._cells)
        if table._cells.shape != (len(table), COUNTS + 2 * dim):
            raise ValueError("its units' sums do not fit their labels")
        if not all(np.isfinite(table.cells[block]).all() for block in table.blocks()):
            raise ValueError("its units' sums are not all numbers")
        if "tallies" in state:
            table.tallies = Tallies(*map(np.array, state["tallies"]))
            if table.tallies.cells.shape != (len(table), len(table.tallies.codes), 2):
                raise ValueError("its units' censored records do not fit their labels")
        if "baselines" in state:
            table.baselines = np.array(state["baselines"]).reshape(len(table), baselines.WIDTH)
        return table

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_state, (self.get_state(), self.dim, self.has_groups)


def _with_sizes(cells: Floats) -> Floats:
    """Add the column that format 4 did not have, as if each unit's records had equal exposures."""
    cells = np.insert(cells, SIZES, 0.0, axis=1)
    per_record = cells[:, TOTAL_EXPOSURE] / np.maximum(cells[:, RECORDS], 1)
    cells[:, SIZES] = cells[:, EXPOSURE] * per_record
    return cells


def _sorting(labels: pa.Array) -> Ints:
    import pyarrow as pa
    import pyarrow.compute as pc

    keys = {"label": labels}
    if pc.all(pc.ascii_is_decimal(labels)).as_py():
        keys = {"length": pc.binary_length(labels), **keys}
    order = pc.sort_indices(pa.table(keys), [(name, "ascending") for name in keys])
    return order.to_numpy().view(np.int64)


def _fades(ages: Floats, half_life: float) -> Floats:
    if half_life == math.inf:
        return np.ones(len(ages))
    return np.exp2(-np.maximum(ages, 0) / half_life)


def terms_of(records: Records, evidence: Records) -> tuple[Floats, Floats]:
    """What goes to the totals, and what to the faded sums."""
    if any_censored(records.counts):
        records = dataclasses.replace(records, counts=ends(records.counts)[0])
        evidence = shown_part(evidence)
    terms = _side_by_side(records)
    return terms, terms if evidence is records else _side_by_side(evidence)


def _side_by_side(records: Records) -> Floats:
    """Each record's exposure, and then its counts."""
    terms = np.empty((len(records), 1 + records.counts.shape[1]))
    terms[:, 0] = 1.0 if records.exposures is None else records.exposures
    terms[:, 1:] = records.counts
    return terms


@also_in_kernels
def _is_empty(cell: Floats) -> bool:
    return cell[RECORDS] == 0.0 and cell[TOTAL_EXPOSURE] == 0.0  # a roster's unit has an exposure


def _exp2(x: float) -> float:
    return math.exp2(x)


@overload(_exp2, strict=False)
def _exp2_in_kernels(x: Any) -> Any:
    """Call the same function of the C library by NumPy's name, the only one in numba 0.62."""
    return lambda x: np.exp2(x)


@also_in_kernels
def _weight(age: float, half_life: float) -> float:
    return 1.0 if age <= 0.0 or half_life == math.inf else _exp2(-age / half_life)


@inline
def _add_exactly(cell: Floats, exposure: float) -> None:
    """Add to the total exposure, and keep the rounding error (Knuth's two-sum)."""
    total = cell[TOTAL_EXPOSURE] + exposure
    taken = total - cell[TOTAL_EXPOSURE]
    lost = (cell[TOTAL_EXPOSURE] - (total - taken)) + (exposure - taken) + cell[ROUNDING]
    cell[TOTAL_EXPOSURE] = total + lost
    cell[ROUNDING] = lost - (cell[TOTAL_EXPOSURE] - total)


@also_in_kernels
def next_time(latest: float) -> float:
    """Give the time of a unit's next record, with no time column. A new unit's `latest` is NaN."""
    return 1.0 if math.isnan(latest) else latest + 1.0


@also_in_kernels
def fading(
    latest: float, exposure: float, time: float, half_life: float
) -> tuple[float, float, float]:
    """After a record at `time`: its unit's latest time, and the weights of its sums and of itself.

    `latest` is NaN for a new unit, and `time` for a record that has none.
    """
    if math.isnan(latest):
        return 0.0 if math.isnan(time) else time, 0.0, 1.0
    if math.isnan(time):
        time = latest
    if latest - time > _CLOCK_RESET * half_life:
        latest = time
    fade = _weight(time - latest, half_life)
    if fade * exposure < _NEXT_TO_NOTHING:
        fade = 0.0
    weight = _weight(latest - time, half_life)  # a late record has faded already
    return max(time, latest), fade, weight


@strict_inline
def advance_one(
    cells: Floats,
    row: int,
    time: float,
    terms: Floats,
    evidence: Floats,
    half_life: float,
    keep: bool,
    trace: Trace,
    i: int,
) -> None:
    """Trace a record as the `i`-th, and if `keep`, add it. With no time column its time is inf.

    `terms` and `evidence` hold an exposure and then the counts.
    """
    width = len(terms)
    is_new = row == UNKNOWN or _is_empty(cells[row])
    latest = math.nan if is_new else cells[row, TIME]
    exposure = 0.0 if is_new else cells[row, EXPOSURE]
    if time == math.inf:
        time = next_time(latest)
    newest, fade, weight = fading(latest, exposure, time, half_life)
    for k in range(width):
        trace.before[i, k] = fade * cells[row, EXPOSURE + k] if fade else 0.0
        trace.after[i, k] = trace.before[i, k] + weight * evidence[k]
    trace.sizes[0, i] = fade * cells[row, SIZES] if fade else 0.0
    trace.sizes[1, i] = trace.sizes[0, i] + weight * evidence[0] * evidence[0]
    trace.gaps[i] = math.inf if is_new else max(newest - latest, 0.0)
    if keep:
        cell = cells[row]
        cell[TIME] = newest
        cell[RECORDS] += 1.0
        cell[SIZES] = trace.sizes[1, i]
        cell[SQUARES] = fade * fade * cell[SQUARES] + weight * weight * evidence[0]
        _add_exactly(cell, terms[0])
        for k in range(width):
            cell[EXPOSURE + k] = trace.after[i, k]
        for k in range(1, width):
            cell[EXPOSURE + width - 1 + k] += terms[k]


@strict_inline
def change_exposure(cell: Floats, time: float, old: float, new: float, half_life: float) -> None:
    """Give another exposure to a record that a unit has had."""
    weight = _weight(cell[TIME] - time, half_life)
    cell[EXPOSURE] = max(cell[EXPOSURE] - weight * old, 0.0) + weight * new
    cell[SQUARES] = max(cell[SQUARES] - weight * weight * old, 0.0) + weight * weight * new
    cell[SIZES] = max(cell[SIZES] - weight * old * old, 0.0) + weight * new * new


@strict_kernel
def _advance(
    cells: Floats,
    rows: Ints,
    times: Floats,
    terms: Floats,
    evidence: Floats,
    half_life: float,
    keep: bool,
    trace: Trace,
) -> None:
    for i in range(len(rows)):
        time = times[i] if len(times) else math.inf
        advance_one(cells, rows[i], time, terms[i], evidence[i], half_life, keep, trace, i)


@kernel
def _add_records(
    cells: Floats,
    rows: Ints,
    times: Floats,
    groups: Ints,
    terms: Floats,
    evidence: Floats,
    group_ranks: Ints,
    half_life: float,
    single: Floats,
) -> None:
    """Lay each record out in `single`, as if it were all that its unit had, and add that."""
    dim = terms.shape[1] - 1
    single[RECORDS] = 1.0
    for i in range(len(rows)):
        single[TIME] = times[i]
        single[GROUP] = groups[i] if len(groups) else NO_GROUP
        single[TOTAL_EXPOSURE] = terms[i, 0]
        single[SQUARES] = single[EXPOSURE] = evidence[i, 0]
        single[SIZES] = evidence[i, 0] ** 2
        for k in range(dim):
            single[COUNTS + k] = evidence[i, 1 + k]
            single[COUNTS + dim + k] = terms[i, 1 + k]
        _add_row(cells[rows[i]], single, group_ranks, half_life, 0.0)


@kernel
def _add_rows(
    cells: Floats, rows: Ints, others: Floats, group_ranks: Ints, half_life: float, window: float
) -> None:
    for i in range(len(rows)):
        _add_row(cells[rows[i]], others[i], group_ranks, half_life, window)


@inline
def _add_row(
    cell: Floats, other: Floats, group_ranks: Ints, half_life: float, window: float
) -> None:
    dim = (len(cell) - COUNTS) // 2
    if _is_empty(cell):
        for k in range(len(cell)):
            cell[k] = other[k]
        return
    lead = other[TIME] - cell[TIME]
    ours = _weight(lead, half_life)
    theirs = _weight(-lead, half_life)
    shared = _watched_by_both(cell, other, window)
    if shared:  # their rates add up, so their sums must be over like lengths of time
        ours *= _stretch(cell, _weight(window, half_life))
        theirs *= _stretch(other, _weight(window, half_life))
    squares = ours * ours * cell[SQUARES], theirs * theirs * other[SQUARES]
    exposures = ours * cell[EXPOSURE], theirs * other[EXPOSURE]
    sizes = ours * cell[SIZES], theirs * other[SIZES]
    cell[SIZES] = sizes[0] + sizes[1] - shared * min(sizes)
    cell[SQUARES] = squares[0] + squares[1] - shared * min(squares)
    cell[EXPOSURE] = exposures[0] + exposures[1] - shared * min(exposures)
    twice = shared * min(cell[TOTAL_EXPOSURE], other[TOTAL_EXPOSURE])
    _add_exactly(cell, other[TOTAL_EXPOSURE] - twice)
    _add_exactly(cell, other[ROUNDING])
    for k in range(COUNTS, COUNTS + dim):
        cell[k] = ours * cell[k] + theirs * other[k]
        cell[k + dim] += other[k + dim]
    # The latest record names the group, and the labels' order settles a tie.
    outranks = group_ranks[int(other[GROUP])] > group_ranks[int(cell[GROUP])]
    if lead > 0.0 or (lead == 0.0 and outranks):
        cell[GROUP] = other[GROUP]
    cell[TIME] = max(cell[TIME], other[TIME])
    cell[ACTIVE] = max(cell[ACTIVE], other[ACTIVE])
    cell[RECORDS] += other[RECORDS]


@inline
def _watched_by_both(one: Floats, other: Floats, window: float) -> float:
    """The share of the shorter of two spans of windows that also lies in the longer."""
    lengths = window * one[TOTAL_EXPOSURE], window * other[TOTAL_EXPOSURE]
    if min(lengths) == 0.0:
        return 0.0
    start = max(one[TIME] - lengths[0], other[TIME] - lengths[1])
    return min(max(min(one[TIME], other[TIME]) - start, 0.0) / min(lengths), 1.0)


@inline
def _stretch(cell: Floats, fade: float) -> float:
    """The exposure that a unit would have if each of its windows faded so, over what it has."""
    windows = cell[TOTAL_EXPOSURE]
    wanted = windows if fade == 1.0 else (1.0 - fade**windows) / (1.0 - fade)
    return wanted / cell[EXPOSURE] if cell[EXPOSURE] else 1.0
