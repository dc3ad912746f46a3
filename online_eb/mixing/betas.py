"""The probability of so many successes under components whose rates have a ceiling.

A rate is then a share times the ceiling c, and an exposure e stands for e c trials. A component
with mean m and scale v is a beta distribution, stretched to the ceiling, with the shapes m / v and
(c - m) / v. Its posterior has the very mean and scale that a gamma's has, and as c grows it becomes
that gamma. So only its likelihood and its quantiles need code of their own.

The likelihood is a ratio of three rising products, m (m + v) (m + 2 v) ..., which are those of the
successes, of the failures and of the trials.
"""

from __future__ import annotations

import math

import numpy as np

from online_eb.mixing import likelihood
from online_eb.mixing.likelihood import SMALLEST_MEAN, TABULATED_COUNTS
from online_eb.numerics.arrays import Floats
from online_eb.numerics.elementary import log, log_slope, stirling_error
from online_eb.numerics.jit import inline, kernel, routine

_MOST_SUMMED = 300  # terms of a distribution function, past which it is as smooth as a beta's


def coefficients(means: Floats, scales: Floats, ceiling: float, counts: int) -> Floats:
    """Tabulate the three products, each in a row for every count and one of its shape terms."""
    blocks = []
    for starts in (means, np.maximum(ceiling - means, 0.0), np.full(len(means), ceiling)):
        blocks += [
            likelihood.coefficients(starts, scales, counts),
            likelihood.shape_terms(starts, scales)[None, :],
        ]
    return np.concatenate(blocks)


@inline
def failures_of(y: float, trials: float) -> float:
    """Give the trials less the successes. Rounding must not make a failure where none was."""
    failures = max(trials - y, 0.0)
    whole = np.rint(failures)
    return whole if abs(failures - whole) <= 1e-14 * trials else failures


@routine
def _add_product(
    z: float,
    sign: float,
    base: float,
    direction: float,
    means: Floats,
    scales: Floats,
    table: Floats,
    first: int | np.int64,
    out: Floats,
) -> None:
    """Add `sign` times the log of z factors, the first of which is `base + direction * mean`."""
    if z < len(table) - 1 and z == np.floor(z):
        row = table[int(z), first:]
        for j in range(len(out)):
            out[j] += sign * row[j]
        return
    logs = table[1, first:]
    terms = table[len(table) - 1, first:]
    # Stirling's series needs a count of 2 or more, so a small one starts two higher and steps down.
    is_small = z < TABULATED_COUNTS
    size = z + 2.0 if is_small else z
    for j in range(len(out)):
        start = max(base + direction * means[j], SMALLEST_MEAN)
        step = scales[j] / start
        growth = 1.0 + size * step
        slope = log_slope(growth)
        product = size * (logs[j] + slope - 1.0) + (size - 0.5) * slope * (growth - 1.0)
        out[j] += sign * (product + stirling_error(step / growth) - terms[j])
    if is_small:
        for j in range(len(out)):
            start = max(base + direction * means[j], SMALLEST_MEAN)
            out[j] -= sign * log((start + z * scales[j]) * (start + (z + 1.0) * scales[j]))


@routine
def relative_log_likelihood(
    y: float,
    failures: float,
    ceiling: float,
    means: Floats,
    scales: Floats,
    table: Floats,
    first: int | np.int64,
    out: Floats,
) -> None:
    """Fill `out` with log p(y) from component `first` on, less the binomial coefficient."""
    means = means[first:]
    scales = scales[first:]
    rows = len(table) // 3
    for j in range(len(out)):
        out[j] = 0.0
    _add_product(y, 1.0, 0.0, 1.0, means, scales, table[:rows], first, out)
    _add_product(failures, 1.0, ceiling, -1.0, means, scales, table[rows : 2 * rows], first, out)
    _add_product(y + failures, -1.0, ceiling, 0.0, means, scales, table[2 * rows :], first, out)


@kernel
def log_likelihoods(
    counts: Floats,
    exposures: Floats,
    ceiling: float,
    means: Floats,
    scales: Floats,
    table: Floats,
    out: Floats,
) -> None:
    """Fill `out[i, j]` with log p(count i | exposure i, component j)."""
    for i in range(len(counts)):
        y = counts[i]
        failures = failures_of(y, exposures[i] * ceiling)
        row = out[i]
        relative_log_likelihood(y, failures, ceiling, means, scales, table, np.int64(0), row)
        ways = math.lgamma(y + failures + 1) - math.lgamma(y + 1) - math.lgamma(failures + 1)
        for j in range(len(row)):
            row[j] += ways


def count_cdf(y: Floats, trials: Floats, shares: Floats, correlations: Floats) -> Floats:
    """Give the chance of at most y successes, where any two trials have such a correlation."""
    from scipy import special

    y, trials, shares, correlations = np.broadcast_arrays(y, np.rint(trials), shares, correlations)
    shares = np.clip(shares, SMALLEST_MEAN, 1 - 1e-16)
    correlations = np.clip(correlations, 0.0, 1 - 1e-9)
    chances = np.empty(y.shape)
    arguments = [np.array(part, float).ravel() for part in (y, trials, shares, correlations)]
    arguments.append(chances.reshape(-1))
    _sum_tails(*arguments)
    rest = np.isnan(chances)
    n = trials[rest]
    precisions = n / (1 + (n - 1) * correlations[rest]) - 1
    shapes = precisions * shares[rest], precisions * (1 - shares[rest])
    chances[rest] = special.betainc(*shapes, (y[rest] + 0.5) / n)
    return np.clip(chances, 0.0, 1.0)


@routine
def log_product(start: float, step: float, factors: float) -> float:
    """Give the log of start (start + step) (start + 2 step) ..., with so many factors."""
    if step * factors < 1e-15 * start:
        return factors * math.log(start)
    shape = start / step
    if shape < TABULATED_COUNTS:
        return math.lgamma(shape + factors) - math.lgamma(shape) + factors * math.log(step)
    product = factors * (math.log(start) - 1) + (shape + factors - 0.5) * math.log1p(
        factors / shape
    )
    return product + stirling_error(1 / (shape + factors)) - stirling_error(1 / shape)


@routine
def _lower_tail(y: float, n: float, share: float, other: float, step: float) -> float:
    """Sum the chances of 0 to y successes. They are kept as logs, since the first may underflow."""
    term = log_product(other, step, n) - log_product(1.0, step, n)
    total = math.exp(term)
    for k in range(int(y)):
        term += math.log((n - k) * (share + k * step) / ((k + 1) * (other + (n - k - 1) * step)))
        total += math.exp(term)
    return total


@kernel
def _sum_tails(y: Floats, n: Floats, shares: Floats, correlations: Floats, out: Floats) -> None:
    """Fill in `count_cdf` where either outcome is rare enough to sum over, and NaN elsewhere."""
    for i in range(len(out)):
        step = correlations[i] / (1 - correlations[i])
        if y[i] < 0:
            out[i] = 0.0
        elif y[i] >= n[i]:
            out[i] = 1.0
        elif y[i] <= _MOST_SUMMED:
            out[i] = _lower_tail(y[i], n[i], shares[i], 1 - shares[i], step)
        elif n[i] - y[i] <= _MOST_SUMMED:
            out[i] = 1 - _lower_tail(n[i] - y[i] - 1, n[i], 1 - shares[i], shares[i], step)
        else:
            out[i] = math.nan
