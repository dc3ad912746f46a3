"""How far event time has got in one partition, when no single unit's clock can be trusted.

The partition's clock follows the latest time shown, with two restraints. A long step must be
confirmed by the records after it. And the clock never leaves behind a unit that is still reporting.
For that it keeps a roster of the units that it last heard from, and reckons what time each of them
would show by now: its latest time, plus the time that has surely gone by since.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple, Self

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.jit import also_in_kernels, inline, kernel

HORIZON = 120
"""By so many windows a record may be ahead of the clock, and still wait in its own window."""

_LONG_STEP = 10  # windows. Three records confirm a shorter step, and `_CONFIRMING` a longer one.
_CONFIRMING = 20
_MOST_FAR = 10_000  # records in a row beyond the horizon, which confirm a leap whoever is missing
_JITTER = 0.2  # windows, by which times may always differ and still agree
_PATIENCE = 10  # times as long as usual, for which a unit that is behind the others is waited for
_JUMP_CREDIT = 0.4  # of the usual wait. A jump may be a clock's fault, so it counts for no more.
_SETS = 32
_WAYS = 4

# The cells of a clock's own state.
_NOW = 0
_START = 1  # the earliest time shown, until the clock has gone on for a window, and then NaN
_TICKED = 2  # the time that has surely gone by, as it is the sum of short steps alone
_WAITED = 3  # the time that has probably gone by, by which a unit falls silent
_TICKED_AT_NOW = 4
_PREVIOUS = 5  # the time of the record before
_FAR_RUN = 6
_SHOWN = 7  # how many times have been put into the ring of the latest ones, which comes next
_RING = 8

# The columns of the roster. A unit's row is found by the hash of its label.
_HASH = 0
_LATEST = 1
_TICKED_THEN = 2
_WAITED_THEN = 3
_STANDING = 4

# How a unit's latest record stood to the others.
_ABSENT = 0.0
_IN_STEP = 1.0
_BEHIND = 2.0
_LATE_ONCE = 3.0
_LATE = 4.0


class Limits(NamedTuple):
    """The lengths by which a clock judges times."""

    window: float
    lateness: float
    tolerance: float
    """Times that differ by no more than this agree."""
    wait: float
    """A unit that has not reported for this long is silent."""
    ahead: float
    """A record that is further ahead of the clock than this cannot be put into its window."""
    behind: float
    """A record that is further behind the clock than this says nothing about the time."""

    @classmethod
    def of(cls, window: float, lateness: float) -> Limits:
        """Work the limits out from the length of a window and the lateness."""
        tolerance = max(lateness, _JITTER * window)
        ahead = HORIZON * window + lateness
        return cls(
            window, lateness, tolerance, window + tolerance, ahead, ahead - 2 * _LONG_STEP * window
        )


class Readings(NamedTuple):
    """What a clock showed before each of some records, and last what it showed after them all."""

    times: Floats
    """Where the clock stood. This may go back, while it is starting."""
    passed: Floats
    """The time that it had surely passed."""


class PartitionClock:
    """The time in one partition. It depends on the order of the records, and on nothing else."""

    def __init__(self, start: float, is_certain: bool = False) -> None:
        """Unless the start `is_certain`, records of the first window may still put it back."""
        self._own = np.zeros(_RING + _CONFIRMING)
        self._own[[_NOW, _PREVIOUS]] = start
        self._own[_START] = math.nan if is_certain else start
        self._own[_RING:] = -math.inf
        self._roster = np.zeros((_SETS * _WAYS, _STANDING + 1))

    @property
    def now(self) -> float:
        """Where the clock stands."""
        return float(self._own[_NOW])

    @property
    def has_settled(self) -> bool:
        """Whether it is past its first window, in which records may put it back."""
        return math.isnan(self._own[_START])

    def move_up_to(self, time: float) -> None:
        """Take it from elsewhere that a time has come."""
        if time > self.now:
            self._own[_NOW] = time
            self._own[_START] = math.nan

    def move_back_to(self, time: float) -> None:
        """Take it from elsewhere that a time has not been passed after all."""
        self._own[_NOW] = time
        self._own[_RING:] = -math.inf

    def advance(self, hashes: Ints, times: Floats, limits: Limits) -> Readings:
        """Move the clock over some records, given the hashes of their units and their times."""
        readings = Readings(np.empty(len(times) + 1), np.empty(len(times) + 1))
        _advance(self._own, self._roster, hashes, np.array(times), limits, *readings)
        return readings

    def reach(self, limits: Limits) -> float:
        """Give the time up to which the units have been watched, if the records end here.

        Where clocks differ, it is by the slower ones. A single straggler is no clock.
        """
        standings = self._roster[:, _STANDING]
        is_live = np.array(
            [_is_reporting(unit, self._own[_WAITED], limits) for unit in self._roster]
        )
        is_behind = is_live & (standings == _BEHIND)
        is_disputed = 4 * np.count_nonzero(is_behind) >= np.count_nonzero(is_live) > 0
        latest = self._roster[is_behind if is_disputed else is_live, _LATEST]
        return float(latest[latest <= self.now + limits.ahead].max(initial=self.now))

    def get_state(self) -> dict[str, Any]:
        """The clock, as plain data."""
        return {"own": self._own, "roster": self._roster}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        """The clock that `get_state` gave."""
        clock = cls(0.0)
        clock._own[:] = state["own"]
        clock._roster[:] = state["roster"]
        return clock


@also_in_kernels
def _is_reporting(unit: Floats, waited: float, limits: Limits) -> bool:
    """Whether a row of the roster holds a unit that has not yet fallen silent."""
    wait = limits.wait if unit[_STANDING] == _IN_STEP else _PATIENCE * limits.wait
    return unit[_STANDING] != _ABSENT and waited - unit[_WAITED_THEN] <= wait


@kernel
def _advance(
    own: Floats,
    roster: Floats,
    hashes: Ints,
    times: Floats,
    limits: Limits,
    clocks: Floats,
    passed: Floats,
) -> None:
    # Bounds on what a survey of the roster would find. While times agree, they make it needless.
    least_offset = -math.inf
    most_latest = math.inf
    for i in range(len(times) + 1):
        clocks[i] = own[_NOW]
        passed[i] = own[_NOW] if math.isnan(own[_START]) else own[_NOW] - limits.behind
        if i == len(times) or times[i] < own[_NOW] - limits.behind:
            continue
        time = times[i]
        if time < own[_START]:
            own[_NOW] = own[_START] = time
        if time < most_latest - limits.tolerance:
            least_offset, most_latest, _ = _survey(own, roster, limits)

        unit = roster[_row_for(roster, hashes[i])]
        _hear(own, unit, hashes[i], time, most_latest, limits)
        least_offset = min(least_offset, _agreeing(unit, limits))
        most_latest = max(most_latest, time)
        if time < own[_NOW] - limits.wait:
            continue

        wanted = _confirmed(own, time, limits)
        is_in_doubt = wanted > max(own[_NOW], least_offset + own[_TICKED])
        if is_in_doubt and own[_FAR_RUN] < _MOST_FAR:
            least_offset, most_latest, allowed = _survey(own, roster, limits)
            if wanted > least_offset + own[_TICKED]:
                wanted = min(wanted, allowed)
        if wanted > own[_NOW]:
            own[_NOW] = wanted
            own[_TICKED_AT_NOW] = own[_TICKED]
            if wanted >= own[_START] + limits.wait:
                own[_START] = math.nan


@inline
def _row_for(roster: Floats, hashed: int) -> int:
    """Find a unit's row, or else the one of its set that can best be spared."""
    first = hashed % _SETS * _WAYS
    spare = first
    for row in range(first, first + _WAYS):
        if roster[row, _STANDING] == _ABSENT or roster[row, _HASH] == hashed:
            return row
        if roster[row, _WAITED_THEN] < roster[spare, _WAITED_THEN]:
            spare = row
    return spare


