"""The distribution function and quantiles of a mixture of gammas, fast enough for every record.

The cube root of a gamma variable is close to normal (Wilson and Hilferty, 1931), which leaves a
sum that vectorises. A component whose error would show, because it is heavy for its shape, is
evaluated exactly instead. Probabilities come out within 0.002, and mostly within 0.0002.

Rates that have a ceiling are searched for in the same way, by the cube root of their odds.
"""

from __future__ import annotations

import math

from online_eb.mixing import beta_quantiles
from online_eb.numerics import elementary
from online_eb.numerics.arrays import Floats
from online_eb.numerics.elementary import exp, log
from online_eb.numerics.jit import inline, kernel, routine, summation

WEIGHT, MEAN, SCALE, BLUR = range(4)  # rows of the components that `read_out` takes
_VARIANCE = _PRECISION = 2  # row of the prepared mixture, for exact and near-normal components
_NEGLIGIBLE = 1e-11


@inline
def _prepare(source: Floats, size: int, mixture: Floats) -> tuple[int, int, float, float]:
    """Put near-normal components, as cube roots, at the front of `mixture`, the rest at its back.

    Returns where the front ends and the back starts, and the first two moments of the whole.
    """
    normal = 0
    exact = mixture.shape[1]
    first = second = 0.0
    for j in range(size):
        weight = source[WEIGHT, j]
        mean = source[MEAN, j]
        blur = source[BLUR, j]
        if weight > _NEGLIGIBLE:
            mean = max(mean, 0.4 * blur)  # the point at zero stands for the half cell above it
            variance = mean * source[SCALE, j] + min(blur, mean) ** 2
            first += weight * mean
            second += weight * (mean * mean + variance)
            if variance > 0.0 and mean * mean > variance * max(2.5, 40.0 * weight):
                slot = normal
                normal += 1
            else:
                exact -= 1
                slot = exact
            mixture[WEIGHT, slot] = weight
            mixture[MEAN, slot] = mean
            mixture[_VARIANCE, slot] = variance
    means = mixture[MEAN]
    variances = mixture[_VARIANCE]
    for j in range(normal):
        root = exp(log(means[j]) * (1 / 3))
        spread = variances[j] / (9.0 * means[j] * means[j])
        means[j] = root * (1.0 - spread)
        variances[j] = 1.0 / (root * math.sqrt(spread))
    return normal, exact, first, second


@summation
def _normal_part(mixture: Floats, size: int, root: float) -> tuple[float, float, float]:
    weights = mixture[WEIGHT]
    centres = mixture[MEAN]
    precisions = mixture[_PRECISION]
    below = slope = bend = 0.0
    for j in range(size):
        z = (root - centres[j]) * precisions[j]
        probability, density = elementary.normal(z)
        density *= weights[j] * precisions[j]
        below += weights[j] * probability
        slope += density
        bend -= density * z * precisions[j]
    return below, slope, bend


@routine
def _evaluate(mixture: Floats, normal: int, exact: int, root: float) -> tuple[float, float, float]:
    """P(rate <= root³), with its first two derivatives in `root`."""
    below, slope, bend = _normal_part(mixture, normal, root)
    rate = root * root * root
    for j in range(exact, mixture.shape[1]):
        weight = mixture[WEIGHT, j]
        mean = mixture[MEAN, j]
        variance = mixture[_VARIANCE, j]
        if variance == 0.0:
            if rate * (1 + 1e-15) >= mean:  # cubing a cube root rounds
                below += weight
            continue
        shape = mean * mean / variance
        x = rate * mean / variance
        if x > 3.0 * shape + 45.0:
            below += weight
        elif x > 0.0:
            front = weight * math.exp(shape * math.log(x) - x - math.lgamma(shape))
            term = series = 1.0 / shape
            divisor = shape
            while term > 1e-16 * series:
                divisor += 1.0
                term *= x / divisor
                series += term
            below += front * series
            slope += 3.0 * front / root
            bend += 3.0 * front * (3.0 * (shape - x) - 1.0) / (root * root)
    return below, slope, bend


