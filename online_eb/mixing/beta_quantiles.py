"""The distribution function of a mixture of betas, in the form that `quantiles` searches.

A beta's odds are a ratio of two gammas, so their cube root gives a near-normal variable too
(Paulson, 1942). A component whose error would show is evaluated exactly.
"""

from __future__ import annotations

import math

from online_eb.mixing.betas import log_product
from online_eb.numerics.arrays import Floats
from online_eb.numerics.elementary import exp, log, normal
from online_eb.numerics.jit import inline, routine, summation

# The rows of a prepared mixture. A near-normal component has the root of 1 / odds, and one ninth of
# each 1 / shape. An exact one has its log beta function and its shapes, and a point its odds.
_WEIGHT, _PLACE, _FIRST, _SECOND = range(4)
_NEGLIGIBLE = 1e-11
_NARROWEST = 1e-15  # the scale, over the distance to the nearer end, of what counts as a point


@inline
def prepare(
    weights: Floats, means: Floats, scales: Floats, ceiling: float, mixture: Floats
) -> tuple[int, int, float, float]:
    """Put near-normal components at the front of `mixture`, and the rest at its back.

    Returns where the front ends and the back starts, and the mean's odds with their rough spread.
    """
    near = 0
    exact = mixture.shape[1]
    first = second = 0.0
    for j in range(len(weights)):
        if not weights[j] > _NEGLIGIBLE:
            continue
        mean = means[j]
        room = max(ceiling - mean, 0.0)
        first += weights[j] * mean
        second += weights[j] * mean * (mean + scales[j] * room / (ceiling + scales[j]))
        is_point = min(mean, room) == 0.0 or scales[j] <= _NARROWEST * min(mean, room)
        a = 0.0 if is_point else mean / scales[j]
        b = 0.0 if is_point else room / scales[j]
        if min(a, b) > max(2.5, 40.0 * weights[j]):
            slot = near
            near += 1
            place = exp(log(b / a) * (1 / 3))
            a = 1 / (9 * a)
            b = 1 / (9 * b)
        else:
            exact -= 1
            slot = exact
            place = mean / room if is_point else _log_beta(min(a, b), max(a, b))
        mixture[_WEIGHT, slot] = weights[j]
        mixture[_PLACE, slot] = place
        mixture[_FIRST, slot] = a
        mixture[_SECOND, slot] = b
    room = max(ceiling - first, 1e-15 * ceiling)
    spread = (second - first * first) * (ceiling / (first * room + 1e-150)) ** 2
    return near, exact, first / room, spread


@inline
def piles(mixture: Floats, exact: int) -> tuple[float, float]:
    """Give the masses at zero and at the ceiling."""
    at_zero = at_ceiling = 0.0
    for j in range(exact, mixture.shape[1]):
        if mixture[_FIRST, j] == 0.0 and mixture[_PLACE, j] == 0.0:
            at_zero += mixture[_WEIGHT, j]
        elif mixture[_FIRST, j] == 0.0 and mixture[_PLACE, j] == math.inf:
            at_ceiling += mixture[_WEIGHT, j]
    return at_zero, at_ceiling


@routine
def evaluate(mixture: Floats, near: int, exact: int, root: float) -> tuple[float, float, float]:
    """P(odds <= root³), with its derivative in `root`, and most of its second one."""
    below, slope, bend = _normal_part(mixture, near, min(root, 1e20))
    odds = root * root * root
    for j in range(exact, mixture.shape[1]):
        weight = mixture[_WEIGHT, j]
        a = mixture[_FIRST, j]
        b = mixture[_SECOND, j]
        if a == 0.0:
            if odds * (1 + 1e-15) >= mixture[_PLACE, j]:  # cubing a cube root rounds
                below += weight
        elif odds > 1e-300:
            share = odds / (1.0 + odds)
            logs = a * math.log1p(1.0 / odds) + b * math.log1p(odds) + mixture[_PLACE, j]
            front = weight * math.exp(-logs)
            if odds * (b + 1.0) < a + 1.0:
                below += front * _fraction(a, b, share) / a
            else:
                below += weight - front * _fraction(b, a, 1.0 / (1.0 + odds)) / b
            slope += 3.0 * front / root
            bend += 3.0 * front * (3.0 * (a - b * odds) / (1.0 + odds) - 1.0) / (root * root)
    return below, slope, bend


@summation
def _normal_part(mixture: Floats, size: int, root: float) -> tuple[float, float, float]:
    weights = mixture[_WEIGHT]
    places = mixture[_PLACE]
    firsts = mixture[_FIRST]
    seconds = mixture[_SECOND]
    below = slope = bend = 0.0
    for j in range(size):
        ratio = root * places[j]
        a = firsts[j]
        b = seconds[j]
        precision = 1.0 / math.sqrt(b * ratio * ratio + a)
        z = ((1.0 - b) * ratio - (1.0 - a)) * precision
        rise = ((1.0 - b) * a + (1.0 - a) * b * ratio) * places[j] * precision**3
        probability, density = normal(z)
        below += weights[j] * probability
        slope += weights[j] * density * rise
        bend -= weights[j] * density * z * rise * rise
    return below, slope, bend


@inline
def _log_beta(small: float, large: float) -> float:
    return math.lgamma(small) - log_product(large, 1.0, small)


@routine
def _fraction(a: float, b: float, x: float) -> float:
    """The continued fraction of the incomplete beta function, by Lentz's method."""
    upper = 1.0
    lower = 1.0 / (1.0 - (a + b) * x / (a + 1.0))
    value = lower
    for k in range(1, 500):
        even = k * (b - k) * x / ((a + 2 * k - 1.0) * (a + 2 * k))
        odd = -(a + k) * (a + b + k) * x / ((a + 2 * k) * (a + 2 * k + 1.0))
        before = value
        for term in (even, odd):
            lower = 1.0 / (1.0 + term * lower)
            upper = 1.0 + term / upper
            value *= lower * upper
        if abs(value - before) < 1e-7 * value:
            break
    return value