@inline
def _hear(
    own: Floats, unit: Floats, hashed: int, time: float, most_latest: float, limits: Limits
) -> None:
    """Let a record show how much time has gone by, and enter it in its unit's row."""
    now = own[_NOW]
    is_late = time < now - limits.wait
    is_known = unit[_STANDING] != _ABSENT and unit[_HASH] == hashed
    step = time - (unit[_LATEST] if is_known else own[_PREVIOUS])
    own[_PREVIOUS] = time
    if now < time <= now + limits.tolerance:
        own[_TICKED] = max(own[_TICKED], own[_TICKED_AT_NOW] + time - now)
    if not is_known:
        own[_WAITED] += min(max(step, 0.0), _JUMP_CREDIT * limits.wait)
    elif step > 0.0:
        if 0.0 < unit[_TICKED_THEN] + step - own[_TICKED] <= limits.tolerance:
            own[_TICKED] = unit[_TICKED_THEN] + step
        credit = step if step <= limits.wait else _JUMP_CREDIT * limits.wait
        own[_WAITED] = max(own[_WAITED], unit[_WAITED_THEN] + credit)
    elif is_late or min(-step, unit[_LATEST] - now) <= limits.tolerance:
        return  # a straggler, and not a unit that is back from a time that ran ahead

    if is_late:
        is_again = is_known and unit[_STANDING] >= _LATE_ONCE
        unit[_STANDING] = _LATE if is_again else _LATE_ONCE
    elif time < most_latest - limits.tolerance and (step > 0.0 or not is_known):
        unit[_STANDING] = _BEHIND
    else:
        unit[_STANDING] = _IN_STEP
    unit[_HASH] = hashed
    unit[_LATEST] = time
    unit[_TICKED_THEN] = own[_TICKED]
    unit[_WAITED_THEN] = own[_WAITED]


