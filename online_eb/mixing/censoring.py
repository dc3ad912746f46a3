"""The likelihood of a censored count, and the posterior that follows from it.

Both are sums over the count's range. Here a component's mean m and scale v are those of the
expected count, so they are the rate's own times the exposure. `likelihood` describes components.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from online_eb.mixing.likelihood import SMALLEST_MEAN
from online_eb.mixing.quantiles import BLUR, MEAN, SCALE, WEIGHT
from online_eb.numerics.arrays import Floats
from online_eb.numerics.elementary import log_slope
from online_eb.numerics.jit import allocating_routine, inline, kernel, routine
from online_eb.records.ranges import FIRST_CODE, PER_LOW

ROOM = 2**12  # components that a posterior may need, beyond those of its prior

_MOST_TERMS = 4096  # of a range that has no end
_MOST_BLOCKS = 300  # into which so many terms are cut
_LEAST_BY_DIFFERENCE = 1e-6
_NEGLIGIBLE = 1e-10


class InRange(NamedTuple):
    """The log chance that a count is in its range, and its mean and variance if it is."""

    log_chance: Floats
    mean: Floats
    variance: Floats


def in_range(counts: ArrayLike, means: ArrayLike, scales: ArrayLike) -> InRange:
    """Give the chance and moments of each range. A plain count gets itself, and no chance."""
    arrays = np.broadcast_arrays(counts, means, scales)
    out = np.empty((3, arrays[0].size))
    counts, means, scales = (np.array(array, dtype=float).ravel() for array in arrays)
    _fill(counts, means, scales, out)
    return InRange(*out.reshape(3, *arrays[0].shape))


@kernel
def _fill(counts: Floats, means: Floats, scales: Floats, out: Floats) -> None:
    for i in range(len(counts)):
        if counts[i] < 0:
            out[0, i], out[1, i], out[2, i] = range_moments(counts[i], means[i], scales[i])
        else:
            out[0, i], out[1, i], out[2, i] = math.nan, counts[i], 0.0


@inline
def range_ends(code: float) -> tuple[float, float]:
    """`ranges.ends`, of one code."""
    low = np.floor((FIRST_CODE - code) / PER_LOW)
    span = FIRST_CODE - code - PER_LOW * low
    return low, low + span if span else math.inf


@inline
def _growth(y: float, m: float, v: float) -> float:
    """p(y + 1) / p(y)."""
    return (m + y * v) / ((1.0 + v) * (y + 1.0))


@routine
def _summed(low: float, high: float, m: float, v: float) -> tuple[float, float, float]:
    """`range_moments` term by term. Their common factor is kept as a log, to stay in range."""
    log_factor = -m * log_slope(1.0 + v)
    term = 1.0
    for y in range(int(low)):
        term *= _growth(y, m, v)
        if not 1e-100 < term < 1e100:
            log_factor += math.log(term)
            term = 1.0
    log_factor += math.log(term)
    term = total = 1.0
    first = second = 0.0  # moments about the low end
    for step in range(1, int(high - low) + 1):
        term *= _growth(low + step - 1.0, m, v)
        total += term
        first += term * step
        second += term * step * step
        if term < 1e-18 * total:
            break
        if total > 1e100:
            log_factor += math.log(total)
            term /= total
            first /= total
            second /= total
            total = 1.0
    mean = first / total
    return log_factor + math.log(total), low + mean, max(second / total - mean * mean, 0.0)


@routine
def range_moments(code: float, m: float, v: float) -> tuple[float, float, float]:
    """What `InRange` holds, for one count."""
    low, high = range_ends(code)
    m = max(m, SMALLEST_MEAN)
    if high < math.inf:
        return _summed(low, high, m, v)
    if low == 0.0:
        return 0.0, m, m * (1.0 + v)
    log_below, mean_below, variance_below = _summed(0.0, low - 1.0, m, v)
    above = -math.expm1(log_below)
    if above < _LEAST_BY_DIFFERENCE:
        return _summed(low, low + _MOST_TERMS, m, v)
    below = math.exp(log_below)
    shift = below * (m - mean_below) / above
    about_m = (m * (1.0 + v) - below * (variance_below + (mean_below - m) ** 2)) / above
    return math.log(above), m + shift, max(about_m - shift * shift, 0.0)


@allocating_routine
def hidden_events(code: float, expected: float, units: int, rng: np.random.Generator) -> float:
    """The sum of so many Poisson counts, each of which is known to lie in a range."""
    if units == 0:
        return 0.0
    y, high = range_ends(code)
    log_chance, _, _ = range_moments(code, expected, 0.0)
    if log_chance > -1e-12:  # the range rules nothing out
        return float(rng.poisson(min(units * expected, 1e17)))
    log_rate = math.log(max(expected, 1e-150))
    log_share = y * log_rate - expected - math.lgamma(y + 1.0) - log_chance
    rest = 1.0
    events = 0.0
    while units > 0:
        share = math.exp(log_share)
        is_last = y == high or share >= rest or (y > expected and share < 1e-15)
        taken = units if is_last else rng.binomial(units, share / rest)
        events += taken * y
        units -= taken
        rest -= share
        y += 1.0
        log_share += log_rate - math.log(y)
    return events


@inline
def _put(
    prior: Floats, j: int, e: float, mass: float, y: float, variance: float, out: Floats, slot: int
) -> None:
    """Component j's posterior as one gamma, given counts with this mean and this variance."""
    scale = prior[SCALE, j]
    shrink = 1.0 / (1.0 + e * scale)
    mean = prior[MEAN, j] + y * scale
    out[WEIGHT, slot] = mass
    out[MEAN, slot] = mean * shrink
    out[SCALE, slot] = scale * shrink * (1.0 + scale * variance / max(mean, SMALLEST_MEAN))
    out[BLUR, slot] = prior[BLUR, j]


