"""All the units at one moment, each once: as a snapshot to learn G from, and ranked."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from online_eb.limits import MAX_COUNT, MAX_TRIALS
from online_eb.mixing.distribution import MixingDistribution
from online_eb.numerics.arrays import Floats
from online_eb.records.records import Records
from online_eb.records.snapshot import Snapshot
from online_eb.units.censored import imputed
from online_eb.units.dispersion import Dispersion
from online_eb.units.table import SIZES, SQUARES, TOTAL_EXPOSURE, UnitTable

_LEAST_EXPOSURE = 1e-100
_FEW_UNITS = 4096
_DRAWS = 12


def snapshot_of(
    table: UnitTable,
    level: float,
    dispersion: Dispersion,
    priors: Callable[[Records], Floats],
    has_trials: bool,
) -> Snapshot:
    """One record for each unit, with what its faded sums are worth. Exposures are over `level`.

    `priors` gives a gamma like each unit's G, by which censored counts are filled in.
    """
    snapshot = Snapshot.empty(table.dim, True, table.has_groups, has_trials)
    rng = np.random.default_rng(0)
    for block in table.blocks():
        sums = table.sums(block)
        seen = sums.exposures_or_ones >= _LEAST_EXPOSURE
        squares = table.cells[block, SQUARES]
        shares = np.divide(squares, sums.exposures_or_ones, out=np.ones(len(sums)), where=seen)
        worths = 1 / dispersion.of(sums, table.cells[block, SIZES])
        if has_trials:
            snapshot = snapshot.with_records(_as_binomial(sums, worths / shares, rng))
            continue
        counts = _as_poisson(np.minimum(sums.counts * worths[:, None], MAX_COUNT), shares, rng)
        counts[~seen] = 0.0
        exposures = np.where(seen, sums.exposures_or_ones / level, 0.0)
        if table.is_censored:
            events, watched = imputed(sums, table.tallies_of(block), priors(sums), rng)
            counts = counts + _as_poisson((events * worths)[:, None], np.ones(len(sums)), rng)
            exposures += watched / level
        snapshot = snapshot.with_records(
            dataclasses.replace(sums, counts=counts, exposures=exposures * worths)
        )
    return snapshot


def snapshot_of_totals(table: UnitTable, has_trials: bool) -> Snapshot:
    """Give one record for each unit, from its totals, in which nothing has faded."""
    snapshot = Snapshot.empty(table.dim, has_exposure=True, has_trials=has_trials)
    for block in table.blocks():
        counts = np.minimum(table.total_counts[block], MAX_COUNT)
        snapshot = snapshot.with_records(Records(counts, table.cells[block, TOTAL_EXPOSURE]))
    return snapshot


def _as_binomial(sums: Records, worths: Floats, rng: np.random.Generator) -> Records:
    """Give whole successes and trials whose share varies as much as that of the faded sums does."""
    worths = np.minimum(worths, MAX_TRIALS / np.maximum(sums.exposures_or_ones, 1e-100))
    successes = worths * sums.counts[:, 0]
    failures = np.maximum(worths * sums.exposures_or_ones - successes, 0)
    first, second = rng.random((2, len(sums)))
    are_rarer = successes <= failures  # so that swapping the two changes nothing else
    successes = np.floor(successes + np.where(are_rarer, first, second))
    failures = np.floor(failures + np.where(are_rarer, second, first))
    return dataclasses.replace(sums, counts=successes[:, None], exposures=successes + failures)


def _as_poisson(counts: Floats, shares: Floats, rng: np.random.Generator) -> Floats:
    """Whole counts with the same means as faded ones, and the variance that Poisson counts have.

    A faded count has only a share of that variance, and G would come out too narrow. So it is
    scaled up to the number of events that it is worth, and each of those is kept by that share.
    """
    if (shares == 1).all() and (counts == np.floor(counts)).all():
        return counts
    shares = np.clip(shares, 1e-3, 1.0)[:, None]

    def draw() -> Floats:
        events = np.floor(counts / shares + rng.random(counts.shape))
        return np.minimum(rng.binomial(events.astype(np.int64), shares), MAX_COUNT).astype(float)

    # Among few events the luck of one draw would move G's mean, so the fairest of several is taken.
    totals = counts.sum(axis=0) + 1
    draws = [draw() for _ in range(_DRAWS if len(counts) < _FEW_UNITS else 1)]
    return min(draws, key=lambda own: float(((own.sum(axis=0) + 1 - totals) ** 2 / totals).sum()))


def highest(
    table: UnitTable, sums: Callable[[slice], Records], prior: MixingDistribution, most: int
) -> list[str]:
    """The units whose first rate is most surely high, the highest first.

    To be quick it takes G for the exponential distribution with the same mean.
    """
    head_start = 1 / max(prior.marginal(0).mean, 1e-100)
    rows = np.empty(0, np.int64)
    lows = np.empty(0)
    for block in table.blocks():
        own = _rough_lows(sums(block), head_start)
        floor = np.partition(own, -most)[-most] if len(own) > most else -np.inf
        high = np.flatnonzero(own >= floor)
        rows = np.append(rows, block.start + high)
        lows = np.append(lows, own[high])
    best = rows[np.argsort(-lows, kind="stable")[:most]]
    return table.index.labels.take(best).to_pylist()


def _rough_lows(sums: Records, head_start: float) -> Floats:
    shapes = 1 + sums.counts[:, 0]
    return (shapes - 1.64 * np.sqrt(shapes)) / (head_start + sums.exposures_or_ones)
