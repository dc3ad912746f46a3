"""Counts that are known only to lie in a range, and how arrays of counts hold them.

Such a count is *censored*. Among other counts it is held as one negative number, its *code*, so
that records are sorted, tallied and saved in the same way whether they have any or not. Whatever
does arithmetic on counts must therefore ask for their `ends`, or for `typical` values.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from online_eb.errors import InputError
from online_eb.limits import MAX_RANGE_END
from online_eb.numerics.arrays import Floats
from online_eb.records.columns import as_array, as_number

__all__ = ["Between"]

FIRST_CODE = -2.0  # the sampler has a use of its own for -1
PER_LOW = 2.0**16  # a code is FIRST_CODE - PER_LOW * low - span, and an open range has no span


@dataclasses.dataclass(frozen=True)
class Between:
    """A count that is known only to be from `low` to `high`, both included.

    Parameters
    ----------
    low
        The least that it can be.
    high
        The most that it can be. None means that there is no limit, as in "5 or more".

    Examples
    --------
    >>> from online_eb import Between, MixingDistribution
    >>> prior = MixingDistribution.gamma(2, 0.5)
    >>> [round(prior.posterior_mean(y), 2) for y in (1, Between(1, 4), 4, Between(5, None))]
    [2.0, 2.92, 4.0, 6.5]

    """

    low: int
    high: int | None

    def __post_init__(self) -> None:
        for end in (self.low, self.low if self.high is None else self.high):
            number = as_number(end)
            if number is None or not (0 <= number <= MAX_RANGE_END and number.is_integer()):
                raise InputError(
                    f"the ends of a range are whole numbers from 0 to {MAX_RANGE_END:,}, "
                    f"not {end!r}"
                )
        if self.high is not None and self.high < self.low:
            raise InputError(f"a range cannot run from {self.low} down to {self.high}")

    def __str__(self) -> str:
        return f"{self.low}+" if self.high is None else f"{self.low}-{self.high}"


def code_of(between: Between) -> float:
    """What stands for a range in an array. A range of one count is just that count."""
    if between.high == between.low:
        return float(between.low)
    span = 0 if between.high is None else int(between.high) - int(between.low)
    return FIRST_CODE - PER_LOW * int(between.low) - span


def from_code(count: float) -> Between | float:
    """A range for a code, and any other count as it is."""
    if not count < 0:
        return count
    low, high = map(float, ends(np.array(count)))
    return Between(int(low), None if high == math.inf else int(high))


def any_censored(counts: Floats) -> bool:
    """Whether any of some valid counts is a code."""
    return bool((counts < 0).any())


def codes_in(counts: Floats) -> Floats:
    """The distinct codes among some valid counts, sorted."""
    return np.unique(counts[counts < 0])


def ends(counts: Floats) -> tuple[Floats, Floats]:
    """The least and the most that each count can be."""
    censored = counts < 0
    if not censored.any():
        return counts, counts
    lows, spans = np.divmod(np.where(censored, FIRST_CODE - counts, 0.0), PER_LOW)
    highs = np.where(spans > 0, lows + spans, math.inf)
    return np.where(censored, lows, counts), np.where(censored, highs, counts)


def typical(counts: Floats) -> Floats:
    """Put a likely count in place of each code. It serves to start from, and never as data."""
    if not any_censored(counts):
        return counts
    lows, highs = ends(counts)
    return np.where(highs == math.inf, 1.25 * lows + 1, (lows + highs) / 2)


def landmarks(counts: Floats, exposures: Floats) -> tuple[Floats, Floats]:
    """Records that show where rates may lie. A censored one gives several, across its range."""
    censored = counts.reshape(len(counts), -1)[:, 0] < 0
    if not censored.any():
        return counts, exposures
    lows, highs = ends(counts[censored])
    highs = np.where(highs == math.inf, 3 * lows + 3, highs)
    across = np.linspace(np.sqrt(lows), np.sqrt(highs), 5) ** 2
    return (
        np.concatenate([counts[~censored], *across]),
        np.concatenate([exposures[~censored], np.tile(exposures[censored], len(across))]),
    )


def split_ranges(values: Any) -> tuple[Any, Floats | None]:
    """A user's counts with the low end in place of each `Between`, and the codes, if there are any.

    The codes are NaN for every other count.
    """
    array = np.asarray(values) if isinstance(values, Sequence | Between) else as_array(values)
    if array.dtype != object or not any(isinstance(value, Between) for value in array.flat):
        return values, None
    lows = array.copy()
    codes = np.full(array.shape, np.nan)
    for place, value in enumerate(array.flat):
        if isinstance(value, Between):
            lows.flat[place] = value.low
            codes.flat[place] = code_of(value)
    return lows, codes


def with_codes(counts: Floats, codes: Floats | None) -> Floats:
    """Put back what `split_ranges` took out, once the low ends have been checked."""
    if codes is None:
        return counts
    codes = codes.reshape(counts.shape)
    return np.where(np.isnan(codes), counts, codes)


def as_given(counts: Floats) -> Any:
    """Counts as a user would give them, with a `Between` for each code."""
    return np.frompyfunc(from_code, 1, 1)(counts) if any_censored(counts) else counts
