"""What makes a record valid: one rule for every way in.

The rule is here twice. `valid_records` tests whole columns at once, and `record_fault` says what
is wrong with one record. A test keeps the two in agreement.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from online_eb.errors import InputError
from online_eb.limits import MAX_COUNT, MAX_EXPOSURE, MIN_EXPOSURE
from online_eb.numerics.arrays import Floats, Ints, Mask, first_true
from online_eb.records.columns import as_numbers
from online_eb.records.ranges import with_codes
from online_eb.records.records import Records


class Fault(NamedTuple):
    """What is wrong with a record."""

    field: int
    """Which of its numbers is wrong. The counts come first, and then the exposure."""
    reason: str
    """The end of a sentence about that number."""


def valid_counts(values: Floats) -> Mask:
    """Which values are whole numbers in range. Frequencies obey the same rule."""
    return (values >= 0) & (values <= MAX_COUNT) & (values == np.floor(values))


def valid_records(counts: Floats, exposures: Floats | None) -> Mask:
    """Which rows of `counts`, shaped (n, d), can be learnt."""
    valid = valid_counts(counts[:, 0])
    for column in counts.T[1:]:
        valid &= valid_counts(column)
    if exposures is not None:
        in_range = (exposures >= MIN_EXPOSURE) & (exposures <= MAX_EXPOSURE)
        if not in_range.all():
            valid &= in_range | ((exposures == 0) & ~counts.any(axis=1))
    return valid


def count_fault(value: float) -> str | None:
    """Why `value` is no count, as the end of a sentence; None if it is one."""
    if not math.isfinite(value):
        return "is not a finite number"
    if value < 0:
        return "is negative"
    if value > MAX_COUNT:
        return f"is above the limit of {MAX_COUNT:.0e}"
    return None if value == int(value) else "is not a whole number"


def record_fault(counts: Sequence[float], exposure: float) -> Fault | None:
    """Find the first faulty field of a record, if it has one."""
    for field, count in enumerate(counts):
        if reason := count_fault(count):
            return Fault(field, reason)
    reason = _exposure_fault(exposure, any(counts))
    return None if reason is None else Fault(len(counts), reason)


def _exposure_fault(exposure: float, has_events: bool) -> str | None:
    if not math.isfinite(exposure):
        return "is not a finite number"
    if exposure < 0:
        return "is negative"
    if exposure == 0:
        return "is zero, but the count is not" if has_events else None
    if not MIN_EXPOSURE <= exposure <= MAX_EXPOSURE:
        return f"is outside the limits of {MIN_EXPOSURE:.0e} to {MAX_EXPOSURE:.0e}"
    return None


def checked_records(
    counts: Floats, exposures: ArrayLike | None, codes: Floats | None = None
) -> Records:
    """Pair (n, d) counts with their exposures, or raise an error that names the first fault.

    `codes` are those of any censored counts, whose low ends are in `counts`.
    """
    if codes is not None and counts.shape[1] > 1:
        raise InputError("a count can be a range only where a record has one count")
    if exposures is not None:
        exposures = as_numbers(exposures, "exposure")
        if exposures.size not in (1, len(counts)):
            raise InputError(f"{len(counts)} records came with {exposures.size} exposures")
        exposures = np.broadcast_to(exposures.ravel(), len(counts)).copy()
    row = first_true(~valid_records(counts, exposures))
    if row is not None:
        values = [*counts[row].tolist(), 1.0 if exposures is None else float(exposures[row])]
        fault = record_fault(values[:-1], values[-1])
        assert fault is not None
        field, reason = fault
        name = "count" if field < counts.shape[1] else "exposure"
        raise InputError(f"{name} {values[field]!r} at index {row} {reason}")
    return Records(with_codes(counts, codes), exposures)


def checked_frequencies(frequencies: ArrayLike, rows: int) -> Ints:
    """Give how many units each of so many rows stands for, or name the first bad number."""
    weights = as_numbers(frequencies, "frequency")
    if weights.shape != (rows,):
        raise InputError(f"{rows} records came with {weights.size} frequencies")
    row = first_true(~valid_counts(weights))
    if row is not None:
        raise InputError(f"frequency {weights[row]} at index {row} {count_fault(weights[row])}")
    return weights.astype(np.int64)
