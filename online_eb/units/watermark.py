"""How far event time has got in each partition, and so which windows can close."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, Mask, first_true
from online_eb.units.windows import Windowing

_LEAP = 10  # windows past the lateness, by which a time may be ahead before it needs confirming


class Watermark:
    """A clock for each partition: the latest time that it has shown. A file is one partition.

    A record is late by its own partition's clock, so that the interleaving of partitions, which
    differs from run to run, decides nothing.

    Attributes
    ----------
    closed
        Every window with a lower number has closed.

    """

    def __init__(self, windowing: Windowing, idle_seconds: float) -> None:
        self.clocks: dict[int, float] = {}
        self.closed = -math.inf
        self.leap = windowing.lateness + _LEAP * windowing.length
        self._windowing = windowing
        self._idle_seconds = idle_seconds
        self._quiet: dict[int, list[float]] = {}  # since when, and the leading clock at that time

    @property
    def leading(self) -> float:
        """The latest time that any partition has shown."""
        return max(self.clocks.values(), default=-math.inf)

    def expect(self, partitions: Iterable[int]) -> None:
        """Hear of partitions, which hold every window open until they show a time."""
        for partition in partitions:
            self.clocks.setdefault(partition, -math.inf)

    def first_leap(self, partitions: Ints, times: Floats) -> int | None:
        """The first of some records that is far ahead of its partition's clock, or starts it."""
        leaps = np.empty(len(times), bool)
        for _, rows, clocks in self._clocks_before(partitions, times):
            leaps[rows] = times[rows] > clocks + self.leap
        return first_true(leaps)

    def advance(self, partitions: Ints, times: Floats) -> Mask:
        """Move the clocks over some records, and say which of them are late."""
        late = np.empty(len(times), bool)
        for partition, rows, clocks in self._clocks_before(partitions, times):
            numbers = self._windowing.numbers(times[rows])
            late[rows] = numbers < np.maximum(self._closing(clocks), self.closed)
            self.clocks[partition] = max(float(clocks[-1]), float(times[rows][-1]))
            self._quiet.pop(partition, None)
        self.close_by(self.clocks.values())
        return late

    def wait_for(self, caught_up: Iterable[int], now: float) -> None:
        """Hear which partitions have nothing more to read.

        One that has been so for a while is brought up to where the others were at its start. It
        goes no further, since a backlog for all partitions reaches one of them first.
        """
        for partition in caught_up:
            since, leading = self._quiet.get(partition, (now, -math.inf))
            if now - since >= self._idle_seconds:
                self.clocks[partition] = max(self.clocks[partition], leading)
                del self._quiet[partition]
            if self.clocks[partition] < self.leading:
                self._quiet.setdefault(partition, [now, self.leading])
        self.close_by(self.clocks.values())

    def close_by(self, clocks: Iterable[float]) -> None:
        """Close the windows that the slowest of these clocks has passed."""
        slowest = np.array([min(clocks, default=-math.inf)])
        self.closed = max(self.closed, float(self._closing(slowest)[0]))

    def _closing(self, clocks: Floats) -> Floats:
        return self._windowing.numbers(clocks - self._windowing.lateness)

    def _clocks_before(
        self, partitions: Ints, times: Floats
    ) -> Iterator[tuple[int, slice | Ints, Floats]]:
        """For each partition: its records, and its clock just before each of them."""
        distinct = (
            np.unique(partitions).tolist() if len(self.clocks) > 1 else partitions[:1].tolist()
        )
        for partition in distinct:
            rows = np.flatnonzero(partitions == partition) if len(distinct) > 1 else slice(None)
            earlier = np.append(self.clocks[partition], times[rows][:-1])
            yield partition, rows, np.maximum.accumulate(earlier)

    def get_state(self) -> dict[str, Any]:
        """The clocks, as plain data."""
        return {
            "clocks": np.array(sorted(self.clocks.items()), dtype=float),
            "closed": np.array(self.closed),
            "quiet": [[partition, *quiet] for partition, quiet in self._quiet.items()],
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Continue from what `get_state` gave."""
        self.clocks = {int(partition): clock for partition, clock in state["clocks"].tolist()}
        self.closed = float(state["closed"])
        self._quiet = {partition: quiet for partition, *quiet in state["quiet"]}
