"""A Dirichlet-process sampler whose cost is set by the number of distinct records.

A sweep draws G given the clusters, moves G by Metropolis steps with the clusters summed out, and
then splits each row of the table among G's atoms by one multinomial draw. The middle step is what
mixes when n is large, for there the other two pin each other down. Its moves are in `pairs`,
`reweighting`, `sliding` and `langevin`, and the last three are compiled only with `extras`.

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
from online_eb.batch.pairs import move_pair
from online_eb.batch.replacing import MOST_ATOMS
from online_eb.batch.reweighting import heavy_atoms, reweigh, sort_by_rate
from online_eb.batch.row_likelihoods import (
    SEEN,
    Atoms,
    BaseMeasure,
    Room,
    log_likelihoods,
    ratio,
    sum_of,
    to_ratios,
)
from online_eb.batch.sliding import slide
from online_eb.batch.table import Table
from online_eb.mixing.censoring import hidden_events
from online_eb.numerics.arrays import Floats, Ints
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
    base: BaseMeasure,
    rng: np.random.Generator,
    shares: Extras,
) -> tuple[Floats, Floats, float]:
    """Weights and atoms, and a bound on the weight of any atom that was left out."""
    shape, rates = base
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
def _with_likelihoods(
    rows: Table, weights: Floats, rates: Floats, ranges: Extras, shares: Extras
) -> Atoms:
    table = np.empty((len(weights), len(rows.counts)))
    peaks = np.empty(len(rows.counts))
    for k in range(len(weights)):
        log_likelihoods(rows, rates[k], table[k], ranges, shares)
        for i in range(len(peaks)):
            peaks[i] = max(peaks[i], table[k, i]) if k else table[k, i]
    for k in range(len(weights)):
        to_ratios(table[k], peaks)
    return Atoms(weights, rates, table, peaks)


@allocating_routine
def room_for(g: Atoms) -> Room:
    """Allocate the space that the moves of a G need."""
    size, dim = g.rates.shape
    return Room(
        order=np.empty(size, np.int64),
        chosen=np.empty(size, np.int64),
        weights=np.empty(MOST_ATOMS),
        rates=np.empty((MOST_ATOMS, dim)),
        by_atom=np.empty((4, size)),
        by_row=np.empty((MOST_ATOMS + 2, len(g.peaks))),
    )


@allocating_routine
def _allocate(rows: Table, g: Atoms, rng: np.random.Generator, ranges: Extras) -> Floats:
    """The occupied clusters, after one multinomial draw for each row."""
    counts, exposures, frequencies = rows
    weights, atoms, likelihoods = g.weights, g.rates, g.likelihoods
    size = len(weights)
    dim = counts.shape[1]
    clusters = np.zeros((size, 2 + dim))
    tails = np.zeros(size + 1)
    for i in range(len(counts)):
        left = frequencies[i]
        seen = 0.0
        if ranges is not None and left < 0:
            for k in range(size):
                likelihoods[k, i] = ratio(-sum_of(atoms[k]) * exposures[i])
                seen -= weights[k] * math.expm1(-sum_of(atoms[k]) * exposures[i])
        for k in range(size - 1, -1, -1):
            tails[k] = tails[k + 1] + weights[k] * likelihoods[k, i]
        if ranges is not None and left < 0:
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
            if ranges is not None and counts[i, 0] < SEEN:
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


def extras_for(counts: Floats, frequencies: Ints) -> Extras:
    """A small table with no seen or censored row needs only the moves of pairs compiled."""
    return True if frequencies.sum() >= _MANY_RECORDS else ranges_in(counts)


def ranges_in(counts: Floats) -> Extras:
    """Whether a table has a seen or a censored row."""
    return True if (counts < 0).any() else None


@allocating_kernel
def chain(
    rows: Table,
    clusters: Floats,
    concentration: float,
    base: BaseMeasure,
    steps: Ints,
    rng: np.random.Generator,
    extras: Extras,
    ranges: Extras,
    shares: Extras,
) -> list[tuple[Floats, int]]:
    """The clusters after each of `steps` more sweeps, and a bound on the likelihoods evaluated.

    It is one call, because in a background thread each return to Python waits for the GIL. A sweep
    is no routine of its own, because numba would then compile all that it calls once more.
    """
    draws = []
    for repeats in steps:
        evaluated = 0
        for _ in range(repeats):
            weights, rates, least = _draw_g(clusters, concentration, base, rng, shares)
            g = _with_likelihoods(rows, weights, rates, ranges, shares)
            room = room_for(g)
            records = _LEFT_OVER / least
            lightest = 1e3 * least  # no move changes which atoms are this heavy
            heavy = np.empty(len(weights), np.int64)
            sort_by_rate(rates, room.order)
            heavy = heavy[: heavy_atoms(room.order, weights, lightest, heavy)]
            for move in range(_MOVES):
                move_pair(rows, g, base, heavy, move % 4 > 0, lightest, room, rng, ranges, shares)
            evaluated += len(weights) + 2 * _MOVES
            if extras is not None:
                reweigh(rows.frequencies, g, lightest, _REWEIGHINGS, room, rng)
                if len(base.rates) == 1 and records > _RECORDS_FOR_ONE_MOVE:
                    for _ in range(_SLIDES):
                        evaluated += slide(rows, g, base, lightest, room, rng, ranges, shares)
                for _ in range(_joint_moves(records, len(rows.counts), rows.counts[0, 0] < SEEN)):
                    evaluated += move_all(rows, g, base, records, rng, ranges, shares)
            clusters = _allocate(rows, g, rng, ranges)
        draws.append((clusters, evaluated * len(rows.counts)))
    return draws
