"""The Metropolis test of new weights and rates for a few atoms of G."""

from __future__ import annotations

import math

import numpy as np

from online_eb.batch.row_likelihoods import (
    Atoms,
    BaseMeasure,
    Room,
    add_scaled,
    base_exposure,
    hazard,
    log_likelihoods,
    log_ratios,
    to_ratios,
)
from online_eb.batch.table import Table
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.elementary import dot
from online_eb.numerics.jit import Extras, routine

MOST_ATOMS = 4
"""How many can be replaced at once. The scratch space needs two rows more than that."""


@routine
def try_replacing(
    rows: Table,
    g: Atoms,
    base: BaseMeasure,
    chosen: Ints,
    room: Room,
    log_jacobian: float,
    rng: np.random.Generator,
    ranges: Extras,
    shares: Extras,
) -> None:
    """Give the chosen atoms the room's weights and rates, if the Metropolis test passes."""
    weights, rates, scratch = room.weights, room.rates, room.by_row
    gain = log_jacobian
    for j in range(len(chosen)):
        for c in range(len(base.rates)):
            old, new = g.rates[chosen[j], c], rates[j, c]
            growth = hazard(new, shares) - hazard(old, shares)
            gain += (base.shape - 1.0) * math.log(new / old)
            gain -= base_exposure(base.rates[c], shares) * growth
    if not math.isfinite(gain):  # a rate has left the range that it can have
        return
    before, after = scratch[MOST_ATOMS], scratch[MOST_ATOMS + 1]
    for i in range(len(before)):
        before[i] = 0.0
    for k in range(len(g.weights)):
        is_chosen = False
        for j in chosen:
            is_chosen = is_chosen or j == k
        if not is_chosen:
            add_scaled(before, g.weights[k], g.likelihoods[k])
    for i in range(len(before)):
        after[i] = before[i]
    for j in range(len(chosen)):
        log_likelihoods(rows, rates[j], scratch[j], ranges, shares)
        to_ratios(scratch[j], g.peaks)
        add_scaled(before, g.weights[chosen[j]], g.likelihoods[chosen[j]])
        add_scaled(after, weights[j], scratch[j])
    log_ratios(after, before)
    gain += dot(rows.frequencies, after)  # NaN, for a row made impossible, refuses the move
    if math.log(rng.random()) < gain:
        replace(g, chosen, weights, rates, scratch)


@routine
def replace(g: Atoms, chosen: Ints, weights: Floats, rates: Floats, likelihoods: Floats) -> None:
    """Give the chosen atoms these weights, rates and likelihoods."""
    for j in range(len(chosen)):
        g.weights[chosen[j]] = weights[j]
        for c in range(g.rates.shape[1]):
            g.rates[chosen[j], c] = rates[j, c]
        for i in range(len(g.peaks)):
            g.likelihoods[chosen[j], i] = likelihoods[j, i]
