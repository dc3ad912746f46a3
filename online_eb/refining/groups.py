"""Each group's G.

A unit's rate is its group's level times a factor whose distribution all groups share. Small groups
can say little more than their level, and that is shrunk towards the others'. The largest groups
are also fitted on their own, in case their shape differs. `share_groups` has the levels of shares.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from online_eb.batch.table import Table
from online_eb.mixing.axis import Axis, fine_axis
from online_eb.mixing.censoring import in_range
from online_eb.numerics.arrays import Floats, Ints
from online_eb.records.ranges import any_censored, typical
from online_eb.records.records import Records
from online_eb.records.snapshot import Snapshot
from online_eb.refining import cells, share_groups
from online_eb.refining.blend import estimate
from online_eb.refining.problem import Mixture, Problem, softmax

_MOST_ALONE = 16
_LEAST_ALONE = 100  # records that a group needs to be fitted on its own
_AT_ONCE = 512


class GroupFits(NamedTuple):
    """The groups that have records, how many each has, and its G as masses on a grid."""

    labels: list[str]
    sizes: Floats
    masses: Floats
    doubts: tuple[float, ...]
    """For each count, the doubt about the spread within groups, as a `Candidate` has it."""


class _Levels(NamedTuple):
    means: Floats
    errors: Floats
    """The squared relative error of each group's mean."""
    without_own: Floats
    """For each row, its group's mean if that one record were left out."""


class _Shared(NamedTuple):
    """What the groups' G are, if they differ in nothing but their levels."""

    masses: Floats
    of_group: Callable[[int], Mixture]
    """One group's G, as sharp as it was found."""
    doubt: float


def fit_groups(snapshot: Snapshot, scale: float, truncated: bool) -> GroupFits | None:
    """Fit one count on the fine grid, with exposures over `scale`. None if there is no group."""
    records = snapshot.records
    if records.groups is None:
        return None
    rows = np.flatnonzero((records.groups >= 0) & (snapshot.exposures > 0))
    if not len(rows):
        return None
    codes, groups = np.unique(records.groups[rows], return_inverse=True)
    table = Table(records.counts[rows], snapshot.exposures[rows], snapshot.frequencies[rows])
    sizes = _sums(groups, table.frequencies)
    grid = fine_axis(scale if snapshot.has_trials else math.inf)
    if snapshot.has_trials:
        masses = share_groups.betas_on(grid, table, groups)
        shared = _Shared(masses, lambda group: Mixture(grid, masses[group]), 0.0)
    else:
        shared = _one_shape(table._replace(exposures=table.exposures / scale), groups, truncated)
    for group in np.argsort(-sizes, kind="stable")[:_MOST_ALONE]:
        if sizes[group] >= _LEAST_ALONE:
            problem = _problem(table.rows(groups == group), truncated, snapshot.has_trials)
            own, share = _own_fit(problem, shared.of_group(group), scale, grid)
            shared.masses[group] = share * own + (1 - share) * shared.masses[group]
    labels = [records.labels[code] for code in codes]
    return GroupFits(labels, sizes, shared.masses, (shared.doubt,))


def _one_shape(table: Table, groups: Ints, truncated: bool) -> _Shared:
    counts, exposures, frequencies = table
    # A truncated record's first event says only that it is there.
    events = counts[:, 0] - 1 if truncated else counts[:, 0]
    levels = _levels(events, exposures, frequencies, groups)
    factors = _problem(table._replace(exposures=exposures * levels.without_own), truncated)
    shape = estimate(factors)
    shared = shape.mixture.times(1 / factors.scale)
    masses = _scaled_copies(shared, levels, _sums(groups, frequencies))
    return _Shared(masses, lambda group: shared.times(levels.means[group]), shape.doubt)


def _sums(groups: Ints, values: np.ndarray) -> Floats:
    return np.bincount(groups, values).astype(float)


