"""A unit's profiles: for each slot of a cycle, how many times its usual rate it has there.

This is empirical Bayes again. A slot's own count is weighed against what the unit's shorter cycle
and the fleet's lead one to expect, so a new or quiet unit has the fleet's seasons.
"""

from __future__ import annotations

import math
from typing import Any

from online_eb.habits.calendar import NO_PARENT
from online_eb.habits.layout import TOTALS, Memory, Pace
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.jit import inline, routine

# A visit has the count and the exposure that are to be taught, all of both, the normal count, and
# whether any record was out of line.
_COUNT, _EXPOSURE, _WHOLE_COUNT, _WHOLE_EXPOSURE, _NORMAL, _IS_ODD = range(6)

_SHAPE = 12.0  # of the gamma from which a slot's departure from its prior is drawn
_OUTLYING = 4.0  # the squared distance, in sd, past which the prior gives way
_LEAST_FADE = 0.8  # at each visit
_MOST_FADE = 0.92
_LEAST = 1e-3
_CODES_PER_DOUBLING = 8.0


@inline
def _cell(pace: Pace, cycle: int, slot: int) -> int:
    return pace.starts[cycle] + slot % pace.sizes[cycle]


@inline
def _shrunk(memory: Memory, row: int, cell: int, prior: float, dispersion: float) -> float:
    count = memory.cells[row, cell, 0]
    expected = memory.cells[row, cell, 1] * prior
    if not expected > 0.0:
        return prior
    expected *= memory.habits[row].reference
    events = _SHAPE * dispersion
    variance = expected * dispersion + expected * expected / _SHAPE + 1.0
    distance = (count - expected) ** 2 / variance
    events *= _OUTLYING / max(distance, _OUTLYING)
    return max(prior * (count + events) / (expected + events), _LEAST)


@routine
def look_up(
    memory: Memory, pace: Pace, row: int, slots: Ints, dispersion: float, profiles: Floats
) -> float:
    """Write each of a habit's profiles at some slots, and give the fleet's season there.

    A row below 0 has the fleet's profiles.
    """
    borrows = row != TOTALS and memory.common[0].last_units > 0.0
    profiles[0] = fleets_season = 1.0
    for cycle in range(len(slots)):
        own = fleets = own_parent = fleets_parent = 1.0
        first = cycle
        while pace.parents[first] != NO_PARENT:
            first = pace.parents[first]
        while True:  # from the coarsest cycle that this one refines, to this one
            cell = _cell(pace, first, slots[first])
            own_parent, fleets_parent = own, fleets
            if borrows or row < 0:
                fleets = _shrunk(memory, TOTALS, cell, fleets_parent, 1.0)
            own = own_parent * fleets / fleets_parent
            if row >= 0:
                own = _shrunk(memory, row, cell, own, dispersion)
            if first == cycle:
                break
            first = _towards(pace, first, cycle)
        profiles[cycle + 1] = profiles[cycle] * own / own_parent
        fleets_season *= fleets / fleets_parent
    return fleets_season


@inline
def _towards(pace: Pace, ancestor: int, cycle: int) -> int:
    """Give the cycle that comes after an ancestor on the way to one of its descendants."""
    while pace.parents[cycle] != ancestor:
        cycle = pace.parents[cycle]
    return cycle


@routine
def enter(memory: Memory, pace: Pace, row: int, slots: Ints) -> None:
    """Move a habit to some slots. Only now does a slot that it leaves learn from its visit."""
    habit = memory.habits[row]
    for cycle in range(len(slots)):
        if slots[cycle] != habit.slot[cycle]:
            _leave(memory, pace, row, cycle)
            habit.slot[cycle] = slots[cycle]


@inline
def _leave(memory: Memory, pace: Pace, row: int, cycle: int) -> None:
    """Learn a visit. What is out of line counts only if it was so last time, like a nightly job."""
    habit = memory.habits[row]
    visit = habit.visit[cycle]
    if not visit[_WHOLE_EXPOSURE] > 0.0:
        return
    place = _cell(pace, cycle, habit.slot[cycle])
    cell = memory.cells[row, place]
    code = 0.0
    if visit[_IS_ODD]:
        ratio = (visit[_WHOLE_COUNT] + 0.5) / (visit[_NORMAL] + 0.5)
        code = min(max(_CODES_PER_DOUBLING * math.log2(ratio), -127.0), 127.0)
    last = memory.oddities[row, place]
    if code * last > 0.0 and abs(code - last) < 0.5 * max(abs(code), abs(last)):
        cell[0] = 2.0 * visit[_WHOLE_COUNT]
        cell[1] = 2.0 * visit[_WHOLE_EXPOSURE]
        code = 0.0
    elif visit[_EXPOSURE] > 0.0:
        fade = 0.5 ** (pace.lengths[cycle] / (3.0 * pace.half_life))
        fade = min(max(fade, _LEAST_FADE), _MOST_FADE)
        cell[0] = fade * cell[0] + visit[_COUNT]
        cell[1] = fade * cell[1] + visit[_EXPOSURE]
    memory.oddities[row, place] = int(code)
    for k in range(len(visit)):
        visit[k] = 0.0


@routine
def teach(visit: Any, count: float, exposure: float, normal: float, taught: float) -> None:
    """Add a record to a visit. `taught` is its count as far as that is believed, or else NaN."""
    visit[_WHOLE_COUNT] += count
    visit[_WHOLE_EXPOSURE] += exposure
    visit[_NORMAL] += normal
    if taught != count:
        visit[_IS_ODD] = 1.0
    if not math.isnan(taught):
        visit[_COUNT] += taught
        visit[_EXPOSURE] += exposure
