"""A Metropolis move of all the heavy atoms of G at once.

The records fix some combinations of the weights and the atoms tightly and leave others free, so a
step of any one size is too long or too short. This one is shaped by the Fisher information, and
drifts up the gradient: a Langevin step on a manifold (Girolami and Calderhead, 2011).

A point has a row for each atom that moves: the log of its weight, and then the logs of its rates.
"""

from __future__ import annotations

import math

import numpy as np

from online_eb.batch.replacing import replace
from online_eb.batch.row_likelihoods import (
    SEEN,
    Atoms,
    BaseMeasure,
    add_scaled,
    base_exposure,
    hazard,
    hazard_slope,
    log_likelihoods,
    log_ratios,
    sum_of,
    to_ratios,
)
from online_eb.batch.table import Table
from online_eb.mixing.censoring import range_moments
from online_eb.numerics.arrays import Floats
from online_eb.numerics.elementary import dot
from online_eb.numerics.jit import Extras, allocating_routine, routine

_MOST_WORK = 10**6  # rows times parameters squared


@routine
def _cholesky(matrix: Floats) -> None:
    """In place, in the lower triangle. It gives NaN if the matrix is not positive definite."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = matrix[i, j] - dot(matrix[i], matrix[j, :j])
            matrix[i, j] = math.sqrt(rest) if i == j else rest / matrix[j, j]


@allocating_routine
def _geometry(
    table: Table,
    g: Atoms,
    others: Floats,
    base: BaseMeasure,
    damping: float,
    ranges: Extras,
    shares: Extras,
) -> tuple[Floats, Floats, Floats]:
    """Each row's probability, the Cholesky factor L of the metric, and L⁻¹ times the gradient.

    `others` is the part of each row's probability that comes from the atoms that stay.
    """
    counts, exposures, frequencies = table
    weights, atoms, likelihoods = g.weights, g.rates, g.likelihoods
    shape, rates = base
    rows = len(counts)
    width = 1 + len(rates)
    size = len(weights) * width
    moving = np.zeros(rows)
    pmf = np.zeros(rows)
    for k in range(len(weights)):
        add_scaled(moving, weights[k], likelihoods[k])
    add_scaled(pmf, 1.0, moving)
    add_scaled(pmf, 1.0, others)
    mass = sum_of(weights)
    scores = np.empty((size, rows))
    for k in range(len(weights)):
        for i in range(rows):
            share = weights[k] * likelihoods[k, i] / pmf[i]
            scores[k * width, i] = share - weights[k] / mass * moving[i] / pmf[i]
            for c in range(len(rates)):
                expected = hazard_slope(atoms[k, c], shares) * exposures[i]
                slope = counts[i, c] - expected
                if ranges is not None and counts[i, 0] == SEEN:
                    slope = expected / math.expm1(sum_of(atoms[k]) * exposures[i])
                elif ranges is not None and counts[i, 0] < SEEN:
                    slope = range_moments(counts[i, 0], expected, 0.0)[1] - expected
                scores[k * width + 1 + c, i] = share * slope
    metric = np.zeros((size, size))
    weighted = np.empty(rows)
    for a in range(size):
        for i in range(rows):
            weighted[i] = frequencies[i] * scores[a, i]
        for b in range(a + 1):
            metric[a, b] = dot(weighted, scores[b])
        metric[a, a] += damping
    _cholesky(metric)
    whitened = np.empty(size)
    for a in range(size):
        gradient = dot(frequencies, scores[a])
        if a % width:
            c = a % width - 1
            slope = hazard_slope(atoms[a // width, c], shares)
            gradient += shape - base_exposure(rates[c], shares) * slope
        whitened[a] = (gradient - dot(metric[a], whitened[:a])) / metric[a, a]
    return pmf, metric, whitened


@routine
def _log_proposal(
    factor: Floats, whitened: Floats, step: Floats, sign: float, drift: float
) -> float:
    """The log density of proposing `sign * step`, up to a constant."""
    total = 0.0
    for a in range(len(step)):
        noise = -drift * whitened[a]
        for b in range(a, len(step)):
            noise += sign * factor[b, a] * step[b]
        total += math.log(factor[a, a]) - 0.5 * noise * noise / (drift * (2.0 - drift))
    return total


@allocating_routine
def move_all(
    rows: Table,
    g: Atoms,
    base: BaseMeasure,
    records: float,
    rng: np.random.Generator,
    ranges: Extras,
    shares: Extras,
) -> int:
    """Try one move, in place, and return how many atoms' likelihoods that took."""
    counts = rows.counts
    weights, atoms, likelihoods, peaks = g
    shape, rates = base
    least = math.exp(-4.0 - 7.0 * rng.random())  # no move changes which atoms are this heavy
    # A step along a free direction disturbs the tight ones by its square, and those are 1/√n wide.
    damping = math.sqrt(records) * math.exp(-4.0 * rng.random())
    drift = math.exp(-0.5 * rng.random())
    width = 1 + len(rates)
    heavy = np.empty(len(weights), np.int64)
    others = np.zeros(len(counts))
    size = 0
    for k in range(len(weights)):
        if weights[k] > least:
            heavy[size] = k
            size += 1
        else:
            add_scaled(others, weights[k], likelihoods[k])
    if size == 0 or len(counts) * (size * width) ** 2 > _MOST_WORK:
        return 0

    new_weights = np.empty(size)
    new_atoms = np.empty((size, len(rates)))
    new_likelihoods = np.empty((size, len(counts)))
    for k in range(size):
        new_weights[k] = weights[heavy[k]]
        for c in range(len(rates)):
            new_atoms[k, c] = atoms[heavy[k], c]
        for i in range(len(counts)):
            new_likelihoods[k, i] = likelihoods[heavy[k], i]
    point = Atoms(new_weights, new_atoms, new_likelihoods, peaks)
    before, factor, whitened = _geometry(rows, point, others, base, damping, ranges, shares)

    step = np.empty(size * width)
    for a in range(len(step) - 1, -1, -1):
        rest = drift * whitened[a] + math.sqrt(drift * (2.0 - drift)) * rng.standard_normal()
        for b in range(a + 1, len(step)):
            rest -= factor[b, a] * step[b]
        step[a] = rest / factor[a, a]
    gain = -_log_proposal(factor, whitened, step, 1.0, drift)
    if not math.isfinite(gain):
        return 0

    # The prior is flat in the logs of the weights, whose sum stays as it is.
    mass = sum_of(new_weights)
    for k in range(size):
        new_weights[k] *= math.exp(step[k * width])
        for c in range(len(rates)):
            change = step[k * width + 1 + c]
            old = hazard(new_atoms[k, c], shares)
            new_atoms[k, c] *= math.exp(change)
            growth = hazard(new_atoms[k, c], shares) - old
            if growth == math.inf:
                return size
            gain += shape * change - base_exposure(rates[c], shares) * growth
        log_likelihoods(rows, new_atoms[k], new_likelihoods[k], ranges, shares)
        to_ratios(new_likelihoods[k], peaks)
    rescale = mass / sum_of(new_weights)
    for k in range(size):
        new_weights[k] *= rescale
        if not new_weights[k] > least:
            return size
    after, factor, whitened = _geometry(rows, point, others, base, damping, ranges, shares)
    gain += _log_proposal(factor, whitened, step, -1.0, drift)
    log_ratios(after, before)
    gain += dot(rows.frequencies, after)  # NaN, for a row made impossible, refuses the move
    if math.log(rng.random()) < gain:
        replace(g, heavy[:size], new_weights, new_atoms, new_likelihoods)
    return size
