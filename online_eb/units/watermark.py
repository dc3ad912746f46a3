"""How far event time has got in all partitions, and so which windows can close."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, Mask
from online_eb.units.clock import Limits, PartitionClock
from online_eb.units.windowing import Windowing

_PATIENCE = 10  # windows, for which a partition that has kept a steady way behind is left there


class Verdict(NamedTuple):
    """What is to become of some records."""

    delays: Floats
    """How far each was behind the clock, if it is late, and otherwise 0."""
    strays: Mask
    """Which were far ahead, and were followed by a record at the old time."""
    waiting: Mask
    """Which are far ahead, and have not been followed by any other kind."""
    limit: float
    """The latest time that a record which was waiting before these may have."""
    is_decided: bool
    """Whether any that was waiting and is past the `limit` is a stray."""


class _Lag(NamedTuple):
    """How far a partition was behind the leading clock, when it last reached its end."""

    amount: float
    leading: float
    is_steady: bool


class Watermark:
    """A clock for each partition. A file or a folder is one partition.

    A record is late by its own partition's clock, so that the interleaving of partitions, which
    differs from run to run, decides nothing.

    Attributes
    ----------
    passed
        For each partition, the time that it has surely passed.
    closed
        Every window with a lower number has closed.
    learnt_before
        Every window with a lower number was learnt by the model that the stream started from.
    idled
        The partitions that have been brought up to the others since their last record on time.

    """

    def __init__(self, windowing: Windowing, idle_seconds: float) -> None:
        self.passed: dict[int, float] = {}
        self.closed = -math.inf
        self.learnt_before = -math.inf
        self.idled: set[int] = set()
        self.limits = Limits.of(windowing.length, windowing.lateness)
        self._windowing = windowing
        self._idle_seconds = idle_seconds
        self._clocks: dict[int, PartitionClock] = {}
        self._ceiling = math.inf
        self._wanted: dict[int, float] = {}  # what `passed` would be with no ceiling
        self._quiet: dict[int, list[float]] = {}  # since when, and where it may then be brought
        self._lags: dict[int, _Lag] = {}
        self._busy: set[int] = set()  # those that have had a record since they were last at an end

    @property
    def leading(self) -> float:
        """The latest time that any partition's clock shows."""
        return max((clock.now for clock in self._clocks.values()), default=-math.inf)

    @property
    def furthest(self) -> float:
        """The leading clock, or the end of the closed windows if that is later."""
        return max(self.leading, self._windowing.start(self.closed))

    @property
    def reach(self) -> float:
        """The time up to which the units have been watched, if the records end here."""
        reaches = [clock.reach(self.limits) for clock in self._clocks.values()]
        return min(max(reaches, default=-math.inf), self._ceiling)

    def impossible(self, times: Floats) -> Mask:
        """Say which times are far in the future, although the source's other files are not."""
        now = time.time()
        return times > (now + self.limits.ahead if -math.inf < self._ceiling <= now else math.inf)

    def expect(self, partitions: Iterable[int]) -> None:
        """Hear of partitions, which hold every window open until they show a time."""
        for partition in partitions:
            self.passed.setdefault(partition, -math.inf)

    def has_started(self, partition: int) -> bool:
        """Whether a partition has a clock."""
        return partition in self._clocks

    def start(self, partition: int, moment: float) -> None:
        """Give a partition its clock."""
        self._clocks[partition] = PartitionClock(moment)

    def leap(self, partition: int, moment: float) -> None:
        """Take it from elsewhere that a partition has got to a time."""
        self._clocks.setdefault(partition, PartitionClock(moment, True)).move_up_to(moment)
        self.passed[partition] = max(self.passed[partition], moment)

    def start_over(self) -> None:
        """Forget the time, as it has turned out to be wrong."""
        self.passed = dict.fromkeys(self.passed, -math.inf)
        self.closed = self.learnt_before = -math.inf
        self._clocks = {}
        self._wanted = {}
        self._quiet = {}

    def stay_below(self, ceiling: float) -> None:
        """Hear that records from a time on may yet come, whatever the clocks show."""
        self._ceiling = ceiling

    def catch_up(self) -> None:
        """Go on as far as the clocks and the ceiling allow, after the records so far."""
        for partition, wanted in self._wanted.items():
            self.passed[partition] = max(self.passed[partition], min(wanted, self._ceiling))

    def advance(
        self, partition: int, hashes: Ints, times: Floats, floors: Floats | None = None
    ) -> Verdict:
        """Move a partition's clock over some of its records. No window closes before `close`.

        A source that has looked ahead gives `floors`, the earliest time from each record on.
        """
        clock = self._clocks[partition]
        is_held_down = clock.has_settled and clock.now > self.passed[partition]
        if is_held_down and self.limits.tolerance < clock.now - times[0] < self.limits.behind:
            clock.move_back_to(max(self.passed[partition], float(times[0])))  # it had run ahead
        readings = clock.advance(hashes, times, self.limits)
        wanted = readings.passed
        if floors is not None:
            wanted = np.minimum(wanted, np.append(floors, floors[-1]))
        passed = np.maximum(np.minimum(wanted, self._ceiling), self.passed[partition])
        passed = np.maximum.accumulate(passed)
        self.passed[partition] = float(passed[-1])
        self._wanted[partition] = float(wanted[-1])
        self._quiet.pop(partition, None)
        self._busy.add(partition)

        delays = np.zeros(len(times))
        gone_by = np.maximum(passed[:-1], self._windowing.start(self.closed))
        rows = np.flatnonzero(times < gone_by)
        open_from = np.maximum(self._closing(passed[rows]), self.closed)
        rows = rows[self._windowing.numbers(times[rows]) < open_from]
        delays[rows] = gone_by[rows] - times[rows]

        # The next record that is not far ahead decides, by where the clock has got to by then.
        latest = readings.times + self.limits.ahead
        is_far = times > latest[:-1]
        if not is_far.any():
            return Verdict(delays, is_far, is_far, float(latest[0]), is_decided=True)
        deciding = np.where(is_far, len(times), np.arange(len(times)))
        deciding = np.minimum.accumulate(deciding[::-1])[::-1]
        is_past = times > latest[deciding]
        is_decided = deciding < len(times)
        limit = float(latest[deciding[0]])
        return Verdict(delays, is_past & is_decided, is_past & ~is_decided, limit, is_decided[0])

    def wait_for(self, caught_up: Iterable[int], now: float) -> list[int]:
        """Hear which partitions have nothing more to read, and list those that become idle.

        One that has been so for a while is brought up to where the others were at its start. It
        goes no further, since a backlog for all partitions reaches one of them first.
        """
        newly_idle = []
        for partition in caught_up:
            since, goal = self._quiet.get(partition, (now, -math.inf))
            if now - since >= self._idle_seconds:
                del self._quiet[partition]
                if self._closes_more(partition, goal) and partition not in self.idled:
                    self.idled.add(partition)
                    newly_idle.append(partition)
                self.leap(partition, goal)
            goal = max(self.passed.values()) - self._usual_lag(partition)
            if self.passed[partition] < goal:
                self._quiet.setdefault(partition, [now, goal])
        self.close()
        return newly_idle

    def close(self, partitions: Iterable[int] | None = None) -> None:
        """Close the windows that the slowest of some partitions has passed, or else of them all."""
        chosen = self.passed if partitions is None else partitions
        slowest = min((self.passed[partition] for partition in chosen), default=-math.inf)
        self.closed = max(self.closed, float(self._closing(np.array([slowest]))[0]))

    def _usual_lag(self, partition: int) -> float:
        """Give the steady way that a partition keeps behind, if its units' clocks are slower."""
        leading = self.leading
        last = self._lags.get(partition)
        if partition in self._busy:
            self._busy.discard(partition)
            amount = leading - self._clocks[partition].now
            has_moved = last is not None and leading > last.leading
            is_steady = last is not None and has_moved and abs(amount - last.amount) < amount / 2
            last = self._lags[partition] = _Lag(amount, leading, is_steady)
        if last and last.is_steady and leading - last.leading <= _PATIENCE * self.limits.window:
            return last.amount if self.limits.tolerance < last.amount < self.limits.behind else 0.0
        return 0.0

    def _closes_more(self, partition: int, goal: float) -> bool:
        before, after = self._closing(np.array([self.passed[partition], goal]))
        return bool(after > before)

    def _closing(self, times: Floats) -> Floats:
        return self._windowing.numbers(times - self._windowing.lateness)

    def get_state(self) -> dict[str, Any]:
        """The clocks, as plain data."""
        return {
            "clocks": np.array(sorted(self.passed.items()), dtype=float),
            "closed": np.array(self.closed),
            "quiet": [[partition, *quiet] for partition, quiet in self._quiet.items()],
            "rosters": [[p, clock.get_state()] for p, clock in sorted(self._clocks.items())],
            "wanted": list(self._wanted.items()),
            "learnt_before": np.array(self.learnt_before),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave, in this format or an earlier one."""
        self.passed = {int(partition): passed for partition, passed in state["clocks"].tolist()}
        self.closed = float(state["closed"])
        self._quiet = {partition: quiet for partition, *quiet in state["quiet"]}
        self._clocks = {p: PartitionClock(t, True) for p, t in self.passed.items() if t > -math.inf}
        self._clocks |= {p: PartitionClock.from_state(own) for p, own in state.get("rosters", ())}
        self._wanted = dict(state.get("wanted", ()))
        self.learnt_before = float(state.get("learnt_before", -math.inf))
