"""The arrays in which habits are kept, and those that the kernels write."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from online_eb.habits.calendar import MOST_CYCLES, Calendar
from online_eb.numerics.arrays import Floats, Ints

PROFILES = MOST_CYCLES + 1
"""The first profile is flat, and each later one has one more cycle."""
SPANS = np.array([1, 2, 4, 8, 16])
"""The numbers of a unit's latest records that are taken together."""
RECENT = 16
HALF_LIVES = np.array([0.3, 0.6, 1.2, 2.5, 6, 16, 48, 200])
"""Those of the forecasts that are blended, in records."""

# The first two habits are no unit's. One has all counts and exposures, and so the fleet's seasons.
# The other has the fleet's count against the sum of its units' normals.
TOTALS, FLEET, FIRST_UNIT = range(3)

HIGH, LOW, SUSTAINED_HIGH, SUSTAINED_LOW = range(4)  # the columns of surprises
IN_LINE, NEW_NORMAL = 0, 2  # these are states, and so are 1 and -1 for being too high or too low

SIZE_CLASSES = 5  # four by the size of the normal count, and the last for the fleet
TAIL_CLASSES = 3
EDGES = np.array([1.5, 2, 2.5, 3, 3.6, 4.4, 5.5, 7])
"""Those of the bins in which distances from normal are counted."""

HABIT = np.dtype(
    [
        ("time", float),
        ("records", float),
        # The slow level under each profile is the count over that profile's exposure.
        ("count", float),
        ("exposures", float, PROFILES),
        ("losses", float, PROFILES),
        ("unit", float),  # of exposure, so that sums stay within the range of a narrow type
        ("reference", float),  # the rate to which the slots of its profiles are relative
        ("total_count", float),
        ("total_exposure", float),  # times the fleet's seasons, as it may be seen only by day
        # For each cycle, the slot that the unit is in, which learns only when the unit leaves it.
        ("slot", np.int64, MOST_CYCLES),
        ("visit", np.float32, (MOST_CYCLES, 6)),
        # The latest records' counts, normals, and normals times the shared factor.
        ("recent", np.float32, (RECENT, 3)),
        ("recent_records", float),
        ("excess", float, len(SPANS)),  # faded sums of the squared residuals beyond Poisson's
        ("excess_weight", float),
        # The change that is under way.
        ("side", float),
        ("since", float),
        ("lasted", float),
        ("depth", float),  # in sd
        ("clarity", float),  # the normal count in sd, where it had that depth
        ("back", float),
        ("calm", float),
        ("changed_count", float),
        ("changed_normal", float),
        ("former_level", float),  # that before the latest new normal, and when it was left
        ("former_until", float),
        ("was_settled", float),  # whether it has just become the new normal, with the fleet's
    ]
)

BLEND = np.dtype(
    [
        ("counts", np.float32, len(HALF_LIVES)),
        ("exposures", np.float32, (PROFILES, len(HALF_LIVES))),
        ("losses", np.float32, PROFILES * len(HALF_LIVES) + 1),  # the last is the tracker's own
        ("deviance", np.float32),
        ("records", float),
    ]
)

COMMON = np.dtype(
    [
        ("losses", float, PROFILES),
        ("blend_losses", float, PROFILES * len(HALF_LIVES) + 1),
        ("blend_weight", float),
        ("excess", float, (SIZE_CLASSES, len(SPANS))),
        ("excess_weight", float, SIZE_CLASSES),
        ("distances", float, (TAIL_CLASSES, 4, len(EDGES) + 1)),
        ("tails", float, (TAIL_CLASSES, 4, 2)),  # the scale and the degrees of freedom
        # The round that is under way, in which each unit has about one record.
        ("round", float),
        ("time", float),
        ("slots", np.int64, MOST_CYCLES),
        ("total_count", float),
        ("total_exposure", float),
        ("units", float),
        ("count", float),
        ("normal", float),
        ("weighed", float, (3, 3)),  # of the units that are low, in line and high: see `rounds`
        ("shared", float, 5),
        ("last_factor", float),
        ("last_normal", float),  # the mean for a unit
        ("last_units", float),  # or 0 if they were too few to be a fleet
    ]
)

VIEW = np.dtype(
    [
        ("steps", float),  # since the unit's last record
        ("season", float),
        ("fleets_season", float),
        ("profiles", float, PROFILES),
        ("misfits", float, PROFILES),  # the deviance from each, over the dispersion
        ("normal", float),
        ("sd", float),
        ("factor", float),
        ("surprises", float, 4),
        ("distance", float),  # from its own normal, whatever the other units do, in sd
        ("taught", float),  # the count that forecasts should learn
        ("state", float),
        ("is_onset", float),  # whether a change begins with this record
        ("is_known", float),  # whether the unit has been watched for long enough to be judged
    ]
)
"""What is seen of one record."""

ROUND = np.dtype(
    [("fleet", VIEW), *((name, float) for name in ("place", "time", "count", "units"))]
)
"""What is seen of the fleet in one round, which ended before the record at a `place`."""


class Pace(NamedTuple):
    """A `Calendar` as kernels take it. The arrays have an entry for each cycle."""

    step: float
    origin: float
    half_life: float
    normal_after: float
    has_times: bool
    lengths: Floats
    sizes: Ints
    starts: Ints
    """Where the cycle's slots begin among a unit's cells."""
    parents: Ints

    @classmethod
    def of(cls, calendar: Calendar, has_times: bool) -> Pace:
        lengths, sizes, parents = np.array(calendar.cycles, dtype=float).reshape(-1, 3).T.copy()
        whole = sizes.astype(np.int64)
        times = calendar.step, calendar.origin, calendar.half_life, calendar.normal_after
        return cls(*times, has_times, lengths, whole, whole.cumsum() - whole, parents.astype(int))


class Memory(NamedTuple):
    """All that learning changes. Each array but `common` has a row for each habit."""

    habits: np.ndarray
    blends: np.ndarray
    cells: np.ndarray
    """For each slot of each cycle, a faded count and exposure."""
    oddities: np.ndarray
    """For each slot, how far out of line the last visit was, in eighths of a doubling."""
    common: np.ndarray

    @classmethod
    def empty(cls, slots: int) -> Memory:
        """Make the memory of a fleet with no units, whose cycles have so many slots in all."""
        common = np.zeros(1, COMMON)
        common["round"] = -math.inf
        common["last_factor"] = 1.0
        return cls(
            np.zeros(FIRST_UNIT, HABIT),
            np.zeros(FIRST_UNIT, BLEND),
            np.zeros((FIRST_UNIT, slots, 2), np.float32),
            np.zeros((FIRST_UNIT, slots), np.int8),
            common,
        )
