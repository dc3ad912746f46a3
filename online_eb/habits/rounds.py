"""Taking records round by round, to find what units have in common and to watch the whole fleet.

In a round each unit has about one record. It is a window, or else one step of time. The shared
factor of a record is how many times their normals the round's other units have had.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from online_eb.habits import normal, season
from online_eb.habits.layout import FLEET, IN_LINE, NEW_NORMAL, RECENT, TOTALS, Memory, Pace
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.jit import also_in_kernels, inline, kernel, routine

LEAST_UNITS = 3  # with fewer, one unit's trouble could not be told from everyone's
NOTABLE = 3.0
"""The surprise from which a record's lead-up is written out, for pictures."""

_COUNT, _NORMAL, _UNITS, _TOP_COUNT, _TOP_NORMAL = range(5)  # of weighted sums
_MOST_SAY = 3.0  # times that of a unit of the mean size
_FARTHEST = 6.0  # sd, past which a unit adds no more to the fleet's count
_CLOCK_RESET = 100  # rounds, by which time must go back to begin a new one


@also_in_kernels
def are_many(units: float, among: float) -> bool:
    """Whether so many units' trouble is the fleet's."""
    return units >= max(LEAST_UNITS, min(0.25 * among, 10 + 0.01 * among))


@inline
def _say(common: Any, view: Any) -> float:
    """Give a unit's weight in the fleet, which is less if it is noisy or very large."""
    precision = view.normal / (view.sd * view.sd)
    if not common.last_normal:
        return precision
    return precision * min(_MOST_SAY * common.last_normal / view.normal, 1.0)


@inline
def _has_say(memory: Memory, row: int, count: float, view: Any) -> bool:
    """Whether a record counts towards the shared factor."""
    return row >= 0 and view.normal > 0.0 and count >= 0.0 and not memory.habits[row].side


@inline
def _share(common: Any, count: float, view: Any) -> None:
    """Add a record to the sums from which the shared factor is found."""
    say = _say(common, view)
    shared = common.shared
    shared[_COUNT] += say * count
    shared[_NORMAL] += say * view.normal
    shared[_UNITS] += 1
    if say * (count - view.normal) > shared[_TOP_COUNT] - shared[_TOP_NORMAL]:
        shared[_TOP_COUNT] = say * count
        shared[_TOP_NORMAL] = say * view.normal


@inline
def _factor(common: Any, own_count: float, own_normal: float, is_whole: bool) -> float:
    """Give the shared factor, without the unit that is highest and without a unit's own part."""
    shared = common.shared
    count = shared[_COUNT] - shared[_TOP_COUNT]
    expected = shared[_NORMAL] - shared[_TOP_NORMAL]
    if own_count != shared[_TOP_COUNT] or own_normal != shared[_TOP_NORMAL]:
        count -= own_count
        expected -= own_normal
    is_fleet = shared[_UNITS] >= LEAST_UNITS if is_whole else common.last_units > 0
    if not is_fleet:
        return 1.0
    if is_whole:
        return (max(count, 0.0) + 1.0) / (max(expected, 0.0) + 1.0)
    # Until the round is whole, the last one counts for half a unit.
    earlier = 1.0 + shared[_NORMAL] / (shared[_UNITS] + 1.0) / 2.0
    return (max(count, 0.0) + earlier * common.last_factor) / (max(expected, 0.0) + earlier)


@inline
def _add_to_fleet(common: Any, count: float, view: Any) -> None:
    say = _say(common, view)
    reach = _FARTHEST * view.sd
    state = IN_LINE if view.state == NEW_NORMAL else int(view.state)
    sums = common.weighed[state + 1]
    sums[_COUNT] += say * min(max(count, view.normal - reach), view.normal + reach)
    sums[_NORMAL] += say * view.normal
    sums[_UNITS] += 1
    common.units += 1
    common.count += count
    common.normal += view.normal


@inline
def _note_lead_up(habit: Any, view: Any, lead_up: np.ndarray) -> None:
    """Copy a unit's earlier records, the oldest first, if the one after them is notable."""
    is_notable = False
    for surprise in view.surprises:
        is_notable |= surprise >= NOTABLE
    for k in range(RECENT if is_notable else 0):
        earlier = habit.recent[int(habit.records + k) % RECENT]
        lead_up[k, 0] = earlier[normal.COUNT]
        lead_up[k, 1] = earlier[normal.NORMAL]


