"""A table's rows, G's atoms and their likelihoods, as the histogram sampler's moves use them.

Only with `ranges` can a row be censored, or be a seen row.

Where atoms are `shares`, the sampler's exposures are the failures, and the rate of its base measure
is that beta's second shape. A share p then has 1 - p to the power of those, where a rate has
exp(-rate) to the power of an exposure.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from online_eb.batch.table import Table
from online_eb.mixing.censoring import range_moments
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.elementary import exp, log
from online_eb.numerics.jit import Extras, inline, routine

SEEN = -1.0  # the count of a seen row, which `histogram` explains; those come last


class BaseMeasure(NamedTuple):
    """A gamma of this shape for each count, with its own rate."""

    shape: float
    rates: Floats


class Atoms(NamedTuple):
    """A draw of G, which the moves change in place."""

    weights: Floats
    rates: Floats
    """Shaped (atoms, counts)."""
    likelihoods: Floats
    """Shaped (atoms, rows), and divided by each row's peak."""
    peaks: Floats
    """The logs of those divisors."""


class Room(NamedTuple):
    """Space for the moves to work in, so that they need allocate nothing."""

    order: Ints
    chosen: Ints
    weights: Floats
    rates: Floats
    by_atom: Floats
    """A few lines that are as long as there are atoms."""
    by_row: Floats
    """A few lines that are as long as there are rows."""


@inline
def ratio(log_ratio: float) -> float:
    """exp, clear of denormals. A floor above zero would let a move abandon an outlier cheaply."""
    return exp(log_ratio if log_ratio < 600.0 else 600.0) if log_ratio > -600.0 else 0.0


@inline
def sum_of(values: Floats) -> float:
    """The sum, in the order written."""
    total = 0.0
    for value in values:
        total += value
    return total


@inline
def hazard(rate: float, shares: Extras) -> float:
    """What each unit of exposure, or each failure, takes from the log likelihood."""
    if shares is None:
        return rate
    return -math.log1p(-rate) if rate < 1.0 else math.inf


@inline
def hazard_slope(rate: float, shares: Extras) -> float:
    """The derivative of the `hazard` in the log of the rate."""
    if shares is None:
        return rate
    return rate / (1.0 - rate)


@inline
def base_exposure(rate: float, shares: Extras) -> float:
    """How many times the log density of the base measure has the `hazard` taken from it."""
    if shares is None:
        return rate
    return rate - 1.0


@routine
def log_likelihoods(rows: Table, atom: Floats, out: Floats, ranges: Extras, shares: Extras) -> None:
    """Fill `out` with each row's log likelihood under an atom, up to a constant of the row."""
    counts, exposures, _ = rows
    for c in range(len(atom)):
        rate = hazard(atom[c], shares)
        log_rate = math.log(atom[c])
        for i in range(len(out)):
            out[i] = (out[i] if c else 0.0) + counts[i, c] * log_rate - rate * exposures[i]
    if ranges is None:
        return
    for i in range(len(out)):
        if counts[i, 0] >= SEEN:  # censored rows come first
            break
        out[i], _, _ = range_moments(counts[i, 0], atom[0] * exposures[i], 0.0)
    for i in range(len(out) - 1, -1, -1):
        if counts[i, 0] != SEEN:
            break
        out[i] = math.log(-math.expm1(-sum_of(atom) * exposures[i]))


@routine
def to_ratios(logs: Floats, peaks: Floats) -> None:
    """Turn log likelihoods into likelihoods over their rows' peaks, in place."""
    for i in range(len(logs)):
        logs[i] = ratio(logs[i] - peaks[i])


@routine
def add_scaled(total: Floats, weight: float, row: Floats) -> None:
    """Add a multiple of `row` to `total`."""
    for i in range(len(total)):
        total[i] += weight * row[i]


@routine
def log_ratios(after: Floats, before: Floats) -> None:
    """In place of `after`. Apart from their sum, as this arithmetic may not be reordered."""
    for i in range(len(after)):
        after[i] = log(after[i] / before[i]) if after[i] > 1e-300 * before[i] else math.nan