@inline
def _agreeing(unit: Floats, limits: Limits) -> float:
    """Give the latest time that agrees with a unit's clock, less the time that has ticked."""
    room = limits.tolerance if unit[_STANDING] == _IN_STEP else 0.0
    return unit[_LATEST] + room - unit[_TICKED_THEN]


@inline
def _survey(own: Floats, roster: Floats, limits: Limits) -> tuple[float, float, float]:
    """Look over the units that are still reporting.

    Give the least of what `_agreeing` gives, the latest of their times, and how far they let the
    clock go if a time does not agree. Units that are late again and again count only if they are
    half of all. It is then the clock that is wrong, and it stands still until they have caught up.
    """
    least = least_late = allowed = math.inf
    most = -math.inf
    margin = 0
    for row in range(len(roster)):
        unit = roster[row]
        if not _is_reporting(unit, own[_WAITED], limits):
            continue
        most = max(most, unit[_LATEST])
        offset = unit[_LATEST] - unit[_TICKED_THEN]
        if unit[_STANDING] == _LATE:
            least_late = min(least_late, offset)
            margin += 1
        elif unit[_STANDING] != _LATE_ONCE:
            least = min(least, _agreeing(unit, limits))
            margin -= 1
            # Where rows come on a grid, nothing ticks, and none is out of order within a tick.
            is_on_grid = unit[_STANDING] == _IN_STEP and unit[_TICKED_THEN] == own[_TICKED]
            allowed = min(allowed, offset + (limits.lateness if is_on_grid else 0.0))
    if margin >= 0:
        least = min(least, least_late)
        allowed = min(allowed, least_late)
    return least, most, allowed + own[_TICKED]


@inline
def _confirmed(own: Floats, time: float, limits: Limits) -> float:
    """Take in one more time, and give the latest that the last few records bear out."""
    now = own[_NOW]
    shown = int(own[_SHOWN])
    ring = own[_RING:]
    ring[shown % _CONFIRMING] = time
    own[_SHOWN] += 1.0
    own[_FAR_RUN] = own[_FAR_RUN] + 1.0 if time > now + limits.ahead else 0.0
    if time <= now + limits.wait:
        return time
    last = ring[(shown - 1) % _CONFIRMING]
    least = min(time, last, ring[(shown - 2) % _CONFIRMING])
    is_sparse = time - least > limits.wait  # then waiting for more records would take too long
    if not is_sparse and least > now + _LONG_STEP * limits.window:
        for other in ring:
            least = min(least, other)
    for later in (last, time):  # from there on, short steps need no confirming
        if least < later <= least + limits.wait:
            least = later
    return least
