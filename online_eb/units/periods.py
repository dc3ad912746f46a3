"""Cutting a stream into periods, and learning each record with its period's shared factor.

A period ends when time moves on, unless it is still too small to show a factor. A record is learnt
with the factor as it is known so far. The period's latest records are held, and their units' sums
are mended whenever it is measured again. All that happens after a record has been scored, so a
score depends on earlier records alone.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.jit import inline, kernel, routine, strict_kernel
from online_eb.records.records import Records
from online_eb.units import level, shared
from online_eb.units.table import (
    COUNTS,
    EXPOSURE,
    SQUARES,
    TIME,
    Step,
    Trace,
    UnitTable,
    advance_one,
    change_exposure,
    terms_of,
)

_LEAST_UNITS = 3  # with fewer, one unit's trouble could not be told from everyone's
_LEAST_EVENTS = 10.0
_LEAST_RECORDS = 256  # of a period whose records have different times
_FIRST_MEASURE = 16  # records, and then at each doubling
_MOST_HELD = 4096
_MOST_LATE = 32  # records, after which a period that has hardly any was begun by a wrong time
_REMEMBERED = 1024  # periods, for late records

_FIELDS = {
    "start": -math.inf,
    "previous": -math.inf,  # the time of the last record that was not late
    "records": 0,
    "events": 0,  # those seen, and those that were expected
    "units": 0,  # that have a past from before it
    "late": 0,
    "has_one_time": 1,
    "is_ripe": 0,  # whether it is large enough to end, even so
    "held": 0,
    "due": 1,  # the number of records at which it is next measured
    "usual": 0,  # the number of records in the period before
    "tally_events": 0,  # these three are from the records that are no longer held
    "tally_exposure": 0,
    "tally_variance": 0,
    "factor": 1,
    "doubt": 0,
    "coming": 1,
    "coming_doubt": 0,
    "first": 1,  # the factor of the very first period
    "ended": 0,  # how many earlier periods are remembered
}
_PERIOD = np.dtype([(name, float) for name in _FIELDS])
_HELD = np.dtype([("row", float), ("time", float), *shared.PAIR.descr])
_START, _FACTOR = range(2)  # the columns of the earlier periods


class Factors(NamedTuple):
    """For some records, the shared factor as it was known before each."""

    own: Floats
    """That of the record's period."""
    latest: Floats
    """That of the latest period, which for a late record is another."""
    doubts: Floats
    """The variance of the log of that."""


class Calm(NamedTuple):
    """For how many more records the factor stays as it is, if their times are within bounds."""

    factor: float
    records: int
    earliest: float
    latest: float


class Manner(NamedTuple):
    """How the units' counts fade and vary."""

    half_life: float
    bursts: float
    swings: float


class _Memory(NamedTuple):
    """All that the kernels change. `current` is an array of one `_PERIOD`."""

    current: np.ndarray
    held: np.ndarray
    earlier: Floats
    filters: Floats
    measured: Floats
    """What the filters would be if the period ended now."""


