"""What a tracker has to keep of each unit's baselines, to give its rate with no record at hand."""

from __future__ import annotations

import numpy as np

from online_eb.numerics.arrays import Floats, Ints, enlarged

# A unit's latest time, the sums of its exposures then without and with their baselines, and the
# sum of all its exposures without them.
TIME, LATEST_OWN, LATEST_ADJUSTED, TOTAL_OWN = range(4)
WIDTH = 4

_DIGITS = 12  # an exposure comes multiplied by its baseline, and dividing spoils the last bits
_TRACE = 1e-200  # stands in for no exposure, so that such a record still has a baseline


def of_records(times: Floats, exposures: Floats, baselines: Floats) -> Floats:
    """Lay each record out as if it were all that its unit had."""
    own = exposures / baselines
    weights = np.maximum(own, _TRACE)
    return np.column_stack([times, weights, weights * baselines, own])


def added(cells: Floats, units: int, rows: Ints, others: Floats) -> Floats:
    """Add rows to those of some of so many units, in place if there is room."""
    if len(cells) < units:
        cells = enlarged(cells, units)
    earlier = np.where(cells[rows, LATEST_OWN] > 0, cells[rows, TIME], -np.inf)
    cells[rows, TIME] = earlier
    np.maximum.at(cells[:, TIME], rows, others[:, TIME])
    cells[rows[cells[rows, TIME] > earlier], LATEST_OWN : LATEST_ADJUSTED + 1] = 0.0
    is_latest = others[:, TIME] == cells[rows, TIME]
    for column in (LATEST_OWN, LATEST_ADJUSTED):
        np.add.at(cells[:, column], rows[is_latest], others[is_latest, column])
    np.add.at(cells[:, TOTAL_OWN], rows, others[:, TOTAL_OWN])
    return cells


def latest(cells: Floats) -> Floats:
    """Give each unit's baseline at its latest time, as the mean over its records then."""
    return _rounded(cells[:, LATEST_ADJUSTED] / cells[:, LATEST_OWN])


def own_exposures(cells: Floats) -> Floats:
    """Give the sum of each unit's exposures as they came."""
    return _rounded(cells[:, TOTAL_OWN])


def _rounded(numbers: Floats) -> Floats:
    places = np.clip(_DIGITS - np.ceil(np.log10(np.maximum(numbers, _TRACE))), 0, 200)
    return np.rint(numbers * 10**places) / 10**places
