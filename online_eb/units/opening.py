"""Where a partition's clock starts, given its first records, any of which may have a wrong time."""

from __future__ import annotations

import time

import numpy as np

from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.times import LEAST_EPOCH
from online_eb.units.clock import Limits

ENOUGH = 20
"""So many records always settle it."""

_FEWEST = 3
_YEAR = 366 * 86_400.0


def starting_time(hashes: Ints, times: Floats, limits: Limits, is_last: bool) -> float | None:
    """Give the earliest time that can be believed, or None if more records should be waited for.

    Nothing is lost by waiting, until the records span enough time for a window to close.
    """
    believed = _believed(hashes, times, limits)
    start = float(believed.min())
    near = believed[believed <= start + limits.ahead]
    could_close = len(near) >= _FEWEST and near.max() - start >= limits.wait
    return start if could_close or is_last or len(times) >= ENOUGH else None


def _believed(hashes: Ints, times: Floats, limits: Limits) -> Floats:
    """Leave out the times of clocks that are unset, in the future, or far behind most units'."""
    is_dated = times >= LEAST_EPOCH
    is_real = is_dated & (times <= time.time() + limits.ahead)
    kept = is_real if is_real.any() else np.ones(len(times), bool)
    latest = sorted(dict(zip(hashes[kept].tolist(), times[kept].tolist(), strict=True)).values())
    middle = latest[(len(latest) - 1) // 2]
    is_behind = times < middle - limits.behind
    is_out_of_order = (is_behind[kept][1:] & ~is_behind[kept][:-1]).any()
    is_absurd = is_dated & (times < middle - _YEAR)
    return times[kept & ~(is_behind if is_out_of_order else is_behind & is_absurd)]
