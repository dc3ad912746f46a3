"""Judging a record against its unit's slow level, and teaching that level all but incidents.

The unit's latest 1, 2, 4, 8 and 16 records are each summed and compared with the sum of their
normals. Each residual is divided by what such residuals usually are, for this unit and for units of
its size.
"""

from __future__ import annotations

import math
from typing import Any

from online_eb.habits import season, tails
from online_eb.habits.layout import (
    EDGES,
    FLEET,
    HIGH,
    IN_LINE,
    LOW,
    NEW_NORMAL,
    RECENT,
    SIZE_CLASSES,
    SPANS,
    SUSTAINED_HIGH,
    SUSTAINED_LOW,
    TAIL_CLASSES,
    TOTALS,
    Memory,
    Pace,
)
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.jit import inline, routine

COUNT, NORMAL, SHARED = range(3)  # the columns of a habit's recent records

_LEAST_RECORDS = 12  # that a unit needs to be judged
_LEAST_EVENTS = 0.25  # are added to a level's count, so that it is never zero
HOLDING_SURPRISE = 4.0  # from which a change teaches the level nothing
_MOST_TAUGHT = 4.0  # sd
# In sd, the residual past which no more is learnt of the noise: with light tails, and with heavy.
_LOUDEST = 4.0, 12.0
_LOUDEST_OF_ALL = 6.0
_BORROWED = 12.0  # independent residuals, which the noise of like units counts for
_FLEETS_SAY = 100.0  # records, which the fleet's experience of a profile counts for
_COST_OF_A_CYCLE = 2.0  # in deviance
_WORST_LOSS = 50.0
_EXPLAINED = 9.0  # the deviance under which a count is in line with a profile
_LONGEST_PART = 0.45  # of a cycle, that a change can take up and be a season, as a weekend is
_BRIEF = 12  # records, for which a change may still count as noise
_SURE_SPIKE = 6.0  # the surprise from which forecasts too wait to see whether a change lasts,
_LONGEST_SPIKE = 3  # for so many records
_SURE = 4.6  # the log odds, 100 to 1, at which a unit is taken to be back
_STILL_OUT = 0.65  # of a change's depth, at which it has not ended
_LEAST_CALM = 3  # records
_SHAPE_POWER = 0.25


@inline
def deviance(count: float, mean: float) -> float:
    """Give the Poisson deviance of a count."""
    own = count * math.log(count / mean) if count > 0.0 else 0.0
    return max(2.0 * (own - count + mean), 0.0)


@inline
def _residual(count: float, one: float, other: float) -> float:
    """Give the signed root of the deviance from the nearer of two means, less half an event."""
    if count - 0.5 > max(one, other):
        return math.sqrt(deviance(count - 0.5, max(one, other, 1e-100)))
    if count + 0.5 < min(one, other):
        return -math.sqrt(deviance(count + 0.5, min(one, other)))
    return 0.0


@inline
def _class_of(row: int, normal: float) -> int:
    if row == FLEET:
        return SIZE_CLASSES - 1
    return min(max(int(math.log2(max(normal, 0.5)) / 3.0 + 1.0), 0), SIZE_CLASSES - 2)


@inline
def _tail_class_of(size: int) -> int:
    """Tell apart only sparse units, the others and the fleet, as a tail is slow to learn."""
    return TAIL_CLASSES - 1 if size == SIZE_CLASSES - 1 else min(size, 1)


@inline
def _usual_count(habit: Any) -> float:
    """Give the count of an ordinary record of a unit, whatever the season."""
    return (habit.total_count + _LEAST_EVENTS) / max(habit.records, 1.0)


@inline
def _excess(common: Any, habit: Any, size: int, span: int) -> float:
    """Give how much more than 1 the variance of a unit's residuals over a span usually is."""
    weight = common.excess_weight[size] + 1.0
    alike = max(common.excess[size, 0], 0.0) / weight
    own = (habit.excess[0] + _BORROWED * alike) / (habit.excess_weight + _BORROWED)
    if not span:
        return max(own, 0.0)
    alike_over_span = max(common.excess[size, span], 0.0) / weight
    prior = (1.0 + max(own, 0.0)) * (1.0 + alike_over_span) / (1.0 + alike)
    borrowed = _BORROWED * math.sqrt(SPANS[span])
    own = (habit.excess[span] + borrowed * (prior - 1.0)) / (habit.excess_weight + borrowed)
    return max(own, 0.0)


