"""The probability of a count under each component of a mixing distribution.

A component is a gamma distribution of rates with mean m and scale v, so its variance is m v and
v = 0 is a point mass. A count y at exposure e is then negative binomial, or Poisson when v = 0,
and the posterior is again a component: mean (m + y v) / (1 + e v), scale v / (1 + e v).
"""

from __future__ import annotations

import math

import numpy as np

from online_eb.numerics.arrays import Floats
from online_eb.numerics.elementary import log, log_slope, stirling_error
from online_eb.numerics.jit import kernel, routine

SMALLEST_MEAN = 1e-150  # stands in for a rate of zero, whose logarithm has no use
TABULATED_COUNTS = 16  # the fewest rows of coefficients: Stirling's series serves from here on


def coefficients(means: Floats, scales: Floats, counts: int) -> Floats:
    """Row y holds the sum of log(m + i v) over i < y, the part of log p(y) free of exposure."""
    table = np.zeros((counts, len(means)))
    terms = np.maximum(means, SMALLEST_MEAN) + np.arange(counts - 1)[:, None] * scales
    np.cumsum(np.log(terms), axis=0, out=table[1:])
    return table


def shape_terms(means: Floats, scales: Floats) -> Floats:
    """Give the error of Stirling's formula at each component's shape m / v, which may be small."""
    inverse = scales / np.maximum(means, SMALLEST_MEAN)
    terms = stirling_error.py_func(np.minimum(inverse, 1.0))  # type: ignore[attr-defined]
    small = np.flatnonzero(inverse > 1 / TABULATED_COUNTS)
    k = 1 / inverse[small]
    exact = np.array([math.lgamma(shape) for shape in k])
    terms[small] = exact - (k - 0.5) * np.log(k) + k - 0.5 * math.log(2 * math.pi)
    return terms


@routine
def relative_log_likelihood(
    y: float,
    e: float,
    means: Floats,
    scales: Floats,
    terms: Floats,
    table: Floats,
    first: int | np.int64,
    out: Floats,
) -> None:
    """Fill `out` with log p(y) from component `first` on, up to a constant of y and e.

    The count may have a fraction, as a sum of faded counts does.
    """
    means = means[first:]
    scales = scales[first:]
    terms = terms[first:]
    if y < len(table) and y == np.floor(y):
        row = table[int(y), first:]
        for j in range(len(out)):
            v = scales[j]
            out[j] = row[j] - (means[j] + y * v) * e * log_slope(1.0 + e * v)
        return
    # Stirling's series needs a count of 2 or more, so a small one starts two higher and steps down.
    is_small = y < TABULATED_COUNTS
    z = y + 2.0 if is_small else y
    # The terms above grow like y log y and cancel; these are as small as their sum.
    for j in range(len(out)):
        m = max(means[j], SMALLEST_MEAN)
        v = scales[j]
        shrink = 1.0 / (1.0 + e * v)
        growth = 1.0 + z * v / m
        surplus = (z - m * e) * shrink
        deviance = log_slope(growth * shrink) - log_slope(growth * shrink * (m * e / z))
        stirling = stirling_error(v / (m * growth)) - terms[j]
        out[j] = surplus * deviance - 0.5 * log(growth) + stirling
    if is_small:
        for j in range(len(out)):
            m = max(means[j], SMALLEST_MEAN)
            v = scales[j]
            shrink = 1.0 / (1.0 + e * v)
            out[j] -= log((m + y * v) * shrink * ((m + (y + 1.0) * v) * shrink))


@kernel
def log_likelihoods(
    counts: Floats,
    exposures: Floats,
    means: Floats,
    scales: Floats,
    terms: Floats,
    table: Floats,
    out: Floats,
) -> None:
    """Fill `out[i, j]` with log p(count i | exposure i, component j)."""
    for i in range(len(counts)):
        y = counts[i]
        e = exposures[i]
        row = out[i]
        relative_log_likelihood(y, e, means, scales, terms, table, np.int64(0), row)
        if y >= len(table):
            constant = -0.5 * math.log(2 * math.pi * y) - stirling_error(1 / y)
        else:
            constant = (y * math.log(e) if y else 0.0) - math.lgamma(y + 1)
        for j in range(len(row)):
            row[j] += constant