@kernel
def posterior_parts(code: float, e: float, prior: Floats, size: int, out: Floats) -> int:
    """Write the posterior's components to `out`, and return their number.

    `prior` has the prior's components, with their posterior weights. Each count in the range has
    a posterior of its own, but those that are much alike share one gamma.
    """
    low, high = range_ends(code)
    used = 0
    for j in range(size):
        weight = prior[WEIGHT, j]
        if weight < _NEGLIGIBLE:
            continue
        m = max(e * prior[MEAN, j], SMALLEST_MEAN)
        v = e * prior[SCALE, j]
        log_chance, mean, variance = range_moments(code, m, v)
        is_one_gamma = variance * v < 0.02 * (m + mean * v) or log_chance > -_NEGLIGIBLE
        if is_one_gamma or used + _MOST_BLOCKS + size > out.shape[1]:
            _put(prior, j, e, weight, mean, variance, out, used)
            used += 1
            continue
        # The mass that is left, and its moments about the mean.
        rest, rest_first, rest_second = 1.0, 0.0, variance
        term = math.exp(_summed(low, low, m, v)[0] - log_chance)
        y = low
        while y <= min(high, low + _MOST_TERMS) and rest > 1e-5:
            width = np.ceil(0.5 * math.sqrt(m / v + y))  # about half of the posterior's sd
            end = min(y + width - 1.0, high)
            mass = first = second = 0.0
            while y <= end:
                mass += term
                first += term * (y - mean)
                second += term * (y - mean) ** 2
                term *= _growth(y, m, v)
                y += 1.0
            if mass > 0.0:
                spread = max(second / mass - (first / mass) ** 2, 0.0)
                _put(prior, j, e, weight * mass, mean + first / mass, spread, out, used)
                used += 1
            rest -= mass
            rest_first -= first
            rest_second -= second
        if rest > _NEGLIGIBLE and y <= high:
            centre = min(max(mean + rest_first / rest, low), high)
            spread = max(rest_second / rest - (centre - mean) ** 2, 0.0)
            _put(prior, j, e, weight * rest, centre, spread, out, used)
            used += 1
    return used
