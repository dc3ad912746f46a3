"""Which units have habits, and what those make of records that have any number of counts."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from online_eb.habits.calendar import Calendar, Wishes
from online_eb.habits.layout import HIGH, LOW
from online_eb.habits.rounds import NOTABLE
from online_eb.habits.watcher import Seen, Watcher
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.ranges import any_censored, typical
from online_eb.records.records import Records
from online_eb.records.times import LEAST_EPOCH
from online_eb.units.index import UNKNOWN, UnitIndex
from online_eb.units.table import RECORDS, UnitTable

if TYPE_CHECKING:
    import pyarrow as pa

_LEAST_RECORDS = 4  # that a unit needs for a habit, with at least one event
_SHOCK = 1.5  # times its normal
_LEAST_GAPS = 3
_MOST_GAPS = 4096
_MOST_UNITS = 2**17
_MOST_BYTES = 5.3e8
_HUGE_FLEET = 2**22  # units, whose sums leave room for few habits
_MOST_IN_A_HUGE_FLEET = 2**13


class Watched(NamedTuple):
    """What the habits have made of some records."""

    rows: Ints
    """That of each record's habit, or `UNKNOWN`."""
    records: list[Floats]
    """For each count, the records as a `Watcher` takes them."""
    seen: list[Seen]
    seasons: Floats
    """What each record's exposure is multiplied by, so that its rate is free of the season."""

    @property
    def shared_factor(self) -> float | None:
        """For a window, how many times its normal the typical unit's count is, if that is known."""
        views = self.seen[0].views
        factors = views["factor"][views["is_known"] > 0]
        return float(np.sort(factors)[len(factors) // 2]) if len(factors) else None

    @property
    def shocks(self) -> list[tuple[float, float]]:
        """The fleet's count and its normal, wherever it has just gone far out of line."""
        shocks = []
        for ended in itertools.chain(*(seen.rounds for seen in self.seen)):
            view = ended["fleet"]
            count, normal = float(ended["count"]), float(view["normal"])
            is_sudden = view["is_onset"] and view["surprises"][[HIGH, LOW]].max() >= NOTABLE
            if is_sudden and not normal / _SHOCK < count < normal * _SHOCK:
                shocks.append((count, normal))
        return shocks


class Habits:
    """A `Watcher` for each count, once the stream has shown its pace.

    Attributes
    ----------
    has_seasons
        Whether seasons are taken out of rates. It changes only when units are admitted.

    """

    def __init__(self, dim: int, wishes: Wishes) -> None:
        self._dim = dim
        self.wishes = wishes
        self.calendar: Calendar | None = None
        self.has_seasons = False
        self._has_times = False
        self._index = UnitIndex()
        self._watchers: list[Watcher] = []
        self._gaps = np.empty(0)
        self._origin = 0.0

    def __len__(self) -> int:
        return len(self._index)

    @property
    def seasons(self) -> list[float]:
        """The lengths of the cycles that some unit or the totals follow."""
        if self.calendar is None:
            return []
        used = max(watcher.cycles_used for watcher in self._watchers)
        return sorted({cycle.length for cycle in self.calendar.cycles[:used]})

    def change(self, wishes: Wishes) -> None:
        """Go on with other wishes. If those give other cycles, habits begin anew."""
        self.wishes = wishes
        if self.calendar is None:
            return
        state = self.get_state()
        cycles = self.calendar.cycles
        self._begin(Calendar(wishes=wishes, **state["calendar"]))
        if self.calendar.cycles == cycles:
            self.set_state(state)

    def use_windows(self, length: float, start: float, in_seconds: bool) -> None:
        """Hear that records are windows of a length, one of which starts at a time."""
        if self.calendar is None or self.calendar.step != length:
            self._has_times = True
            self._begin(Calendar(length, in_seconds or start >= LEAST_EPOCH, start, self.wishes))

    def note_gaps(self, gaps: Floats, times: Floats | None) -> None:
        """Hear how long after their units' last ones some records came, to learn the pace."""
        if self.calendar is not None or len(self._gaps) >= _MOST_GAPS:
            return
        rows = np.flatnonzero((gaps > 0) & (gaps < np.inf))
        self._has_times = times is not None
        if times is not None and len(rows) and not len(self._gaps):
            self._origin = float(times[rows[0]])
        self._gaps = np.append(self._gaps, gaps[rows])[:_MOST_GAPS]

    def newcomers(self, table: UnitTable) -> Ints:
        """Find the rows of the units that may now have a habit, the busiest if room is short."""
        if self.calendar is None and len(self._gaps) >= _LEAST_GAPS:
            is_clock = self._origin >= LEAST_EPOCH or self.wishes.needs_clock
            step = Calendar.usual_step(self._gaps, is_clock)
            self._begin(Calendar(step, is_clock, self._origin, self.wishes))
        self.has_seasons = any(watcher.cycles_used for watcher in self._watchers)
        room = self._room(len(table))
        if not room or len(self) == len(table):
            return np.empty(0, np.int64)
        rows = np.flatnonzero(table.cells[:, RECORDS] >= _LEAST_RECORDS)
        rows = rows[self._index.find(table.index.labels.take(rows)) == UNKNOWN]
        events = table.total_counts[rows].sum(axis=1)
        busiest = np.argsort(-events, kind="stable")[:room]
        return np.sort(rows[busiest[events[busiest] > 0]])

    def admit(self, labels: pa.Array, counts: Floats, rates: Floats, usual: Floats) -> None:
        """Give units habits, from rates that are worth so many events, and usual exposures."""
        self._index.add(labels)
        for watcher, own, rate in zip(self._watchers, counts.T, rates.T, strict=True):
            watcher.add_units(own, (own + 0.25) / rate, usual)

    def keep_only(self, table: UnitTable) -> None:
        """Drop the habits of units that a table no longer has."""
        kept = table.index.find(self._index.labels) != UNKNOWN
        if not kept.all():
            self._index.keep_only(kept)
            for watcher in self._watchers:
                watcher.keep_only(np.flatnonzero(kept))

    def add(self, other: Habits) -> None:
        """Take on the habits of another's units that have none here, if the cycles agree."""
        state = other.get_state()
        if self.calendar is None:
            self.set_state(state)
            return
        if other.calendar is None or other.calendar.cycles != self.calendar.cycles:
            return
        labels = UnitIndex.from_state(state).labels
        rows = np.flatnonzero(self._index.find(labels) == UNKNOWN)[: self._room(0)]
        self._index.add(labels.take(rows))
        for ours, theirs in zip(self._watchers, other.watchers, strict=True):
            ours.add_from(theirs, rows)

    @property
    def watchers(self) -> list[Watcher]:
        return self._watchers

    def watch(
        self, records: Records, hashes: Ints | None, keep: bool, is_window: bool = False
    ) -> Watched | None:
        """Judge records against their units' habits, and if `keep`, learn them."""
        if self.calendar is None:
            return None
        rows = self._index.find(records.units, hashes)
        times = np.zeros(len(records)) if records.times is None else records.times
        slots = self.calendar.slots_at(times)
        counts = typical(records.counts) if any_censored(records.counts) else records.counts
        columns = [np.column_stack([times, own, records.exposures_or_ones]) for own in counts.T]
        seen = [
            watcher.watch(rows, own, slots, is_window, keep)
            for watcher, own in zip(self._watchers, columns, strict=True)
        ]
        seasons = np.ones(len(records))
        if self.has_seasons:  # several counts share an exposure, and so a season
            mean = np.mean([own.views["season"] for own in seen], axis=0)
            seasons = np.where(np.isnan(times), 1.0, mean)
        return Watched(rows, columns, seen, seasons)

    def blended(self, watched: Watched, rates: Floats, keep: bool) -> Floats:
        """Give the best forecasts of the records' rates, given the tracker's own."""
        parts = zip(self._watchers, watched.records, watched.seen, rates.T, strict=True)
        return np.column_stack(
            [
                watcher.blended(watched.rows, records, seen.views, own, keep)
                for watcher, records, seen, own in parts
            ]
        )

    def seasons_of(self, records: Records) -> Floats:
        """Give the seasons of records, by the profiles as they now are."""
        watched = self.watch(records, None, keep=False) if self.has_seasons else None
        return np.ones(len(records)) if watched is None else watched.seasons

    def review(self) -> None:
        """Learn afresh how heavy the tails of the noise are."""
        for watcher in self._watchers:
            watcher.review()

    def get_state(self) -> dict[str, Any]:
        """Give all that has been learnt, as plain data that shares its memory."""
        return self._index.get_state() | {
            "calendar": self.calendar and self.calendar.get_state(),
            "has_times": self._has_times,
            "has_seasons": self.has_seasons,
            "gaps": self._gaps,
            "origin": self._origin,
            "watchers": [watcher.get_state() for watcher in self._watchers],
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave, whose arrays it takes over."""
        self._has_times = bool(state["has_times"])
        self._gaps = np.array(state["gaps"])
        self._origin = float(state["origin"])
        if state["calendar"] is None:
            return
        self._begin(Calendar(wishes=self.wishes, **state["calendar"]))
        self.has_seasons = bool(state["has_seasons"])
        self._index = UnitIndex.from_state(state)
        for watcher, own in zip(self._watchers, state["watchers"], strict=True):
            watcher.set_state(own, len(self))

    def _begin(self, calendar: Calendar) -> None:
        self.calendar = calendar
        self.has_seasons = False
        self._gaps = np.empty(0)
        self._index = UnitIndex()
        self._watchers = [Watcher(calendar, self._has_times) for _ in range(self._dim)]

    def _room(self, units: int) -> int:
        """Give how many more units can have a habit, in a fleet of so many."""
        if not self._watchers:
            return 0
        most = _MOST_UNITS if units < _HUGE_FLEET else _MOST_IN_A_HUGE_FLEET
        affordable = int(_MOST_BYTES / (self._dim * self._watchers[0].bytes_per_unit))
        return max(min(most, affordable) - len(self), 0)
