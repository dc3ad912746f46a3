"""A Dirichlet-process sampler whose cost is set by the number of distinct records.

A sweep draws G given the clusters, moves G by Metropolis steps with the clusters summed out, and
then splits each row of the table among G's atoms by one multinomial draw. The middle step is what
mixes when n is large, for there the other two pin each other down.

Truncated data add one *seen* row for each exposure, with a negative frequency. Its likelihood is
that of any count but zero, so it divides the others by their chance of being seen. When rows are
split among the atoms, it brings a negative binomial number of units that showed no event.

A censored row has the likelihood of its whole range. The units that an atom takes from it draw
their counts from within that range.
"""

from __future__ import annotations

import math

import numpy as np

from online_eb.batch.langevin import move_all
from online_eb.batch.reweighting import reweigh
from online_eb.batch.row_likelihoods import (
    SEEN,
    add_scaled,
    base_exposure,
    hazard,
    log_likelihoods,
    log_ratios,
    ratio,
    sum_of,
    to_ratios,
)
from online_eb.batch.sliding import slide
from online_eb.mixing.censoring import hidden_events
from online_eb.numerics.arrays import Floats, Ints
from online_eb.numerics.elementary import dot
from online_eb.numerics.jit import Extras, allocating_kernel, allocating_routine, inline

_LEFT_OVER = 1e-4  # new clusters are drawn until the rest would hold this many records
_MOVES = 8
_REWEIGHINGS = 16
_SLIDES = 8
_NEXT_TO_ONE = 1 - 2**-53
_JOINT_ROWS = 1200
_RECORDS_FOR_ONE_MOVE = 5000  # of all atoms; more records get more, by their cube root
_MANY_RECORDS = 30_000  # from here on, moves of two atoms at a time are too short


@allocating_routine
def _draw_g(
    clusters: Floats,
    concentration: float,
    shape: float,
    rates: Floats,
    rng: np.random.Generator,
    shares: Extras,
) -> tuple[Floats, Floats, float]:
    """Weights and atoms, and a bound on the weight of any atom that was left out."""
    masses = [0.0][:0]  # an empty list whose type numba can tell
    n = 0.0
    for k in range(len(clusters)):
        masses.append(rng.standard_gamma(clusters[k, 0]))
        n += clusters[k, 0]
    rest = rng.standard_gamma(concentration)
    total = rest + sum(masses)
    while rest > _LEFT_OVER * total / n:
        masses.append(rest * (1.0 - rng.random() ** (1.0 / concentration)))
        rest -= masses[-1]
    weights = np.empty(len(masses))
    atoms = np.empty((len(masses), len(rates)))
    for k in range(len(masses)):
        weights[k] = masses[k] / total
        occupied = k < len(clusters)
        for c in range(len(rates)):
            draw = rng.standard_gamma(shape + (clusters[k, 2 + c] if occupied else 0.0))
            exposure = rates[c] + (clusters[k, 1] if occupied else 0.0)
            if shares is None:
                atoms[k, c] = draw / exposure
            else:
                atoms[k, c] = min(draw / (draw + rng.standard_gamma(exposure)), _NEXT_TO_ONE)
    return weights, atoms, _LEFT_OVER / n


@allocating_routine
def _choose_pair(
    atoms: Floats, eligible: Ints, are_neighbours: bool, rng: np.random.Generator
) -> tuple[int, int, tuple[float, float]]:
    """Choose two atoms at random, with the bounds within which they would be chosen as readily.

    Among many atoms, only neighbours have records to trade. Their bounds are the next atoms out.
    """
    a = eligible[int(rng.random() * len(eligible))]
    if not are_neighbours:
        return a, eligible[int(rng.random() * len(eligible))], (0.0, math.inf)
    b = a
    below = 0.0
    next_up = after_next = math.inf
    for k in eligible:
        rate = atoms[k, 0]
        if rate < atoms[a, 0]:
            below = max(below, rate)
        elif k != a and rate < next_up:
            b = k
            after_next = next_up
            next_up = rate
        elif k != a:
            after_next = min(after_next, rate)
    return a, b, (below, after_next)


