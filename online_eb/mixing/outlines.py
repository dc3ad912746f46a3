"""A mixture of many gammas, outlined by a few that have its mean, its variance and its tails.

The chance of a count is costly for each component, so forecasts are made from an outline. The
components are sorted into bands by how high they reach, and each band becomes one gamma.
"""

from __future__ import annotations

import math

from online_eb.mixing.quantiles import MEAN, SCALE, WEIGHT
from online_eb.numerics.arrays import Floats
from online_eb.numerics.jit import routine, summation

# A component reaches to its mean plus two sd. Bands end so many of the mixture's sd from its mean.
_EDGES = (-math.inf, -0.5, 1.0, 3.0, 7.0, math.inf)
BANDS = len(_EDGES) - 1
SHAPE = 3, BANDS
"""The shape of one outline, whose rows are the WEIGHT, the MEAN and the SCALE."""


@routine
def outline(components: Floats, size: int, mean: float, out: Floats) -> None:
    """Write the outline of the first `size` components, whose mean is given, to `out`."""
    weights = components[WEIGHT, :size]
    means = components[MEAN, :size]
    scales = components[SCALE, :size]
    sd = math.sqrt(_variance(weights, means, scales, mean))
    for band in range(BANDS):
        low = mean + _EDGES[band] * sd if band else -math.inf
        high = mean + _EDGES[band + 1] * sd if band < BANDS - 1 else math.inf
        weight, first, second = _moments(weights, means, scales, mean, low, high)
        out[WEIGHT, band] = weight
        out[MEAN, band] = 0.0
        out[SCALE, band] = 0.0
        if first > 0.0:
            centre = first / weight
            out[MEAN, band] = centre
            out[SCALE, band] = max(second / weight - (centre - mean) ** 2, 0.0) / centre


@summation
def _variance(weights: Floats, means: Floats, scales: Floats, mean: float) -> float:
    total = 0.0
    for j in range(len(weights)):
        total += weights[j] * ((means[j] - mean) ** 2 + means[j] * scales[j])
    return total


@summation
def _moments(
    weights: Floats, means: Floats, scales: Floats, mean: float, low: float, high: float
) -> tuple[float, float, float]:
    """Over the components that reach from `low` to `high`: mass, rate and (rate - mean)²."""
    total = first = second = 0.0
    for j in range(len(weights)):
        variance = means[j] * scales[j]
        reach = means[j] + 2.0 * math.sqrt(variance)
        weight = weights[j] if (low <= reach) & (reach < high) else 0.0
        total += weight
        first += weight * means[j]
        second += weight * ((means[j] - mean) ** 2 + variance)
    return total, first, second