@inline
def _shape(habit: Any, normal: float) -> float:
    """Give the multiple of the usual excess at a normal count, as swings grow with that."""
    return ((normal + 1.0) / (_usual_count(habit) + 1.0)) ** _SHAPE_POWER


@inline
def level_of(habit: Any, profile: int) -> float:
    """Give the slow level under a profile."""
    return (habit.count + _LEAST_EVENTS) / max(habit.exposures[profile], 1e-300)


@routine
def chosen_profile(memory: Memory, pace: Pace, row: int) -> int:
    """Find the profile that has suited a unit best, or for a row below 0, the totals."""
    habit = memory.habits[max(row, TOTALS)]
    say = _FLEETS_SAY if row > FLEET else 0.0
    best, least = 0, math.inf
    for profile in range(len(pace.sizes) + 1 if row != FLEET else 1):
        loss = habit.losses[profile] + say * memory.common[0].losses[profile]
        loss += _COST_OF_A_CYCLE * profile
        if loss < least:
            best, least = profile, loss
    return best


@routine
def expect(memory: Memory, pace: Pace, row: int, slots: Ints, exposure: float, view: Any) -> None:
    """Fill in a view's profiles, its season, and its normal count with the sd of that."""
    common = memory.common[0]
    dispersion = 1.0
    if row >= 0:
        habit = memory.habits[row]
        dispersion += _excess(common, habit, _class_of(row, _usual_count(habit)), 0)
    cycles = 0 if row == FLEET else len(slots)
    noise = math.sqrt(dispersion)
    view.fleets_season = season.look_up(memory, pace, row, slots[:cycles], noise, view.profiles)
    profile = chosen_profile(memory, pace, row)
    view.season = view.profiles[profile]
    view.factor = 1.0
    view.is_known = view.is_onset = 0.0
    if row >= 0:
        habit = memory.habits[row]
        view.normal = exposure / habit.unit * view.season * level_of(habit, profile)
        view.sd = math.sqrt(view.normal * (1.0 + (dispersion - 1.0) * _shape(habit, view.normal)))
        view.is_known = 1.0 if habit.records >= _LEAST_RECORDS else 0.0


@routine
def judge(memory: Memory, row: int, count: float, view: Any, residuals: Floats) -> None:
    """Fill in a view's surprises.

    A count is out of line only as far as it is so both with the shared factor and without it.
    `residuals` gets each span's residual, variance and shape, and each surprise's distance.
    """
    common = memory.common[0]
    habit = memory.habits[row]
    size = _class_of(row, _usual_count(habit))
    counts, normals, shared = count, view.normal, view.normal * view.factor
    taken = 1
    highest = lowest = 0.0
    learnt = common.tails[_tail_class_of(size)]
    for span in range(len(SPANS)):
        while taken < SPANS[span] and taken <= habit.recent_records:
            earlier = habit.recent[int(habit.records - taken) % RECENT]
            counts += earlier[COUNT]
            normals += earlier[NORMAL]
            shared += earlier[SHARED]
            taken += 1
        doubt = 1.0 + normals / (habit.count + 1.0)  # the level is an estimate too
        shape = _shape(habit, normals / taken)
        variance = 1.0 + _excess(common, habit, size, span) * shape
        residuals[span, 0] = _residual(counts, normals, shared) / math.sqrt(doubt)
        residuals[span, 1] = variance
        residuals[span, 2] = shape
        if span:
            distance = tails.span_weight(learnt, span) * residuals[span, 0] / math.sqrt(variance)
            highest = max(highest, distance)
            lowest = max(lowest, -distance)
        else:
            view.distance = _residual(count, normals, normals) / math.sqrt(variance * doubt)
    single = residuals[0, 0] / math.sqrt(residuals[0, 1])
    for kind, distance in enumerate((single, -single, highest, lowest)):
        residuals[kind, 3] = distance
        view.surprises[kind] = tails.surprise_of(learnt, kind, distance)
    view.state = habit.side
    view.taught = count