class Periods:
    """The period that is under way, the factors of those before it, and the filters."""

    def __init__(self) -> None:
        current = np.array([tuple(_FIELDS.values())], _PERIOD)
        filters = level.new_filters()
        held = np.zeros(_MOST_HELD, _HELD)
        self._memory = _Memory(current, held, np.zeros((0, 2)), filters, filters.copy())
        self._period = current[0]

    @property
    def belief(self) -> level.Belief:
        """The factors of this period and of the next."""
        names = "factor", "doubt", "coming", "coming_doubt"
        return level.Belief._make(float(self._period[name]) for name in names)

    @property
    def trend(self) -> float:
        """This period's factor over that of the first."""
        return float(self._period["factor"] / self._period["first"])

    @property
    def calm(self) -> Calm:
        """Say for which further records the factor will stay as it is."""
        period = self._period
        ends = float(period["start"]), math.inf
        if period["has_one_time"] or period["is_ripe"]:
            ends = float(period["previous"]), float(period["previous"])
        return Calm(float(period["factor"]), int(period["due"] - period["records"]), *ends)

    def factors_at(self, times: Floats) -> Factors:
        """Give the factors that records would have, if each came next. A time may be NaN."""
        factors = Factors(*np.empty((3, len(times))))
        _look_up_all(self._memory, np.array(times), factors)
        return factors

    def so_far(self) -> Timeline:
        """Give the factors of all the periods that are remembered, and of this one."""
        own = [self._period["start"], self._period["factor"]]
        return Timeline(*np.vstack([self._earlier, own]).T)

    def advance(
        self, table: UnitTable, rows: Ints, records: Records, evidence: Records, manner: Manner
    ) -> tuple[Step, Factors]:
        """Add records to a table in order, with the exposures of `evidence` times their factors."""
        self._make_room(len(rows))
        table.set_groups(rows, records)
        trace = table.new_trace(len(rows))
        factors = Factors(*np.empty((3, len(rows))))
        terms, own = terms_of(records, evidence)
        times = np.array(records.times)
        _advance(self._memory, table.cells, rows, times, terms, own.copy(), manner, trace, factors)
        return table.step_from(
            trace, rows, evidence.times_exposures(factors.own), manner.half_life
        ), factors

    def measure(self, table: UnitTable, manner: Manner) -> None:
        """Measure the factor now, as when the period is known to be whole."""
        _measure_now(self._memory, table.cells, manner, False)

    def let_go(self, table: UnitTable, manner: Manner) -> None:
        """Measure the factor, and hold no more rows of this table, as they are about to change."""
        _measure_now(self._memory, table.cells, manner, True)

    def forget_oldest(self) -> None:
        """Remember no more periods than late records are likely to need."""
        latest = self._earlier[-_REMEMBERED:].copy()
        self._memory = self._memory._replace(earlier=latest)
        self._period["ended"] = len(latest)

    def forget_changes(self) -> None:
        """Let nothing be known of how large the factor's changes are."""
        self._memory.filters[level.LOG_WEIGHT] = level.new_filters()[level.LOG_WEIGHT]

    def rescale(self, factor: float) -> None:
        """Multiply every factor by another, as the units' past exposures have been."""
        memory = self._memory
        for name in ("factor", "coming", "first"):
            self._period[name] = np.clip(self._period[name] * factor, 1e-100, 1e100)
        self._period["tally_exposure"] /= factor
        memory.held["past_exposure"][: int(self._period["held"])] *= factor
        self._earlier[:, _FACTOR] = np.clip(self._earlier[:, _FACTOR] * factor, 1e-100, 1e100)
        memory.filters[level.MEAN] += math.log(factor)

    def get_state(self) -> dict[str, Any]:
        """Give all that has been learnt, as plain data."""
        memory = self._memory
        return {
            "current": memory.current.view(float),
            "held": memory.held[: int(self._period["held"])].view(float),
            "earlier": self._earlier,
            "filters": memory.filters,
        }

    def set_state(self, state: dict[str, Any], units: int) -> None:
        """Continue from what `get_state` gave, with a table of so many units."""
        memory = self._memory = self._memory._replace(earlier=np.array(state["earlier"]))
        memory.current.view(float)[:] = state["current"]
        memory.filters[:] = state["filters"]
        held = np.array(state["held"]).view(_HELD)
        memory.held[: len(held)] = held
        sizes = len(held), len(memory.earlier), 2
        fits = sizes == (self._period["held"], self._period["ended"], memory.earlier.shape[1])
        if (
            not fits
            or len(held) == _MOST_HELD
            or not (abs(held["row"] * 2 + 1 - units) < units).all()
        ):
            raise ValueError("its periods do not fit its units")

    @property
    def _earlier(self) -> Floats:
        return self._memory.earlier[: int(self._period["ended"])]

    def _make_room(self, records: int) -> None:
        needed = len(self._earlier) + records
        if needed > len(self._memory.earlier):
            earlier = np.zeros((len(self._earlier) + needed, 2))
            earlier[: len(self._earlier)] = self._earlier
            self._memory = self._memory._replace(earlier=earlier)


class Timeline(NamedTuple):
    """When each of some periods starts, and its factor."""

    starts: Floats
    factors: Floats

    def at(self, times: Floats) -> Floats:
        """Give the factor at each time. Before the first period it is that one's."""
        return self.factors[np.maximum(self.starts.searchsorted(times, "right") - 1, 0)]


@inline
def _ends_at(period: Any, time: float) -> bool:
    """Whether a record with this time would begin a new period."""
    if not (time > period.previous and time > period.start):
        return False
    is_whole = period.has_one_time and period.events >= _LEAST_EVENTS
    return is_whole or period.is_ripe or not period.records


@inline
def _earlier_than(memory: _Memory, time: float) -> int:
    """Count the earlier periods that start by a time."""
    low, high = 0, int(memory.current[0].ended)
    while low < high:
        middle = (low + high) // 2
        if memory.earlier[middle, _START] <= time:
            low = middle + 1
        else:
            high = middle
    return low


@inline
def _look_up(memory: _Memory, time: float, factors: Factors, i: int) -> None:
    period = memory.current[0]
    is_next = _ends_at(period, time)
    factors.own[i] = factors.latest[i] = period.coming if is_next else period.factor
    factors.doubts[i] = period.coming_doubt if is_next else period.doubt
    if time < period.start and period.ended:
        factors.own[i] = memory.earlier[max(_earlier_than(memory, time) - 1, 0), _FACTOR]


@kernel
def _look_up_all(memory: _Memory, times: Floats, factors: Factors) -> None:
    for i in range(len(times)):
        _look_up(memory, times[i], factors, i)