def _problem(table: Table, truncated: bool, has_trials: bool = False) -> Problem:
    snapshot = Snapshot.empty(1, has_exposure=True, has_trials=has_trials)
    records = Records(table.counts, table.exposures)
    return Problem.of(snapshot.with_records(records, table.frequencies), truncated)


def _levels(counts: Floats, exposures: Floats, frequencies: Ints, groups: Ints) -> _Levels:
    """Credibility estimates. A record's exposure counts for less where rates vary within groups.

    A censored count is taken at its mean within its range, as in the EM algorithm.
    """
    is_censored = any_censored(counts)
    events = typical(counts)
    variances = np.zeros(len(counts))
    weights = np.ones(len(counts))
    for _ in range(12 if is_censored else 3):
        totals = _sums(groups, frequencies * weights * events)
        volumes = _sums(groups, frequencies * weights * exposures)
        shape, rate = _gamma_over_groups(totals, volumes)
        means = (shape + totals) / (rate + volumes)
        others = np.maximum(totals[groups] - weights * events, 0) + shape
        without_own = others / (np.maximum(volumes[groups] - weights * exposures, 0) + rate)
        expected = exposures * means[groups]
        excess = (events - expected) ** 2 + variances - events
        trust = frequencies * weights**2
        spread = max(float(trust @ excess) / float(trust @ expected**2), 0.0)
        weights = 1 / (1 + spread * expected)
        if is_censored:
            _, events, variances = in_range(counts, expected, spread * expected)
    return _Levels(means, 1 / (shape + totals), without_own)


def _gamma_over_groups(totals: Floats, volumes: Floats) -> tuple[float, float]:
    """The shape and the rate of the gamma that the groups' levels are most likely drawn from."""
    from scipy import special

    shapes = np.geomspace(0.1, 1e5, 31)[:, None]
    means = np.full_like(shapes, max(totals.sum(), 0.5) / volumes.sum())
    for _ in range(6):
        trust = 1 / (shapes + means * volumes)
        means = (
            np.maximum(trust @ totals, 0.5 * trust.min(axis=1))[:, None]
            / (trust @ volumes)[:, None]
        )
    ratios = means * volumes / shapes
    fits = special.gammaln(shapes + totals) - special.gammaln(shapes)
    fits += totals * np.log(ratios) - (shapes + totals) * np.log1p(ratios)
    best = int(fits.sum(axis=1).argmax())
    return float(shapes[best, 0]), float(shapes[best, 0] / means[best, 0])


def _scaled_copies(shared: Mixture, levels: _Levels, sizes: Floats) -> Floats:
    """The shared shape at each group's level, and wider where that level is unusually unsure."""
    histogram = cells.histogram(shared)
    # The shared shape was fitted to predictions, so it holds the usual error already.
    excess = np.maximum(levels.errors - np.average(levels.errors, weights=sizes), 0)
    steps = np.rint(10 * np.sqrt(np.minimum(excess, 2)))
    masses = np.empty((len(sizes), len(fine_axis())))
    for step in np.unique(steps):
        rates, shares = cells.blurred(*histogram, (step / 10) ** 2)
        alike = np.flatnonzero(steps == step)
        for start in range(0, len(alike), _AT_ONCE):
            part = alike[start : start + _AT_ONCE]
            own = np.outer(levels.means[part], rates)
            masses[part] = cells.spread_on_grid(own, shares, fine_axis())
    return masses


def _own_fit(problem: Problem, borrowed: Mixture, scale: float, grid: Axis) -> tuple[Floats, float]:
    """Fit a group by itself, and give the chance that this explains it better than the shared G."""
    own = estimate(problem)
    factor = problem.scale / scale
    share = softmax(np.array([own.score, problem.log_likelihood(borrowed.times(factor))]))[0]
    rates, shares = cells.histogram(own.mixture)
    return cells.spread_on_grid(rates[None, :] / factor, shares, grid)[0], share
