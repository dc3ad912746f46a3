"""Values of a covariate that lie so far from the rest that they must be codes or mistakes.

An age of 999 would get a baseline so large that it bends G, and with it every other unit's rate.
So such a value counts as missing.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from online_eb.covariates.coefficients import Coefficients, if_missing
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.covariates import Covariates

Bounds = dict[str, list[float]]
"""For some covariates, the lowest and the highest value that is believed."""

_ROOM = 5  # times the range of the other values, by which one may lie beyond them
_KEPT = 6  # distinct values at each end
_MOST_WILD = 3  # of those
_LARGEST_EFFECT = 10.0  # in logs


def extremes_of(values: Floats) -> Floats:
    """Give the few lowest and the few highest of some distinct values."""
    distinct = np.unique(values)
    return np.union1d(distinct[:_KEPT], distinct[-_KEPT:])


def bounds_from(extremes: Floats) -> list[float] | None:
    """Give the bounds of a covariate, or None if it has fewer than two values."""
    if len(extremes) < 2:
        return None
    first, last = 0, len(extremes) - 1
    if len(extremes) == 2 * _KEPT:  # with fewer values, a gap says little
        first, last = _MOST_WILD, last - _MOST_WILD
        while first > 0 and extremes[first - 1] >= _around(extremes[first], extremes[last])[0]:
            first -= 1
        for value in extremes[last + 1 :]:
            if value <= _around(extremes[first], extremes[last])[1]:
                last += 1
    return _around(extremes[first], extremes[last])


def bounds_by_effect(coefficients: Coefficients) -> Bounds:
    """Give bounds for fitted coefficients that were saved with none, as in format 3.

    The term for a missing value is about that of the mean.
    """
    bounds = {}
    for name, slope in coefficients.items():
        if if_missing(name) in coefficients and slope:
            mean = coefficients[if_missing(name)] / slope
            reach = _LARGEST_EFFECT / abs(slope)
            bounds[name] = [mean - reach, mean + reach]
    return bounds


def is_within(bounds: Bounds, name: str, value: float) -> bool:
    """Whether one value is a number that is believed."""
    low, high = bounds.get(name, (-math.inf, math.inf))
    return low < value < high


@dataclasses.dataclass(frozen=True)
class Bounded:
    """`Covariates` in which a number that is out of bounds is missing."""

    covariates: Covariates
    bounds: Bounds

    def numbers(self, name: str) -> Floats:
        numbers = self.covariates.numbers(name)
        low, high = self.bounds.get(name, (-math.inf, math.inf))
        return np.where((numbers > low) & (numbers < high), numbers, np.nan)

    def words(self, name: str) -> int:
        return self.covariates.words(name)

    def labels(self, name: str) -> tuple[Ints, list[str]]:
        return self.covariates.labels(name)


def _around(low: float, high: float) -> list[float]:
    room = _ROOM * (high - low)
    return [float(low - room), float(high + room)]