@allocating_routine
def _move_pair(
    counts: Floats,
    exposures: Floats,
    frequencies: Ints,
    weights: Floats,
    atoms: Floats,
    likelihoods: Floats,
    peaks: Floats,
    a: int,
    b: int,
    bounds: tuple[float, float],
    least: float,
    scratch: Floats,
    shape: float,
    rates: Floats,
    rng: np.random.Generator,
    shares: Extras,
) -> None:
    """Shift mass between two atoms and move them, keeping their mean and nearly their variance.

    The data fix the moments of G well and little else, so such a move can go far. The prior is
    flat in the logit of the split, and each coordinate's stretch is its Jacobian. The two atoms'
    first rates must stay within the `bounds`.
    """
    reach = 4.0 * math.exp(-5.0 * rng.random())
    mass = weights[a] + weights[b]
    old = weights[a] / mass
    new = 1.0 / (1.0 + weights[b] / weights[a] * math.exp(reach * rng.standard_normal()))
    if min(new, 1.0 - new) * mass <= 1e3 * least:
        return
    stretch = math.exp(0.1 * reach * rng.standard_normal())
    if rng.random() < 0.7:
        stretch *= math.sqrt(old * (1.0 - old) / (new * (1.0 - new)))
    pair = np.empty((2, len(rates)))
    gain = len(rates) * math.log(stretch)
    for c in range(len(rates)):
        centre = old * atoms[a, c] + (1.0 - old) * atoms[b, c]
        gap = atoms[a, c] - atoms[b, c]
        pair[0, c] = centre + (1.0 - new) * gap * stretch
        pair[1, c] = centre - new * gap * stretch
        hazards = hazard(pair[0, c], shares) + hazard(pair[1, c], shares)
        if min(pair[0, c], pair[1, c]) <= 0.0 or hazards == math.inf:
            return
        gain += (shape - 1.0) * math.log(pair[0, c] / atoms[a, c] * (pair[1, c] / atoms[b, c]))
        growth = hazards - hazard(atoms[a, c], shares) - hazard(atoms[b, c], shares)
        gain -= base_exposure(rates[c], shares) * growth
    if min(pair[0, 0], pair[1, 0]) < bounds[0] or max(pair[0, 0], pair[1, 0]) > bounds[1]:
        return
    rows = scratch[:2]
    before = scratch[2]
    after = scratch[3]
    for i in range(len(counts)):
        before[i] = 0.0
    for k in range(len(weights)):
        if k != a and k != b:
            add_scaled(before, weights[k], likelihoods[k])
    for i in range(len(counts)):
        after[i] = before[i]
    for side in range(2):
        old_atom = b if side else a
        log_likelihoods(counts, exposures, pair[side], rows[side], shares)
        to_ratios(rows[side], peaks)
        add_scaled(before, weights[old_atom], likelihoods[old_atom])
        add_scaled(after, mass * (1.0 - new if side else new), rows[side])
    log_ratios(after, before)
    gain += dot(frequencies, after)  # NaN, for a row made impossible, refuses the move
    if math.log(rng.random()) < gain:
        weights[a] = mass * new
        weights[b] = mass * (1.0 - new)
        for c in range(len(rates)):
            atoms[a, c] = pair[0, c]
            atoms[b, c] = pair[1, c]
        for i in range(len(counts)):
            likelihoods[a, i] = rows[0, i]
            likelihoods[b, i] = rows[1, i]


@allocating_routine
def _allocate(
    counts: Floats,
    exposures: Floats,
    frequencies: Ints,
    weights: Floats,
    atoms: Floats,
    likelihoods: Floats,
    rng: np.random.Generator,
    extras: Extras,
) -> Floats:
    """The occupied clusters, after one multinomial draw for each row."""
    size = len(weights)
    dim = counts.shape[1]
    clusters = np.zeros((size, 2 + dim))
    tails = np.zeros(size + 1)
    for i in range(len(counts)):
        left = frequencies[i]
        seen = 0.0
        if left < 0:
            for k in range(size):
                likelihoods[k, i] = ratio(-sum_of(atoms[k]) * exposures[i])
                seen -= weights[k] * math.expm1(-sum_of(atoms[k]) * exposures[i])
        for k in range(size - 1, -1, -1):
            tails[k] = tails[k + 1] + weights[k] * likelihoods[k, i]
        if extras is not None and left < 0:
            left = rng.poisson(min(rng.standard_gamma(float(-left)) * tails[0] / seen, 1e17))
        for k in range(size):
            if left == 0:
                break
            share = min(weights[k] * likelihoods[k, i] / tails[k], 1.0)
            if share < 1e-30:
                continue
            taken = int(rng.random() < share) if left == 1 else rng.binomial(left, share)
            clusters[k, 0] += taken
            clusters[k, 1] += taken * exposures[i]
            for c in range(dim):
                clusters[k, 2 + c] += taken * max(counts[i, c], 0.0)
            if extras is not None and counts[i, 0] < SEEN:
                expected = atoms[k, 0] * exposures[i]
                clusters[k, 2] += hidden_events(counts[i, 0], expected, taken, rng)
            left -= taken
    occupied = 0
    for k in range(size):
        if clusters[k, 0]:
            for c in range(2 + dim):
                clusters[occupied, c] = clusters[k, c]
            occupied += 1
    return clusters[:occupied]