@inline
def _evaluate_either(
    mixture: Floats, normal: int, exact: int, root: float, ceiling: float | None
) -> tuple[float, float, float]:
    if ceiling is None:
        return _evaluate(mixture, normal, exact, root)
    return beta_quantiles.evaluate(mixture, normal, exact, root)


@inline
def _quantile(
    mixture: Floats, normal: int, exact: int, level: float, root: float, ceiling: float | None
) -> float:
    """Halley's method on the cube root, from `root`, inside a shrinking bracket."""
    low, high = 0.0, math.inf
    tolerance = 2e-3 * min(level, 1.0 - level)
    for _ in range(300):
        below, slope, bend = _evaluate_either(mixture, normal, exact, root, ceiling)
        gap = below - level
        if gap < 0.0:
            low = root
        else:
            high = root
        step = gap / slope
        curvature = 0.5 * step * bend / slope
        proposal = root - step / (1.0 - curvature)
        if abs(curvature) < 0.7 and low <= proposal <= min(high, 4.0 * root):
            root = proposal
            if abs(gap) < tolerance and abs(curvature) < 1e-3:
                break
        elif high - low <= 3e-16 * low or high < 1e-40:
            root = high if low else 0.0
            break
        else:
            root = min(0.5 * (low + high), 2.0 * root)
    return root * root * root


@inline
def _at_zero(mixture: Floats, exact: int) -> float:
    total = 0.0
    for j in range(exact, mixture.shape[1]):
        if mixture[MEAN, j] == 0.0:
            total += mixture[WEIGHT, j]
    return total


@kernel
def read_out(
    source: Floats,
    size: int,
    levels: Floats,
    thresholds: Floats,
    mixture: Floats,
    out: Floats,
    ceiling: float | None,
) -> None:
    """Write the quantile at each level, then the probability above each threshold, to `out`."""
    if ceiling is None:
        normal, exact, centre, square = _prepare(source, size, mixture)
        spread = square / (centre * centre) - 1.0 if centre > 0.0 else 0.0
        at_zero, at_ceiling = _at_zero(mixture, exact), 0.0
    else:
        parts = source[WEIGHT, :size], source[MEAN], source[SCALE]
        normal, exact, centre, spread = beta_quantiles.prepare(*parts, ceiling, mixture)
        at_zero, at_ceiling = beta_quantiles.piles(mixture, exact)
    spread = min(max(spread, 0.0) / 9.0, 0.1)
    for k in range(len(levels)):
        if levels[k] <= at_zero:  # bisection would take a hundred steps to find that
            out[k] = 0.0
        elif levels[k] >= 1.0 - at_ceiling:
            out[k] = math.inf
        else:
            # Start from the one gamma with these moments; z is Tukey's rough normal quantile.
            z = 4.91 * (exp(0.14 * log(levels[k])) - exp(0.14 * log(1.0 - levels[k])))
            start = exp(log(centre + 1e-150) / 3) * max(1.0 - spread + z * math.sqrt(spread), 0.1)
            out[k] = _quantile(mixture, normal, exact, levels[k], start, ceiling)
        if ceiling is not None:
            out[k] = ceiling / (1.0 + 1.0 / out[k])
    for k in range(len(thresholds)):
        cube = max(thresholds[k], 0.0)
        if ceiling is not None:
            if cube >= ceiling:
                out[len(levels) + k] = 0.0
                continue
            cube /= ceiling - cube
        root = math.pow(cube, 1 / 3)
        if 0.0 < root < math.inf:
            root -= (root - cube / (root * root)) / 3  # a Newton step mends the last bit
        below = _evaluate_either(mixture, normal, exact, min(root, 1e100), ceiling)[0]
        out[len(levels) + k] = 1.0 if thresholds[k] < 0.0 else min(max(1.0 - below, 0.0), 1.0)
