"""A move that shifts mass among neighbouring atoms of G, and keeps as many moments as it can.

Many records fix the low moments of G tightly, and leave the high ones free. With the atoms where
they are, the moments are linear in the weights. So the divided difference over m atoms is a
straight line along which the first m - 1 moments stay as they are, however far the move goes. A
point on that line is drawn by slice sampling (Neal, 2003), which needs no step size.
"""

from __future__ import annotations

import math

import numpy as np

from online_eb.batch.row_likelihoods import Atoms, Room, add_scaled
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.elementary import dot, log
from online_eb.numerics.jit import inline, routine

_MOST_ATOMS = 8
_MOST_TRIES = 30


@routine
def reweigh(
    frequencies: Ints, g: Atoms, lightest: float, moves: int, room: Room, rng: np.random.Generator
) -> None:
    """Make some moves in place. No weight that is above `lightest` falls below it."""
    weights, atoms, likelihoods = g.weights, g.rates, g.likelihoods
    order, chosen, direction = room.order, room.chosen, room.by_atom[0]
    sort_by_rate(atoms, order)
    pmf, slopes, logs = room.by_row[0], room.by_row[1], room.by_row[2]
    for i in range(len(pmf)):
        pmf[i] = 0.0
    for k in range(len(weights)):
        add_scaled(pmf, weights[k], likelihoods[k])
    for _ in range(moves):
        least = max(math.exp(-3.0 - 6.0 * rng.random()), lightest)
        heavy = heavy_atoms(order, weights, least, chosen)
        size = min(2 + int(rng.random() * (_MOST_ATOMS - 1)), heavy)
        first = int(rng.random() * (heavy - size + 1))
        run = chosen[first : first + size]
        if size < 2 or not _set_direction(atoms, run, direction):
            continue
        for i in range(len(pmf)):
            slopes[i] = 0.0
        for j in range(size):
            add_scaled(slopes, direction[j], likelihoods[run[j]])
        for i in range(len(pmf)):
            slopes[i] /= pmf[i]
        step = _draw_step(frequencies, weights, run, direction, slopes, least, logs, rng)
        for j in range(size):
            weights[run[j]] += step * direction[j]
        for i in range(len(pmf)):
            pmf[i] *= 1.0 + step * slopes[i]


@routine
def sort_by_rate(atoms: Floats, order: Ints) -> None:
    """Fill `order` by insertion, which compiles in a fraction of the time that `argsort` takes."""
    for k in range(len(atoms)):
        place = k
        while place and atoms[order[place - 1], 0] > atoms[k, 0]:
            order[place] = order[place - 1]
            place -= 1
        order[place] = k


@routine
def heavy_atoms(order: Ints, weights: Floats, least: float, chosen: Ints) -> int:
    """List in `chosen` the atoms that weigh more than `least`, in that order, and count them."""
    heavy = 0
    for k in order:
        if weights[k] > least:
            chosen[heavy] = k
            heavy += 1
    return heavy


@inline
def _set_direction(atoms: Floats, run: Ints, direction: Floats) -> bool:
    """Write the coefficients of the divided difference in the root of the rate, if it has any."""
    span = math.sqrt(atoms[run[-1], 0]) - math.sqrt(atoms[run[0], 0])
    total = 0.0
    for j in range(len(run)):
        root = math.sqrt(atoms[run[j], 0])
        product = 1.0
        for other in range(len(run)):
            if other != j:
                product *= (root - math.sqrt(atoms[run[other], 0])) / span
        direction[j] = 1.0 / product
        total += abs(direction[j])
    return math.isfinite(total)


@routine
def _draw_step(
    frequencies: Ints,
    weights: Floats,
    run: Ints,
    direction: Floats,
    slopes: Floats,
    least: float,
    logs: Floats,
    rng: np.random.Generator,
) -> float:
    """Draw how far to go. The prior is flat in the logs of the weights."""
    low, high = -math.inf, math.inf
    for j in range(len(run)):
        limit = (least - weights[run[j]]) / direction[j]
        if direction[j] > 0.0:
            low = max(low, limit)
        else:
            high = min(high, limit)
    level = math.log(rng.random())
    for _ in range(_MOST_TRIES):
        step = low + (high - low) * rng.random()
        growth = 1.0
        for j in range(len(run)):
            growth *= 1.0 + step * direction[j] / weights[run[j]]
        for i in range(len(logs)):
            logs[i] = log(1.0 + step * slopes[i])
        if dot(frequencies, logs) - math.log(growth) > level:
            return step
        if step < 0.0:
            low = step
        else:
            high = step
    return 0.0