@inline
def _joint_moves(records: float, rows: int, is_censored: bool) -> int:
    """How often a sweep moves all atoms at once: more as records mount, less where rows do."""
    wanted = max((records / _RECORDS_FOR_ONE_MOVE) ** (1 / 3), 1.0)
    if is_censored:  # drawn counts hold the atoms where they are, so only moves get them far
        wanted += _MOVES
    return int(min(wanted, 1 + _JOINT_ROWS / rows))


@allocating_routine
def _sweep(
    counts: Floats,
    exposures: Floats,
    frequencies: Ints,
    clusters: Floats,
    concentration: float,
    shape: float,
    rates: Floats,
    rng: np.random.Generator,
    extras: Extras,
    shares: Extras,
) -> tuple[Floats, int]:
    """The next clusters, and an upper bound on the likelihoods evaluated."""
    weights, atoms, least = _draw_g(clusters, concentration, shape, rates, rng, shares)
    table = np.empty((len(weights), len(counts)))
    peaks = np.empty(len(counts))
    eligible = np.empty(len(weights), np.int64)
    size = 0
    scratch = np.empty((4, len(counts)))
    for k in range(len(weights)):
        log_likelihoods(counts, exposures, atoms[k], table[k], shares)
        for i in range(len(counts)):
            peaks[i] = max(peaks[i], table[k, i]) if k else table[k, i]
    for k in range(len(weights)):
        to_ratios(table[k], peaks)
        if weights[k] > 1e3 * least:  # no move changes which atoms are this heavy
            eligible[size] = k
            size += 1
    for move in range(_MOVES):
        a, b, bounds = _choose_pair(atoms, eligible[:size], move % 4 > 0, rng)
        if a == b:
            continue
        _move_pair(
            counts,
            exposures,
            frequencies,
            weights,
            atoms,
            table,
            peaks,
            a,
            b,
            bounds,
            least,
            scratch,
            shape,
            rates,
            rng,
            shares,
        )
    evaluated = len(weights) + 2 * _MOVES
    if extras is not None:
        records = _LEFT_OVER / least
        reweigh(frequencies, weights, atoms, table, 1e3 * least, _REWEIGHINGS, scratch, rng)
        rows = counts, exposures, frequencies
        g = weights, atoms, table, peaks
        if len(rates) == 1 and records > _RECORDS_FOR_ONE_MOVE:
            evaluated += slide(*rows, *g, shape, rates[0], 1e3 * least, _SLIDES, rng, shares)
        for _ in range(_joint_moves(records, len(counts), counts[0, 0] < SEEN)):
            evaluated += move_all(*rows, *g, shape, rates, records, rng, shares)
    clusters = _allocate(counts, exposures, frequencies, weights, atoms, table, rng, extras)
    return clusters, len(counts) * evaluated


def extras_for(counts: Floats, frequencies: Ints) -> Extras:
    """A small table with no seen or censored row needs only half of the sampler compiled."""
    return True if frequencies.sum() >= _MANY_RECORDS or (counts < 0).any() else None


@allocating_kernel
def chain(
    counts: Floats,
    exposures: Floats,
    frequencies: Ints,
    clusters: Floats,
    concentration: float,
    shape: float,
    rates: Floats,
    steps: Ints,
    rng: np.random.Generator,
    extras: Extras,
    shares: Extras,
) -> list[tuple[Floats, int]]:
    """The clusters and the cost after each of `steps` more sweeps.

    It is one call, because in a background thread each return to Python waits for the GIL.
    """
    draws = []
    for repeats in steps:
        evaluations = 0
        for _ in range(repeats):
            rows = counts, exposures, frequencies
            model = concentration, shape, rates
            clusters, cost = _sweep(*rows, clusters, *model, rng, extras, shares)
            evaluations += cost
        draws.append((clusters, evaluations))
    return draws