@routine
def _measure(memory: _Memory, cells: Floats, manner: Manner, let_go: bool) -> None:
    """Measure the period's factor, and mend the sums of the records that are held."""
    period = memory.current[0]
    held = memory.held[: int(period.held)]
    own = shared.tally_of(held, period.factor, manner.bursts, manner.swings)
    tally = shared.Tally(
        period.tally_events + own.events,
        period.tally_exposure + own.exposure,
        period.tally_variance + own.variance,
    )
    log_factor, variance = shared.measured(tally, period.factor)
    for j in range(memory.filters.size):
        memory.measured.flat[j] = memory.filters.flat[j]
    if period.units >= _LEAST_UNITS and variance < math.inf:
        belief = level.measure(memory.filters, log_factor, variance, memory.measured)
        if belief.now != period.factor:
            for record in held:
                old, new = period.factor * record.exposure, belief.now * record.exposure
                change_exposure(cells[int(record.row)], record.time, old, new, manner.half_life)
        period.factor, period.doubt, period.coming, period.coming_doubt = belief
    period.is_ripe = (
        1.0 if period.records >= _LEAST_RECORDS and period.events >= _LEAST_EVENTS else 0.0
    )
    if let_go:
        period.tally_events, period.tally_exposure, period.tally_variance = tally
        period.held = 0
    period.due = max(
        min(2 * period.records, period.records + _MOST_HELD - period.held), _FIRST_MEASURE
    )
    if period.records < period.usual < period.due:  # it is likely to end there
        period.due = period.usual


@kernel
def _measure_now(memory: _Memory, cells: Floats, manner: Manner, let_go: bool) -> None:
    if memory.current[0].records:
        _measure(memory, cells, manner, let_go)


@inline
def _end(memory: _Memory) -> None:
    """End a period that has just been measured."""
    period = memory.current[0]
    for j in range(memory.filters.size):
        memory.filters.flat[j] = memory.measured.flat[j]
    memory.earlier[int(period.ended), _START] = period.start
    memory.earlier[int(period.ended), _FACTOR] = period.factor
    period.ended += 1
    period.usual = period.records


@inline
def _begin(period: Any, time: float) -> None:
    period.start = period.previous = time
    period.records = period.events = period.units = period.late = period.held = 0
    period.tally_events = period.tally_exposure = period.tally_variance = 0
    period.has_one_time = 1
    period.is_ripe = 0
    period.due = min(period.usual, _FIRST_MEASURE) if period.usual else _FIRST_MEASURE
    period.factor = period.coming
    period.doubt = period.coming_doubt


@inline
def _past_of(cell: Floats, dim: int) -> tuple[float, float]:
    """Give a unit's count and exposure, scaled up to as many events as its faded sums are worth."""
    if not cell[SQUARES] > 0.0:
        return 0.0, 0.0
    worth = cell[EXPOSURE] / cell[SQUARES]
    count = 0.0
    for k in range(dim):
        count += cell[COUNTS + k]
    return worth * count, worth * cell[EXPOSURE]


@strict_kernel
def _advance(
    memory: _Memory,
    cells: Floats,
    rows: Ints,
    times: Floats,
    terms: Floats,
    evidence: Floats,
    manner: Manner,
    trace: Trace,
    factors: Factors,
) -> None:
    period = memory.current[0]
    for i in range(len(rows)):
        time = times[i]
        cell = cells[rows[i]]
        _look_up(memory, time, factors, i)
        exposure = evidence[i, 0]
        past_count, past_exposure = _past_of(cell, evidence.shape[1] - 1)
        last_seen = cell[TIME]
        evidence[i, 0] *= factors.own[i]
        advance_one(cells, rows[i], time, terms[i], evidence[i], manner.half_life, True, trace, i)

        if time < period.start:
            period.late += 1
            if period.late > _MOST_LATE and period.units < _LEAST_UNITS:
                period.ended = _earlier_than(memory, time)
                _begin(period, time)
            continue
        if _ends_at(period, time):
            if period.records:
                _measure(memory, cells, manner, False)
                _end(memory)
            _begin(period, time)
            if period.factor != factors.own[i]:
                old, new = factors.own[i] * exposure, period.factor * exposure
                change_exposure(cell, time, old, new, manner.half_life)

        record = memory.held[int(period.held)]
        record.row = rows[i]
        record.time = time
        record.exposure = exposure
        record.count = 0.0
        for k in range(1, evidence.shape[1]):
            record.count += evidence[i, k]
        record.past_count = past_count
        record.past_exposure = past_exposure if last_seen < time and exposure > 0.0 else 0.0
        period.events += record.count
        if record.past_exposure:
            period.events += period.factor * exposure * past_count / past_exposure
            if last_seen < period.start and past_count + record.count > 0.0:
                period.units += 1
        if time != period.start:
            period.has_one_time = 0
        period.previous = time
        period.held += 1
        period.records += 1
        if period.records >= period.due:
            _measure(memory, cells, manner, period.held >= _MOST_HELD)