@routine
def learn(
    memory: Memory,
    pace: Pace,
    row: int,
    record: tuple[float, float, float],
    view: Any,
    residuals: Floats,
) -> None:
    """Learn a record's time, count and exposure, once it has been judged."""
    time, count, exposure = record
    habit = memory.habits[row]
    fleet = memory.habits[FLEET]
    is_swept = row != FLEET and fleet.side != 0.0  # along with the whole fleet
    exposure /= habit.unit
    gap = max(time - habit.time, 0.0) if pace.has_times and habit.records else pace.step
    habit.time = time

    latest = habit.recent[int(habit.records) % RECENT]
    latest[COUNT] = count
    latest[NORMAL] = view.normal
    latest[SHARED] = view.normal * view.factor
    habit.recent_records = min(habit.recent_records + 1, RECENT)
    if habit.was_settled:
        habit.was_settled = 0.0
        view.state = NEW_NORMAL
        return
    if view.is_known and row != TOTALS:
        single = view.distance if is_swept else residuals[HIGH, 3]
        _follow_change(habit, pace, time, single, view)

    is_held = is_swept or view.state != IN_LINE
    lasted = fleet.lasted if is_swept else habit.lasted
    if is_held:
        fade = 0.5 ** (4.0 * gap / pace.normal_after)
        habit.changed_count = fade * habit.changed_count + count
        habit.changed_normal = fade * habit.changed_normal + view.normal
    else:
        habit.changed_count = habit.changed_normal = 0.0
    believed = _believed(count, view) if view.is_known else count
    is_spike = max(view.surprises[HIGH], view.surprises[LOW]) >= _SURE_SPIKE
    if is_held and is_spike and lasted <= _LONGEST_SPIKE:
        view.taught = believed
    if not is_held or lasted <= _briefest(memory, row):
        _learn_noise(memory, pace, row, gap, view, residuals)
    if row != FLEET and len(pace.sizes):
        _compare_profiles(memory, pace, row, gap, (count, exposure), view, is_held)
        held_for = max(lasted, 1.0) if is_held else 0.0
        _learn_seasons(habit, pace, count, exposure, view, believed, held_for)
    if not is_held:
        _learn_level(habit, pace, gap, believed, exposure, view)
    else:  # so that its usual count stays as it is
        habit.total_count += _usual_count(habit)
        habit.total_exposure += habit.total_exposure / max(habit.records, 1.0)
    habit.records += 1
    if habit.side and time - habit.since >= pace.normal_after:
        view.state = NEW_NORMAL
        _take_as_normal(habit, pace, habit.since)
        if row == FLEET:
            _settle_fleet(memory, pace)


@inline
def _settle_fleet(memory: Memory, pace: Pace) -> None:
    """Have each unit take on its own part of a change that has become the fleet's new normal."""
    for row in range(len(memory.habits)):
        habit = memory.habits[row]
        if row == FLEET:
            habit.count = habit.unit * habit.exposures[0]
        elif habit.changed_normal > 0.0:
            habit.was_settled = abs(habit.side)
            _take_as_normal(habit, pace, memory.habits[FLEET].since)


@inline
def _briefest(memory: Memory, row: int) -> float:
    """Give for how many records a change counts as noise. That is longer where jumps are common."""
    size = _class_of(row, _usual_count(memory.habits[row]))
    return 1.0 + (_BRIEF - 1) * tails.heaviness(memory.common[0].tails[_tail_class_of(size)])


@inline
def _believed(count: float, view: Any) -> float:
    """Cut a count to the range in which it could be by chance."""
    reach = 0.5 * _MOST_TAUGHT * view.sd / math.sqrt(max(view.normal, 1e-100))
    low = max(math.sqrt(view.normal * min(view.factor, 1.0)) - reach, 0.0)
    high = math.sqrt(view.normal * max(view.factor, 1.0)) + reach
    return min(max(count, low * low), high * high)


