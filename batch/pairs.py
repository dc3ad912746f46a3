"""A move that shifts mass between two atoms of G, keeping their mean and nearly their variance.

The data fix the moments of G well and little else, so such a move can go far. The prior is flat in
the logit of the split, and each coordinate's stretch is its Jacobian.
"""

from __future__ import annotations

import math

import numpy as np

from online_eb.batch.replacing import try_replacing
from online_eb.batch.row_likelihoods import Atoms, BaseMeasure, Room
from online_eb.batch.table import Table
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.jit import Extras, routine


@routine
def _choose_pair(
    rates: Floats, eligible: Ints, are_neighbours: bool, rng: np.random.Generator
) -> tuple[int, int, float, float]:
    """Choose two atoms at random, with the bounds within which they would be chosen as readily.

    Among many atoms, only neighbours have records to trade. Their bounds are the next atoms out.
    """
    a = eligible[int(rng.random() * len(eligible))]
    if not are_neighbours:
        return a, eligible[int(rng.random() * len(eligible))], 0.0, math.inf
    b = a
    below = 0.0
    next_up = after_next = math.inf
    for k in eligible:
        rate = rates[k, 0]
        if rate < rates[a, 0]:
            below = max(below, rate)
        elif k != a and rate < next_up:
            b = k
            after_next = next_up
            next_up = rate
        elif k != a:
            after_next = min(after_next, rate)
    return a, b, below, after_next


@routine
def move_pair(
    rows: Table,
    g: Atoms,
    base: BaseMeasure,
    eligible: Ints,
    are_neighbours: bool,
    lightest: float,
    room: Room,
    rng: np.random.Generator,
    ranges: Extras,
    shares: Extras,
) -> None:
    """Try one move in place. The `eligible` atoms are above `lightest`, and stay so."""
    a, b, low, high = _choose_pair(g.rates, eligible, are_neighbours, rng)
    if a == b:
        return
    reach = 4.0 * math.exp(-5.0 * rng.random())
    mass = g.weights[a] + g.weights[b]
    old = g.weights[a] / mass
    new = 1.0 / (1.0 + g.weights[b] / g.weights[a] * math.exp(reach * rng.standard_normal()))
    if min(new, 1.0 - new) * mass <= lightest:
        return
    stretch = math.exp(0.1 * reach * rng.standard_normal())
    if rng.random() < 0.7:
        stretch *= math.sqrt(old * (1.0 - old) / (new * (1.0 - new)))
    chosen, weights, rates = room.chosen[:2], room.weights, room.rates
    chosen[0], chosen[1] = a, b
    weights[0], weights[1] = mass * new, mass * (1.0 - new)
    for c in range(len(base.rates)):
        centre = old * g.rates[a, c] + (1.0 - old) * g.rates[b, c]
        gap = g.rates[a, c] - g.rates[b, c]
        rates[0, c] = centre + (1.0 - new) * gap * stretch
        rates[1, c] = centre - new * gap * stretch
    if min(rates[0, 0], rates[1, 0]) < low or max(rates[0, 0], rates[1, 0]) > high:
        return
    log_jacobian = len(base.rates) * math.log(stretch)
    try_replacing(rows, g, base, chosen, room, log_jacobian, rng, ranges, shares)
