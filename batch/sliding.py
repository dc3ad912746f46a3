"""A move that slides neighbouring atoms of G along, and keeps all but their last free moment.

Any m atoms are the eigenvalues of a tridiagonal matrix, whose eigenvectors give their weights, as
in Gaussian quadrature (Golub and Welsch, 1969). A change to the last entry of its diagonal moves
every atom and weight, and yet leaves the first 2m - 1 moments as they were. So the likelihood of
even very many records hardly changes. A prior that is flat in the atoms and in the logs of the
weights is flat in that entry too (Dumitriu and Edelman, 2002), so that needs no Jacobian.

Atoms are taken by their places, the roots of their rates, in which likelihoods are equally wide.
"""

from __future__ import annotations

import math

import numpy as np

from online_eb.batch.replacing import MOST_ATOMS, try_replacing
from online_eb.batch.reweighting import heavy_atoms, sort_by_rate
from online_eb.batch.row_likelihoods import Atoms, BaseMeasure, Room
from online_eb.batch.table import Table
from online_eb.numerics.arrays import Floats
from online_eb.numerics.jit import Extras, routine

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


@routine
def slide(
    rows: Table,
    g: Atoms,
    base: BaseMeasure,
    lightest: float,
    room: Room,
    rng: np.random.Generator,
    ranges: Extras,
    shares: Extras,
) -> int:
    """Try one move of a G of one count in place, and return how many atoms' likelihoods it took.

    No weight that is above `lightest` falls below it.
    """
    least = max(math.exp(-3.0 - 5.0 * rng.random()), lightest)
    heavy = room.chosen
    sort_by_rate(g.rates, room.order)
    choices = heavy_atoms(room.order, g.weights, least, heavy)
    size = min(2 + int(rng.random() * (MOST_ATOMS - 1)), choices)
    if size < 2:
        return 0
    first = int(rng.random() * (choices - size + 1))
    run = heavy[first : first + size]
    places, masses, ends, moved = room.by_atom[0], room.by_atom[1], room.by_atom[2], room.by_atom[3]
    for j in range(size):
        places[j] = math.sqrt(g.rates[run[j], 0])
        masses[j] = g.weights[run[j]]
    shift = math.exp(-2.0 * rng.random()) * rng.standard_normal()
    shift_last_entry(places[:size], masses, shift, ends, moved[:size], room.weights)

    # The reverse move must choose the same atoms, so they stay heavy and pass no neighbour.
    low = math.sqrt(g.rates[heavy[first - 1], 0]) if first else 0.0
    high = math.sqrt(g.rates[heavy[first + size], 0]) if first + size < choices else math.inf
    log_jacobian = 0.0  # from places to rates
    for j in range(size):
        if not (low < moved[j] < high and room.weights[j] > least):
            return 0
        room.rates[j, 0] = moved[j] * moved[j]
        log_jacobian += math.log(moved[j] / places[j])
    try_replacing(rows, g, base, run, room, log_jacobian, rng, ranges, shares)
    return size