@inline
def _follow_change(habit: Any, pace: Pace, time: float, distance: float, view: Any) -> None:
    """Begin a change, go on with it, or find that the unit is back. A view gets the new state."""
    high = max(view.surprises[HIGH], view.surprises[SUSTAINED_HIGH])
    low = max(view.surprises[LOW], view.surprises[SUSTAINED_LOW])
    clarity = max(view.normal, 1e-100) / max(view.sd, 1e-50)
    if not habit.side:
        if max(high, low) >= HOLDING_SURPRISE:
            habit.side = 1.0 if high > low else -1.0
            habit.since = time
            view.is_onset = 1.0
            habit.lasted = 1
            habit.depth = habit.side * distance
            habit.clarity = clarity
            habit.back = habit.calm = 0
        view.state = habit.side
        return
    habit.lasted += 1
    # This sums the log odds that the unit is in line, and not as far out as it has been. The same
    # change shows less where the normal count is small, so a quiet night proves little.
    visibility = clarity / habit.clarity
    depth = min(max(_STILL_OUT * habit.depth * visibility, min(visibility, 1.0)), 4.0)
    habit.back = max(habit.back + depth * (0.5 * depth - habit.side * distance), 0.0)
    habit.calm = habit.calm + 1 if habit.back else 0
    if not habit.back:
        gain = 1.0 / min(habit.lasted, 4)
        habit.depth += gain * (min(habit.side * distance, _LOUDEST_OF_ALL) - habit.depth)
        habit.clarity += gain * (clarity - habit.clarity)
    if habit.back >= _SURE and habit.calm >= _LEAST_CALM:
        habit.side = habit.lasted = 0
        habit.recent_records = min(habit.recent_records, habit.calm)
    view.state = habit.side


@inline
def _take_as_normal(habit: Any, pace: Pace, since: float) -> None:
    """Move the level by as much as the counts have lately differed from it."""
    if len(pace.sizes) and not _is_on_trial(habit, pace.lengths[-1]):
        habit.former_level = level_of(habit, len(pace.sizes))
        habit.former_until = since
    if habit.changed_normal > 0.0:
        ratio = (habit.changed_count + _LEAST_EVENTS) / habit.changed_normal
        weight = min(habit.changed_normal / (habit.count + _LEAST_EVENTS), 1.0)
        for profile in range(len(habit.exposures)):
            habit.exposures[profile] *= weight
        habit.count = max((habit.count + _LEAST_EVENTS) * weight * ratio - _LEAST_EVENTS, 0.0)
        habit.total_count *= ratio
        habit.total_exposure *= ratio
    habit.side = habit.lasted = habit.recent_records = 0
    habit.changed_count = habit.changed_normal = 0.0


@inline
def _fade(habit: Any, gap: float, longest: float, pace: Pace) -> float:
    """Give the weight that the past keeps. A young habit's fades faster, as it knew less."""
    age = habit.records * pace.step
    return 0.5 ** (gap / min(longest, max(age / 2.0, 16.0 * pace.step)))


@inline
def _learn_noise(
    memory: Memory, pace: Pace, row: int, gap: float, view: Any, residuals: Floats
) -> None:
    common = memory.common[0]
    habit = memory.habits[row]
    size = _class_of(row, _usual_count(habit))
    fade = _fade(habit, gap, 2.0 * pace.half_life, pace)
    light, heavy = _LOUDEST
    single = light + (heavy - light) * tails.heaviness(common.tails[_tail_class_of(size)])
    for span in range(len(SPANS)):
        loudest = max(single**2 / SPANS[span], 9.0) if view.is_known else math.inf
        residual, variance, shape, _ = residuals[span]
        excess = (min(residual * residual, loudest * variance) - 1.0) / shape
        habit.excess[span] = fade * habit.excess[span] + excess
        if row != TOTALS:  # no one noisy unit is to speak for all of its size
            usual = 1.0 + max(common.excess[size, span], 0.0) / (common.excess_weight[size] + 1.0)
            common.excess[size, span] += min(excess, _LOUDEST_OF_ALL**2 * usual)
    habit.excess_weight = fade * habit.excess_weight + 1.0
    if row == TOTALS:
        return
    common.excess_weight[size] += 1.0
    for kind in range(4 if view.is_known else 0):
        place = 0
        while place < len(EDGES) and residuals[kind, 3] > EDGES[place]:
            place += 1
        common.distances[_tail_class_of(size), kind, place] += 1.0