@routine
def _end_round(
    memory: Memory, pace: Pace, place: int, ended: Any, lead_up: np.ndarray, scratch: Floats
) -> bool:
    """Teach the totals. If there are units enough, judge the fleet into `ended`, and say so."""
    common = memory.common[0]
    out = ended.fleet
    slots = common.slots[: len(pace.sizes)]
    if common.total_exposure > 0.0 and len(slots):
        totals = memory.habits[TOTALS]
        if not totals.records:
            _begin(totals, common.total_count, common.total_exposure)
        season.enter(memory, pace, TOTALS, slots)
        record = common.time, common.total_count, common.total_exposure
        normal.expect(memory, pace, TOTALS, slots, common.total_exposure, out)
        normal.judge(memory, TOTALS, common.total_count, out, scratch)
        normal.learn(memory, pace, TOTALS, record, out, scratch)

    count, expected = common.weighed[1, _COUNT], common.weighed[1, _NORMAL]
    for side in (0, 2):  # a few units' incidents are their own
        if are_many(common.weighed[side, _UNITS], common.units):
            count += common.weighed[side, _COUNT]
            expected += common.weighed[side, _NORMAL]
    is_fleet = common.units >= LEAST_UNITS and expected > 0.0
    if is_fleet:
        fleet = memory.habits[FLEET]
        if not fleet.records:
            _begin(fleet, expected, expected)
        normal.expect(memory, pace, FLEET, slots, expected, out)
        normal.judge(memory, FLEET, count, out, scratch)
        _note_lead_up(fleet, out, lead_up)
        normal.learn(memory, pace, FLEET, (common.time, count, expected), out, scratch)
        # All that is shown of the fleet is on the scale of its true count.
        scale = common.normal / expected
        for k in range(RECENT):
            lead_up[k, 0] *= scale
            lead_up[k, 1] *= scale
        out.normal *= scale
        out.sd *= scale
        ended.count = common.count
        ended.place = place
        ended.time = common.time
        ended.units = common.units
        common.last_factor = _factor(common, 0.0, 0.0, True)
        common.last_normal = common.normal / common.units
    common.last_units = common.units if is_fleet else 0.0
    common.total_count = common.total_exposure = common.units = common.count = common.normal = 0.0
    for k in range(common.weighed.size):
        common.weighed.flat[k] = 0.0
    for k in range(len(common.shared)):
        common.shared[k] = 0.0
    return is_fleet


@inline
def _begin(habit: Any, count: float, exposure: float) -> None:
    habit.unit = exposure
    habit.count = count
    habit.reference = count + 0.25
    for profile in range(len(habit.exposures)):
        habit.exposures[profile] = 1.0


@kernel
def watch_all(
    memory: Memory,
    pace: Pace,
    rows: Ints,
    records: Floats,
    slots: Ints,
    is_window: bool,
    keep: bool,
    views: np.ndarray,
    lead_ups: np.ndarray,
    rounds: np.ndarray,
    rounds_lead_ups: np.ndarray,
    scratch: Floats,
) -> int:
    """Judge records in order, learn them if `keep`, and return how many rounds they ended.

    Each has a time, a count and an exposure, and the row of its habit, which is below 0 if it has
    none. A count may be NaN. The records of a window are judged in the light of all the others.
    """
    common = memory.common[0]
    ended = 0
    for i in range(len(rows) if is_window else 0):
        normal.expect(memory, pace, rows[i], slots[i], records[i, 2], views[i])
        if _has_say(memory, rows[i], records[i, 1], views[i]):
            _share(common, records[i, 1], views[i])

    for i in range(len(rows)):
        row = rows[i]
        view = views[i]
        time, count, exposure = records[i, 0], records[i, 1], records[i, 2]
        if not is_window:
            normal.expect(memory, pace, row, slots[i], exposure, view)
        has_say = _has_say(memory, row, count, view)
        say = _say(common, view) if has_say and is_window else 0.0
        number = math.floor((time - pace.origin) / pace.step + 0.5)
        is_next = number > common.round or number < common.round - _CLOCK_RESET
        if is_window or (pace.has_times and not is_next):
            view.factor = _factor(common, say * count if say else 0.0, say * view.normal, is_window)
        elif pace.has_times and common.shared[_UNITS] >= LEAST_UNITS:
            view.factor = _factor(common, 0.0, 0.0, True)
        is_counted = count >= 0.0 and exposure > 0.0
        if row >= 0:
            habit = memory.habits[row]
            view.state = habit.side
            view.steps = (time - habit.time) / pace.step if habit.records and pace.has_times else 1
        if row >= 0 and is_counted:
            normal.judge(memory, row, count, view, scratch)
            _note_lead_up(memory.habits[row], view, lead_ups[i])
        if not (keep and is_counted):
            continue

        if row >= 0:
            when = time if pace.has_times else memory.habits[row].records
            season.enter(memory, pace, row, slots[i])
            normal.learn(memory, pace, row, (when, count, exposure), view, scratch)
        if not pace.has_times:
            continue
        # A round ends only after the next one's first record is judged, as that is in a preview.
        is_over = is_next and not is_window
        if is_over and _end_round(memory, pace, i, rounds[ended], rounds_lead_ups[ended], scratch):
            ended += 1
        if is_next or is_window:
            common.round = number
            common.time = time
            for cycle in range(slots.shape[1]):
                common.slots[cycle] = slots[i, cycle]
        if has_say and not is_window:
            _share(common, count, view)
        common.total_count += view.taught if row >= 0 else count
        common.total_exposure += exposure
        if row >= 0 and view.normal > 0.0:
            _add_to_fleet(common, count, view)

    if is_window and _end_round(memory, pace, len(rows), rounds[0], rounds_lead_ups[0], scratch):
        ended += 1
    return ended
