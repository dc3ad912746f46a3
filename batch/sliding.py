"""A move that slides neighbouring atoms of G along, and keeps all but their last free moment.

Any m atoms are the eigenvalues of a tridiagonal matrix, whose eigenvectors give their weights, as
in Gaussian quadrature (Golub and Welsch, 1969). A change to the last entry of its diagonal moves
every atom and weight, and yet leaves the first 2m - 1 moments as they were. So the likelihood of
even very many records hardly changes. A prior that is flat in the atoms and in the logs of the
weights is flat in that entry too (Dumitriu and Edelman, 2002), so the move has no Jacobian.

Atoms are taken by their places, the roots of their rates, in which likelihoods are equally wide.
"""

from __future__ import annotations

import math

import numpy as np

from online_eb.batch.reweighting import by_rate, heavy_atoms
from online_eb.batch.row_likelihoods import (
    add_scaled,
    base_exposure,
    hazard,
    log_likelihoods,
    log_ratios,
    to_ratios,
)
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.elementary import dot
from online_eb.numerics.jit import Extras, allocating_routine, routine

_MOST_ATOMS = 4
_MOST_STEPS = 100
_TOLERANCE = 1e-11


@routine
def _gaps_from(point: float, places: Floats, left_out: int) -> float:
    """The product of the differences between a point and all the places but one."""
    product = 1.0
    for j in range(len(places)):
        if j != left_out:
            product *= point - places[j]
    return product


@routine
def _root(places: Floats, ends: Floats, shift: float, k: int) -> float:
    """The root of 1 + shift × Σ ends / (places - x) between a place and the next that way.

    It is found by Newton's method, or by bisection where that would overshoot.
    """
    neighbour = k + 1 if shift > 0.0 else k - 1
    near = 0.0
    far = places[neighbour] - places[k] if 0 <= neighbour < len(places) else 2.0 * shift
    step = min(shift * ends[k] / far, 0.5) * far
    for _ in range(_MOST_STEPS):
        pull = 1.0
        slope = 0.0
        for j in range(len(places)):
            if j != k:
                inverse = 1.0 / (places[j] - places[k] - step)
                pull += shift * ends[j] * inverse
                slope += shift * ends[j] * inverse * inverse
        error = step * pull - shift * ends[k]
        if error * shift < 0.0:
            near = step
        else:
            far = step
        better = step - error / (pull + step * slope)
        if abs(better - step) < _TOLERANCE * abs(step):
            break
        step = better if (better - near) * (better - far) < 0.0 else (near + far) / 2.0
    return places[k] + step


@routine
def shift_last_entry(
    places: Floats, weights: Floats, shift: float, ends: Floats, moved: Floats, reweighed: Floats
) -> None:
    """Fill `moved` and `reweighed` with the atoms of the shifted matrix. `places` must ascend.

    `ends` is room for the squares of the eigenvectors' last entries.
    """
    size = len(places)
    total = 0.0
    for k in range(size):
        gaps = _gaps_from(places[k], places, k)
        ends[k] = 1.0 / (weights[k] * gaps * gaps)
        total += ends[k]
    for k in range(size):
        ends[k] /= total
    for k in range(size):
        moved[k] = _root(places, ends, shift, k)
    # A new atom's weight is the mean of its Lagrange polynomial, which the old atoms share.
    for k in range(size):
        total = 0.0
        for j in range(size):
            total += weights[j] * _gaps_from(places[j], moved, k)
        reweighed[k] = total / _gaps_from(moved[k], moved, k)


@allocating_routine
def slide(
    counts: Floats,
    exposures: Floats,
    frequencies: Ints,
    weights: Floats,
    atoms: Floats,
    likelihoods: Floats,
    peaks: Floats,
    shape: float,
    rate: float,
    lightest: float,
    moves: int,
    rng: np.random.Generator,
    shares: Extras,
) -> int:
    """Try some moves of a G of one count in place, and return how many atoms' likelihoods it took.

    No weight that is above `lightest` falls below it.
    """
    heavy = np.empty(len(weights), np.int64)
    small = np.empty((6, _MOST_ATOMS))
    places, masses, ends = small[0], small[1], small[2]
    moved, reweighed, new_rates = small[3], small[4], small[5]
    rows = np.empty((_MOST_ATOMS + 2, len(counts)))
    before, after = rows[_MOST_ATOMS], rows[_MOST_ATOMS + 1]
    evaluated = 0
    for _ in range(moves):
        least = max(math.exp(-3.0 - 5.0 * rng.random()), lightest)
        choices = heavy_atoms(by_rate(atoms), weights, least, heavy)
        size = min(2 + int(rng.random() * (_MOST_ATOMS - 1)), choices)
        if size < 2:
            continue
        first = int(rng.random() * (choices - size + 1))
        run = heavy[first : first + size]
        for j in range(size):
            places[j] = math.sqrt(atoms[run[j], 0])
            masses[j] = weights[run[j]]
        shift = math.exp(-2.0 * rng.random()) * rng.standard_normal()
        shift_last_entry(places[:size], masses, shift, ends, moved[:size], reweighed)

        # The reverse move must choose the same atoms, so they stay heavy and pass no neighbour.
        low = math.sqrt(atoms[heavy[first - 1], 0]) if first else 0.0
        high = math.sqrt(atoms[heavy[first + size], 0]) if first + size < choices else math.inf
        is_allowed = low < moved[0] and moved[size - 1] < high
        gain = 0.0
        for j in range(size):
            is_allowed = is_allowed and reweighed[j] > least
            new_rates[j] = moved[j] * moved[j]
            growth = hazard(new_rates[j], shares) - hazard(atoms[run[j], 0], shares)
            gain += (2.0 * shape - 1.0) * math.log(moved[j] / places[j])
            gain -= base_exposure(rate, shares) * growth
        if not (is_allowed and math.isfinite(gain)):
            continue

        for i in range(len(counts)):
            before[i] = 0.0
        for j in range(size):
            weights[run[j]] = 0.0
        for k in range(len(weights)):
            add_scaled(before, weights[k], likelihoods[k])
        for i in range(len(counts)):
            after[i] = before[i]
        for j in range(size):
            weights[run[j]] = masses[j]
            log_likelihoods(counts, exposures, new_rates[j : j + 1], rows[j], shares)
            to_ratios(rows[j], peaks)
            add_scaled(before, masses[j], likelihoods[run[j]])
            add_scaled(after, reweighed[j], rows[j])
        evaluated += size
        log_ratios(after, before)
        gain += dot(frequencies, after)  # NaN, for a row made impossible, refuses the move
        if math.log(rng.random()) < gain:
            for j in range(size):
                weights[run[j]] = reweighed[j]
                atoms[run[j], 0] = new_rates[j]
                for i in range(len(counts)):
                    likelihoods[run[j], i] = rows[j, i]
    return evaluated