@inline
def _compare_profiles(
    memory: Memory,
    pace: Pace,
    row: int,
    gap: float,
    record: tuple[float, float],
    view: Any,
    is_held: bool,
) -> None:
    """Note how well each profile would have done with a count and its exposure.

    A change that none of them explains says nothing of which is best.
    """
    count, exposure = record
    common = memory.common[0]
    habit = memory.habits[row]
    is_explained = not is_held
    for profile in range(len(pace.sizes) + 1):
        mean = exposure * view.profiles[profile] * level_of(habit, profile)
        view.misfits[profile] = deviance(count, mean) / _dispersion(view)
        is_explained |= view.misfits[profile] < _EXPLAINED
    if not is_explained:
        return
    fade = _fade(habit, gap, 2.0 * pace.half_life, pace)
    share = 1.0 / (_FLEETS_SAY * max(common.last_units, 10.0))
    flat = _WORST_LOSS * math.log1p(view.misfits[0] / _WORST_LOSS)
    for profile in range(1, len(pace.sizes) + 1):
        loss = _WORST_LOSS * math.log1p(view.misfits[profile] / _WORST_LOSS) - flat
        habit.losses[profile] = fade * habit.losses[profile] + loss
        if row != TOTALS:
            common.losses[profile] += share * (loss - common.losses[profile])


@inline
def _learn_seasons(
    habit: Any,
    pace: Pace,
    count: float,
    exposure: float,
    view: Any,
    believed: float,
    held_for: float,
) -> None:
    """Teach the profiles a record, of a change that has lasted for so many, or else for 0."""
    # Until the longest cycle has come round, the level itself still shows the time of day.
    growth = level_of(habit, len(pace.sizes)) / habit.reference
    if habit.records * pace.step <= pace.lengths[-1]:
        growth = 1.0
        events = habit.total_count + count + _LEAST_EVENTS
        habit.reference = events / (habit.total_exposure + exposure * view.fleets_season)
    for cycle in range(len(pace.sizes)):
        visit = habit.visit[cycle]
        if _is_on_trial(habit, pace.lengths[cycle]):
            former = exposure * habit.former_level
            mean = former * view.profiles[len(pace.sizes)]
            is_odd = deviance(count, mean) > _EXPLAINED * _dispersion(view)
            taught = math.nan if is_odd else count
            season.teach(visit, count, former / habit.reference, mean, taught)
        elif held_for <= max(_LONGEST_PART * pace.lengths[cycle] / pace.step, 1.0):
            taught = math.nan if held_for else believed
            season.teach(visit, count, exposure * growth, view.normal, taught)


@inline
def _is_on_trial(habit: Any, cycle_length: float) -> bool:
    """Whether a new normal is so young that it may yet prove to be a part of a cycle."""
    age = habit.time - habit.former_until
    return habit.former_level > 0.0 and 0.0 <= age <= _LONGEST_PART * cycle_length


@inline
def _dispersion(view: Any) -> float:
    return max(view.sd * view.sd / max(view.normal, 1e-100), 1.0)


@inline
def _learn_level(
    habit: Any, pace: Pace, gap: float, count: float, exposure: float, view: Any
) -> None:
    fade = max(0.5 ** (gap / pace.half_life), 0.5)
    habit.count = fade * habit.count + count
    for profile in range(len(pace.sizes) + 1):
        habit.exposures[profile] *= fade
        habit.exposures[profile] += exposure * view.profiles[profile]
    habit.total_count += count
    habit.total_exposure += exposure * view.fleets_season
